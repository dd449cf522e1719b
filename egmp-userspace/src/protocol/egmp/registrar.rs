//! What one LAN segment has asked for, and the two-step leave that takes it back (§4.4.2, §4.4.5,
//! §4.4.7).
//!
//! Delivery never narrows at once. A leave, or silence after a leave-all, only casts doubt on some
//! frames. The registrar then sends a leave of its own, a *query*, and narrows when that too goes
//! unanswered. A member thus has two chances to object, and one lost frame cannot cut it off.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use egmp_common::Mac;

use super::{
    earliest,
    interest::Interest,
    item::{Item, Key},
    roll::Roll,
    slack,
};
use crate::forwarding::{Class, Filter, Limits};

/// The most sources that doubts, or a round's answers, may list. Past it the registrar errs on
/// the side of delivering.
const SCRATCH_SOURCES: usize = 1 << 16;

/// Where a registrar's memberships take effect.
pub trait Ledger {
    fn set(&mut self, group: Mac, sources: &Filter);
    fn set_all(&mut self, class: Class, except: Option<&BTreeSet<Mac>>);
    /// Whether there is room for these memberships. An empty filter stands for an exclusion.
    fn fits(&self, wanted: &[(Mac, &Filter)]) -> bool;
    /// Whether every station on the segment may have `group`.
    fn is_open(&self, group: Mac) -> bool;
}

#[derive(Clone, Copy)]
pub struct Timing {
    /// The time that a query gives members to object.
    pub delay: Duration,
    /// The time from a doubt to its first query. It is longer where another switch should ask.
    pub patience: Duration,
    /// The queries that must go unanswered. With none, a leave acts at once.
    pub queries: u8,
}

struct Doubt {
    /// The sources that would stop.
    sources: Filter,
    /// Whether they would also be taken out of the join-all.
    prune: bool,
    /// Whether it arose from silence after a leave-all.
    from_round: bool,
    queries_left: u8,
    due: Instant,
}

/// The time after a leave-all, and what has been joined again in it.
struct Round {
    ends: Instant,
    /// For each class that the leave-all was for, the groups that it left out.
    spared: [Option<BTreeSet<Mac>>; 2],
    /// The join-alls, and the groups that have been joined again only in part.
    affirmed: Interest,
}

impl Round {
    fn asks_for(&self, group: Mac) -> bool {
        self.spared[Class::of(group) as usize]
            .as_ref()
            .is_some_and(|spared| !spared.contains(&group))
    }
}

/// A leave for the owner to send.
pub struct Query {
    pub items: Vec<Item>,
    pub delay: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Full;

#[derive(Default)]
pub struct Registrar {
    held: Interest,
    priorities: BTreeMap<Mac, u16>,
    doubts: BTreeMap<Key, Doubt>,
    deadlines: BTreeSet<(Instant, Key)>,
    doubted_sources: usize,
    round: Option<Round>,
    roll: Roll,
    /// Set when joins came twice or late in a round: signs that its delay is too short (§4.5).
    pub hurried: bool,
    /// Leaves that were not applied for lack of room.
    pub overflows: u64,
}

impl Registrar {
    pub fn held(&self) -> &Interest {
        &self.held
    }

    pub fn priority(&self, group: Mac) -> u16 {
        self.priorities.get(&group).copied().unwrap_or(0)
    }

    pub fn is_leaving(&self, key: Key) -> bool {
        self.doubts.contains_key(&key)
    }

    /// The groups that have been joined whole in the present round.
    pub fn affirmed(&self) -> impl Iterator<Item = Mac> {
        let groups = self.round.iter().flat_map(|_| self.roll.heard()).copied();
        groups.filter(|&group| {
            self.held.sources(group).is_all() && !self.is_leaving(Key::Group(group))
        })
    }

    /// The sources of a group that have been joined in this round.
    fn affirmed_sources<'a>(&'a self, round: &'a Round, group: Mac) -> &'a Filter {
        if self.roll.heard().contains(&group) { &self.held } else { &round.affirmed }.sources(group)
    }

    /// Changes the sources that are held, and notes which of them have been joined in this round.
    fn hold(&mut self, group: Mac, sources: Option<Filter>, affirmed: Filter) {
        sources.map(|sources| self.held.set_sources(group, sources));
        let held = self.held.sources(group);
        let is_heard = (!held.is_none()).then(|| affirmed.covers(held));
        self.roll.mark(group, is_heard);
        if let Some(round) = &mut self.round {
            round
                .affirmed
                .set_sources(group, if is_heard == Some(false) { affirmed } else { Filter::NONE });
        }
    }

    fn affirmed_now(&self, group: Mac) -> Filter {
        self.round
            .as_ref()
            .map_or(&Filter::ALL, |round| self.affirmed_sources(round, group))
            .clone()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.deadlines.first().map(|&(due, _)| due),
            self.round.as_ref().map(|round| round.ends),
        ])
    }

    /// Adds all the items, or none if there is no room. Either way they count as an objection to
    /// any leave, so that a full table does not cost a member what it has.
    pub fn join(&mut self, items: &[Item], ledger: &mut impl Ledger) -> Result<(), Full> {
        let result = self.widen(items, ledger);
        self.affirm(items);
        result
    }

    fn widen(&mut self, items: &[Item], ledger: &mut impl Ledger) -> Result<(), Full> {
        let mut wanted = BTreeMap::<Mac, Filter>::new();
        for item in items {
            match item {
                Item::Group { group, sources, .. } => {
                    let old = wanted
                        .get(group)
                        .filter(|old| !old.is_none())
                        .unwrap_or(self.held.sources(*group));
                    if !old.covers(sources) {
                        wanted.insert(*group, old.union(sources));
                    }
                }
                Item::All { class, except } if self.held.all(*class).is_none() => {
                    for &group in except {
                        wanted.entry(group).or_default();
                    }
                }
                Item::All { .. } => {}
            }
        }
        let entries: Vec<_> = wanted.iter().map(|(&group, sources)| (group, sources)).collect();
        if !fits(&entries, ledger) {
            return Err(Full);
        }
        for (group, sources) in wanted.into_iter().filter(|(_, sources)| !sources.is_none()) {
            ledger.set(group, &sources);
            self.hold(group, Some(sources), self.affirmed_now(group));
        }
        for item in items {
            match item {
                Item::Group { group, priority: 0, .. } => _ = self.priorities.remove(group),
                Item::Group { group, priority, .. } => {
                    _ = self.priorities.insert(*group, *priority)
                }
                Item::All { class, except } => {
                    self.held.add_all(*class, except);
                    ledger.set_all(*class, self.held.all(*class));
                }
            }
        }
        Ok(())
    }

    /// Notes that the items are still wanted, without adding any.
    pub fn affirm(&mut self, items: &[Item]) {
        for item in items {
            match item {
                Item::Group { group, sources, .. } => self.affirm_group(*group, sources),
                Item::All { class, except } => self.affirm_all(*class, except),
            }
        }
    }

    fn affirm_group(&mut self, group: Mac, sources: &Filter) {
        if let Some(mut doubt) = self.take_doubt(Key::Group(group)) {
            let rest = doubt.sources.minus(sources);
            self.hurried |= doubt.from_round && rest != doubt.sources;
            // A list that objections have blown up is not worth keeping.
            if rest.listed.len() <= doubt.sources.listed.len() || self.can_doubt(&rest) {
                doubt.sources = rest;
                self.put_doubt(Key::Group(group), doubt);
            }
        }
        if let Some(round) = self.round.as_ref().filter(|_| !self.held.sources(group).is_none()) {
            let before = self.affirmed_sources(round, group);
            let (is_repeat, roomy) =
                (before.covers(sources), round.affirmed.listed() < SCRATCH_SOURCES);
            let affirmed = if roomy { before.union(sources) } else { Filter::ALL };
            self.hurried |= group.is_multicast() && is_repeat;
            self.hold(group, None, affirmed);
        }
    }

    fn affirm_all(&mut self, class: Class, except: &BTreeSet<Mac>) {
        if let Some(whole) = self.take_doubt(Key::All(class)) {
            // The objector may exclude more than whoever left did. Those groups stay in doubt.
            for group in self.held.all(class).map(|old| except - old).unwrap_or_default() {
                let named = self.take_doubt(Key::Group(group));
                let kept = self
                    .held
                    .sources(group)
                    .minus(named.as_ref().map_or(&Filter::NONE, |doubt| &doubt.sources));
                let queries_left =
                    named.map_or(0, |doubt| doubt.queries_left).max(whole.queries_left).max(1);
                self.put_doubt(
                    Key::Group(group),
                    Doubt { sources: Filter::ALL.minus(&kept), prune: true, queries_left, ..whole },
                );
            }
        }
        let is_spared = |(key, doubt): (&Key, &Doubt)| match *key {
            Key::Group(group)
                if doubt.prune && Class::of(group) == class && !except.contains(&group) =>
            {
                Some(group)
            }
            _ => None,
        };
        // A membership by name stays in doubt: if it has no owner, the join-all still delivers.
        for group in self.doubts.iter().filter_map(is_spared).collect::<Vec<_>>() {
            if let Some(mut doubt) = self.take_doubt(Key::Group(group)) {
                doubt.prune = false;
                doubt.sources = doubt.sources.intersection(self.held.sources(group));
                self.put_doubt(Key::Group(group), doubt);
            }
        }
        if let Some(round) = &mut self.round {
            round.affirmed.add_all(class, except);
        }
    }

    /// Handles a member's leave.
    pub fn leave(&mut self, now: Instant, item: &Item, timing: Timing, ledger: &mut impl Ledger) {
        match *item {
            Item::Group { group, ref sources, .. } => {
                let prune = self.held.all_covers(group);
                let sources = if prune {
                    sources.clone()
                } else {
                    sources.intersection(self.held.sources(group))
                };
                self.doubt(now, Key::Group(group), (sources, prune, false), timing, ledger);
            }
            Item::All { class, ref except } => {
                // What the list spares outlives the join-all, as memberships by name (§4.4.5).
                for &group in except {
                    if self.held.all_covers(group)
                        && self.held.sources(group).is_none()
                        && ledger.is_open(group)
                    {
                        self.overflows += u64::from(
                            self.join(&[Item::group(group, Filter::ALL)], ledger).is_err(),
                        );
                    }
                }
                // Members may take a whole leaveAllDelay over a leave-all, so the first chance to
                // object does not count, and one more query makes up for it.
                let timing =
                    Timing { queries: timing.queries + u8::from(timing.queries > 0), ..timing };
                if self.held.all(class).is_some() {
                    self.doubt(now, Key::All(class), (Filter::ALL, false, false), timing, ledger);
                }
                for group in self
                    .held
                    .groups_of(class)
                    .filter(|group| !except.contains(group))
                    .collect::<Vec<_>>()
                {
                    let sources = self.held.sources(group).clone();
                    self.doubt(now, Key::Group(group), (sources, false, false), timing, ledger);
                }
            }
        }
    }

    fn doubt(
        &mut self,
        now: Instant,
        key: Key,
        (mut sources, mut prune, from_round): (Filter, bool, bool),
        timing: Timing,
        ledger: &mut impl Ledger,
    ) {
        if sources.is_none() {
            return;
        }
        if let Some(old) = self.doubts.get(&key) {
            if old.sources.covers(&sources) && (old.prune || !prune) && timing.queries > 0 {
                return;
            }
            // The newly doubted sources are owed both steps, so the whole doubt starts again.
            sources = sources.union(&old.sources);
            prune |= old.prune;
        }
        if !self.can_doubt(&sources)
            || (prune && self.doubts.len() >= self.held.len() + Limits::LIST)
        {
            self.overflows += 1;
            return;
        }
        // A join that the switch refuses can still silence a member that overhears it.
        let restricted = matches!(key, Key::Group(group) if !ledger.is_open(group));
        let queries_left = timing.queries + u8::from(restricted && timing.queries > 0);
        let doubt = Doubt { sources, prune, from_round, queries_left, due: now + timing.patience };
        self.take_doubt(key);
        if queries_left == 0 {
            self.narrow(key, &doubt, ledger)
        } else {
            self.put_doubt(key, doubt)
        }
    }

    fn can_doubt(&self, sources: &Filter) -> bool {
        sources.listed.is_empty()
            || (sources.listed.len() <= Limits::LIST && self.doubted_sources < SCRATCH_SOURCES)
    }

    fn take_doubt(&mut self, key: Key) -> Option<Doubt> {
        let doubt = self.doubts.remove(&key)?;
        self.deadlines.remove(&(doubt.due, key));
        self.doubted_sources -= doubt.sources.listed.len();
        Some(doubt)
    }

    fn put_doubt(&mut self, key: Key, doubt: Doubt) {
        if !doubt.sources.is_none() {
            self.doubted_sources += doubt.sources.listed.len();
            self.deadlines.insert((doubt.due, key));
            self.doubts.insert(key, doubt);
        }
    }

    /// Lets another switch's query stand in for one of ours.
    pub fn overhear_query(&mut self, now: Instant, item: &Item, delay: Duration) {
        let Some(mut doubt) = self.take_doubt(item.key()) else {
            return;
        };
        let asks_for_all = match item {
            Item::Group { sources, .. } => sources.covers(&doubt.sources),
            Item::All { .. } => true,
        };
        if asks_for_all && doubt.queries_left > 0 {
            doubt.queries_left -= 1;
            doubt.due = now + delay + slack(delay);
        }
        self.put_doubt(item.key(), doubt);
    }

    /// Handles an interrogator's leave-all: what is not joined again within `delay` comes into
    /// doubt. Leave-alls for the two classes share one round.
    pub fn start_round(
        &mut self,
        now: Instant,
        class: Class,
        except: &BTreeSet<Mac>,
        delay: Duration,
    ) {
        let ends = now + delay + slack(delay);
        if self.round.is_none() {
            self.roll.call();
        }
        let round = self.round.get_or_insert_with(|| Round {
            ends,
            spared: [None, None],
            affirmed: Interest::default(),
        });
        // A repeat does not prolong the round, or a stream of them would keep it from ending.
        if round.spared[class as usize].is_none() {
            round.spared[class as usize] = Some(except.clone());
            round.ends = round.ends.max(ends);
        }
    }

    /// Runs what is due, and returns the query to send, if any.
    pub fn poll(
        &mut self,
        now: Instant,
        timing: Timing,
        ledger: &mut impl Ledger,
    ) -> Option<Query> {
        if let Some(round) = self.round.take_if(|round| round.ends <= now) {
            self.end_round(
                now,
                &round,
                Timing { queries: timing.queries.max(1), ..timing },
                ledger,
            );
        }
        let mut asked = Vec::new();
        while let Some(&(_, key)) = self.deadlines.first().filter(|&&(due, _)| due <= now) {
            match self.take_doubt(key)? {
                doubt if doubt.queries_left == 0 => self.narrow(key, &doubt, ledger),
                doubt => asked.push((key, doubt)),
            }
        }
        if asked.is_empty() {
            return None;
        }
        // §4.4.5 asks for more time when a leave is long: a millisecond for each further frame.
        let delay = timing.delay + Duration::from_millis(asked.len() as u64 / 182);
        let mut items = Vec::new();
        for (key, mut doubt) in asked {
            items.push(match key {
                Key::Group(group) => Item::group(group, doubt.sources.clone()),
                Key::All(class) => {
                    Item::All { class, except: self.held.groups_of(class).take(182).collect() }
                }
            });
            doubt.queries_left -= 1;
            doubt.due =
                now + delay + if doubt.queries_left == 0 { slack(delay) } else { Duration::ZERO };
            self.put_doubt(key, doubt);
        }
        Some(Query { items, delay })
    }

    fn end_round(&mut self, now: Instant, round: &Round, timing: Timing, ledger: &mut impl Ledger) {
        let mut silent = Vec::new();
        for &group in self.roll.silent().iter().filter(|&&group| round.asks_for(group)) {
            silent.push((
                Key::Group(group),
                self.held.sources(group).minus(round.affirmed.sources(group)),
                false,
            ));
        }
        for class in Class::BOTH.into_iter().filter(|&class| round.spared[class as usize].is_some())
        {
            match (self.held.all(class), round.affirmed.all(class)) {
                (Some(_), None) => silent.push((Key::All(class), Filter::ALL, false)),
                (Some(old), Some(new)) => silent.extend(new.difference(old).map(|&group| {
                    (
                        Key::Group(group),
                        Filter::ALL.minus(self.affirmed_sources(round, group)),
                        true,
                    )
                })),
                (None, _) => {}
            }
        }
        for (key, sources, prune) in silent {
            self.doubt(now, key, (sources, prune, true), timing, ledger);
        }
    }

    /// Stops the frames that nobody spoke up for.
    fn narrow(&mut self, key: Key, doubt: &Doubt, ledger: &mut impl Ledger) {
        let group = match key {
            Key::Group(group) => group,
            Key::All(class) => {
                *self.held.all_mut(class) = None;
                return ledger.set_all(class, None);
            }
        };
        let class = Class::of(group);
        let prune = doubt.prune && self.held.all_covers(group);
        // What is left of a pruned group has to be held by name.
        let before =
            if prune && ledger.is_open(group) { &Filter::ALL } else { self.held.sources(group) };
        let rest = before.minus(&doubt.sources);
        let list_is_full =
            prune && self.held.all(class).is_some_and(|except| except.len() >= Limits::LIST);
        if list_is_full || ((prune || !rest.is_none()) && !fits(&[(group, &rest)], ledger)) {
            self.overflows += 1;
            return;
        }
        ledger.set(group, &rest);
        if rest.is_none() {
            self.priorities.remove(&group);
        }
        let affirmed = self.affirmed_now(group).intersection(&rest);
        self.hold(group, Some(rest), affirmed);
        if let (true, Some(except)) = (prune, self.held.all_mut(class)) {
            except.insert(group);
            ledger.set_all(class, Some(except));
        }
    }

    /// Forgets everything, as when the link goes down.
    pub fn clear(&mut self, ledger: &mut impl Ledger) {
        let old = std::mem::take(self);
        for class in Class::BOTH.into_iter().filter(|&class| old.held.all(class).is_some()) {
            ledger.set_all(class, None);
        }
        for (group, _) in old.held.groups() {
            ledger.set(group, &Filter::NONE);
        }
    }
}

fn fits(wanted: &[(Mac, &Filter)], ledger: &impl Ledger) -> bool {
    wanted.is_empty()
        || (wanted.iter().all(|(_, sources)| sources.listed.len() <= Limits::LIST)
            && ledger.fits(wanted))
}
