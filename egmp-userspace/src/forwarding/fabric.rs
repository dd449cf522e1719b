//! What the tables of all VLANs share: the maps, the ports' states, and the count against the limits.

use std::{cell::RefCell, rc::Rc};

use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    maps::{Bridge, StationEntry, StationKey, Vlan},
};

use super::{AnyAddress, Limits, Maps, Origin, Rules};
use crate::view::Selection;

pub type Shared<M = dyn Maps> = Rc<RefCell<Fabric<M>>>;

#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    pub groups: usize,
    pub sources: usize,
}

/// A membership that has begun, changed or ended.
pub struct News {
    pub vlan: Vlan,
    pub port: PortId,
    pub origin: Origin,
    pub is_new: bool,
    pub has_ended: bool,
    pub selection: Selection<AnyAddress>,
}

pub struct Fabric<M: Maps + ?Sized = dyn Maps> {
    pub(super) limits: Limits,
    pub(super) rules: Rc<Rules>,
    /// The entries in the maps, and each port's memberships.
    pub(super) total: Usage,
    pub(super) usage: Vec<Usage>,
    pub(super) filters: usize,
    bridge: Bridge,
    /// While somebody is watching: the memberships that have changed, and how many found no room here.
    pub news: Option<(Vec<News>, u64)>,
    pub maps: M,
}

impl<M: Maps> Fabric<M> {
    pub fn share(mut maps: M, mut bridge: Bridge, limits: Limits, rules: Rules) -> Shared<M> {
        for (groups, ports) in rules.restrictions() {
            maps.set_restriction(groups, ports);
            bridge.features |= Bridge::RESTRICTIONS;
        }
        maps.set_bridge(&bridge);
        let (total, usage) = (Usage::default(), vec![Usage::default(); MAX_PORTS]);
        Rc::new(RefCell::new(Self {
            limits,
            rules: Rc::new(rules),
            total,
            usage,
            filters: 0,
            news: None,
            bridge,
            maps,
        }))
    }
}

impl<M: Maps + ?Sized> Fabric<M> {
    pub fn bridge(&self) -> &Bridge {
        &self.bridge
    }

    /// The numbers of destinations and of (destination, source) pairs held.
    pub fn size(&self) -> (usize, usize) {
        (self.total.groups, self.total.sources)
    }

    pub(super) fn tell(&mut self, news: impl FnOnce() -> News) {
        match &mut self.news {
            Some((list, _)) if list.len() < 1 << 16 => list.push(news()),
            Some((_, lost)) => *lost += 1,
            None => {}
        }
    }

    pub fn edit(&mut self, edit: impl FnOnce(&mut Bridge)) {
        let old = self.bridge;
        edit(&mut self.bridge);
        if self.bridge != old {
            self.maps.set_bridge(&self.bridge);
        }
    }

    /// Sets the ports' states. A write is not atomic, so those that stop do so in one of their own.
    pub fn set_states(&mut self, up: PortSet, learning: PortSet, forwarding: PortSet) {
        self.edit(|bridge| bridge.forwarding = bridge.forwarding & forwarding);
        self.edit(|bridge| {
            (bridge.up, bridge.learning, bridge.forwarding) = (up, learning, forwarding)
        });
    }

    /// Forgets the addresses that were learned on these ports.
    pub fn flush(&mut self, ports: PortSet) {
        self.edit(|bridge| {
            for port in ports.iter() {
                let epoch = &mut bridge.epochs[usize::from(port)];
                *epoch = epoch.wrapping_add(1);
            }
        });
    }

    /// The forwarding port where a station was learned.
    pub fn station(&self, key: StationKey) -> Option<PortId> {
        self.bridge.home(&self.maps.station(key)?).pop()
    }

    pub fn set_station(&mut self, key: StationKey, port: Option<PortId>) {
        let entry = |port: PortId| StationEntry {
            port: port.into(),
            epoch: self.bridge.epochs[usize::from(port)],
            seen: 0,
        };
        self.maps.set_station(key, port.map(entry));
    }
}
