//! The learning switch.
//!
//! ```text
//! host 0 -- p0 [switch] p1 -- host 1, p2 -- host 2 ...
//! ```

use egmp_common::Mac;

use crate::{common::frames::*, harness::*};

on_both_paths!(
    addresses_are_learned_and_follow_a_move,
    a_silent_address_ages_out_and_a_busy_one_stays,
    control_frames_are_never_relayed,
    a_port_goes_down_vanishes_and_comes_back,
    a_port_that_joins_a_bridge_is_given_up,
    a_tagged_frame_keeps_its_tag,
);

fn addresses_are_learned_and_follow_a_move(path: &str) {
    let lab = Lab::new(path, 4, "");
    let roamer = station(50);
    assert_eq!(
        (lab.reach(0, Mac::BROADCAST), lab.reach(0, roamer)),
        (vec![1, 2, 3], vec![1, 2, 3])
    );
    for (home, reach) in [(2, vec![2]), (3, vec![3]), (0, vec![])] {
        lab.reach_of(home, &data(Mac::BROADCAST, roamer));
        assert_eq!(lab.reach(0, roamer), reach);
        let row = lab
            .switch
            .rows("macs")
            .into_iter()
            .find(|row| row["address"] == roamer.to_string())
            .unwrap();
        assert_eq!(row["port"], format!("p{home}"));
    }
    assert_eq!(lab.switch.counter(0, "/drops/same_port"), 5);
    assert_eq!(lab.switch.counter(0, "/xdp_forwarded") > 0, path == "xdp");
    assert!(
        lab.switch
            .rows("ports")
            .iter()
            .all(|port| port["datapath"] == path && port["warning"].is_null())
    );
}

fn a_silent_address_ages_out_and_a_busy_one_stays(path: &str) {
    let lab = Lab::new(path, 3, "ageing-time = '3s'");
    lab.reach(1, Mac::BROADCAST);
    lab.reach(2, Mac::BROADCAST);
    until("host 1 to age out", || {
        let known = lab.switch.cli("show macs");
        assert!(known.contains(&station(3).to_string()));
        lab.reach(2, Mac::BROADCAST);
        !known.contains(&station(2).to_string())
    });
    assert_eq!((lab.reach(0, station(2)), lab.reach(0, station(3))), (vec![1, 2], vec![2]));
}

fn control_frames_are_never_relayed(path: &str) {
    let lab = Lab::new(path, 3, "[port.p1]\nmode = 'broadcast'");
    for to in [
        ENDSTATIONS,
        SWITCHES,
        "01:80:c2:00:00:00".parse().unwrap(),
        "01:80:c2:00:00:0e".parse().unwrap(),
    ] {
        assert_eq!(
            lab.reach_of(0, &ethernet(to, station(1), EGMP_TYPE, &call(1, SERVER, PING, &[]))),
            [0; 0]
        );
    }
    let port = lab.switch.rows("ports").iter().position(|port| port["name"] == "p0").unwrap();
    until("the pings to be counted", || lab.switch.counter(port, "/egmp/pings") == 10);
}

fn a_port_goes_down_vanishes_and_comes_back(path: &str) {
    let mut lab =
        Lab::new(path, 3, &format!("{}static = [{{ group = '{}' }}]", normal_ports(3), group(2)));
    for event in ["carrier", "down", "delete", "rename"] {
        lab.hosts[1].join(UNFILTERED, &[group(1)]);
        lab.hosts[2].join(UNFILTERED, &[group(1)]);
        assert_eq!(lab.reach(0, group(1)), [1, 2]);
        let namespace = lab.switch.namespace.clone();
        match event {
            "carrier" => ip(&lab.hosts[2].namespace, "link set eth0 down"),
            "down" => ip(&namespace, "link set p2 down"),
            "delete" => ip(&namespace, "link del p2"),
            _ => ip(&namespace, "link set p2 down") + &ip(&namespace, "link set p2 name other"),
        };
        lab.switch.await_port(2, "state", "down");
        assert_eq!(lab.switch.members(group(1)), ["p1"]);
        if event == "rename" {
            lab.switch.await_port(2, "ifindex", serde_json::Value::Null);
            let old = link(&namespace, "other");
            assert!(old["promiscuity"] == 0 && old["xdp"].is_null(), "{old}");
        }
        let others = [&lab.hosts[0], &lab.hosts[1]];
        for to in [group(1), station(3)] {
            assert_eq!(reach(&others, 0, &data(to, station(1))), [1], "{event}: to {to}");
        }
        match event {
            "carrier" => _ = ip(&lab.hosts[2].namespace, "link set eth0 up"),
            "down" => _ = ip(&namespace, "link set p2 up"),
            _ => lab.hosts[2] = plug(&namespace, "p2", 3, path),
        }
        lab.switch.await_port(2, "state", "forwarding");
        lab.switch.await_port(2, "xdp_transmit", path == "xdp");
        until("the host to see its carrier", || {
            link(&lab.hosts[2].namespace, "eth0")["operstate"] == "UP"
        });
        assert_eq!(
            (lab.reach(0, group(1)), lab.reach(0, group(2)), lab.reach(2, group(1))),
            (vec![1], vec![2], vec![1]),
            "{event}"
        );
    }
}

fn a_port_that_joins_a_bridge_is_given_up(path: &str) {
    let lab = Lab::new(path, 2, "");
    ip(&lab.switch.namespace, "link add br0 type bridge");
    ip(&lab.switch.namespace, "link set p1 master br0");
    lab.switch.await_port(1, "state", "down");
    assert!(lab.switch.cli("show ports").contains("nomaster"));
    ip(&lab.switch.namespace, "link set p1 nomaster");
    lab.switch.await_port(1, "state", "forwarding");
    assert_eq!(lab.reach(0, Mac::BROADCAST), [1]);
}

fn a_tagged_frame_keeps_its_tag(path: &str) {
    let lab = Lab::new(path, 3, "");
    lab.hosts[0]
        .send(&ethernet(group(1), station(1), 0x88a8, &[0, 5, 0x81, 0, 0, 7, 0x88, 0xb6]))
        .unwrap();
    for host in &lab.hosts[1..] {
        let rest = host
            .receive(|frame| (frame[..6] == group(1).octets()).then(|| frame[12..22].to_vec()))
            .unwrap();
        assert_eq!(rest, [0x88, 0xa8, 0, 5, 0x81, 0, 0, 7, 0x88, 0xb6]);
    }
}

#[test]
fn a_switch_has_256_ports() {
    let lab = Lab::new("xdp", 256, &normal_ports(256));
    let members = [1, 63, 64, 128, 200, 255];
    members.iter().for_each(|&host| lab.hosts[host].join(UNFILTERED, &[group(1)]));
    assert_eq!(lab.reach(0, group(1)), members);
    assert_eq!(lab.reach(254, Mac::BROADCAST).len(), 255);
    assert_eq!(lab.reach(0, station(255)), [254]);
    assert_eq!(lab.switch.counter(254, "/xdp_forwarded"), 7);
}

#[test]
fn a_refused_copy_counts_as_dropped_and_not_as_sent() {
    let lab = Lab::new("tc", 4, "");
    jam(&lab.switch.namespace, "p2");
    lab.hosts[0].send(&data(Mac::BROADCAST, station(1))).unwrap();
    let counts = || {
        [1, 2, 3].map(|port| {
            ["/tx_frames", "/drops/send_failed"].map(|name| lab.switch.counter(port, name))
        })
    };
    until("the last copy", || counts()[0][0] == 1);
    assert_eq!(counts(), [[1, 0], [0, 1], [1, 0]]);
}
