//! GMRP on an endstation: it declares what its interface listens to, and with a registrar can hold
//! back the groups that nobody wants (§10.2.4).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use anyhow::{Result, bail};
use egmp_common::{
    Mac,
    decision::{GMRP_ADDRESS, is_link_local},
    packet::Header,
};

use super::{Attribute, Counters, GROUP};
use crate::{
    forwarding::{Class, Filter},
    protocol::{
        earliest,
        egmp::{EndstationOptions, Interface, Item, Key, Status, Verdict},
        garp::{Applicant, Kind, Participant, Timing},
        station::{Station, StationCounters},
    },
    wire::garp::{self, Message},
};

const MAX_ASKERS: usize = 64;

pub struct GmrpStation {
    timing: Timing,
    kind: Kind,
    options: EndstationOptions,
    interface: Interface,
    added: BTreeSet<Attribute>,
    participant: Participant<Attribute>,
    /// From when until when the registrar is known to hold what a bridge declares.
    trusted: Option<(Instant, Instant)>,
    /// Who has lately sent a LeaveAll, and when.
    askers: BTreeMap<Mac, Instant>,
    services: BTreeSet<Attribute>,
    is_starting: bool,
    is_trusted: bool,
    is_holding: bool,
    verdicts: Vec<Verdict>,
    farewell: Vec<Message<Attribute>>,
    counters: Counters,
}

fn attribute(key: Key) -> Option<Attribute> {
    match key {
        Key::Group(group) => group.is_multicast().then_some(Attribute::Group(group)),
        Key::All(class) => (class == Class::Multicast).then_some(Attribute::ForwardAll),
    }
}

impl GmrpStation {
    pub fn new(timing: Timing, kind: Kind, options: EndstationOptions, seed: u64) -> Self {
        // Its own LeaveAll must not keep a bridge's from coming.
        let patient = Timing { leave_all: 4 * timing.leave_all, ..timing };
        Self {
            timing,
            kind,
            options,
            interface: Interface::default(),
            added: BTreeSet::new(),
            participant: Participant::new(kind, patient, Verdict::MAX_GROUPS, seed),
            trusted: None,
            askers: BTreeMap::new(),
            services: BTreeSet::new(),
            is_starting: false,
            is_trusted: false,
            is_holding: false,
            verdicts: Vec::new(),
            farewell: Vec::new(),
            counters: Counters::default(),
        }
    }

    fn refresh(&mut self, attribute: Attribute) {
        let listens = match attribute {
            Attribute::Group(group) => {
                self.interface.listens_to.contains(&group) && !is_link_local(group)
            }
            Attribute::ForwardAll => self.interface.all_multicast || self.options.router,
            Attribute::ForwardUnregistered => false,
        };
        self.participant.declare(attribute, listens || self.added.contains(&attribute));
    }

    /// Notes a LeaveAll. Only a bridge sends two within three periods.
    fn is_bridge(&mut self, now: Instant, sender: Mac) -> bool {
        self.askers.retain(|_, &mut at| now < at + 3 * self.timing.leave_all);
        if self.askers.len() >= MAX_ASKERS {
            self.askers.pop_first();
        }
        self.askers.insert(sender, now).is_some()
    }

    fn note(&mut self, attribute: Attribute, registered: bool) {
        match attribute {
            Attribute::Group(group) if self.options.prune => {
                self.verdicts.push(Verdict::Group(group, registered.then_some(false)))
            }
            Attribute::Group(_) => {}
            service if registered => _ = self.services.insert(service),
            service => _ = self.services.remove(&service),
        }
    }
}

impl Station for GmrpStation {
    fn interface(&self) -> &Interface {
        &self.interface
    }

    fn set_interface(&mut self, interface: Interface) {
        let old = std::mem::replace(&mut self.interface, interface);
        let groups = (&old.listens_to ^ &self.interface.listens_to)
            .into_iter()
            .filter_map(|group| attribute(Key::Group(group)));
        groups.chain([Attribute::ForwardAll]).for_each(|attribute| self.refresh(attribute));
        if old.up != self.interface.up {
            (self.trusted, self.is_starting) = (None, true);
        }
    }

    fn added(&self) -> usize {
        self.added.len()
    }

    fn check(&self, item: &Item) -> Result<()> {
        match item {
            _ if attribute(item.key()).is_none() => bail!("GMRP registers only multicast"),
            Item::Group { sources, .. } if !sources.is_all() => bail!("GMRP has no source filters"),
            Item::All { except, .. } if !except.is_empty() => {
                bail!("GMRP cannot leave groups out of all-multicast")
            }
            _ => Ok(()),
        }
    }

    fn join(&mut self, item: Item) {
        if let Some(attribute) = attribute(item.key()) {
            self.added.insert(attribute);
            self.refresh(attribute);
        }
    }

    fn leave(&mut self, key: Key) -> bool {
        let attribute = attribute(key).filter(|attribute| self.added.remove(attribute));
        attribute.map(|attribute| self.refresh(attribute)).is_some()
    }

    fn leave_everything(&mut self) {
        for attribute in Vec::from_iter(self.participant.declared()) {
            self.participant.declare(attribute, false);
        }
        (self.farewell, self.trusted) = (self.participant.flush(), None);
    }

    fn receive(&mut self, now: Instant, header: &Header, payload: &[u8]) {
        if header.destination != GMRP_ADDRESS || header.source == self.interface.address {
            return;
        }
        for message in self.counters.read(header, payload).into_iter().flatten() {
            let mut registered = None;
            let is_heard = self
                .participant
                .hear(now, message, |attribute| registered.replace(attribute).is_none());
            registered.into_iter().for_each(|attribute| self.note(attribute, true));
            if !is_heard {
                // Something wanted may be missing, so everything is sent.
                self.counters.throttled += 1;
                self.trusted =
                    Some((now + 3 * self.timing.leave_all, now + 4 * self.timing.leave_all));
            } else if message == Message::LeaveAll(GROUP) && self.is_bridge(now, header.source) {
                let from = self.trusted.map_or(now + self.timing.leave, |(from, _)| from);
                self.trusted = Some((from, now + 4 * self.timing.leave_all));
            }
        }
    }

    fn poll(&mut self, now: Instant) -> Vec<Vec<u8>> {
        while let Some(attribute) = self.participant.expire(now) {
            self.note(attribute, false);
        }
        self.trusted.take_if(|&mut (_, until)| until <= now);
        self.is_trusted = self.trusted.is_some_and(|(from, _)| from <= now);
        let holds = self.is_pruning() && self.services.is_empty();
        if std::mem::replace(&mut self.is_holding, holds) != holds {
            self.verdicts.push(Verdict::Others(holds));
        }
        if !self.interface.up {
            return Vec::new();
        }
        if std::mem::take(&mut self.is_starting) {
            self.participant.redeclare(now);
            if self.kind == Kind::Full {
                self.participant.leave_all_by(now);
            }
        }
        let messages = [std::mem::take(&mut self.farewell), self.participant.poll(now)].concat();
        let frames = garp::frames(self.interface.address, self.interface.mtu, &messages);
        self.counters.sent += frames.len() as u64;
        frames
    }

    fn deadline(&self) -> Option<Instant> {
        let trust = self.trusted.map(|(from, until)| if self.is_trusted { until } else { from });
        earliest([self.participant.deadline(), trust]).filter(|_| self.interface.up)
    }

    fn take_verdicts(&mut self) -> Vec<Verdict> {
        std::mem::take(&mut self.verdicts)
    }

    fn take_status_changes(&mut self) -> BTreeMap<Key, Status> {
        BTreeMap::new()
    }

    fn counters(&self) -> StationCounters {
        StationCounters { gmrp: self.counters, ..StationCounters::default() }
    }

    fn is_pruning(&self) -> bool {
        self.options.prune && self.is_trusted
    }

    fn memberships(&self) -> Vec<(Item, Status, bool)> {
        let membership = |attribute| {
            let item = match attribute {
                Attribute::Group(group) => Item::group(group, Filter::ALL),
                _ => Item::all(Class::Multicast),
            };
            let is_unsaid =
                matches!(self.participant.applicant(attribute), Applicant::Va | Applicant::Vp);
            (
                item,
                if is_unsaid { Status::Pending } else { Status::Declared },
                self.added.contains(&attribute),
            )
        };
        self.participant.declared().map(membership).collect()
    }
}
