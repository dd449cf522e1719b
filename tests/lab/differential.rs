//! The same random reports go to egmp and to a Linux bridge, and the same ports must receive.
//! docs/snooping.md lists where the two differ on purpose; these sequences stay clear of that.
//!
//! ```text
//! source -- p0 [egmp or bridge] p1, p2, p3 -- scripted hosts
//! ```

use std::collections::BTreeSet;

use egmp::lab::{Host, Namespace, wait_until};
use egmp_common::Mac;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::Value;

use crate::{
    common::{frames::*, ip_frames::*},
    harness::*,
};

const GROUPS: u16 = 8;
/// The last is never listed.
const SOURCES: u8 = 4;
const STEPS: usize = 12;

/// Each (group, source, host) that gets a frame.
fn matrix(hosts: &[Host], ip: Ip, first: u16) -> BTreeSet<(u16, u8, usize)> {
    let streams =
        (first..first + GROUPS).flat_map(|group| (1..=SOURCES).map(move |source| (group, source)));
    let streams: Vec<_> = streams
        .map(|(group, source)| {
            (group, source, datagram(station(1), ip.source(source), ip.group(group)))
        })
        .collect();
    streams.iter().for_each(|(.., frame)| hosts[0].send(frame).unwrap());
    let mut received = BTreeSet::new();
    for marker in [data(Mac::BROADCAST, station(1)), data(Mac::BROADCAST, station(99))] {
        hosts[0].send(&marker).unwrap();
        for (index, host) in hosts.iter().enumerate().skip(1) {
            let note = |frame: &[u8]| {
                received.extend(
                    streams
                        .iter()
                        .filter(|stream| stream.2 == frame)
                        .map(|stream| (stream.0, stream.1, index)),
                );
                (frame == marker).then_some(())
            };
            host.receive(note).unwrap();
        }
    }
    received
}

/// When a port stops excluding a source that another port still lists, the bridge goes on dropping
/// that source, though its own table says that the port wants it. Returns where that may happen.
fn owed_by(bridge: &Namespace, ip: Ip, first: u16) -> BTreeSet<(u16, u8, usize)> {
    let table: Value = serde_json::from_str(&ok(bridge, "bridge", "-d -j mdb show")).unwrap();
    let entries = table[0]["mdb"].as_array().cloned().unwrap_or_default();
    let mut owed = BTreeSet::new();
    for (group, source) in (first..first + GROUPS).flat_map(|g| (1..SOURCES).map(move |s| (g, s))) {
        let lists = |entry: &Value| {
            let mut listed = entry["source_list"].as_array().into_iter().flatten();
            listed.any(|listed| listed["address"] == ip.source(source).to_string())
        };
        let is_member =
            |entry: &&Value| entry["grp"] == ip.group(group).to_string() && entry["src"].is_null();
        let (listing, others): (Vec<_>, Vec<_>) =
            entries.iter().filter(is_member).partition(|entry| lists(entry));
        for entry in others.iter().filter(|_| !listing.is_empty()) {
            if entry["filter_mode"] == "exclude" {
                owed.insert((group, source, entry["port"].as_str().unwrap()[1..].parse().unwrap()));
            }
        }
    }
    owed
}

fn compare(ip: Ip, newest: bool) {
    let lab = Lab::new("xdp", 4, "[snooping]\nlast-member-interval = '100ms'");
    let bridge = namespace();
    let theirs: Vec<_> =
        (0..4).map(|port| plug(&bridge, &format!("p{port}"), port + 1, "tc")).collect();
    let options = "mcast_igmp_version 3 mcast_mld_version 2 mcast_last_member_interval 10 mcast_query_response_interval 1 mcast_router 0";
    crate::harness::ip(
        &bridge,
        &format!("link add br0 type bridge {options} mcast_membership_interval 26000"),
    );
    // Its MLD querier needs an address.
    bridge.enter(|| Ok(std::fs::write("/proc/sys/net/ipv6/conf/br0/disable_ipv6", "0")?)).unwrap();
    (0..4)
        .for_each(|port| _ = crate::harness::ip(&bridge, &format!("link set p{port} master br0")));
    for command in [
        "address add fe80::1/64 dev br0 nodad",
        "link set br0 up",
        "link set br0 type bridge mcast_querier 1",
    ] {
        crate::harness::ip(&bridge, command);
    }
    until("both to filter", || {
        [&lab.hosts, &theirs].iter().all(|hosts| matrix(hosts, ip, 0).is_empty())
    });

    let mut sizes = BTreeSet::new();
    for seed in 0..std::env::var("EGMP_SEEDS").map_or(1, |count| count.parse().unwrap()) {
        let (mut random, first, mut history) =
            (SmallRng::seed_from_u64(seed), seed as u16 * GROUPS, Vec::new());
        for _ in 0..STEPS {
            for group in first..first + GROUPS {
                let (host, kind) = (random.random_range(1..4usize), random.random_range(1..=6));
                let listed: Vec<_> = (1..SOURCES).filter(|_| random.random_bool(0.4)).collect();
                let (from, sources) = (
                    station(host as u32 + 1),
                    listed.iter().map(|&source| ip.source(source)).collect::<Vec<_>>(),
                );
                let frame = match (newest, kind) {
                    (true, _) => ip.report(from, &[(kind, ip.group(group), &sources)]),
                    (false, ..=3) => ip.older_report(from, ip.group(group)),
                    (false, _) => ip.older_leave(from, ip.group(group)),
                };
                [&lab.hosts[host], &theirs[host]]
                    .iter()
                    .for_each(|host| host.send(&frame).unwrap());
                history.push((group, host, kind, listed));
            }
            lab.hosts[1..].iter().for_each(|host| _ = host.ask(PING, &[]));
            until("egmp's queries to end", || {
                lab.switch.rows("groups").iter().all(|row| row["leaving"] == false)
            });
            let (ours, mut other) = (matrix(&lab.hosts, ip, first), BTreeSet::new());
            let agrees = wait_until("the bridge to agree", || {
                other = &matrix(&theirs, ip, first) | &owed_by(&bridge, ip, first);
                other == ours
            });
            if agrees.is_err() {
                let group = (&ours ^ &other).first().unwrap().0;
                history.retain(|step| step.0 == group);
                panic!(
                    "seed {seed}: only egmp: {:?}; only the bridge: {:?}; after {history:?}",
                    &ours - &other,
                    &other - &ours
                );
            }
            sizes.insert(ours.len());
        }
    }
    assert!(sizes.len() > 3, "the reports changed little: {sizes:?}");
}

#[test]
fn igmp_v3() {
    compare(Ip::V4, true);
}

#[test]
fn igmp_v2() {
    compare(Ip::V4, false);
}

#[test]
fn mld_v2() {
    compare(Ip::V6, true);
}

#[test]
fn mld_v1() {
    compare(Ip::V6, false);
}
