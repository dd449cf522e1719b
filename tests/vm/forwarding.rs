//! Real frames through virtio-net.
//!
//! ```text
//! host 0 -- p0 [switch] p1 -- host 1, p2 -- host 2, p3 -- host 3
//! ```

use egmp_common::Mac;

use crate::{
    cables,
    common::{frames::*, ip_frames::*, vlan_frames::tagged},
    harness::*,
};

on_both_paths!(
    the_programs_attach_and_detach,
    unicast_floods_until_its_station_is_learned,
    a_stream_follows_joins_source_filters_and_leaves,
    igmp_and_mld_reports_attract_streams,
    tags_are_added_and_removed,
    the_chosen_path_carries_the_frames,
);

fn the_programs_attach_and_detach(path: &str) {
    /// `XDP_ATTACHED_DRV`, as opposed to generic XDP.
    const NATIVE: u64 = 1;
    let mut lab = cables::lab(path, "");
    let namespace = &lab.switch.namespace.clone();
    let attached = |port: &str| {
        let filters = ok(namespace, "tc", &format!("filter show dev {port} ingress"));
        (link(namespace, port)["xdp"]["mode"].as_u64(), filters.contains("egmp_tc"))
    };
    let ports = ["p0", "p1", "p2", "p3"];
    for (port, row) in ports.into_iter().zip(lab.switch.show("ports").as_array().unwrap()) {
        assert!(ok(namespace, "ethtool", &format!("-i {port}")).contains("driver: virtio_net"));
        assert!(row["datapath"] == path && row["warning"].is_null(), "{row}");
        assert_eq!(attached(port), ((path == "xdp").then_some(NATIVE), true));
    }
    lab.switch.process.daemon.stop().unwrap();
    assert_eq!(ports.map(attached), [(None, false); 4]);
}

fn unicast_floods_until_its_station_is_learned(path: &str) {
    let lab = cables::lab(path, "");
    assert_eq!(lab.reach(0, station(3)), [1, 2, 3]);
    assert_eq!(lab.reach(2, Mac::BROADCAST), [0, 1, 3]);
    assert_eq!(lab.reach(0, station(3)), [2]);
}

fn a_stream_follows_joins_source_filters_and_leaves(path: &str) {
    let lab = cables::lab(path, &normal_ports(4));
    let reach = || [0, 1].map(|sender| lab.reach(sender, group(1)));
    assert_eq!(reach(), [[0; 0]; 2]);
    lab.hosts[2].join(UNFILTERED, &[group(1)]);
    assert_eq!(reach(), [[2], [2]]);
    lab.hosts[3].join(INCLUDE, &[group(1), station(2)]);
    assert_eq!(reach(), [vec![2], vec![2, 3]]);
    lab.hosts[2].leave(UNFILTERED, &[group(1)]);
    until("the leave", || lab.switch.members(group(1)) == ["p3"]);
    assert_eq!(reach(), [vec![], vec![3]]);
}

fn igmp_and_mld_reports_attract_streams(path: &str) {
    let lab = cables::lab(path, "[snooping]\nquery-response-interval = '1s'");
    until("the switch to stop flooding", || {
        let stats = lab.switch.show("stats");
        stats["queriers"].as_array().unwrap().iter().all(|querier| querier["filtering"] == true)
    });
    for (ip, member) in [(Ip::V4, 1), (Ip::V6, 2)] {
        let (host, wanted) = (&lab.hosts[member], ip.group(1));
        let reach = |group| lab.reach_of(0, &datagram(station(1), ip.source(1), group));
        host.send(&ip.report(host.address, &[(TO_EX, wanted, &[])])).unwrap();
        until("the report", || lab.switch.members(wanted) == [format!("p{member}")]);
        assert_eq!([wanted, ip.group(2)].map(reach), [vec![member], vec![]]);
    }
}

fn tags_are_added_and_removed(path: &str) {
    let config = "[vlan.red]\nvid = 10\n[port.p0]\nvlans = ['red']\n[port.p1]\ntagged = ['red']";
    let lab = cables::lab(path, config);
    let arrival = |from: usize, frame: &[u8], to: usize| {
        lab.hosts[from].send(frame).unwrap();
        let is_from_sender = |got: &[u8]| got[6..12] == lab.hosts[from].address.octets();
        lab.hosts[to].receive(|got| is_from_sender(got).then(|| got.to_vec())).unwrap()
    };
    let [out, back] = [1, 2].map(|sender| data(Mac::BROADCAST, station(sender)));
    assert_eq!(arrival(0, &out, 1), tagged(&out, 10));
    assert_eq!(arrival(1, &tagged(&back, 10), 0), back);
    assert_eq!(lab.switch.counter(0, "/xdp_forwarded"), u64::from(path == "xdp"));
    assert_eq!(lab.switch.counter(1, "/xdp_forwarded"), u64::from(path == "xdp"));

    // The other VLAN got neither: the first data frame that host 2 sees is a later one.
    let later = data(Mac::BROADCAST, station(4));
    lab.hosts[3].send(&later).unwrap();
    let is_data = |got: &[u8]| [&out, &back, &later].iter().any(|sent| got[..12] == sent[..12]);
    assert_eq!(lab.hosts[2].receive(|got| is_data(got).then(|| got.to_vec())).unwrap(), later);
}

fn the_chosen_path_carries_the_frames(path: &str) {
    const FRAMES: usize = 100;
    /// The broadcasts that end a count.
    const MARKERS: usize = 2;
    let lab = cables::lab(path, &normal_ports(4));
    lab.hosts[1].join(UNFILTERED, &[group(1), group(2)]);
    lab.hosts[2].join(UNFILTERED, &[group(2)]);
    let receivers: Vec<_> = lab.hosts[1..].iter().collect();
    let forwarded = || lab.switch.counter(0, "/xdp_forwarded");
    let driver_redirects = || {
        let statistics = ok(&lab.switch.namespace, "ethtool", "-S p0");
        let count = statistics.lines().find_map(|line| line.split_once("xdp_redirects: "));
        count.unwrap().1.parse::<u64>().unwrap()
    };

    // One member takes a plain redirect, and two take a devmap.
    for (to, due) in [(group(1), [FRAMES, 0, 0]), (group(2), [FRAMES, FRAMES, 0])] {
        let frame = ethernet(to, station(1), DATA_TYPE, &[0x5a; 1500]);
        // A set of ports has no devmap until its first frame has been seen.
        until("the devmaps", || {
            let passed = lab.switch.counter(0, "/passed_to_tc/no_port_set");
            lab.reach_of(0, &frame);
            lab.switch.counter(0, "/passed_to_tc/no_port_set") == passed
        });
        let before = forwarded();
        let counts = egmp::lab::deliveries(&lab.hosts[0], &frame, FRAMES, &receivers).unwrap();
        assert_eq!(counts, due);
        assert_eq!(forwarded() - before, if path == "xdp" { FRAMES + MARKERS } else { 0 } as u64);
    }
    until("the driver's count to agree", || driver_redirects() == forwarded());
}
