//! The forwarding rules of docs/architecture.md, said as plainly as possible, port by port.

use std::collections::{BTreeMap, BTreeSet};

use egmp::forwarding::{Class, Filter, Origin};
use egmp_common::{Mac, PortId};

#[derive(Clone, Copy, Debug)]
pub struct Traits {
    pub auto: bool,
    pub broadcast: bool,
    pub sniffing: bool,
    pub locating: bool,
    /// Denied [`Model::restricted`].
    pub denied: bool,
}

pub struct Model {
    pub ports: BTreeMap<PortId, Traits>,
    pub restricted: Mac,
    pub down: BTreeSet<PortId>,
    pub stations: BTreeMap<Mac, PortId>,
    pub members: BTreeMap<(Mac, PortId, Origin), Filter>,
    pub join_alls: BTreeMap<(Class, PortId, Origin), BTreeSet<Mac>>,
}

impl Model {
    /// Learns from a data frame, and returns the ports that get it.
    pub fn forward(&mut self, ingress: PortId, from: Mac, to: Mac, floods: bool) -> Vec<PortId> {
        if self.down.contains(&ingress) {
            return Vec::new();
        }
        self.stations.insert(from, ingress);
        let others = self
            .ports
            .keys()
            .copied()
            .filter(|&port| port != ingress && !self.down.contains(&port));
        others.filter(|&port| floods || self.wants(port, from, to)).collect()
    }

    fn wants(&self, port: PortId, from: Mac, to: Mac) -> bool {
        let traits = self.ports[&port];
        let members =
            || self.members.iter().filter(|(key, filter)| key.0 == to && !filter.is_none());
        let is_member = members().any(|(key, _)| key.1 == port);
        let admits = members().any(|(key, filter)| key.1 == port && filter.admits(from));
        let joined_all = self
            .join_alls
            .iter()
            .any(|(key, except)| (key.0, key.1) == (Class::of(to), port) && !except.contains(&to));
        if to.is_multicast() {
            let unasked =
                traits.broadcast || joined_all || (traits.auto && members().next().is_none());
            return admits || (unasked && !(traits.denied && to == self.restricted));
        }
        let leads_there = match self.stations.get(&to).filter(|home| !self.down.contains(home)) {
            Some(&home) => home == port,
            None => !traits.locating,
        };
        (leads_there && (admits || !is_member)) || (traits.sniffing && admits) || joined_all
    }
}
