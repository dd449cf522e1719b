//! What the router holds for one group. The draft copies lists of outgoing interfaces from entry
//! to entry. Here each entry has only what was said of it, and inherits the rest from the entries
//! that cover it, up to (*,G).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    time::Instant,
};

use egmp_common::{PortId, PortSet, routing::RouteEntry};
use ipnet::Ipv4Net;

use super::Path;
use crate::{forwarding::Filter, protocol::earliest};

/// The sources of the (*,G) entry.
pub const STAR: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 0);

/// A neighbour, and the interface that it is on.
pub type Hop = (PortId, Ipv4Addr);

/// Interfaces, each with the time at which it drops out.
#[derive(Default)]
pub struct Lease(pub BTreeMap<PortId, Instant>);

impl Lease {
    pub fn ports(&self) -> PortSet {
        self.0.keys().copied().collect()
    }

    /// Returns those that have dropped out.
    pub fn expire(&mut self, now: Instant) -> PortSet {
        self.0.extract_if(.., |_, until| *until <= now).map(|(port, _)| port).collect()
    }
}

#[derive(Default)]
pub struct Entry {
    pub joins: Lease,
    pub prunes: Lease,
    /// Prunes that wait in case another router overrides them (§5.4).
    pub pending: Lease,
    /// Links onto which another router has been asked to send these packets, and has been asked
    /// not to. While it does, it serves the members there too (§5.2).
    pub served: Lease,
    pub unserved: Lease,
    /// The way to the source or the rendezvous point. Unused in a negative entry.
    pub path: Option<Path>,
    /// Until when it is on its source's tree. Without this it is a negative entry.
    pub tree_until: Option<Instant>,
    pub spt: bool,
    /// At the first hop: whether a join has come, which ends the Registers.
    pub is_joined: bool,
    /// At a rendezvous point: until when it joins, wanted or not, to end the Registers.
    pub answering_until: Option<Instant>,
    /// Its count of packets, and when that was last seen to have grown.
    pub packets: u64,
    pub active_at: Option<Instant>,
    pub written: Option<RouteEntry>,
    pub is_wanted: bool,
}

impl Entry {
    pub fn leases(&mut self) -> [&mut Lease; 5] {
        [&mut self.joins, &mut self.prunes, &mut self.pending, &mut self.served, &mut self.unserved]
    }

    pub fn prune(&mut self, port: PortId, until: Instant) {
        self.joins.0.remove(&port);
        self.prunes.0.insert(port, until);
    }
}

pub struct Rp {
    pub address: Ipv4Addr,
    /// When it counts as unreachable. `None` once it does, if there is no other to try.
    pub until: Option<Instant>,
    /// The last one that failed, and until when a neighbour's join cannot bring it back.
    pub failed: Option<(Ipv4Addr, Instant)>,
}

impl Rp {
    /// It is known to live. For as long, a join cannot bring back another that has failed.
    pub fn renew(&mut self, until: Instant) {
        self.until = Some(until);
        self.failed = self
            .failed
            .filter(|&(failed, _)| failed != self.address)
            .map(|(failed, _)| (failed, until));
    }
}

/// What one neighbour is asked for.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Wishes {
    pub joins: BTreeSet<Ipv4Net>,
    pub prunes: BTreeSet<Ipv4Net>,
}

impl Wishes {
    /// Whether a prune of these sources would take away something that is asked for.
    pub fn needs(&self, pruned: &Ipv4Net) -> bool {
        let longest = |list: &BTreeSet<Ipv4Net>| {
            covering(*pruned).find(|prefix| list.contains(prefix)).map(|prefix| prefix.prefix_len())
        };
        longest(&self.joins) > longest(&self.prunes)
    }
}

/// A join that is to undo another router's prune. It repeats only the prunes that both agree on,
/// or the two would override each other for ever.
pub struct Override {
    pub due: Instant,
    pub is_repeat: bool,
    pub prunes: BTreeSet<Ipv4Net>,
}

#[derive(Default)]
pub struct Group {
    /// A prefix sorts just before those that it covers.
    pub entries: BTreeMap<Ipv4Net, Entry>,
    pub rp: Option<Rp>,
    pub members: BTreeMap<PortId, Filter<Ipv4Addr>>,
    /// The sources' subnets, from the rendezvous point.
    pub masks: Vec<Ipv4Net>,
    /// What was last sent, and the rendezvous point that it named.
    pub said: (BTreeMap<Hop, Wishes>, Option<Ipv4Addr>),
    /// The joins that have been taken back since the last refresh, which says so again.
    pub withdrawn: BTreeMap<Hop, BTreeSet<Ipv4Net>>,
    pub overrides: BTreeMap<Hop, Override>,
    /// Whether a source's entry has found no room since the last refresh. Its packets are then not reported.
    pub was_refused: bool,
    pub refresh_at: Option<Instant>,
    pub reachable_at: Option<Instant>,
}

/// A prefix and all that cover it, longest first.
pub fn covering(prefix: Ipv4Net) -> impl Iterator<Item = Ipv4Net> {
    std::iter::successors(Some(prefix), Ipv4Net::supernet)
}

impl Group {
    pub fn longest_match(&self, source: Ipv4Addr) -> Option<&Entry> {
        covering(source.into()).find_map(|prefix| self.entries.get(&prefix))
    }

    pub fn is_rooted_here(&self) -> bool {
        self.entries.get(&STAR).is_some_and(|star| star.path == Some(Path::Local))
    }

    pub fn deadline(&mut self) -> Option<Instant> {
        let entries = self.entries.values_mut().flat_map(|entry| {
            let own = [entry.tree_until, entry.answering_until];
            entry.leases().map(|lease| lease.0.values().min().copied()).into_iter().chain(own)
        });
        let own = [self.refresh_at, self.reachable_at, self.rp.as_ref().and_then(|rp| rp.until)];
        earliest(entries.chain(own).chain(self.overrides.values().map(|join| Some(join.due))))
    }
}
