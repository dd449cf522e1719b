//! Seeded random trees of switches and shared segments, with churn, crashes and loss.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use egmp::{
    forwarding::{Class, Filter},
    protocol::egmp::{EndstationOptions, Item, Key},
};
use egmp_common::Mac;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    common::frames::{Heard, group, station},
    network::{Network, ms},
};

const GROUPS: u32 = 4;
/// The first hosts are also the sources.
const SOURCES: usize = 3;
const PERIOD: Duration = Duration::from_secs(20);

struct World {
    network: Network,
    random: SmallRng,
    /// For each segment but the first: the segment above it, and the switch between them.
    parents: BTreeMap<usize, (usize, usize)>,
    options: Vec<EndstationOptions>,
    wants: Vec<BTreeMap<Key, Filter>>,
}

impl World {
    fn new(seed: u64, switches: usize) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut network = Network::new(seed);
        let mut parents = BTreeMap::new();
        for switch in 0..switches {
            // Switches that pick the same segment above them share it.
            let mut segments = vec![random.random_range(0..=parents.len())];
            for _ in 0..random.random_range(1..=3) {
                segments.push(parents.len() + 1);
                parents.insert(parents.len() + 1, (segments[0], switch));
            }
            let mode = if random.random_bool(0.3) { "broadcast-and-prune" } else { "specific" };
            let port = |_| format!("mode = 'normal'\ninter-switch = '{mode}'");
            network.add_switch(
                &segments,
                port,
                &format!("[egmp]\nleave-all-period = '{}s'", PERIOD.as_secs()),
            );
            network.run(ms(random.random_range(0..30)));
        }
        let options: Vec<_> = (0..SOURCES + 2 * switches)
            .map(|host| EndstationOptions {
                router: false,
                prune: host < SOURCES && random.random_bool(0.5),
            })
            .collect();
        for (number, &options) in (1..).zip(&options) {
            network.add_host(random.random_range(0..=parents.len()), station(number), options);
        }
        Self { network, random, parents, wants: vec![BTreeMap::new(); options.len()], options }
    }

    fn streams(&self) -> Vec<(usize, Mac, Mac)> {
        let sources = self.network.hosts[..SOURCES].iter();
        sources
            .flat_map(|host| (0..GROUPS).map(|number| (host.segment, group(number), host.address)))
            .collect()
    }

    /// One host joins, leaves or changes a filter.
    fn churn(&mut self) {
        let host = self.random.random_range(0..self.wants.len());
        if self.network.hosts[host].agent.is_none() {
            return;
        }
        let group = group(self.random.random_range(0..GROUPS));
        let listed =
            (1..=SOURCES as u32).filter(|_| self.random.random_bool(0.4)).map(station).collect();
        let sources = Filter { exclude: self.random.random_bool(0.6), listed };
        let key = if self.random.random_bool(0.03) {
            Key::All(Class::Multicast)
        } else {
            Key::Group(group)
        };
        let leaving =
            self.wants[host].keys().next().copied().filter(|_| self.random.random_bool(0.5));
        if let Some(key) = leaving.or(sources.is_none().then_some(key)) {
            self.wants[host].remove(&key);
            self.network.with_agent(host, |agent| agent.leave(key));
        } else {
            let item = if key == Key::Group(group) {
                Item::group(group, sources.clone())
            } else {
                Item::all(Class::Multicast)
            };
            self.wants[host].insert(key, sources);
            self.network.with_agent(host, |agent| agent.join(item));
        }
    }

    fn crash(&mut self) {
        let host = self.random.random_range(0..self.wants.len());
        match self.random.random_range(0..3) {
            0 => self
                .network
                .restart_switch(self.random.random_range(0..self.network.switches.len())),
            1 => {
                self.wants[host].clear();
                self.network.restart_host(host, self.options[host]);
            }
            _ => {
                self.wants[host].clear();
                self.network.hosts[host].agent = None;
            }
        }
    }

    /// Runs with every stream flowing, a frame in each `gap`.
    fn flow(&mut self, time: Duration, gap: Duration) {
        let end = self.network.now + time;
        while self.network.now < end {
            for (segment, to, from) in self.streams() {
                self.network.stream(segment, to, from);
            }
            self.network.run(gap);
        }
    }

    fn members(&self, to: Mac, from: Mac) -> BTreeSet<usize> {
        let wants = |wants: &BTreeMap<Key, Filter>| {
            wants.contains_key(&Key::All(Class::Multicast))
                || wants.get(&Key::Group(to)).is_some_and(|sources| sources.admits(from))
        };
        self.wants
            .iter()
            .zip(&self.network.hosts)
            .filter(|(own, host)| wants(own) && host.address != from)
            .map(|(_, host)| host.segment)
            .collect()
    }

    /// The segments on the way from one to another.
    fn path(&self, from: usize, to: usize) -> BTreeSet<usize> {
        let (mut ends, mut path, mut last) = ([from, to], BTreeSet::from([from, to]), [None, None]);
        while ends[0] != ends[1] {
            let deeper = usize::from(ends[1] > ends[0]);
            let (above, switch) = self.parents[&ends[deeper]];
            (ends[deeper], last[deeper]) = (above, Some(switch));
            path.insert(above);
        }
        // Two segments below one switch meet in the switch, and not on the segment above it.
        if last[0].is_some() && last[0] == last[1] {
            path.remove(&ends[0]);
        }
        path
    }

    fn assert_exact(&mut self, context: &str) {
        for (index, (segment, to, from)) in self.streams().into_iter().enumerate() {
            let mut due: BTreeSet<_> = self
                .members(to, from)
                .into_iter()
                .flat_map(|member| self.path(segment, member))
                .collect();
            let source = index / GROUPS as usize;
            if !(self.options[source].prune && self.network.hosts[source].agent.is_some()) {
                due.insert(segment);
            }
            let carried = self.network.probe(segment, to, from);
            // A pruning source that is itself a member may have made the others' joins its own.
            if !self.wants[source].is_empty() && carried == [segment] {
                due.insert(segment);
            }
            assert_eq!(carried, Vec::from_iter(due), "{context}: {from} on {segment} to {to}");
        }
    }
}

pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("EGMP_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn after_settling_every_member_gets_each_frame_once_and_no_link_carries_more() {
    for seed in seeds(60) {
        let mut world = World::new(seed, if seed % 6 == 0 { 50 } else { 1 + seed as usize % 13 });
        let mut dice = SmallRng::seed_from_u64(seed);
        world.network.loss = Box::new(move |_, _, _| dice.random_bool(0.1));
        for _ in 0..300 {
            world.churn();
            if world.random.random_bool(0.05) {
                world.crash();
            }
            let gap = ms(world.random.random_range(1..60));
            world.flow(gap, gap);
        }
        world.network.loss = Box::new(|_, _, _| false);
        // Stale state is collected a hop in each round, at worst.
        for _ in 0..2 {
            world.flow(PERIOD * 4, ms(500));
            world.flow(ms(1000), ms(20));
        }
        world.assert_exact(&format!("seed {seed}"));
    }
}

#[test]
fn without_loss_a_change_settles_without_waiting_for_a_round() {
    for seed in seeds(200) {
        let mut world = World::new(seed, 1 + seed as usize % 10);
        world.flow(ms(3000), ms(20));
        for change in 0..10 {
            world.churn();
            world.flow(ms(1000), ms(20));
            world.assert_exact(&format!("seed {seed}, change {change}"));
            let sent = world.network.log.len();
            world.flow(ms(500), ms(20));
            let chatter: Vec<_> = world.network.log[sent..]
                .iter()
                .take(9)
                .filter_map(|sent| Some(Heard::read(&sent.frame)?.to_string()))
                .collect();
            assert!(chatter.is_empty(), "seed {seed}, change {change}: not at rest: {chatter:#?}");
        }
    }
}

/// Runs one scenario, losing frame `lost` at some of its receivers, and checks at every instant
/// that each membership which held at the start still gets its frames. Returns the frames' numbers.
fn run_losing(seed: u64, lost: Option<(usize, u64)>) -> std::ops::Range<usize> {
    let mut world = World::new(seed, 2 + seed as usize % 3);
    (0..25).for_each(|_| world.churn());
    world.flow(ms(4000), ms(100));
    let first = world.network.log.len();
    if let Some((lost, receivers)) = lost {
        let mut receivers = receivers;
        world.network.loss = Box::new(move |number, _, _| {
            number == lost && {
                receivers = receivers.rotate_right(1);
                receivers >> 63 == 1
            }
        });
    }
    let streams = world.streams();
    let mut steady: Vec<_> = streams.iter().map(|&(_, to, from)| world.members(to, from)).collect();
    for pause in [100, 100, 100, 100, 100, 100, 20_000] {
        let before = world.wants.clone();
        world.churn();
        // A segment counts only while one and the same host has wanted the stream throughout.
        let after = world.wants.clone();
        for (wants, before) in world.wants.iter_mut().zip(&before) {
            if wants != before {
                wants.clear();
            }
        }
        for (members, &(_, to, from)) in steady.iter_mut().zip(&streams) {
            *members = &*members & &world.members(to, from);
        }
        world.wants = after;
        world.flow(ms(1), ms(1));
        let end = world.network.now + ms(pause);
        while world.network.next_instant(end) {
            for (members, &(segment, to, from)) in
                steady.iter().zip(&streams).filter(|(members, _)| !members.is_empty())
            {
                let carried = world.network.probe(segment, to, from);
                assert!(
                    members.iter().all(|member| carried.contains(member)),
                    "seed {seed}, lost {lost:?}: {from} to {to} reached {carried:?} of {members:?}"
                );
            }
        }
    }
    first..world.network.log.len()
}

#[test]
fn no_single_lost_frame_interrupts_a_member() {
    for seed in seeds(4) {
        let frames = run_losing(seed, None);
        assert!((50..3000).contains(&frames.len()), "seed {seed}: {} frames", frames.len());
        for lost in frames {
            // At every receiver, and at each half of them.
            for receivers in [u64::MAX, u64::MAX / 3, u64::MAX / 3 * 2] {
                run_losing(seed, Some((lost, receivers)));
            }
        }
    }
}
