//! Explicit Source Lists (Deering, Estrin, Farinacci and Jacobson, 1993): sparse multicast routing.
//! Section numbers in this module are the draft's.

mod adoption;
mod group;
mod igmp;
mod interface;
mod joins;
mod rendezvous;
mod settings;
mod sources;
mod trees;
mod upkeep;
mod views;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use egmp_common::{
    PortId,
    packet::Header,
    routing::{InterfaceEntry, RouteCounters, RouteEntry, report},
};
use ipnet::Ipv4Net;
use rand::{SeedableRng, rngs::SmallRng};
use serde::{Deserialize, Serialize};

use self::{
    group::{Entry, Group, Hop, STAR},
    igmp::Hosts,
    interface::Interface,
};
pub use self::{
    interface::{Counters, Link},
    settings::{Settings, ShortestPath},
};
use super::{Timers, TokenBucket, earliest, rgmp::RouterSide};
use crate::{
    config::Config,
    wire::{
        esl::{GroupSet, Message},
        ethernet,
        ip::{Datagram, Fault, Packet},
    },
};

/// The unicast route to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// It is one of the host's own.
    Local,
    /// It is on this interface's link.
    Direct(PortId),
    Via(PortId, Ipv4Addr),
}

impl Path {
    fn port(self) -> Option<PortId> {
        match self {
            Self::Local => None,
            Self::Direct(port) | Self::Via(port, _) => Some(port),
        }
    }
}

/// Each change to a group costs time in proportion to its entries.
const MAX_GROUP_ENTRIES: usize = 4096;

/// A group and its sources. A length of zero makes it (*,G).
pub type RouteId = (Ipv4Addr, Ipv4Net);

/// A group and one source.
type Stream = (Ipv4Addr, Ipv4Addr);

/// The kernel, or what stands for it in a simulation.
pub trait Forwarder {
    /// `None` if there is no route through a routed interface. Of equal routes, the one with the
    /// largest next hop (§5.2).
    fn path_to(&mut self, address: Ipv4Addr) -> Option<Path>;
    fn set_interface(&mut self, port: PortId, entry: &InterfaceEntry);
    /// The entry's slot is the forwarder's to fill in.
    fn set_route(&mut self, id: RouteId, entry: Option<&RouteEntry>);
    fn counters(&self, id: RouteId) -> RouteCounters;
}

pub enum Outgoing {
    Frame(PortId, Vec<u8>),
    /// An IGMP message for the kernel to route, and to fragment if need be.
    Unicast {
        from: Ipv4Addr,
        to: Ipv4Addr,
        payload: Vec<u8>,
    },
}

/// What concerns no one interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub registers_sent: u64,
    pub registers_heard: u64,
    pub bad_registers: u64,
    /// Times that a (*,G) entry, an (S,G) entry or a membership found no room.
    pub group_routes_full: u64,
    pub source_routes_full: u64,
    pub members_full: u64,
    pub rp_failures: u64,
}

pub struct Router<F> {
    settings: Settings,
    pub forwarder: F,
    interfaces: BTreeMap<PortId, Interface>,
    /// What the forwarder was last told of each interface, and its designated router then.
    published: BTreeMap<PortId, (InterfaceEntry, Option<Ipv4Addr>)>,
    hosts: Hosts,
    groups: BTreeMap<Ipv4Addr, Group>,
    /// The numbers of (*,G) and of (S,G) entries.
    sizes: [u32; 2],
    /// The groups that have changed, and each one's next timer.
    touched: BTreeSet<Ipv4Addr>,
    timers: Timers<Ipv4Addr>,
    /// The packets of each group and source that have come down the shared tree, and when the count ends.
    tallies: (BTreeMap<Stream, u32>, Timers<Stream>),
    /// The neighbours that have lately been sent all joins, because they had just started.
    greeted: Timers<Hop>,
    greetings: TokenBucket,
    /// After taking routes over: until when nothing is pruned, while members report.
    grace: Option<Instant>,
    started: Instant,
    /// Whether each configured rendezvous point is this router, as far as that has been looked up.
    own_rps: BTreeMap<Ipv4Addr, bool>,
    sets: BTreeMap<Hop, Vec<GroupSet>>,
    outbox: Vec<Outgoing>,
    totals: Totals,
    random: SmallRng,
}

impl<F: Forwarder> Router<F> {
    /// All interfaces start down.
    pub fn new(now: Instant, config: &Config, forwarder: F, seed: u64) -> Self {
        let settings = config.esl.clone();
        let interface = |(port, name): (PortId, &String)| {
            let rgmp = settings.rgmp.contains(name).then(|| RouterSide::new(config.rgmp));
            (port, Interface::new(name.clone(), settings.query_interval, config.snooping, rgmp))
        };
        Self {
            interfaces: settings.numbered().map(interface).collect(),
            published: BTreeMap::new(),
            hosts: Hosts::new(config.limits),
            groups: BTreeMap::new(),
            sizes: [0; 2],
            touched: BTreeSet::new(),
            timers: Timers::default(),
            tallies: Default::default(),
            greeted: Timers::default(),
            greetings: TokenBucket::new(64, Duration::from_millis(100)),
            grace: None,
            started: now,
            own_rps: BTreeMap::new(),
            sets: BTreeMap::new(),
            outbox: Vec::new(),
            totals: Totals::default(),
            random: SmallRng::seed_from_u64(seed),
            settings,
            forwarder,
        }
    }

    /// The number of entries.
    pub fn size(&self) -> usize {
        (self.sizes[0] + self.sizes[1]) as usize
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    fn link(&self, port: PortId) -> Option<&Link> {
        self.interfaces.get(&port)?.link.as_ref()
    }

    fn count(&mut self, port: PortId, count: impl FnOnce(&mut Counters)) {
        if let Some(interface) = self.interfaces.get_mut(&port) {
            count(&mut interface.counters);
        }
    }

    /// Tells the router that an interface has come up, changed, or with `None` gone down.
    pub fn set_link(&mut self, now: Instant, port: PortId, link: Option<Link>) {
        let Some(interface) =
            self.interfaces.get_mut(&port).filter(|interface| interface.link != link)
        else {
            return;
        };
        let is_down = link.is_none();
        interface.set_link(now, link);
        if is_down {
            self.hosts.port_down(port);
            for group in self.groups.values_mut() {
                group.members.remove(&port);
                group
                    .entries
                    .values_mut()
                    .flat_map(Entry::leases)
                    .for_each(|lease| _ = lease.0.remove(&port));
            }
        }
        self.touched.extend(self.groups.keys());
        self.follow_unicast();
    }

    fn path_to(&mut self, address: Ipv4Addr) -> Option<Path> {
        self.forwarder
            .path_to(address)
            .filter(|path| path.port().is_none_or(|port| self.link(port).is_some()))
    }

    /// On a link of two addresses, the subnet's own may be this router's.
    fn path_to_sources(&mut self, prefix: Ipv4Net) -> Option<Path> {
        let path = self.path_to(prefix.addr());
        let is_attached = |&port: &PortId| {
            self.link(port).is_some_and(|link| link.subnet_of(prefix.addr()) == Some(prefix))
        };
        if path == Some(Path::Local) && prefix.prefix_len() < 32 {
            self.interfaces.keys().copied().find(is_attached).map(Path::Direct).or(path)
        } else {
            path
        }
    }

    /// Looks up every reverse path again, because unicast routing has changed (§4.2).
    pub fn follow_unicast(&mut self) {
        self.own_rps.clear();
        let (mut groups, mut known) = (std::mem::take(&mut self.groups), BTreeMap::new());
        for (&address, group) in &mut groups {
            for (&prefix, entry) in &mut group.entries {
                let root = if prefix == STAR {
                    group.rp.as_ref().map(|rp| rp.address.into())
                } else {
                    entry.tree_until.map(|_| prefix)
                };
                let path = root.and_then(|root| {
                    *known.entry(root).or_insert_with(|| self.path_to_sources(root))
                });
                if root.is_some() && (path != entry.path || path.is_none()) {
                    // The shared tree carries the stream until it has come the new way.
                    (entry.path, entry.spt) = (path, false);
                    self.touched.insert(address);
                }
            }
        }
        self.groups = groups;
    }

    fn has_room(&self, prefix: Ipv4Net) -> bool {
        let index = usize::from(prefix != STAR);
        self.sizes[index] < [self.settings.group_routes, self.settings.source_routes][index]
    }

    /// Runs `change` on a group, which is made if need be, and is looked at again before anything is sent.
    fn with_group<T>(
        &mut self,
        address: Ipv4Addr,
        change: impl FnOnce(&mut Self, &mut Group) -> T,
    ) -> T {
        let mut group = self.groups.remove(&address).unwrap_or_default();
        let result = change(self, &mut group);
        self.groups.insert(address, group);
        self.touched.insert(address);
        result
    }

    /// Finds an entry, or makes it if there is room (§7.6).
    fn open<'a>(&mut self, group: &'a mut Group, prefix: Ipv4Net) -> Option<&'a mut Entry> {
        if !group.entries.contains_key(&prefix) {
            if !self.has_room(prefix)
                || (prefix != STAR && group.entries.len() >= MAX_GROUP_ENTRIES)
            {
                *if prefix == STAR {
                    &mut self.totals.group_routes_full
                } else {
                    &mut self.totals.source_routes_full
                } += 1;
                return None;
            }
            self.sizes[usize::from(prefix != STAR)] += 1;
        }
        Some(group.entries.entry(prefix).or_default())
    }

    /// As [`Self::open`], and puts the entry on its source's tree for the hold time.
    fn open_tree<'a>(
        &mut self,
        now: Instant,
        group: &'a mut Group,
        prefix: Ipv4Net,
    ) -> Option<&'a mut Entry> {
        let entry = self.open(group, prefix)?;
        if entry.tree_until.replace(now + self.settings.hold_time()).is_none() {
            entry.path = self.path_to_sources(prefix);
        }
        Some(entry)
    }

    /// Handles a frame that the data path has copied, for the reasons in `reports`.
    pub fn receive(&mut self, now: Instant, port: PortId, reports: u16, frame: &[u8]) {
        if self.link(port).is_none() {
            return;
        }
        let mut frame = frame.to_vec();
        if Header::read(&frame[..]).is_some_and(|header| Header::is_tag(header.ether_type)) {
            frame = ethernet::without_tag(&frame);
        }
        crate::wire::ip::finish_checksum(&mut frame);
        let result =
            ethernet::split(&frame).ok_or(Fault::Truncated).and_then(|(header, payload)| {
                if reports & report::CONTROL != 0 {
                    self.hear(now, port, &header, &Packet::decode(header.ether_type, payload)?)
                } else {
                    Datagram::decode(payload)
                        .map(|datagram| self.hear_data(now, port, reports, &datagram))
                }
            });
        if let Err(fault) = result {
            self.count(port, |counters| counters.faults.count(fault));
        }
    }

    fn hear(
        &mut self,
        now: Instant,
        port: PortId,
        header: &Header,
        packet: &Packet<'_>,
    ) -> Result<(), Fault> {
        let (IpAddr::V4(from), IpAddr::V4(to)) = (packet.source, packet.destination) else {
            return Err(Fault::Invalid);
        };
        if !Message::is_in(packet.payload) {
            return self.hear_igmp(now, port, header.source, packet);
        }
        let message = Message::decode(packet.payload)?;
        let Some(link) = self.link(port) else { return Ok(()) };
        // A neighbour with several subnets on the link may send from any of them.
        let is_for_me = matches!(message, Message::JoinPrune(_)) && link.has(to);
        let is_neighbour = !link.has(from)
            && (link.subnet_of(from).is_some()
                || (is_for_me && self.path_to(from).and_then(Path::port) == Some(port)));
        if !is_neighbour {
            self.count(port, |counters| counters.ignored += 1);
            return Ok(());
        }
        match message {
            Message::Query => {
                self.count(port, |counters| counters.queries += 1);
                if self
                    .interfaces
                    .get_mut(&port)
                    .is_some_and(|interface| interface.hear_query(now, from))
                {
                    self.greet(now, (port, from));
                }
            }
            Message::JoinPrune(sets) => {
                self.count(port, |counters| counters.join_prunes += 1);
                sets.iter().for_each(|set| self.hear_set(now, (port, to), set));
            }
            Message::Reachable { group, rp, sources } => {
                self.count(port, |counters| counters.reachables += 1);
                self.hear_reachable(now, port, group, rp, sources);
            }
            Message::Register { .. } => return Err(Fault::Invalid),
        }
        Ok(())
    }

    fn write_routes(&mut self, now: Instant) {
        self.expire_members(now);
        self.grace
            .take_if(|until| *until <= now)
            .inspect(|_| self.touched.extend(self.groups.keys()));
        for (&port, interface) in &mut self.interfaces {
            interface.expire(now);
            let state = (interface.entry(), interface.designated());
            if self.published.insert(port, state) != Some(state) {
                self.forwarder.set_interface(port, &state.0);
                self.touched.extend(self.groups.keys());
            }
        }
        self.touched.extend(std::iter::from_fn(|| self.timers.take_due(now)));
        while let Some(address) = self.touched.pop_first() {
            self.settle(now, address);
        }
    }

    /// Runs the timers, writes the routes, and returns what is to be sent.
    pub fn poll(&mut self, now: Instant) -> Vec<Outgoing> {
        self.write_routes(now);
        // A Query goes first, so that a neighbour knows who else is on the link when the joins come.
        let mut outbox = Vec::new();
        for (&port, interface) in &mut self.interfaces {
            outbox.extend(
                interface.take_frames(now).into_iter().map(|frame| Outgoing::Frame(port, frame)),
            );
        }
        outbox.append(&mut self.outbox);
        let mut sets = Vec::from_iter(std::mem::take(&mut self.sets));
        sets.sort_by_key(|(_, sets)| sets.iter().any(|set| !set.prunes.is_empty()));
        for ((port, to), sets) in sets {
            let Some(interface) = self.interfaces.get_mut(&port) else { continue };
            let Some(link) = &interface.link else { continue };
            for message in Message::pack(sets, link.mtu) {
                interface.counters.sent += 1;
                outbox.push(if interface.is_shared() {
                    Outgoing::Frame(port, link.frame(to, &message))
                } else {
                    Outgoing::Unicast { from: link.address, to, payload: message.encode() }
                });
            }
        }
        outbox
    }

    /// Returns what is to be sent before the router stops for good.
    pub fn farewell(&mut self, now: Instant) -> Vec<Outgoing> {
        let mut outbox = Vec::new();
        for (&port, interface) in &mut self.interfaces {
            if let (Some(rgmp), Some(link)) = (&mut interface.rgmp, &interface.link) {
                rgmp.set_enabled(now, false);
                outbox.extend(
                    rgmp.poll(now).into_iter().map(|message| {
                        Outgoing::Frame(port, message.frame(link.mac, link.address))
                    }),
                );
            }
        }
        outbox
    }

    pub fn deadline(&self) -> Option<Instant> {
        let own = [self.timers.deadline(), self.hosts.deadline(), self.grace];
        earliest(self.interfaces.values().map(Interface::deadline).chain(own))
    }
}
