//! What can be configured of the router.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    time::Duration,
};

use egmp_common::PortId;
use ipnet::Ipv4Net;

/// When a member's router leaves the shared tree for a source's own (§3.2, step 6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShortestPath {
    After { packets: u32, within: Duration },
    Never,
}

impl ShortestPath {
    pub const AT_ONCE: Self = Self::After { packets: 1, within: Duration::from_secs(1) };
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub interfaces: Vec<String>,
    /// Those of them that speak RGMP.
    pub rgmp: BTreeSet<String>,
    pub rps: BTreeMap<Ipv4Net, BTreeSet<Ipv4Addr>>,
    pub query_interval: Duration,
    pub join_interval: Duration,
    pub reachable_interval: Duration,
    pub shortest_path: ShortestPath,
    /// The most (*,G) entries, and the most (S,G) entries.
    pub group_routes: u32,
    pub source_routes: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            interfaces: Vec::new(),
            rgmp: BTreeSet::new(),
            rps: BTreeMap::new(),
            query_interval: Duration::from_secs(30),
            join_interval: Duration::from_secs(60),
            reachable_interval: Duration::from_secs(90),
            shortest_path: ShortestPath::AT_ONCE,
            group_routes: 1 << 15,
            source_routes: 1 << 16,
        }
    }
}

impl Settings {
    /// Routed interfaces are numbered down from the top, and the switch's ports up from zero.
    pub fn numbered(&self) -> impl Iterator<Item = (PortId, &String)> {
        (0..=PortId::MAX).rev().zip(&self.interfaces)
    }

    /// The rendezvous points of the longest range that holds a group, largest first.
    pub fn rps_of(&self, group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> + Clone {
        let range = (4..=32)
            .rev()
            .find_map(|length| self.rps.get(&Ipv4Net::new_assert(group, length).trunc()));
        range.into_iter().flatten().rev().copied()
    }

    /// How long a join or a prune lasts (§4.1).
    pub fn hold_time(&self) -> Duration {
        3 * self.join_interval
    }
}
