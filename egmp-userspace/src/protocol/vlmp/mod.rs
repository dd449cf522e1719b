//! The Virtual LAN Management Protocol (Cheriton, 1995), and the switch's knowledge of its VLANs.
//! Section numbers in this module are the draft's.

mod adoption;
mod calls;
mod catalogue;
mod directory;
mod link;
mod plan;
mod queries;
mod stations;
mod telling;

use std::{
    collections::BTreeSet,
    ops::Bound,
    time::{Duration, Instant},
};

use egmp_common::{
    Mac, PortId, PortSet,
    decision::VLMP_ADDRESS,
    maps::{PortVlans, Vlan},
    vlan::{DEFAULT_VLAN, alias, alias_bits},
};
use rand::{SeedableRng, rngs::SmallRng};
use serde::{Deserialize, Serialize};

pub use self::{
    catalogue::{Catalogue, Listing},
    plan::{Culprit, Mode, Plan, PortPlan, UnknownSource, VlanSpec},
};
use self::{directory::Directory, link::Link, queries::Queries, telling::Telling};
use super::{Outbox, earliest};
use crate::{
    forwarding::{Limits, Shared, VlanRule},
    wire::{egmp::ETHER_TYPE, vlmp::Name},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub address: Mac,
    pub ether_type: u16,
    pub leave_delay: Duration,
    pub leave_all_delay: Duration,
    pub leave_all_period: Duration,
    pub membership_interval: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            address: VLMP_ADDRESS,
            ether_type: ETHER_TYPE,
            leave_delay: Duration::from_millis(50),
            leave_all_delay: Duration::from_secs(1),
            leave_all_period: Duration::from_secs(180),
            membership_interval: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub joins: u64,
    pub leaves: u64,
    /// `vlans` calls and pings, `vlanMembership` calls, `onUpdate` calls and replies.
    pub queries: u64,
    pub memberships: u64,
    pub updates: u64,
    pub replies: u64,
    pub malformed: u64,
    /// Calls from an endstation port, and names that the port may not export.
    pub refused: u64,
    /// VLANs and stations for which there was no room.
    pub table_full: u64,
    /// Frames from an unknown source that were sent on after all, and sources that nobody spoke for.
    pub released: u64,
    pub unanswered: u64,
    pub sent: u64,
}

#[derive(Default)]
struct Port {
    /// While it is part of the spanning tree.
    link: Option<Link>,
    /// Whether a join has made an `auto` port mixed.
    is_promoted: bool,
    counters: Counters,
}

/// What the rest of the switch must act on.
#[derive(Default)]
pub struct Effects {
    /// The VLANs that have come, gone or changed.
    pub changed: BTreeSet<Vlan>,
    /// Frames whose source is now known, each with the port that it came in on.
    pub released: Outbox,
    /// The addresses to ask for by EGMP.
    pub probes: Vec<(PortId, Mac)>,
}

pub struct Vlmp {
    settings: Settings,
    /// The VLANs that may pass through with no `[vlan]` section. `None` allows all.
    transit: Option<BTreeSet<Name>>,
    ageing_time: Duration,
    fabric: Shared,
    plan: Plan,
    ports: Vec<Port>,
    /// The ports that may have a switch behind them.
    talking: PortSet,
    catalogue: Catalogue,
    directory: Directory,
    queries: Queries,
    telling: Telling,
    /// The next step of the periodic walk of the directory, and where it goes on.
    walk: Option<(Instant, Bound<Mac>)>,
    effects: Effects,
    random: SmallRng,
}

impl Vlmp {
    /// It has no port until [`Self::configure`].
    pub fn new(
        settings: Settings,
        transit: Option<BTreeSet<Name>>,
        ageing_time: Duration,
        limits: &Limits,
        fabric: Shared,
        seed: u64,
    ) -> Self {
        Self {
            settings,
            transit,
            ageing_time,
            plan: Plan::default(),
            ports: Vec::new(),
            talking: PortSet::EMPTY,
            catalogue: Catalogue::new(limits.vlans),
            directory: Directory::new(fabric.clone(), limits.macs as usize),
            queries: Queries::default(),
            telling: Telling::default(),
            walk: None,
            effects: Effects::default(),
            random: SmallRng::seed_from_u64(seed),
            fabric,
        }
    }

    pub fn catalogue(&self) -> &Catalogue {
        &self.catalogue
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.ports[usize::from(id)].counters
    }

    pub fn clear_counters(&mut self, id: PortId) {
        self.ports[usize::from(id)].counters = Counters::default();
    }

    /// Whether a plan's new VLANs fit beside those that are passing through.
    pub fn has_room_for(&self, plan: &Plan) -> bool {
        plan.all().keys().filter(|name| self.catalogue.number(name).is_none()).count()
            <= self.catalogue.room()
    }

    /// Takes a checked plan that has room. Stations whose VLANs may have changed are learned again.
    pub fn configure(&mut self, now: Instant, plan: Plan) {
        let old = std::mem::replace(&mut self.plan, plan);
        self.ports.resize_with(self.plan.ports.len(), Port::default);
        let ids = || (0..=PortId::MAX).take(self.plan.ports.len());
        let moved: PortSet = ids()
            .filter(|&id| old.ports.get(usize::from(id)) != self.plan.ports.get(usize::from(id)))
            .collect();
        let talked = self.talking;
        self.talking =
            ids().filter(|&id| self.plan.ports[usize::from(id)].mode != Mode::Endstation).collect();
        let features = self.fabric.borrow().bridge().features;
        // The ports' lists must be there before the data path starts to read them.
        self.plan.all().keys().for_each(|name| _ = self.catalogue.open(name));
        for id in moved.iter() {
            self.ports[usize::from(id)].is_promoted = false;
            self.write_port(id);
        }
        self.catalogue.configure(&self.plan, &mut self.fabric.borrow_mut());

        let mut relearn = moved;
        if old.vlans != self.plan.vlans || self.fabric.borrow().bridge().features != features {
            relearn = (0..=PortId::MAX).take(self.ports.len()).collect();
        }
        self.relearn(relearn, &old);
        (talked - self.talking).iter().for_each(|id| self.with_link(id, |link| link.withdraw(now)));
        let narrowed: PortSet = talked
            .iter()
            .filter(|&id| self.drop_joins(id, |vlmp, name| !vlmp.may_join(id, name)))
            .collect();
        let secret = BTreeSet::from_iter(
            self.catalogue
                .iter()
                .filter(|(_, listing)| listing.spec.as_ref().is_some_and(|spec| spec.local))
                .map(|(vlan, _)| vlan),
        );
        self.forget_entries(|entry| !entry.is_seen && secret.contains(&entry.vlan));
        for id in (moved | narrowed).iter() {
            if self.talking.contains(id) && self.catalogue.running.contains(id) {
                self.telling.start_over(now, id);
                self.with_link(id, |link| link.redeclare(now));
            }
        }
    }

    /// Whether a port's untagged sources may lie behind other switches.
    pub fn asks(&self, id: PortId) -> bool {
        match self.plan.ports[usize::from(id)].mode {
            Mode::Endstation => false,
            Mode::Auto => self.ports[usize::from(id)].is_promoted,
            Mode::Mixed | Mode::Backbone => true,
        }
    }

    /// The address from which a port speaks in a VLAN.
    pub fn address_in(&self, id: PortId, vlan: Vlan, own: Mac) -> Mac {
        if vlan != DEFAULT_VLAN && self.talking.contains(id) { alias(own, vlan) } else { own }
    }

    fn write_port(&self, id: PortId) {
        let (plan, link) = (&self.plan.ports[usize::from(id)], &self.ports[usize::from(id)].link);
        let list: egmp_common::maps::VlanList =
            plan.untagged().filter_map(|name| self.catalogue.number(name)).collect();
        let flags = [
            (PortVlans::DEFAULTS, plan.defaults()),
            (
                PortVlans::TAGGED_ONLY,
                !plan.tagged.is_empty()
                    && list.count == 0
                    && !plan.defaults()
                    && plan.mode == Mode::Endstation,
            ),
            (PortVlans::ASKS, self.asks(id)),
            (PortVlans::FLOODS, plan.unknown_source == UnknownSource::Flood),
        ];
        let flags = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).sum();
        let alias = alias_bits(link.as_ref().map_or(Mac::BROADCAST, |link| link.address));
        self.fabric
            .borrow_mut()
            .maps
            .set_vlan_rule(VlanRule::Port(id, PortVlans { list, flags, alias }));
    }

    fn with_link(&mut self, id: PortId, action: impl FnOnce(&mut Link)) {
        self.ports[usize::from(id)].link.as_mut().map(action);
    }

    /// Returns whether there were any.
    fn drop_joins(&mut self, id: PortId, pick: impl Fn(&Self, &Name) -> bool) -> bool {
        let picked = self
            .catalogue
            .iter()
            .filter(|(_, listing)| listing.joined.contains(id) && pick(self, &listing.name));
        let picked = Vec::from_iter(picked.map(|(vlan, _)| vlan));
        for &vlan in &picked {
            self.catalogue.edit(vlan, |listing| listing.joined.set(id, false));
            self.with_link(id, |link| link.settle(vlan));
        }
        !picked.is_empty()
    }

    fn forget_entries(&mut self, pick: impl Fn(&directory::Entry) -> bool) {
        let strip = |mut record: directory::Record| {
            record.entries.retain(|entry| !pick(entry));
            Some(record).filter(|record| !record.entries.is_empty())
        };
        self.directory.revise(
            &mut self.catalogue,
            |_, record| record.entries.iter().any(&pick),
            strip,
        );
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(&mut self, now: Instant, id: PortId, address: Mac, mtu: usize) {
        let link = self.ports[usize::from(id)]
            .link
            .get_or_insert_with(|| Link::new(now, self.settings, address, mtu));
        (link.address, link.mtu) = (address, mtu);
        self.write_port(id);
        if !self.catalogue.running.contains(id) {
            self.catalogue.set_running(id, true);
            if self.talking.contains(id) {
                self.telling.start_over(now, id);
            }
        }
    }

    pub fn port_down(&mut self, id: PortId) {
        self.drop_joins(id, |_, _| true);
        let port = &mut self.ports[usize::from(id)];
        (port.link, port.is_promoted) = (None, false);
        self.write_port(id);
        self.catalogue.set_running(id, false);
        self.directory.revise(&mut self.catalogue, |_, record| record.port == id, |_| None);
    }

    /// Says which ports the spanning tree makes interrogators. `None` with the tree off.
    pub fn set_designated(&mut self, designated: impl Fn(PortId) -> Option<bool>) {
        self.talking
            .iter()
            .for_each(|id| self.with_link(id, |link| link.designated = designated(id)));
    }

    pub fn redeclare(&mut self, now: Instant, ports: PortSet) {
        (ports & self.talking).iter().for_each(|id| self.with_link(id, |link| link.redeclare(now)));
    }

    /// Runs the timers that can end a membership.
    pub fn expire(&mut self, now: Instant) {
        for id in self.talking.iter() {
            let Some(link) = &mut self.ports[usize::from(id)].link else { continue };
            let ended = link.expire(now, |vlan| Some(self.catalogue.get(vlan)?.name.clone()));
            let (is_round, own) = (link.start_round(now), link.address);
            ended.into_iter().for_each(|vlan| {
                self.catalogue.edit(vlan, |listing| listing.joined.set(id, false))
            });
            if is_round {
                self.hear_leave(now, id, own, self.settings.leave_all_delay, None, true);
            }
        }
        self.follow_queries(now);
        self.walk(now);
    }

    /// Whether neighbours on a port may be told of a VLAN, and may join it.
    fn exports(&self, id: PortId, vlan: Vlan) -> Option<&Name> {
        let listing = self
            .catalogue
            .get(vlan)
            .filter(|listing| listing.spec.as_ref().is_none_or(|spec| !spec.local))?;
        Some(&listing.name).filter(|name| self.plan.ports[usize::from(id)].may_export(name))
    }

    /// Closes the VLANs that nobody needs, joins and leaves to match, and returns what has changed.
    pub fn take_effects(&mut self, now: Instant) -> Effects {
        let closed = self.catalogue.sweep();
        if !closed.is_empty() {
            self.forget_entries(|entry| closed.contains_key(&entry.vlan));
        }
        let changed = std::mem::take(&mut self.catalogue.changed);
        for id in self.talking.iter() {
            for &vlan in &changed {
                let is_wanted = !(self.catalogue.ports(vlan) - PortSet::only(id)).is_empty();
                let name = self.exports(id, vlan).filter(|_| is_wanted).cloned();
                self.with_link(id, |link| link.want(now, vlan, name.as_ref()));
            }
        }
        Effects { changed, ..std::mem::take(&mut self.effects) }
    }

    pub fn take_frames(&mut self, now: Instant) -> Outbox {
        if self.walk.is_none() && !self.directory.is_empty() {
            self.walk = Some((now + self.settings.membership_interval, Bound::Unbounded));
        }
        self.tell(now);
        let mut out = Outbox::new();
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            let Some(link) = &mut port.link else { continue };
            if self.talking.contains(id) {
                link.declare(now);
            }
            let frames = link.take_frames();
            port.counters.sent += frames.len() as u64;
            out.extend(frames.into_iter().map(|frame| (id, frame)));
        }
        out
    }

    pub fn deadline(&self) -> Option<Instant> {
        let links = self
            .talking
            .iter()
            .filter_map(|id| self.ports[usize::from(id)].link.as_ref())
            .map(Link::deadline);
        earliest(links.chain([
            self.queries.deadline(),
            self.telling.deadline(),
            self.walk.map(|(due, _)| due),
        ]))
    }
}
