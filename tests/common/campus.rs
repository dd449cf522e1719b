//! The draft's network of 20,000 stations on 20 switches (VLMP §6), for a test and for the benchmark.

use std::time::Duration;

use egmp_common::Mac;

use crate::{
    common::{
        frames::{data, station},
        vlan_frames::VLMP,
    },
    network::{Network, ms},
};

pub const SWITCHES: usize = 20;
/// Each switch has one access port in each VLAN.
pub const VLANS: usize = 20;
pub const STATIONS: usize = 20_000;

fn access(switch: usize, vlan: usize) -> usize {
    100 + switch * VLANS + vlan
}

/// A binary tree. Switch n's uplink is segment n.
pub fn build() -> Network {
    let mut network = Network::new(1);
    for switch in 0..SWITCHES {
        let backbones = [switch, 2 * switch + 1, 2 * switch + 2]
            .into_iter()
            .filter(|segment| (1..SWITCHES).contains(segment));
        let segments: Vec<_> =
            (0..VLANS).map(|vlan| access(switch, vlan)).chain(backbones).collect();
        network.add_switch(
            &segments,
            |port| {
                if port < VLANS {
                    format!("vlans = ['vlan{port}']")
                } else {
                    "vlmp = 'backbone'".into()
                }
            },
            "",
        );
    }
    network.run(ms(3000));
    network
}

/// Every station speaks once, within 100 ms, to one on its own link. Returns the time from the last
/// of them until every switch knows every station.
pub fn wake(network: &mut Network) -> Duration {
    for number in 0..STATIONS {
        let (segment, from) =
            (access(number % SWITCHES, number / SWITCHES % VLANS), station(number as u32));
        network.inject(segment, data(from, from));
        network.run(Duration::from_micros(5));
    }
    let (started, knows_all) = (network.now, |network: &Network, index| {
        network.switch(index).vlmp().stations().count() == STATIONS
    });
    while !(0..SWITCHES).all(|index| knows_all(network, index)) {
        assert!(network.now < started + ms(100), "it does not settle");
        network.run(Duration::from_micros(100));
    }
    network.now - started
}

/// The VLMP frames and bytes since the log had `mark` entries.
pub fn traffic(network: &Network, mark: usize) -> (usize, usize) {
    let calls = network.log[mark..].iter().filter(|sent| sent.frame[..6] == VLMP.octets());
    calls.fold((0, 0), |(frames, bytes), sent| (frames + 1, bytes + sent.frame.len()))
}

/// Whether a station's broadcast reaches its VLAN's access ports, and no others.
pub fn is_isolated(network: &mut Network, number: usize) -> bool {
    let vlan = number / SWITCHES % VLANS;
    let reached =
        network.probe(access(number % SWITCHES, vlan), Mac::BROADCAST, station(number as u32));
    reached
        .into_iter()
        .filter(|&segment| segment >= 100)
        .eq((0..SWITCHES).map(|switch| access(switch, vlan)))
}
