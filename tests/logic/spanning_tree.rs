//! RSTP between simulated switches, and against scripted bridges.

use std::{collections::BTreeMap, time::Duration};

use egmp::{
    forwarding::Filter,
    protocol::{
        egmp::{EndstationOptions, Item},
        garp::Kind,
        rstp::Role::{self, *},
    },
    view::PortState,
};
use egmp_common::Mac;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    common::{bridge_frames::*, frames::*, ip_frames::*},
    network::{Network, ms, port_address},
    one_switch::OneSwitch,
    random_trees::seeds,
};

impl Network {
    fn roles(&self, index: usize) -> Vec<Role> {
        self.switch(index).spanning_tree(self.now).ports.iter().map(|port| port.role).collect()
    }

    fn state(&self, port: u8) -> PortState {
        self.switch(0).tree().state(port)
    }

    /// Whether the forwarding ports join switches and segments in a cycle.
    fn has_loop(&self) -> bool {
        let mut parents = BTreeMap::new();
        for (index, node) in self.switches.iter().enumerate() {
            for port in
                node.switch.iter().flat_map(|switch| switch.fabric().bridge().forwarding.iter())
            {
                let [a, b] =
                    [(true, index), (false, node.segments[usize::from(port)])].map(|mut end| {
                        while let Some(&parent) = parents.get(&end) {
                            end = parent;
                        }
                        end
                    });
                if a == b {
                    return true;
                }
                parents.insert(a, b);
            }
        }
        false
    }

    #[track_caller]
    fn run_without_loop(&mut self, time: Duration, context: &str) {
        let end = self.now + time;
        while !self.has_loop() {
            if !self.step(end) {
                return;
            }
        }
        panic!("a loop: {context}");
    }
}

/// Switch n has its hosts on segment 10 + n. Switch 0 is the root, and switch 2 blocks segment 1.
///
/// ```text
/// [0] -- 0 -- [1] -- 1 -- [2] -- 2 -- [0]
/// ```
fn ring(port: &str, rest: &str) -> Network {
    let mut network = Network::new(1);
    for segments in [[2, 0, 10], [0, 1, 11], [1, 2, 12]] {
        network.add_switch(&segments, |_| port.into(), &format!("[stp]\n{rest}"));
    }
    network.run_without_loop(ms(8000), "at start");
    network
}

#[test]
fn a_ring_blocks_one_port_which_sends_only_bpdus() {
    let mut network = ring("", "");
    assert_eq!(
        [0, 1, 2].map(|index| network.roles(index)),
        [[Designated; 3], [Root, Designated, Designated], [Alternate, Root, Designated]]
    );
    let mark = network.log.len();
    network.inject(12, Ip::V4.query(station(1), Ip::V4.source(1), 10, None));
    network.run(ms(400_000));
    let blocked = port_address(2, 0).octets();
    assert!(
        network.log[mark..]
            .iter()
            .all(|sent| sent.frame[6..12] != blocked || sent.frame[..6] == BRIDGES.octets())
    );
    assert_eq!(
        network.log[mark..]
            .iter()
            .filter(|sent| sent.segment == 1 && sent.frame[6..12] == station(1).octets())
            .count(),
        1
    );
    assert_eq!(network.probe(12, Mac::BROADCAST, station(1)), [0, 1, 2, 10, 11, 12]);
}

#[test]
fn priorities_and_costs_shape_the_tree() {
    let mut network = Network::new(1);
    network.add_switch(
        &[0, 1, 2],
        |port| if port == 0 { "cost = 20001".into() } else { String::new() },
        "[stp]",
    );
    network.add_switch(
        &[0, 1, 2, 3, 3],
        |port| if port == 2 { "priority = 64".into() } else { String::new() },
        "[stp]\npriority = 4096",
    );
    network.run_without_loop(ms(10), "");
    assert_eq!(
        [0, 1].map(|index| network.roles(index)),
        [
            vec![Alternate, Alternate, Root],
            vec![Designated, Designated, Designated, Designated, Backup]
        ]
    );
    assert_eq!(network.state(2), PortState::Forwarding, "the handshake needs no timer");
    assert_eq!(network.switch(0).spanning_tree(network.now).root_cost, 20_000);
}

/// Field case 15: for every protocol, direction and cable.
#[test]
fn streams_return_at_once_after_a_cut_and_a_mend() {
    let (ip, mac) = (Ip::V4, mac_of(Ip::V4.group(1)));
    let frame = datagram(station(100), ip.source(1), ip.group(1));
    const NO_EGMP: &str = "[egmp]\nenabled = false";
    for (protocol, port, rest) in [
        ("egmp", "mode = 'normal'", ""),
        ("gmrp", "mode = 'normal'", NO_EGMP),
        ("igmp", "", ""),
        ("igmp", "", "[egmp]\nenabled = false\n[gmrp]\nenabled = false"),
    ] {
        for (source, member, cable) in
            (0..27).map(|n| (10 + n / 9, 10 + n / 3 % 3, n % 3)).filter(|case| case.0 != case.1)
        {
            let mut network = ring(port, rest);
            match protocol {
                "egmp" => _ = network.add_host(member, station(1), EndstationOptions::default()),
                "gmrp" => _ = network.add_gmrp_host(member, 1, Kind::ApplicantOnly, false),
                _ => network.inject(member, ip.older_report(station(1), ip.group(1))),
            }
            if protocol != "igmp" {
                network.with_agent(0, |agent| agent.join(Item::group(mac, Filter::ALL)));
            }
            network.run(ms(3000));
            for whole in [false, true] {
                network.set_cable(cable, whole);
                network.run_without_loop(ms(if protocol == "gmrp" { 400 } else { 10 }), "");
                for step in 0..1000 {
                    let carried = network.stream_frame(source, &frame);
                    let context = format!(
                        "{protocol} {rest}: {source} to {member}, cable {cable} {whole}, step {step}: {carried:?}"
                    );
                    assert!(
                        carried.contains(&member) && !carried.contains(&(33 - source - member)),
                        "{context}"
                    );
                    if protocol == "igmp" && step == 90 {
                        network.inject(member, ip.older_report(station(1), ip.group(1)));
                    }
                    network.run(ms(10));
                }
            }
        }
    }
}

#[test]
fn a_change_flushes_addresses_but_not_those_on_edges() {
    let mut network = ring("", "");
    for host in 10..13 {
        network.probe(host, Mac::BROADCAST, station(host as u32));
    }
    assert_eq!(network.probe(11, station(12), station(11)), [0, 2, 11, 12]);
    network.set_cable(2, false);
    network.run(ms(1));
    assert_eq!(network.probe(11, station(12), station(11)), [0, 1, 10, 11, 12]);
    assert_eq!(network.probe(12, station(11), station(12)), [1, 11, 12]);
}

#[test]
fn the_roots_restart_makes_no_loop() {
    let mut network = ring("", "");
    for silence in [0, 1000, 5000, 7000, 30_000] {
        network.switches[0].switch = None;
        network.run_without_loop(ms(silence), "while the root is away");
        network.restart_switch(0);
        network.run_without_loop(ms(4500), &format!("after {silence} ms"));
        assert_eq!(network.probe(12, Mac::BROADCAST, station(1)), [0, 1, 2, 10, 11, 12]);
    }
}

#[test]
fn random_meshes_never_loop_and_reach_everywhere() {
    for seed in seeds(150) {
        let (mut random, mut network) = (SmallRng::seed_from_u64(seed), Network::new(seed));
        let count = random.random_range(2..12);
        let mut cables: Vec<_> =
            (1..count).map(|switch| [switch, random.random_range(0..switch)]).collect();
        cables.extend(
            (0..random.random_range(1..=2 * count))
                .map(|_| [(); 2].map(|()| random.random_range(0..count))),
        );
        for switch in 0..count {
            let ends = cables.iter().enumerate().flat_map(|(cable, ends)| {
                ends.iter().filter(|&&end| end == switch).map(move |_| cable)
            });
            let segments: Vec<_> = ends.chain([100 + switch]).collect();
            let ports: Vec<_> = segments
                .iter()
                .map(|_| format!("cost = {}", random.random_range(1..4) * 1000))
                .collect();
            let rest = format!(
                "[stp]\npriority = {}\n[gmrp]\nenabled = false\n[egmp]\nenabled = false\n[snooping]\nenabled = false",
                random.random_range(0..3) * 4096
            );
            network.add_switch(&segments, |port| ports[port].clone(), &rest);
        }
        network.latencies = (0..cables.len())
            .map(|cable| (cable, Duration::from_micros(random.random_range(10..5000))))
            .collect();
        for event in 0..40 {
            if random.random_bool(0.1) {
                network.restart_switch(random.random_range(0..count));
            } else {
                network.set_cable(random.random_range(0..cables.len()), random.random_bool(0.5));
            }
            let pause = [2, 20, 3000, 12_000][random.random_range(0..4)];
            network.run_without_loop(
                ms(random.random_range(0..pause)),
                &format!("seed {seed}, event {event}"),
            );
        }
        (0..cables.len()).for_each(|cable| network.set_cable(cable, true));
        network.run_without_loop(ms(40_000), &format!("seed {seed}, settling"));
        assert_eq!(
            network.probe(100, Mac::BROADCAST, station(1)).len(),
            cables.len() + count,
            "seed {seed}"
        );
    }
}

#[test]
fn three_switches_on_one_segment_do_not_take_one_agreement_for_all() {
    let mut network = Network::new(1);
    (0..3)
        .for_each(|index| _ = network.add_switch(&[0, 1, 10 + index], |_| String::new(), "[stp]"));
    network.run(ms(30_000));
    assert!(
        network.switch(0).spanning_tree(network.now).ports[..2]
            .iter()
            .all(|port| !port.point_to_point)
    );
    assert_eq!(network.probe(10, Mac::BROADCAST, station(1)), [0, 1, 10, 11, 12]);
}

#[test]
fn edges_are_found_or_configured() {
    let mut network = Network::new(1);
    network.add_switch(
        &[0, 1, 2],
        |port| ["", "edge = true", "edge = false"][port].into(),
        "[stp]",
    );
    let mut open_after = |wait| {
        network.run(ms(wait));
        [0, 1, 2].map(|port| network.state(port))
    };
    use PortState::*;
    assert_eq!(open_after(2990), [Discarding, Forwarding, Discarding]);
    assert_eq!(open_after(20), [Forwarding, Forwarding, Discarding]);
    assert_eq!(open_after(17_000), [Forwarding, Forwarding, Learning]);
    assert_eq!(open_after(2000), [Forwarding; 3]);
    network.inject(1, bpdu(station(1), 0xf0, 2, 0x0c));
    network.run(ms(1));
    assert!(!network.switch(0).spanning_tree(network.now).ports[1].edge);
}

#[test]
fn a_guarded_port_shuts_on_a_bpdu_and_recovers() {
    let mut switch = OneSwitch::new(["bpdu-guard = true", "", ""], "[stp]\nedge = true");
    for by_cable in [true, false] {
        switch.feed(1, bpdu(station(1), 0, 2, 0x0e));
        switch.wait(290_000);
        assert_eq!(
            (switch.reach(Mac::BROADCAST), switch.network.roles(0)),
            (vec![2, 3], vec![Designated, Disabled, Designated, Designated])
        );
        if by_cable {
            [false, true].into_iter().for_each(|whole| switch.network.set_cable(1, whole))
        } else {
            switch.wait(10_000)
        }
        assert_eq!(switch.reach(Mac::BROADCAST), [1, 2, 3]);
    }
}

#[test]
fn a_legacy_bridge_gets_legacy_bpdus_and_its_notification_is_acknowledged() {
    let mut network = Network::new(1);
    network.add_switch(&[0, 1], |_| String::new(), "[stp]");
    // Type, version and flags of the BPDUs on a segment.
    let mut exchange = |frames: [Option<Vec<u8>>; 2], rounds| {
        let mut mark = 0;
        for _ in 0..rounds {
            mark = network.log.len();
            (0..2).zip(frames.clone()).for_each(|(segment, frame)| {
                frame.into_iter().for_each(|frame| network.inject(segment, frame))
            });
            network.run(ms(2000));
        }
        let own = |segment| {
            network.log[mark..].iter().find(|sent| {
                sent.segment == segment && sent.frame[..7] == [1, 0x80, 0xc2, 0, 0, 0, 6]
            })
        };
        (
            [0, 1].map(|segment| own(segment).map(|sent| sent.frame[19..22].to_vec())),
            network.state(1),
        )
    };
    let root = |flags| Some(bpdu(station(1), 0, 0, flags));
    let (heard, state) = exchange([root(0), Some(bpdu(station(2), 0xf0, 0, 0))], 4);
    assert_eq!((heard[1].clone(), state), (Some(vec![0, 0, 0]), PortState::Discarding));
    assert_eq!(exchange([root(0), None], 13).1, PortState::Learning);
    assert_eq!(
        exchange([root(0), None], 2),
        ([Some(vec![0, 0x80, 0]), Some(vec![0, 0, 1])], PortState::Forwarding)
    );
    assert_eq!(exchange([root(0x80), None], 20).0, [None, Some(vec![0, 0, 0])]);
    assert_eq!(
        exchange([root(0), Some(llc(BRIDGES, station(2), &[0, 0, 0, 0x80]))], 1).0,
        [Some(vec![0, 0x80, 0]), Some(vec![0, 0, 0x81])]
    );
}

#[test]
fn bpdus_flood_only_with_the_tree_off_and_bad_ones_are_counted() {
    let frame = bpdu(station(1), 0, 2, 0x0c);
    assert_eq!(OneSwitch::plain().feed(1, frame.clone()), [0, 2, 3]);
    let mut switch = OneSwitch::new([""; 3], "[stp]\nedge = true");
    for length in 0..39 {
        let mut short = frame.clone();
        short[13] = length;
        switch.feed(1, short);
    }
    assert_eq!(
        (switch.network.switch(0).tree().counters(1).malformed, switch.network.roles(0)[1]),
        (39, Designated)
    );
    assert_eq!((switch.feed(1, frame), switch.network.roles(0)[1]), (vec![], Root));
    switch.wait(6000);
    assert_eq!(
        switch.network.roles(0)[1],
        Designated,
        "a silent root is forgotten after three hellos"
    );
}

#[test]
fn an_agreement_that_echoes_the_proposal_is_taken() {
    let mut network = Network::new(1);
    network.add_switch(&[0, 1], |_| String::new(), "[stp]");
    let mut echo = network.log[0].frame.clone();
    (echo[6], echo[21]) = (2, 0x48);
    network.inject(0, echo);
    network.run(ms(1));
    assert_eq!(network.state(0), PortState::Forwarding);
}
