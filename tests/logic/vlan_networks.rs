//! VLANs across simulated switches.

use std::collections::BTreeSet;

use egmp::{
    forwarding::Filter,
    protocol::egmp::{EndstationOptions, Item},
};
use egmp_common::Mac;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    campus,
    common::{frames::*, ip_frames::*},
    network::{Network, ms},
    random_trees::seeds,
};

/// ```text
/// red 10, blue 11 -- [0] -- 0 -- [1] -- 1 -- [2] -- red 20, blue 21
/// ```
fn chain(mode: &str) -> Network {
    let mut network = Network::new(1);
    let port = |port: usize| {
        format!(
            "mode = '{mode}'\n{}",
            ["vlmp = 'backbone'", "vlans = ['red']", "vlans = ['blue']"][port]
        )
    };
    network.add_switch(&[0, 10, 11], port, "[stp]");
    network.add_switch(&[0, 1], |_| port(0), "[stp]");
    network.add_switch(&[1, 20, 21], port, "[stp]");
    network.run(ms(8000));
    network
}

#[test]
fn a_first_frame_crosses_a_switch_that_has_no_vlan() {
    let mut network = chain("auto");
    assert_eq!(network.send(10, &data(Mac::BROADCAST, station(1))), [0, 1, 20]);
    assert_eq!(network.send(20, &data(station(1), station(2))), [0, 1, 10]);
    assert_eq!(network.send(21, &data(station(1), station(3))), [0, 1, 11]);
}

#[test]
fn memberships_cross_untagged_links_in_their_own_vlan() {
    let (ip, group) = (Ip::V4, Ip::V4.group(1));
    for mode in ["normal", "auto"] {
        let mut network = chain(mode);
        if mode == "auto" {
            network.inject(20, ip.older_report(station(1), group));
        } else {
            let host = network.add_host(20, station(1), EndstationOptions::default());
            network.with_agent(host, |agent| agent.join(Item::group(mac_of(group), Filter::ALL)));
        }
        for wait in [100, 200_000] {
            network.run(ms(wait));
            let reach = [10, 11].map(|segment| {
                let frame = datagram(station(segment as u32), ip.source(1), group);
                (0..20).map(|_| network.send(segment, &frame)).last().unwrap()
            });
            assert_eq!(reach, [vec![0, 1, 20], vec![]], "{mode}, after {wait} ms");
        }
    }
}

/// Random trees with shared backbones. Stations move between ports, ports between VLANs, and
/// switches restart, while a fifth of all frames is lost.
#[test]
fn after_settling_no_frame_leaves_its_vlans_and_none_is_missed() {
    const NAMES: [&str; 4] = ["a", "b", "c", "defaultVLAN"];
    for seed in seeds(40) {
        let (mut random, mut network) = (SmallRng::seed_from_u64(seed), Network::new(seed));
        let pick = |random: &mut SmallRng| {
            BTreeSet::from_iter(
                (0..random.random_range(1..3)).map(|_| NAMES[random.random_range(0..4)]),
            )
        };
        let (count, mut vlans) = (random.random_range(2..8), Vec::new());
        for switch in 0..count {
            let own = [(); 2].map(|()| pick(&mut random));
            let port = |port: usize| {
                own.get(port).map_or("vlmp = 'backbone'".into(), |list| {
                    format!("vlans = {:?}", Vec::from_iter(list))
                })
            };
            let segments =
                [100 + 2 * switch, 101 + 2 * switch, random.random_range(0..=switch), switch + 1];
            network.add_switch(&segments, port, "[egmp]\nleave-all-period = '20s'\n[vlmp]\nmembership-interval = '5s'\n[snooping]\nenabled = false");
            vlans.extend(own);
        }
        let mut dice = SmallRng::seed_from_u64(seed);
        network.loss = Box::new(move |_, _, _| dice.random_bool(0.2));
        let mut homes: Vec<_> = (0..8).map(|_| random.random_range(0..2 * count)).collect();
        let talk = |network: &mut Network, homes: &[usize], pause| {
            (1..).zip(homes).for_each(|(number, home)| {
                network.inject(100 + home, data(Mac::BROADCAST, station(number)))
            });
            network.run(ms(pause));
        };
        for _ in 0..40 {
            let port = random.random_range(0..2 * count);
            match random.random_range(0..8) {
                0 => network.restart_switch(port / 2),
                1 | 2 => {
                    vlans[port] = pick(&mut random);
                    let mut plan = network.switch(port / 2).config().plan();
                    plan.ports[port % 2].vlans =
                        Some(vlans[port].iter().map(|name| name.parse().unwrap()).collect());
                    network.switches[port / 2].config.set_plan(plan.clone());
                    network
                        .with_switch(port / 2, |switch, now| switch.set_plan(now, plan))
                        .unwrap();
                }
                _ => homes[random.random_range(0..8)] = port,
            }
            talk(&mut network, &homes, random.random_range(1..500));
        }
        network.loss = Box::new(|_, _, _| false);
        (0..30).for_each(|_| talk(&mut network, &homes, 5000));
        for (number, &home) in (1..).zip(&homes) {
            let reached = network
                .probe(100 + home, Mac::BROADCAST, station(number))
                .into_iter()
                .filter_map(|segment| segment.checked_sub(100));
            let due = (0..2 * count).filter(|&port| !vlans[port].is_disjoint(&vlans[home]));
            assert_eq!(
                Vec::from_iter(reached),
                Vec::from_iter(due),
                "seed {seed}, station {number}"
            );
        }
    }
}

#[test]
fn twenty_thousand_stations_settle_and_stay_settled() {
    let mut network = campus::build();
    campus::wake(&mut network);
    network.run(ms(1000));
    let mark = network.log.len();
    network.run(ms(30_000));
    let (_, bytes) = campus::traffic(&network, mark);
    assert!(
        bytes < 12 * campus::STATIONS * campus::SWITCHES,
        "each address crosses each link once a period: {bytes}"
    );
    assert!(
        (0..campus::STATIONS).step_by(97).all(|number| campus::is_isolated(&mut network, number))
    );
}

#[test]
fn many_stations_leaving_at_once_start_no_endless_exchange() {
    let mut network = chain("auto");
    (0..900).for_each(|number| {
        network
            .inject([10, 11, 20][number % 3], data(station(number as u32), station(number as u32)))
    });
    network.run(ms(1000));
    network.set_cable(10, false);
    network.run(ms(1000));
    let mark = network.log.len();
    network.run(ms(1000));
    assert_eq!(campus::traffic(&network, mark), (0, 0));
}

#[test]
fn a_change_of_plan_cuts_a_vlan_off_from_its_neighbours() {
    for is_local in [true, false] {
        let mut network = chain("auto");
        let frames = [(10, 1), (20, 2)]
            .map(|(segment, number)| (segment, data(Mac::BROADCAST, station(number))));
        let reach = |network: &mut Network| {
            frames.each_ref().map(|(segment, frame)| network.send(*segment, frame))
        };
        assert_eq!(reach(&mut network), [[0, 1, 20], [0, 1, 10]]);
        let mut plan = network.switch(0).config().plan();
        if is_local {
            plan.vlans.entry("red".parse().unwrap()).or_default().local = true;
        } else {
            plan.ports[0].mode = Default::default();
        }
        network.with_switch(0, |switch, now| switch.set_plan(now, plan)).unwrap();
        network.run(ms(1000));
        assert_eq!(reach(&mut network), [[0; 0]; 2], "local: {is_local}");
    }
}
