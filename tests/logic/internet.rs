//! ESL routers and hosts in memory. Link n is 10.n.0.0/24, and router r is host r + 1 on each of its links.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp::{
    config::Config,
    protocol::esl::{Forwarder, Link, Outgoing, Path, RouteId, Router, Settings},
    view::routes::RouteView,
    wire::{esl::Message, ip::Datagram},
};
use egmp_common::{
    PortId,
    routing::{InterfaceEntry, RouteCounters, RouteEntry, RouteKey, Routes, report, route},
};
use ipnet::Ipv4Net;

use crate::{
    common::{frames::station, ip_frames::*},
    network::ms,
};

pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

pub fn at(link: u8, router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, link, 0, router as u8 + 1)
}

pub fn host(link: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, link, 0, 100)
}

#[derive(Default)]
pub struct Kernel {
    settings: Settings,
    pub own: Vec<Ipv4Addr>,
    /// The way to each link.
    pub unicast: BTreeMap<u8, Path>,
    pub routes: BTreeMap<RouteId, RouteEntry>,
    counters: BTreeMap<RouteId, RouteCounters>,
    interfaces: BTreeMap<PortId, InterfaceEntry>,
}

impl Kernel {
    fn longest(&self, key: RouteKey) -> Option<RouteId> {
        (0..=32)
            .rev()
            .map(|length| {
                (key.group.into(), Ipv4Net::new_assert(key.source.into(), length).trunc())
            })
            .find(|id| self.routes.contains_key(id))
    }
}

impl Forwarder for Kernel {
    fn path_to(&mut self, address: Ipv4Addr) -> Option<Path> {
        if self.own.contains(&address) {
            Some(Path::Local)
        } else {
            self.unicast.get(&address.octets()[1]).copied()
        }
    }

    fn set_interface(&mut self, port: PortId, entry: &InterfaceEntry) {
        self.interfaces.insert(port, *entry);
    }

    fn set_route(&mut self, id: RouteId, entry: Option<&RouteEntry>) {
        match entry {
            Some(entry) => _ = self.routes.insert(id, *entry),
            None => _ = (self.routes.remove(&id), self.counters.remove(&id)),
        }
    }

    fn counters(&self, id: RouteId) -> RouteCounters {
        self.counters.get(&id).copied().unwrap_or_default()
    }
}

impl Routes for Kernel {
    fn route(&self, key: RouteKey) -> Option<&RouteEntry> {
        self.routes.get(&self.longest(key)?)
    }

    fn has_rp(&self, group: [u8; 4]) -> bool {
        self.settings.rps_of(group.into()).next().is_some()
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Arrival {
    Frame(u8, Vec<u8>),
    Register(Vec<u8>),
}

pub struct Internet {
    pub now: Instant,
    pub links: Vec<Vec<u8>>,
    /// `None` after a crash.
    pub routers: Vec<Option<Router<Kernel>>>,
    configs: Vec<Config>,
    /// What each link costs unicast routing, if not 1.
    pub costs: BTreeMap<u8, u32>,
    /// Each link's host, with the record that it answers queries with.
    members: BTreeMap<u8, (u8, Vec<Ipv4Addr>)>,
    /// Each ESL message, with its link and its IP source and destination.
    pub messages: Vec<(Option<u8>, Ipv4Addr, Ipv4Addr, Message)>,
    pub others: Vec<(u8, Vec<u8>)>,
    /// The link and the number of each data packet.
    packets: Vec<(u8, u32)>,
    pub loses: Box<dyn FnMut() -> bool>,
    in_flight: BinaryHeap<Reverse<(Instant, usize, usize, Arrival)>>,
    serial: usize,
    sent: u32,
}

impl Internet {
    /// `links` has each router's, and `esl` gives the rest of its `[esl]` section.
    pub fn new(links: &[&[u8]], rps: &[Ipv4Addr], esl: impl Fn(usize) -> String) -> Self {
        let config = |(index, links): (usize, &&[u8])| {
            let names = Vec::from_iter(links.iter().map(|link| format!("l{link}")));
            let rps = Vec::from_iter(rps.iter().map(ToString::to_string));
            Config::parse(&format!(
                "[esl]\ninterfaces = {names:?}\nrp.'239.0.0.0/8' = {rps:?}\n{}",
                esl(index)
            ))
            .unwrap()
        };
        let mut internet = Self {
            now: Instant::now(),
            links: links.iter().map(|links| links.to_vec()).collect(),
            routers: links.iter().map(|_| None).collect(),
            configs: links.iter().enumerate().map(config).collect(),
            costs: BTreeMap::new(),
            members: BTreeMap::new(),
            messages: Vec::new(),
            others: Vec::new(),
            packets: Vec::new(),
            loses: Box::new(|| false),
            in_flight: BinaryHeap::new(),
            serial: 0,
            sent: 0,
        };
        (0..links.len()).for_each(|index| internet.start(index));
        internet.converge(0..links.len());
        internet.run(ms(2000));
        internet
    }

    fn port(&self, router: usize, link: u8) -> Option<PortId> {
        self.links[router]
            .iter()
            .position(|&own| own == link)
            .map(|index| PortId::MAX - index as u8)
    }

    fn link(&self, router: usize, port: PortId) -> u8 {
        self.links[router][usize::from(PortId::MAX - port)]
    }

    pub fn start(&mut self, index: usize) {
        let own = self.links[index].iter().map(|&link| at(link, index)).collect();
        let kernel = Kernel { settings: self.configs[index].esl.clone(), own, ..Kernel::default() };
        let mut router = Router::new(self.now, &self.configs[index], kernel, index as u64);
        for &link in &self.links[index] {
            let (address, mac) = (at(link, index), station(index as u32 + 1));
            let subnets = vec![Ipv4Net::new_assert(address, 24)];
            router.set_link(
                self.now,
                self.port(index, link).unwrap(),
                Some(Link { mac, mtu: 1500, address, subnets, listens: false }),
            );
        }
        self.routers[index] = Some(router);
    }

    /// Each live router's cost to a link.
    fn distances(&self, to: u8) -> BTreeMap<usize, u32> {
        let (mut found, mut work) = (BTreeMap::new(), BTreeSet::from([(0, to)]));
        while let Some((cost, link)) = work.pop_first() {
            for index in (0..self.links.len())
                .filter(|&index| self.routers[index].is_some() && self.links[index].contains(&link))
            {
                if *found.entry(index).or_insert(cost) == cost {
                    work.extend(
                        self.links[index]
                            .iter()
                            .map(|&next| (cost + self.costs.get(&next).unwrap_or(&1), next)),
                    );
                }
            }
        }
        found
    }

    /// Gives these routers the shortest unicast routes.
    pub fn converge(&mut self, routers: impl IntoIterator<Item = usize>) {
        let all: BTreeSet<_> = self.links.concat().into_iter().collect();
        for index in routers {
            let path = |&to: &u8| {
                let distances = self.distances(to);
                let hops = self.links[index].iter().flat_map(|&link| {
                    distances.iter().map(move |(&other, &cost)| (link, other, cost))
                });
                let hops = hops.filter(|&(link, other, _)| {
                    other != index && self.links[other].contains(&link)
                });
                let best = hops.min_by_key(|&(link, other, cost)| {
                    (cost + self.costs.get(&link).unwrap_or(&1), Reverse(at(link, other)))
                });
                let via = best.map(|(link, other, _)| {
                    Path::Via(self.port(index, link).unwrap(), at(link, other))
                });
                Some((to, self.port(index, to).map(Path::Direct).or(via)?))
            };
            let unicast = all.iter().filter_map(path).collect();
            if let Some(router) = &mut self.routers[index] {
                router.forwarder.unicast = unicast;
                router.follow_unicast();
                self.poll(index);
            }
        }
    }

    pub fn router(&self, index: usize) -> &Router<Kernel> {
        self.routers[index].as_ref().unwrap()
    }

    pub fn routes(&self, index: usize) -> Vec<RouteView> {
        self.router(index).view(self.now).routes
    }

    /// Each route, as `source incoming>outgoing,... flags`.
    pub fn table(&self, index: usize) -> Vec<String> {
        let row = |route: RouteView| {
            let (source, outgoing) = (
                route.source.map_or("*".into(), |source| source.to_string()),
                Vec::from_iter(route.outgoing.into_iter().rev().map(|out| out.name)),
            );
            format!(
                "{source} {}>{} {:?}",
                route.incoming.unwrap_or_default(),
                outgoing.join(","),
                route.flags
            )
        };
        self.routes(index).into_iter().map(row).collect()
    }

    pub fn poll(&mut self, index: usize) {
        let Some(router) = &mut self.routers[index] else { return };
        let outgoing = router.poll(self.now);
        assert!(
            router.deadline().is_none_or(|deadline| deadline > self.now),
            "router {index} would spin"
        );
        for message in outgoing {
            match message {
                Outgoing::Frame(port, frame) => {
                    self.transmit(self.link(index, port), Some(index), frame)
                }
                Outgoing::Unicast { from, to, payload } if payload[1] == 1 => {
                    self.messages.push((None, from, to, Message::decode(&payload).unwrap()));
                    let (owner, hops) = (
                        usize::from(to.octets()[3] - 1),
                        self.distances(to.octets()[1]).get(&index).copied(),
                    );
                    hops.filter(|_| !(self.loses)()).inspect(|hops| {
                        self.arrive(ms(1) * (hops + 1), owner, Arrival::Register(payload))
                    });
                }
                Outgoing::Unicast { from, to, payload } => {
                    let (link, mut body) = (to.octets()[1], payload.clone());
                    self.messages.push((Some(link), from, to, Message::decode(&payload).unwrap()));
                    body[2..4].fill(0);
                    if !(self.loses)() {
                        self.arrive(
                            ms(1),
                            usize::from(to.octets()[3] - 1),
                            Arrival::Frame(
                                link,
                                packet(station(1), from.into(), to.into(), 2, &body, 2, false),
                            ),
                        );
                    }
                }
            }
        }
    }

    fn arrive(&mut self, delay: Duration, router: usize, arrival: Arrival) {
        self.serial += 1;
        self.in_flight.push(Reverse((self.now + delay, self.serial, router, arrival)));
    }

    pub fn transmit(&mut self, link: u8, sender: Option<usize>, frame: Vec<u8>) {
        let is_data = frame[23] == 17;
        for index in (0..self.links.len()).filter(|&index| Some(index) != sender) {
            if self.links[index].contains(&link) && (is_data || !(self.loses)()) {
                self.arrive(ms(1), index, Arrival::Frame(link, frame.clone()));
            }
        }
        let datagram = Datagram::decode(&frame[14..]).unwrap();
        if is_data {
            self.packets.push((link, u32::from_be_bytes(frame[42..46].try_into().unwrap())));
        } else if let Ok(message) = Message::decode(&datagram.bytes[20..]) {
            self.messages.push((Some(link), datagram.source, datagram.destination, message));
        } else {
            if let Some((kind, sources)) = self
                .members
                .get(&link)
                .cloned()
                .filter(|_| Ip::V4.body(&frame).is_some_and(|body| body[0] == 0x11))
            {
                self.report(link, kind, &sources);
            }
            self.others.push((link, frame));
        }
    }

    fn report(&mut self, link: u8, kind: u8, sources: &[Ipv4Addr]) {
        let sources = Vec::from_iter(sources.iter().map(|&source| source.into()));
        self.transmit(link, None, Ip::V4.report(station(100), &[(kind, GROUP.into(), &sources)]));
    }

    pub fn join_sources(&mut self, link: u8, kind: u8, sources: &[Ipv4Addr]) {
        self.members.insert(link, (kind, sources.to_vec()));
        self.report(link, kind, sources);
        self.run(ms(100));
    }

    pub fn join(&mut self, link: u8) {
        self.join_sources(link, IS_EX, &[]);
    }

    pub fn leave(&mut self, link: u8) {
        self.members.remove(&link);
        self.report(link, TO_IN, &[]);
    }

    /// Does what the eBPF programs and the daemon do.
    fn receive(&mut self, index: usize, link: u8, frame: &[u8]) {
        let Some((port, router)) = self.port(index, link).zip(self.routers[index].as_mut()) else {
            return;
        };
        let (kernel, datagram) = (&mut router.forwarder, Datagram::decode(&frame[14..]).unwrap());
        let Some((ports, reports)) = route(kernel, port, &kernel.interfaces[&port], frame)
            .map(|ruling| (ruling.ports, ruling.reports))
        else {
            return;
        };
        if let Some(id) = kernel.longest(RouteKey {
            group: datagram.destination.octets(),
            source: datagram.source.octets(),
        }) {
            let counters = kernel.counters.entry(id).or_default();
            counters.packets += u64::from(reports & report::FORWARDED != 0);
            counters.wrong_interface += u64::from(reports == 0);
            kernel.routes.get_mut(&id).unwrap().flags |=
                u32::from(reports & report::SPT != 0) * RouteEntry::SPT;
        }
        if reports & !report::FORWARDED != 0 {
            router.receive(self.now, port, reports, frame);
        }
        ports.iter().for_each(|port| {
            self.transmit(self.link(index, port), Some(index), datagram.onward(station(1)).unwrap())
        });
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            let timer = (0..self.routers.len())
                .filter_map(|index| Some((self.routers[index].as_ref()?.deadline()?, index)))
                .min();
            let arrival = self.in_flight.peek().map(|next| (next.0.0, next.0.2));
            let Some((when, index)) =
                [arrival, timer].into_iter().flatten().min().filter(|&(when, _)| when <= end)
            else {
                break;
            };
            self.now = when.max(self.now);
            if arrival == Some((when, index)) {
                match self.in_flight.pop().unwrap().0.3 {
                    Arrival::Frame(link, frame) => self.receive(index, link, &frame),
                    Arrival::Register(payload) => self.routers[index]
                        .iter_mut()
                        .for_each(|router| router.receive_register(self.now, &payload)),
                }
            }
            self.poll(index);
        }
        self.now = end;
    }

    /// Sends `count` packets this far apart, and returns the links that had each, once for each copy.
    pub fn stream_from(
        &mut self,
        source: Ipv4Addr,
        link: u8,
        count: u32,
        gap: Duration,
    ) -> Vec<Vec<u8>> {
        let (first, mark) = (self.sent, self.packets.len());
        for number in first..first + count {
            let udp = [&[0, 9, 0, 9, 0, 12, 0, 0][..], &number.to_be_bytes()].concat();
            self.transmit(
                link,
                None,
                with_ttl(packet(station(100), source.into(), GROUP.into(), 17, &udp, 6, false), 32),
            );
            self.run(gap);
        }
        self.sent += count;
        self.run(ms(50));
        let mut links = vec![Vec::new(); count as usize];
        self.packets[mark..]
            .iter()
            .for_each(|&(link, number)| links[(number - first) as usize].push(link));
        links.iter_mut().for_each(|links| links.sort());
        links
    }

    pub fn stream(&mut self, link: u8, count: u32) -> Vec<Vec<u8>> {
        self.stream_from(host(link), link, count, ms(20))
    }

    /// Keeps a stream going at a packet a second, and returns the links that had the last.
    pub fn keep_streaming(&mut self, link: u8, seconds: u32) -> Vec<u8> {
        self.stream_from(host(link), link, seconds, ms(1000)).pop().unwrap()
    }
}

/// Checks that a link had each packet once.
#[track_caller]
pub fn assert_whole(packets: &[Vec<u8>], link: u8) {
    let copies = Vec::from_iter(
        packets.iter().map(|links| links.iter().filter(|&&other| other == link).count()),
    );
    assert!(copies.iter().all(|&count| count == 1), "link {link}: {copies:?}");
}
