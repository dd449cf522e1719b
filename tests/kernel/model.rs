//! The forwarding rules of docs/architecture.md, said as plainly as possible, port by port.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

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
    /// Its IP members are learned.
    pub snooped: bool,
}

pub struct Model {
    pub ports: BTreeMap<PortId, Traits>,
    pub restricted: Mac,
    /// Whether the frame at hand is an IP packet under a tag.
    pub tagged: bool,
    pub down: BTreeSet<PortId>,
    pub stations: BTreeMap<Mac, PortId>,
    pub members: BTreeMap<(Mac, PortId, Origin), Filter>,
    pub ip_members: BTreeMap<(IpAddr, PortId), Filter<IpAddr>>,
    /// For each family: the router ports, and whether snooping has settled.
    pub routers: [(Vec<PortId>, bool); 2],
    pub join_alls: BTreeMap<(Class, PortId, Origin), BTreeSet<Mac>>,
}

/// The source and the group of an untagged IP packet.
pub type Stream = Option<(IpAddr, IpAddr)>;

impl Model {
    /// Learns from a data frame, and returns the ports that get it.
    pub fn forward(
        &mut self,
        ingress: PortId,
        from: Mac,
        to: Mac,
        stream: Stream,
        floods: bool,
    ) -> Vec<PortId> {
        if self.down.contains(&ingress) {
            return Vec::new();
        }
        self.stations.insert(from, ingress);
        let others = self
            .ports
            .keys()
            .copied()
            .filter(|&port| port != ingress && !self.down.contains(&port));
        others.filter(|&port| floods || self.wants(port, from, to, stream)).collect()
    }

    fn wants(&self, port: PortId, from: Mac, to: Mac, stream: Stream) -> bool {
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
            let is_orphan = members().next().is_none();
            let mut unasked = traits.broadcast || joined_all;
            let Some((source, group)) = stream else {
                unasked |= traits.auto && (is_orphan || self.tagged);
                return admits || (unasked && !(traits.denied && to == self.restricted));
            };
            let (routers, settled) = &self.routers[usize::from(group.is_ipv6())];
            let is_blind = if traits.snooped { !settled } else { traits.auto };
            let is_discovery = group.to_string().starts_with("ff02::1:ff") && traits.auto;
            unasked |= routers.contains(&port) || (is_blind && is_orphan) || is_discovery;
            return admits
                || unasked
                || self.ip_members.get(&(group, port)).is_some_and(|filter| filter.admits(source));
        }
        let leads_there = match self.stations.get(&to).filter(|home| !self.down.contains(home)) {
            Some(&home) => home == port,
            None => !traits.locating,
        };
        (leads_there && (admits || !is_member)) || (traits.sniffing && admits) || joined_all
    }
}
