//! Pruning to the endstation (§4.4.11): learning which groups nobody on the segment wants.
//!
//! The pruner runs a registrar over every call that it hears. It fails open: until a switch has
//! agreed to state its needs, and whenever the switch falls silent, every group is sent.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use egmp_common::Mac;

use super::{
    Settings, earliest,
    interest::Interest,
    item::Item,
    link::{Link, Route},
    registrar::{Ledger, Registrar, Timing},
};
use crate::{
    forwarding::{Class, Filter},
    wire::egmp::{Call, Procedure},
};

/// A change to which of this host's multicast frames are held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Whether to hold one group back; `None` makes it one of the others.
    Group(Mac, Option<bool>),
    /// Whether to hold the others back.
    Others(bool),
}

impl Verdict {
    /// The most groups with a verdict of their own.
    pub const MAX_GROUPS: usize = 1 << 17;
}

/// Turns memberships into verdicts on this host's frames.
struct Verdicts {
    /// This host's addresses, to which source filters are applied.
    own: BTreeSet<Mac>,
    reserved: Settings,
    /// For each group with members, whether they want this host's frames.
    named: BTreeMap<Mac, bool>,
    join_all: Option<BTreeSet<Mac>>,
    changes: Vec<Verdict>,
}

impl Verdicts {
    fn emit(&mut self, group: Mac) {
        let pruned = self.join_all.as_ref().is_some_and(|except| except.contains(&group));
        let hold = if self.named.get(&group) == Some(&true) {
            Some(false)
        } else {
            pruned.then_some(true)
        };
        if !self.reserved.is_reserved(group) {
            self.changes.push(Verdict::Group(group, hold));
        }
    }
}

impl Ledger for Verdicts {
    fn set(&mut self, group: Mac, sources: &Filter) {
        if sources.is_none() {
            self.named.remove(&group);
        } else {
            self.named.insert(group, self.own.iter().any(|&address| sources.admits(address)));
        }
        self.emit(group);
    }

    fn set_all(&mut self, _: Class, except: Option<&BTreeSet<Mac>>) {
        let before = std::mem::replace(&mut self.join_all, except.cloned());
        let joined = except.is_some();
        if !joined {
            self.changes.push(Verdict::Others(true));
        }
        for group in &before.unwrap_or_default() ^ &except.cloned().unwrap_or_default() {
            self.emit(group);
        }
        if joined {
            self.changes.push(Verdict::Others(false));
        }
    }

    fn fits(&self, wanted: &[(Mac, &Filter)]) -> bool {
        let new = wanted.iter().filter(|(group, _)| !self.named.contains_key(group)).count();
        self.named.len() + new + self.join_all.as_ref().map_or(0, BTreeSet::len)
            <= Verdict::MAX_GROUPS
    }

    fn is_open(&self, _: Mac) -> bool {
        true
    }
}

pub struct Pruner {
    settings: Settings,
    registrar: Registrar,
    verdicts: Verdicts,
    /// While pruning: when to stop, unless another leave-all shows that the switch is still there.
    active_until: Option<Instant>,
    /// After an overflow: the time before which pruning does not start again.
    resting_until: Option<Instant>,
}

/// The most sources that the pruner keeps track of.
const MAX_SOURCES: usize = 1 << 17;

impl Pruner {
    pub fn new(settings: Settings) -> Self {
        let verdicts = Verdicts {
            own: BTreeSet::new(),
            reserved: settings,
            named: BTreeMap::new(),
            join_all: None,
            changes: Vec::new(),
        };
        Self {
            settings,
            registrar: Registrar::default(),
            verdicts,
            active_until: None,
            resting_until: None,
        }
    }

    pub fn is_active(&self) -> bool {
        self.active_until.is_some()
    }

    pub fn take_verdicts(&mut self) -> Vec<Verdict> {
        std::mem::take(&mut self.verdicts.changes)
    }

    pub fn set_addresses(&mut self, own: BTreeSet<Mac>) {
        if self.verdicts.own != own {
            self.verdicts.own = own;
            for (group, sources) in self.registrar.held().groups() {
                self.verdicts.set(group, sources);
            }
        }
    }

    fn timing(delay: Duration) -> Timing {
        // The pruner does not count this host's joins, which may have silenced another member's.
        // That uses up one chance to object, so it asks twice.
        Timing { delay, patience: delay, queries: 2 }
    }

    /// Starts from the belief that everything is wanted, and asks the segment whether that is so.
    pub fn start(&mut self, now: Instant, leave_delay: Duration) {
        if self.is_active() || self.resting_until.is_some_and(|until| now < until) {
            return;
        }
        self.active_until = Some(now + 3 * self.settings.leave_all_period);
        let everything = Item::all(Class::Multicast);
        if self.registrar.join(std::slice::from_ref(&everything), &mut self.verdicts).is_ok() {
            self.registrar.leave(now, &everything, Self::timing(leave_delay), &mut self.verdicts);
        }
    }

    /// Sends everything again.
    pub fn stop(&mut self) {
        if self.active_until.take().is_none() {
            return;
        }
        self.registrar = Registrar::default();
        self.verdicts.set_all(Class::Multicast, Some(&BTreeSet::new()));
        for group in std::mem::take(&mut self.verdicts.named).into_keys() {
            self.verdicts.emit(group);
        }
    }

    /// Handles a call. `own` is what this host wants itself.
    pub fn hear(&mut self, now: Instant, call: &Call, leave_delay: Duration, own: &Interest) {
        for descriptor in &call.descriptors {
            if !self.is_active() {
                return;
            }
            let mut items = Item::read(descriptor);
            items.retain(|item| item.class() == Class::Multicast);
            if call.procedure == Procedure::Join {
                let full = self.registrar.join(&items, &mut self.verdicts).is_err();
                if full || self.registrar.held().listed() > MAX_SOURCES {
                    self.stop();
                    self.resting_until = Some(now + self.settings.leave_all_period);
                }
                continue;
            }
            for item in &items {
                match item {
                    Item::All { class, except } if !descriptor.delay.is_zero() => {
                        let delay =
                            descriptor.delay.min(self.settings.leave_all_period).max(leave_delay);
                        self.active_until = Some(now + 3 * self.settings.leave_all_period);
                        self.registrar.start_round(now, *class, except, delay);
                    }
                    // A query follows a leave that has been heard. Were it a leave in its own right,
                    // two pruners would keep each other asking.
                    _ if !descriptor.delay.is_zero() => {}
                    _ => self.registrar.leave(
                        now,
                        item,
                        Self::timing(leave_delay),
                        &mut self.verdicts,
                    ),
                }
                // A query for a join-all has no delay to mark it, so this host's own must count.
                if let (Item::All { class, .. }, Some(except)) = (item, own.all(Class::Multicast)) {
                    self.registrar.affirm(&[Item::All { class: *class, except: except.clone() }]);
                }
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.active_until, self.registrar.deadline()])
    }

    pub fn poll(&mut self, now: Instant, leave_delay: Duration, link: &mut Link) {
        if self.active_until.is_some_and(|until| until <= now) {
            self.stop();
        }
        if let Some(query) = self.registrar.poll(now, Self::timing(leave_delay), &mut self.verdicts)
        {
            let to = self.settings.endstation_address;
            let (all, named): (Vec<_>, _) =
                query.items.into_iter().partition(|item| matches!(item, Item::All { .. }));
            // With a delay, a leave-all would enter the election of the interrogator.
            link.tell(Route::client(to, Duration::ZERO), Procedure::Leave, all);
            link.tell(Route::client(to, query.delay), Procedure::Leave, named);
        }
    }
}
