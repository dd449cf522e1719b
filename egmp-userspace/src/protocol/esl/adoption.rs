//! Taking over the routes that an earlier daemon left in the kernel.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp_common::{PortId, PortSet, routing::RouteEntry};

use super::{
    Forwarder, RouteId, Router,
    group::{STAR, covering},
};

/// The time that hosts get to report. Those of IGMP version 1 need ten seconds.
const GRACE: Duration = Duration::from_secs(12);

impl<F: Forwarder> Router<F> {
    pub fn neighbours(&self) -> Vec<(PortId, Ipv4Addr)> {
        self.interfaces
            .iter()
            .flat_map(|(&port, interface)| {
                interface.neighbours.keys().map(move |&neighbour| (port, neighbour))
            })
            .collect()
    }

    /// Call it once the links are set. The routes are written when it returns. What
    /// neighbours and hosts do not ask for again runs out.
    pub fn adopt(
        &mut self,
        now: Instant,
        neighbours: &[(PortId, Ipv4Addr)],
        routes: &BTreeMap<RouteId, RouteEntry>,
    ) {
        for (port, neighbour) in neighbours {
            self.interfaces
                .get_mut(port)
                .map(|interface| interface.neighbours.insert(*neighbour, now));
        }
        let running: PortSet =
            self.interfaces.keys().copied().filter(|&port| self.link(port).is_some()).collect();
        for (&(address, prefix), route) in routes {
            let outer = covering(prefix).skip(1).find_map(|outer| routes.get(&(address, outer)));
            let inherited = outer.map_or(PortSet::EMPTY, |outer| outer.outgoing);
            self.with_group(address, |router, group| {
                let is_tree = route.flags & RouteEntry::SOURCE_TREE != 0;
                let entry = if is_tree {
                    router.open_tree(now, group, prefix)
                } else {
                    router.open(group, prefix)
                };
                let Some(entry) = entry else { return };
                (entry.spt, entry.is_joined) =
                    (route.flags & RouteEntry::SPT != 0, route.flags & RouteEntry::REGISTER == 0);
                for port in ((route.outgoing | inherited) & running).iter() {
                    let until = now
                        + if router.interfaces[&port].neighbours.is_empty() {
                            GRACE
                        } else {
                            router.settings.hold_time()
                        };
                    if !route.outgoing.contains(port) {
                        entry.prunes.0.insert(port, until);
                    } else if !inherited.contains(port) {
                        entry.joins.0.insert(port, until);
                    }
                }
                if prefix == STAR {
                    router.set_rp(now, group, route.rp.into());
                }
            });
        }
        self.grace = Some(now + GRACE);
        self.write_routes(now);
    }
}
