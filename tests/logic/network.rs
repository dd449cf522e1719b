//! A network in memory: switches, agents and scripted stations on shared segments.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap},
    time::{Duration, Instant},
};

use egmp::{
    config::Config,
    forwarding::{Fate, MemoryMaps},
    protocol::{
        egmp::{Endstation, EndstationOptions, Interface, Settings, Verdict as Hold},
        rstp::Medium,
        station::Station,
    },
    switch::{Carrier, Switch},
    wire::ethernet,
};
use egmp_common::{Mac, PortId, counters::DropReason, decision::Verdict, packet::Header};

use crate::common::frames::{Heard, data};

/// The time that a frame takes to cross a segment.
pub const LATENCY: Duration = Duration::from_micros(50);

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Node {
    Switch(usize),
    Host(usize),
}

/// A node's attachment to a segment. A host has only port 0.
pub type Tap = (Node, PortId);

pub struct SwitchNode {
    pub config: Config,
    pub segments: Vec<usize>,
    /// `None` after a crash.
    pub switch: Option<Switch<MemoryMaps>>,
}

pub struct HostNode {
    pub segment: usize,
    pub address: Mac,
    /// `None` after a crash.
    pub agent: Option<Box<dyn Station>>,
    held: BTreeMap<Mac, bool>,
    holds_others: bool,
}

/// A frame that was put on a segment.
#[derive(Clone, Debug)]
pub struct Sent {
    pub at: Instant,
    pub segment: usize,
    pub frame: Vec<u8>,
}

/// Decides whether a tap misses a frame, given the frame's number.
pub type Loss = Box<dyn FnMut(usize, Tap, &[u8]) -> bool>;

pub struct Network {
    pub now: Instant,
    pub switches: Vec<SwitchNode>,
    pub hosts: Vec<HostNode>,
    pub log: Vec<Sent>,
    pub loss: Loss,
    /// The segments that are slower than usual, and those whose cable is cut.
    pub latencies: BTreeMap<usize, Duration>,
    pub cut: BTreeSet<usize>,
    seed: u64,
    taps: BTreeMap<usize, Vec<Tap>>,
    /// Arrival time, index in the log, and receiver.
    in_flight: BinaryHeap<Reverse<(Instant, usize, Tap)>>,
    timers: BTreeSet<(Instant, Node)>,
    deadlines: BTreeMap<Node, Instant>,
}

/// Lower-numbered switches have lower addresses, and win elections.
pub fn port_address(switch: usize, port: PortId) -> Mac {
    Mac::new([0x06, 0, 0, 0, switch as u8, port])
}

pub fn carrier(address: Mac) -> Option<Carrier> {
    Some(Carrier {
        medium: Medium { address, megabits: Some(1000), half_duplex: false },
        mtu: 1500,
    })
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Instant::now(),
            switches: Vec::new(),
            hosts: Vec::new(),
            log: Vec::new(),
            loss: Box::new(|_, _, _| false),
            seed,
            taps: BTreeMap::new(),
            latencies: BTreeMap::new(),
            cut: BTreeSet::new(),
            in_flight: BinaryHeap::new(),
            timers: BTreeSet::new(),
            deadlines: BTreeMap::new(),
        }
    }

    pub fn next_seed(&mut self) -> u64 {
        self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.seed
    }

    /// Adds a switch with ports `p0`, `p1`... on these segments. `port` gives each one's settings,
    /// and `rest` is the remainder of its file. The spanning tree is off unless that has an `[stp]` section.
    pub fn add_switch(
        &mut self,
        segments: &[usize],
        port: impl Fn(usize) -> String,
        rest: &str,
    ) -> usize {
        let ports: String = (0..segments.len())
            .map(|index| format!("[port.p{index}]\n{}\n", port(index)))
            .collect();
        let index = self.switches.len();
        for (port, segment) in (0..=PortId::MAX).zip(segments) {
            self.taps.entry(*segment).or_default().push((Node::Switch(index), port));
        }
        let mut config = Config::parse(&format!(
            "{}{ports}{rest}",
            if rest.contains("[stp]") { "" } else { "stp.enabled = false\n" }
        ))
        .unwrap();
        // As in the daemon, the name does not depend on which links are up.
        config.stp.address.get_or_insert(port_address(index, 0));
        self.switches.push(SwitchNode { config, segments: segments.to_vec(), switch: None });
        self.restart_switch(index);
        index
    }

    /// Adds a switch whose ports are all in `normal` mode.
    pub fn add_normal_switch(&mut self, segments: &[usize], rest: &str) -> usize {
        self.add_switch(segments, |_| "mode = 'normal'".into(), rest)
    }

    pub fn restart_switch(&mut self, index: usize) {
        let (seed, node) = (self.next_seed(), &mut self.switches[index]);
        let mut switch =
            Switch::new(self.now, node.config.clone(), MemoryMaps::default(), seed).unwrap();
        for (port, segment) in (0..=PortId::MAX).zip(&node.segments) {
            switch.set_link(
                self.now,
                port,
                carrier(port_address(index, port)).filter(|_| !self.cut.contains(segment)),
            );
        }
        node.switch = Some(switch);
        self.poll(Node::Switch(index));
    }

    pub fn add_host(&mut self, segment: usize, address: Mac, options: EndstationOptions) -> usize {
        let index = self.plug(segment, address);
        self.restart_host(index, options);
        index
    }

    /// Adds a host with no agent.
    pub fn plug(&mut self, segment: usize, address: Mac) -> usize {
        let index = self.hosts.len();
        self.taps.entry(segment).or_default().push((Node::Host(index), 0));
        self.hosts.push(HostNode {
            segment,
            address,
            agent: None,
            held: BTreeMap::new(),
            holds_others: false,
        });
        index
    }

    pub fn restart_host(&mut self, index: usize, options: EndstationOptions) {
        let agent = Endstation::new(Settings::default(), options, self.next_seed());
        self.start_agent(index, Box::new(agent));
    }

    /// Cuts or mends a cable. The switches on it notice at once.
    pub fn set_cable(&mut self, segment: usize, whole: bool) {
        if whole {
            self.cut.remove(&segment)
        } else {
            self.cut.insert(segment)
        };
        let taps = self.taps[&segment].clone();
        self.in_flight.retain(|flight| whole || !taps.contains(&flight.0.2));
        for (node, port) in taps {
            if let Node::Switch(index) = node
                && self.switches[index].switch.is_some()
            {
                self.with_switch(index, |switch, now| {
                    switch.set_link(now, port, carrier(port_address(index, port)).filter(|_| whole))
                });
            }
        }
    }

    pub fn start_agent(&mut self, index: usize, mut agent: Box<dyn Station>) {
        let host = &mut self.hosts[index];
        agent.set_interface(Interface {
            up: true,
            address: host.address,
            mtu: 1500,
            ..Interface::default()
        });
        (host.agent, host.held, host.holds_others) = (Some(agent), BTreeMap::new(), false);
        self.poll(Node::Host(index));
    }

    pub fn switch(&self, index: usize) -> &Switch<MemoryMaps> {
        self.switches[index].switch.as_ref().unwrap()
    }

    pub fn agent(&self, index: usize) -> &dyn Station {
        self.hosts[index].agent.as_deref().unwrap()
    }

    pub fn with_switch<T>(
        &mut self,
        index: usize,
        change: impl FnOnce(&mut Switch<MemoryMaps>, Instant) -> T,
    ) -> T {
        let result = change(self.switches[index].switch.as_mut().unwrap(), self.now);
        self.poll(Node::Switch(index));
        result
    }

    pub fn with_agent<T>(&mut self, index: usize, change: impl FnOnce(&mut dyn Station) -> T) -> T {
        let result = change(self.hosts[index].agent.as_deref_mut().unwrap());
        self.poll(Node::Host(index));
        result
    }

    /// Runs a node's timers, sends its frames, and notes its next deadline.
    fn poll(&mut self, node: Node) {
        let now = self.now;
        let (frames, deadline) = match node {
            Node::Switch(index) => {
                let SwitchNode { switch, segments, .. } = &mut self.switches[index];
                switch.as_mut().map_or((Vec::new(), None), |switch| {
                    switch.expire(now);
                    let frames = switch.take_frames(now).into_iter();
                    (
                        frames
                            .map(|(port, frame)| (segments[usize::from(port)], port, frame))
                            .collect(),
                        switch.deadline(),
                    )
                })
            }
            Node::Host(index) => {
                let HostNode { agent, segment, held, holds_others, .. } = &mut self.hosts[index];
                agent.as_mut().map_or((Vec::new(), None), |agent| {
                    let frames =
                        agent.poll(now).into_iter().map(|frame| (*segment, 0, frame)).collect();
                    for verdict in agent.take_verdicts() {
                        match verdict {
                            Hold::Others(hold) => *holds_others = hold,
                            Hold::Group(group, Some(hold)) => _ = held.insert(group, hold),
                            Hold::Group(group, None) => _ = held.remove(&group),
                        }
                    }
                    (frames, agent.deadline())
                })
            }
        };
        for (segment, port, frame) in frames {
            self.transmit(segment, Some((node, port)), frame);
        }
        if let Some(old) = self.deadlines.remove(&node) {
            self.timers.remove(&(old, node));
        }
        if let Some(deadline) = deadline {
            assert!(deadline > now, "{node:?} would spin");
            self.deadlines.insert(node, deadline);
            self.timers.insert((deadline, node));
        }
    }

    /// Puts a scripted station's frame on a segment.
    pub fn inject(&mut self, segment: usize, frame: Vec<u8>) {
        self.transmit(segment, None, frame);
    }

    fn transmit(&mut self, segment: usize, sender: Option<Tap>, frame: Vec<u8>) {
        assert!(
            (14..=1518).contains(&frame.len()) || sender.is_none(),
            "a frame of {} bytes",
            frame.len()
        );
        for &tap in self.taps[&segment].iter().filter(|&&tap| Some(tap) != sender) {
            if !(self.loss)(self.log.len(), tap, &frame) {
                self.in_flight.push(Reverse((
                    self.now + *self.latencies.get(&segment).unwrap_or(&LATENCY),
                    self.log.len(),
                    tap,
                )));
            }
        }
        self.log.push(Sent { at: self.now, segment, frame });
    }

    /// Handles the next frame or timer before `end`. Returns whether there was one.
    pub fn step(&mut self, end: Instant) -> bool {
        let arrival = self.in_flight.peek().map(|next| next.0.0).filter(|&at| at <= end);
        let timer = self
            .timers
            .first()
            .copied()
            .filter(|&(at, _)| at <= end && arrival.is_none_or(|arrival| at < arrival));
        if let Some((at, node)) = timer {
            self.now = at;
            self.poll(node);
        } else if arrival.is_some() {
            let Reverse((at, number, tap)) = self.in_flight.pop().unwrap();
            self.now = at;
            let frame = self.log[number].frame.clone();
            for (segment, port, copy) in self.receive(tap, &frame, true) {
                self.transmit(segment, Some((tap.0, port)), copy);
            }
        } else {
            self.now = end;
            return false;
        }
        true
    }

    /// Handles everything that happens at the next instant before `end`, if there is one.
    pub fn next_instant(&mut self, end: Instant) -> bool {
        let stepped = self.step(end);
        while self.step(self.now) {}
        stepped
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.step(end) {}
    }

    /// Does what a node does with a frame, and returns where it sends it on.
    fn receive(
        &mut self,
        (node, port): Tap,
        frame: &[u8],
        reports: bool,
    ) -> Vec<(usize, PortId, Vec<u8>)> {
        let (now, (header, payload)) = (self.now, ethernet::split(frame).unwrap());
        let index = match node {
            Node::Switch(index) => index,
            Node::Host(index) => {
                if let Some(agent) = self.hosts[index].agent.as_mut().filter(|_| reports) {
                    agent.receive(now, &header, payload);
                    if header.destination.is_multicast() {
                        agent.saw_multicast(header.destination);
                    }
                    self.poll(node);
                }
                return Vec::new();
            }
        };
        let SwitchNode { switch: Some(switch), segments, .. } = &mut self.switches[index] else {
            return Vec::new();
        };
        let Fate { verdict, outcome, learned } =
            switch.maps_mut().forward(port, port_address(index, port), frame).unwrap();
        let vlans = outcome.vlans.as_slice();
        let prunes = header.destination.is_multicast()
            && switch.domains().any(|(vlan, domain)| {
                vlans.contains(&vlan) && domain.table.policy().pruning.contains(port)
            });
        let egress = ethernet::copies(frame, &outcome)
            .into_iter()
            .map(|(port, copy)| (segments[usize::from(port)], port, copy))
            .collect();
        learned.iter().for_each(|&vlan| switch.learned(now, port, vlan, header.source));
        match verdict {
            Verdict::Control | Verdict::Copy => switch.control_frame(now, port, frame),
            Verdict::Locate if reports => switch.unknown_frame(now, port, frame),
            Verdict::Stranger if reports => switch.stranger(now, port, frame),
            Verdict::Drop(DropReason::NoMember | DropReason::SourceFiltered)
                if reports && prunes =>
            {
                switch.unwanted(
                    now,
                    port,
                    vlans.first().copied().filter(|_| vlans.len() == 1),
                    header.destination,
                );
            }
            _ if learned.is_empty() => return egress,
            _ => {}
        }
        self.poll(node);
        egress
    }

    fn trace(&mut self, segment: usize, frame: &[u8], reports: bool) -> Vec<usize> {
        let header = Header::read(frame).unwrap();
        let sender = self
            .hosts
            .iter()
            .position(|host| host.address == header.source && host.segment == segment);
        if let Some(host) =
            sender.map(|index| &self.hosts[index]).filter(|host| host.agent.is_some())
            && header.destination.is_multicast()
            && host.held.get(&header.destination).copied().unwrap_or(host.holds_others)
        {
            return Vec::new();
        }
        let mut carried = Vec::new();
        let mut work = vec![(segment, sender.map(|index| (Node::Host(index), 0)), frame.to_vec())];
        while let Some((segment, sender, frame)) = work.pop() {
            assert!(!carried.contains(&segment), "segment {segment} carried a frame twice");
            carried.push(segment);
            for tap in self.taps[&segment].clone().into_iter().filter(|&tap| Some(tap) != sender) {
                work.extend(
                    self.receive(tap, &frame, reports)
                        .into_iter()
                        .map(|(next, port, copy)| (next, Some((tap.0, port)), copy)),
                );
            }
        }
        carried.sort();
        carried
    }

    /// Sends a data frame, in no time, and returns the segments that carried it.
    pub fn stream(&mut self, segment: usize, to: Mac, from: Mac) -> Vec<usize> {
        self.trace(segment, &data(to, from), true)
    }

    /// As [`Self::stream`], but nothing is pruned on its account.
    pub fn probe(&mut self, segment: usize, to: Mac, from: Mac) -> Vec<usize> {
        self.trace(segment, &data(to, from), false)
    }

    pub fn stream_frame(&mut self, segment: usize, frame: &[u8]) -> Vec<usize> {
        self.trace(segment, frame, true)
    }

    pub fn probe_frame(&mut self, segment: usize, frame: &[u8]) -> Vec<usize> {
        self.trace(segment, frame, false)
    }

    /// Keeps a stream going, one frame in each 10 ms, and returns where the last one went.
    pub fn stream_for(&mut self, time: Duration, segment: usize, to: Mac, from: Mac) -> Vec<usize> {
        let end = self.now + time;
        while self.now < end {
            self.stream(segment, to, from);
            self.run(ms(10));
        }
        self.stream(segment, to, from)
    }

    /// The EGMP frames on a segment since the log had `mark` entries, each with its time.
    pub fn heard(&self, segment: usize, mark: usize) -> impl Iterator<Item = (Instant, Heard)> {
        let sent = self.log[mark..].iter().filter(move |sent| sent.segment == segment);
        sent.filter_map(|sent| Some((sent.at, Heard::read(&sent.frame)?)))
    }
}
