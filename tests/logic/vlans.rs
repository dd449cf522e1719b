//! VLANs on one switch: who is in which, tags, and each VLAN's own memberships.

use egmp::config::Static;
use egmp::forwarding::Filter;
use egmp_common::Mac;

use crate::{
    common::{bridge_frames::*, frames::*, ip_frames::*, vlan_frames::*},
    network::{Network, ms},
};

const ALL: Mac = Mac::BROADCAST;

/// One switch, whose port n is on segment n.
pub fn switch(ports: &[&str], rest: &str) -> Network {
    let mut network = Network::new(1);
    network.add_switch(&Vec::from_iter(0..ports.len()), |port| ports[port].into(), rest);
    network.run(ms(2000));
    network
}

impl Network {
    /// Sends a frame, lets 5 ms pass, and returns the segments that then had this very frame.
    pub fn send(&mut self, segment: usize, frame: &[u8]) -> Vec<usize> {
        self.copies(segment, frame, frame)
    }

    pub fn copies(&mut self, segment: usize, frame: &[u8], copy: &[u8]) -> Vec<usize> {
        let mark = self.log.len() + 1;
        self.inject(segment, frame.to_vec());
        self.run(ms(5));
        let mut segments: Vec<_> = self.log[mark..]
            .iter()
            .filter(|sent| sent.frame == copy)
            .map(|sent| sent.segment)
            .collect();
        segments.sort();
        segments
    }
}

#[test]
fn overlapping_vlans_deliver_once_and_unicast_stays_within_them() {
    let mut network = switch(
        &[
            "vlans = ['red']",
            "vlans = ['red', 'blue']",
            "vlans = ['red', 'blue']",
            "vlans = ['blue']",
            "",
        ],
        "",
    );
    let from = |port: usize| station(port as u32);
    for (port, due) in [(0, &[1, 2][..]), (1, &[0, 2, 3]), (3, &[1, 2]), (4, &[])] {
        assert_eq!(
            [ALL, station(99), group(1)].map(|to| network.send(port, &data(to, from(port)))),
            [due; 3]
        );
    }
    assert_eq!(
        network.send(1, &data(from(0), from(1))),
        [0],
        "known in red, so not flooded in blue"
    );
    assert_eq!(network.send(3, &data(from(0), from(3))), [1, 2], "unknown in blue");
}

#[test]
fn stations_belong_by_address_subnet_and_protocol() {
    let rest = "[vlan.red]\nmacs = ['02:00:00:00:00:01', '02:00:00:00:00:02']\n[vlan.'ip/192.0.2.0']\nprefix-length = 30\n[vlan.'ip/192.0.2.128/25']\n[vlan.ipx]\n[vlan.at]";
    let mut network = switch(&[""; 8], rest);
    let ip = |number: u32, host| {
        let mut frame = udp(ALL, station(number), [255; 4]);
        frame[29] = host;
        frame
    };
    let arp = ethernet(
        ALL,
        station(4),
        0x0806,
        &[&[0, 1, 8, 0, 6, 4, 0, 1][..], &[0; 6], &[192, 0, 2, 2]].concat(),
    );
    let ipx = |number, ether_type, start: &[u8]| ethernet(ALL, station(number), ether_type, start);
    let speakers = [
        (1, data(ALL, station(1))),
        (2, data(ALL, station(2))),
        (3, ip(3, 1)),
        (4, arp.clone()),
        (5, ip(5, 200)),
        (6, ipx(6, 0x8137, &[])),
        (7, ipx(7, 40, &[0xe0, 0xe0])),
    ];
    speakers.iter().for_each(|(port, frame)| _ = network.send(*port, frame));
    let reach = speakers.iter().map(|(port, frame)| network.send(*port, frame));
    assert_eq!(Vec::from_iter(reach), [&[2][..], &[1], &[4], &[3], &[], &[7], &[6]]);
    assert_eq!(
        network.send(0, &data(ALL, station(9))),
        [0; 0],
        "no other port has a station in the default VLAN"
    );
    assert_eq!(network.send(3, &ip(3, 4)), [0], "an address outside every subnet");
    assert_eq!(network.send(0, &data(ALL, station(9))), [3]);
    assert_eq!(
        network.send(6, &ipx(6, 40, &[0xaa, 0xaa, 3, 8, 0, 7, 0x80, 0x9b])),
        [0; 0],
        "AppleTalk has no other station"
    );
    assert_eq!(network.send(1, &ip(1, 3)), [2, 3, 4], "in red and in a subnet at once");
}

const IDS: &str = "[vlan.red]\nvid = 10\n[vlan.blue]\nvid = 20\n";
const TAGGING: [&str; 5] = [
    "vlans = ['red']",
    "vlans = ['red']",
    "tagged = ['red', 'blue']\nvlans = []",
    "tagged = ['blue']\nvlans = ['red']",
    "vlans = ['blue']",
];

#[test]
fn tags_are_pushed_and_popped_for_each_port() {
    let (mut network, plain) = (switch(&TAGGING, IDS), data(ALL, station(1)));
    let mut places = |port, frame: &[u8], control| {
        [network.copies(port, frame, &plain), network.copies(port, frame, &tagged(&plain, control))]
    };
    assert_eq!(places(0, &plain, 10), [vec![1, 3], vec![2]]);
    assert_eq!(places(0, &tagged(&plain, 0xb000), 0xb00a), [vec![1, 3], vec![2]], "a priority tag");
    assert_eq!(places(2, &tagged(&plain, 0xa014), 0xa014), [vec![4], vec![3]]);
    assert_eq!(
        places(3, &tagged(&plain, 10), 10),
        [vec![0, 1], vec![2]],
        "the native VLAN's own tag"
    );
    for (port, frame) in [
        (0, tagged(&plain, 20)),
        (0, tagged(&plain, 10)),
        (2, tagged(&plain, 30)),
        (2, tagged(&plain, 0xfff)),
        (2, plain.clone()),
    ] {
        assert_eq!(network.probe_frame(port, &frame), [port]);
    }
}

#[test]
fn an_inner_tag_is_kept_and_never_becomes_a_trunks_outer_one() {
    let (mut network, inner) = (switch(&TAGGING, IDS), tagged(&data(ALL, station(1)), 20));
    assert_eq!(network.copies(2, &tagged(&inner, 10), &inner), [0, 1]);
    assert_eq!(network.copies(0, &tagged(&inner, 0), &tagged(&inner, 10)), [2]);
    assert_eq!(network.probe_frame(0, &tagged(&inner, 0)), [0, 1, 2]);
    let mut network = switch(&["vlans = ['red']", "vlans = ['red']", "", ""], "");
    assert_eq!(
        [0, 2].map(|port| network.send(port, &inner)),
        [vec![], vec![3]],
        "with no ids, only the default VLAN carries tags"
    );
}

#[test]
fn each_vlan_has_its_own_memberships_routers_and_addresses() {
    let (mut network, ip) = (switch(&TAGGING, IDS), Ip::V4);
    let stream = |number| datagram(station(9), ip.source(1), ip.group(number));
    let mac = |number| mac_of(ip.group(number));
    for frame in [
        ip.older_report(station(2), ip.group(1)),
        ethernet(
            ENDSTATIONS,
            station(2),
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[mac(2)])),
        ),
        gmrp(station(2), JOIN_IN, &mac(3).octets()),
        rgmp(station(2), RGMP_HELLO, ip.none()),
        rgmp(station(2), RGMP_JOIN, ip.group(4)),
    ] {
        network.send(2, &tagged(&frame, 10));
    }
    network
        .with_switch(0, |switch, _| {
            switch.add_static(2, "red".parse().ok(), &Static::Mac(mac(5), Filter::ALL))
        })
        .unwrap();
    for number in 1..=5 {
        assert_eq!(
            [0, 4].map(|port| network.probe_frame(port, &stream(number))),
            [vec![0, 2], vec![4]],
            "group {number}"
        );
    }
    network.send(3, &tagged(&ip.pim_hello(station(3), 100), 20));
    assert_eq!([0, 4].map(|port| network.probe_frame(port, &stream(6))), [vec![0], vec![3, 4]]);
    let is_query = |frame: &[u8], vid| {
        frame[12..16] == [0x81, 0, 0, vid]
            && ip.is_query(&[&frame[..12], &frame[16..]].concat(), ip.none())
    };
    assert!([10, 20].iter().all(|&vid| {
        network.log.iter().any(|sent| sent.segment == 2 && is_query(&sent.frame, vid))
    }));

    // One address in two VLANs, on two ports.
    [1, 4].iter().for_each(|&port| _ = network.send(port, &data(ALL, station(7))));
    assert_eq!(network.probe(0, station(7), station(8)), [0, 1]);
    assert_eq!(network.probe_frame(2, &tagged(&data(station(7), station(8)), 20)), [2, 4]);
}

#[test]
fn a_station_in_two_vlans_joins_in_both_and_is_answered_once() {
    let mut network = switch(
        &["vlans = ['red']", "vlans = ['blue']", "vlans = ['red', 'blue']\nmode = 'normal'"],
        "",
    );
    let mark = network.log.len();
    network.send(
        2,
        &ethernet(
            ENDSTATIONS,
            station(2),
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[group(1)])),
        ),
    );
    assert_eq!(network.heard(2, mark).filter(|(_, heard)| heard.reply().is_some()).count(), 1);
    assert_eq!(
        [0, 1].map(|port| network.probe(port, group(1), station(10 + port as u32))),
        [[0, 2], [1, 2]]
    );
}

#[test]
fn a_new_plan_moves_a_port_and_its_static_entries_and_spares_the_others() {
    let fixed = "vlans = ['red']\nmode = 'normal'\nstatic = [{ group = '03:00:00:00:00:01' }]";
    let mut network =
        switch(&["vlans = ['red']", fixed, "vlans = ['red']", "vlans = ['blue']"], "");
    network.send(2, &gmrp(station(2), JOIN_IN, &group(1).octets()));
    let reach = |network: &mut Network| {
        [0, 3].map(|port| network.probe(port, group(1), station(10 + port as u32)))
    };
    assert_eq!(reach(&mut network), [vec![0, 1, 2], vec![3]]);
    let mut plan = network.switch(0).config().plan();
    plan.ports[1] = plan.ports[3].clone();
    network.with_switch(0, |switch, now| switch.set_plan(now, plan)).unwrap();
    assert_eq!(reach(&mut network), [vec![0, 2], vec![1, 3]]);
}
