//! VLANs by name across switches, and by tag.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use egmp::lab::{Host, PATIENCE};
use egmp_common::Mac;

use crate::{
    common::{frames::*, ip_frames::*, open_vswitch::OpenVswitch, vlan_frames::*},
    harness::*,
};

on_both_paths!(
    three_switches_keep_overlapping_vlans_apart,
    tags_are_exact_on_every_port,
    stations_belong_by_address_and_subnet
);

const ALL: Mac = Mac::BROADCAST;

/// Sends a frame that ends in eight spare bytes, and returns each host's copies. Other VLANs hear no
/// marker from the sender. So once `witness` has its copy, the answer to each host's ping marks the end.
fn caught(hosts: &[Host], from: usize, frame: &[u8], witness: Option<usize>) -> Vec<Vec<Vec<u8>>> {
    let tail = rand::random::<[u8; 8]>();
    let frame = [&frame[..frame.len() - 8], &tail].concat();
    hosts[from].send(&frame).unwrap();
    let restore =
        |got: &[u8]| got.ends_with(&tail).then(|| [&got[..got.len() - 8], &[0; 8]].concat());
    let mut caught = vec![Vec::new(); hosts.len()];
    if let Some(witness) = witness {
        caught[witness].push(hosts[witness].receive(restore).unwrap());
    }
    for index in [from].into_iter().chain(0..hosts.len()) {
        let own = std::cell::RefCell::new(&mut caught[index]);
        hosts[index].send(&vlmp(hosts[index].address, PING, &[])).unwrap();
        hosts[index]
            .receive(|got| {
                own.borrow_mut().extend(restore(got));
                (got[..6] == VLMP.octets() && got[21] == 1).then_some(())
            })
            .unwrap();
    }
    caught
}

/// Checks that just these hosts get a frame, once each. The last is the farthest.
#[track_caller]
fn assert_reach(hosts: &[Host], from: usize, frame: &[u8], due: &[usize]) {
    let counts: Vec<_> =
        caught(hosts, from, frame, due.last().copied()).iter().map(Vec::len).collect();
    assert_eq!(
        counts,
        Vec::from_iter((0..hosts.len()).map(|index| usize::from(due.contains(&index)))),
        "from {from}"
    );
}

/// ```text
/// 0 red, 1 blue, 2 both, 3 default -- [0] -- [no VLAN] -- [2] -- 4 red, 5 blue, 6 both, 7 default
/// ```
fn three_switches_keep_overlapping_vlans_apart(path: &str) {
    let spaces = [(); 3].map(|()| namespace());
    [(0, "left"), (2, "right")]
        .iter()
        .for_each(|&(edge, name)| spaces[1].connect(name, &spaces[edge], "up", None).unwrap());
    let hosts: Vec<_> = (0..8)
        .map(|index| plug(&spaces[index / 4 * 2], &format!("p{}", index % 4), index + 1, path))
        .collect();
    let edge = "[port.p0]\nvlans = ['red']\n[port.p1]\nvlans = ['blue']\n[port.p2]\nvlans = ['red', 'blue']\n[port.p3]\n[port.up]\nvlmp = 'backbone'\n[vlan.red]\n[vlan.blue]";
    let configs = [edge, "[port.left]\nvlmp = 'backbone'\n[port.right]\nvlmp = 'backbone'", edge];
    let switches = [0, 1, 2].map(|index| {
        Switch::start(
            &spaces[index],
            &format!("--datapath {path}"),
            &format!("{}\n[stp]\nenabled = false", configs[index]),
        )
    });
    let joins = |switch: &Switch| {
        switch
            .rows("vlans")
            .iter()
            .map(|vlan| vlan["joined"].as_array().unwrap().len())
            .sum::<usize>()
    };
    until("the joins", || switches.each_ref().map(joins) == [3, 6, 3]);

    let (mut sets, sender) =
        ([1, 2, 3, 4, 1, 2, 3, 4], |from: usize, to| data(to, station(from as u32 + 1)));
    let sharing = |sets: [u8; 8], from: usize| {
        let mut due = Vec::from_iter((0..8).filter(|&to| to != from && sets[to] & sets[from] != 0));
        due.sort_by_key(|to| to / 4 != from / 4);
        due
    };
    // The first frame of a station in two VLANs may be ahead of the news of the second.
    [2, 6].iter().for_each(|&from| hosts[from].send(&sender(from, ALL)).unwrap());
    until("the news", || {
        switches.iter().all(|switch| {
            switch
                .rows("vlans")
                .iter()
                .map(|vlan| vlan["remote_stations"].as_u64().unwrap())
                .sum::<u64>()
                >= 2
        })
    });
    for to in [ALL, group(1), station(99)] {
        (0..8).for_each(|from| assert_reach(&hosts, from, &sender(from, to), &sharing(sets, from)));
    }
    for (from, to) in (0..64).map(|pair| (pair / 8, pair % 8)).filter(|(from, to)| from != to) {
        let frame = sender(from, hosts[to].address);
        if sets[from] & sets[to] != 0 {
            assert_reach(&hosts, from, &frame, &[to]);
        } else {
            assert_reach(&hosts, from, &frame, &sharing(sets, from));
        }
    }
    assert_eq!(ok(&spaces[2], EGMP, "vlan query up"), "blue\ndefaultVLAN\nred\n");
    assert_eq!(ok(&spaces[2], EGMP, &format!("vlan query up {}", station(3))), "blue\nred\n");
    assert!(switches[1].cli("show vlans").contains("transit"));

    // TCP's first frames cross too, with whatever offloads the path leaves on.
    [0, 4].iter().for_each(|&index| {
        _ = ip(&hosts[index].namespace, &format!("address add 192.0.2.{}/24 dev eth0", index + 1))
    });
    let listener = hosts[4].namespace.enter(|| Ok(TcpListener::bind("0.0.0.0:80")?)).unwrap();
    let mut client = hosts[0]
        .namespace
        .enter(|| Ok(TcpStream::connect_timeout(&"192.0.2.5:80".parse()?, PATIENCE)?))
        .unwrap();
    client.write_all(&[7; 30_000]).unwrap();
    listener.accept().unwrap().0.read_exact(&mut [0; 30_000]).unwrap();

    let updates = switches[2].counter(4, "/vlmp/updates");
    switches[0].cli("vlan port p0 --vlans blue");
    sets[0] = 2;
    until("the update", || switches[2].counter(4, "/vlmp/updates") > updates);
    (0..8).for_each(|from| assert_reach(&hosts, from, &sender(from, ALL), &sharing(sets, from)));
}

const TRUNKS: &str = "[port.p0]\nvlans = ['red']\n[port.p1]\nvlans = ['red']\n[port.p2]\ntagged = ['red', 'blue']\nvlans = []\n[port.p3]\ntagged = ['blue']\nvlans = ['red']\n[port.p4]\nvlans = ['blue']\n[vlan.red]\nvid = 10\n[vlan.blue]\nvid = 20\n";

/// Field case 14.
fn tags_are_exact_on_every_port(path: &str) {
    let lab = Lab::new(path, 5, TRUNKS);
    let plain = ethernet(ALL, station(9), DATA_TYPE, &[0; 100]);
    let to = |address: Mac, frame: &[u8]| [&address.octets()[..], &frame[6..]].concat();
    let inner = tagged(&plain, 0x2014);
    let tag = |control| tagged(&plain, control);
    for (from, frame, due) in [
        (0, plain.clone(), vec![(1, plain.clone()), (2, tag(10)), (3, plain.clone())]),
        (0, tag(0xb000), vec![(1, plain.clone()), (2, tag(0xb00a)), (3, plain.clone())]),
        (2, tag(0xa014), vec![(3, tag(0xa014)), (4, plain.clone())]),
        (2, tag(10), vec![(0, plain.clone()), (1, plain.clone()), (3, plain.clone())]),
        (4, plain.clone(), vec![(2, tag(20)), (3, tag(20))]),
        (4, tag(0x6000), vec![(2, tag(0x6014)), (3, tag(0x6014))]),
        (2, tagged(&inner, 10), vec![(0, inner.clone()), (1, inner.clone())]),
        (0, tagged(&inner, 0), vec![(1, inner.clone()), (2, tagged(&inner, 10))]),
        (0, tag(20), vec![]),
        (0, tag(10), vec![]),
        (2, tag(30), vec![]),
        (2, plain.clone(), vec![]),
    ] {
        // The first of each may find no devmap, and take the tc path.
        for _ in 0..2 {
            let got = caught(&lab.hosts, from, &frame, due.last().map(|due| due.0));
            let got: Vec<_> = got
                .into_iter()
                .enumerate()
                .flat_map(|(host, frames)| frames.into_iter().map(move |frame| (host, frame)))
                .collect();
            assert_eq!(got, due, "from {from}: {frame:x?}");
        }
    }
    assert_eq!(
        [lab.switch.counter(0, "/drops/bad_tag"), lab.switch.counter(2, "/drops/no_vlan")],
        [4, 2]
    );
    assert_eq!(
        [2, 4].map(|port| lab.switch.counter(port, "/xdp_forwarded") > 0),
        [path == "xdp"; 2]
    );
    lab.hosts[2].send(&tagged(&data(ALL, station(3)), 10)).unwrap();
    until("the address", || {
        lab.switch
            .rows("macs")
            .iter()
            .any(|row| row["port"] == "p2" && row["address"] == station(3).to_string())
    });
    assert_eq!(
        caught(&lab.hosts, 0, &to(station(3), &plain), Some(2))[2],
        [to(station(3), &tag(10))]
    );

    let (ip, group) = (Ip::V6, Ip::V6.group(1));
    lab.hosts[2].send(&tagged(&ip.older_report(station(3), group), 20)).unwrap();
    until("the report", || {
        lab.switch.rows("groups").iter().any(|row| row["vlan"] == "blue" && row["port"] == "p2")
    });
    until("filtering", || {
        lab.switch.show("stats")["queriers"]
            .as_array()
            .unwrap()
            .iter()
            .all(|querier| querier["filtering"] == true || querier["vlan"] == "defaultVLAN")
    });
    let stream = [datagram(station(9), ip.source(1), group), vec![0; 8]].concat();
    assert_reach(&lab.hosts, 4, &stream, &[2]);
    assert_reach(&lab.hosts, 3, &tagged(&stream, 20), &[2]);
    assert_reach(&lab.hosts, 0, &stream, &[]);
}

fn stations_belong_by_address_and_subnet(path: &str) {
    let lab = Lab::new(path, 5, "[vlan.'ip/192.0.2.0/30']");
    lab.switch.cli(&format!("vlan add red --macs {},{}", station(1), station(2)));
    let frames = [
        data(ALL, station(1)),
        data(ALL, station(2)),
        udp(ALL, station(3), [255; 4]),
        udp(ALL, station(4), [255; 4]),
        data(ALL, station(5)),
    ];
    lab.hosts.iter().zip(&frames).for_each(|(host, frame)| host.send(frame).unwrap());
    let ports = || {
        Vec::from_iter(
            lab.switch.rows("vlans").iter().map(|vlan| vlan["ports"].as_array().unwrap().len()),
        )
    };
    until("the stations", || ports() == [1, 2, 2]);
    for (from, due) in [&[1][..], &[0], &[3], &[2], &[]].into_iter().enumerate() {
        assert_reach(&lab.hosts, from, &frames[from], due);
    }
    for (arguments, words) in [
        ("vlan port p0 --tagged red", "has no vid"),
        ("vlan add ip/10.0.0.1/8", "bits set"),
        ("vlan remove blue", "not configured"),
    ] {
        assert!(text(&run(&lab.switch.namespace, EGMP, arguments).stderr).contains(words));
    }
    lab.switch.cli("vlan remove red");
    assert_reach(&lab.hosts, 0, &frames[0], &[1, 4]);
}

/// ```text
/// 0 red, 1 blue -- [egmp] -- trunk -- [Open vSwitch] -- 2 red, 3 blue
/// ```
#[test]
fn a_trunk_to_open_vswitch_carries_both_vlans() {
    let spaces = [namespace(), namespace()];
    spaces[0].connect("trunk", &spaces[1], "trunk", None).unwrap();
    let hosts: Vec<_> = (0..4)
        .map(|index| plug(&spaces[index / 2], &format!("p{}", index % 2), index + 1, "tc"))
        .collect();
    let peer = OpenVswitch::start(&spaces[1], "").unwrap();
    peer.run("ovs-vsctl add-port br0 trunk trunks=10,20 -- add-port br0 p0 tag=10 -- add-port br0 p1 tag=20").unwrap();
    let config = "[port.p0]\nvlans = ['red']\n[port.p1]\nvlans = ['blue']\n[port.trunk]\ntagged = ['red', 'blue']\n[vlan.red]\nvid = 10\n[vlan.blue]\nvid = 20";
    let _switch = Switch::start(&spaces[0], "", config);
    // Each link keeps its order, so a frame that had leaked would come before the VLAN's own.
    for (first, second) in [(0, 1), (1, 0), (2, 3), (3, 2)] {
        let frames = [first, second]
            .map(|from| ethernet(ALL, hosts[from].address, DATA_TYPE, &[first as u8; 50]));
        [first, second]
            .iter()
            .zip(&frames)
            .for_each(|(&from, frame)| hosts[from].send(frame).unwrap());
        for (from, frame) in [first, second].into_iter().zip(&frames) {
            assert_eq!(
                hosts[from ^ 2]
                    .receive(|got| (got[12..14] == DATA_TYPE.to_be_bytes()).then(|| got.to_vec()))
                    .unwrap(),
                *frame
            );
        }
    }
}
