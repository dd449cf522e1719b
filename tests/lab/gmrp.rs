//! The agent speaking GMRP, and the filtering database from the command line.

use std::net::{Ipv4Addr, UdpSocket};

use serde_json::{Value, json};

use crate::{
    common::{bridge_frames::*, frames::*, ip_frames::mac_of},
    harness::*,
};

on_both_paths!(every_kind_of_agent_follows_an_application, static_entries_override_the_protocols);

fn every_kind_of_agent_follows_an_application(path: &str) {
    let lab = Lab::new(path, 3, &normal_ports(3));
    let (host, wanted) = (&lab.hosts[1], Ipv4Addr::new(239, 1, 2, 3));
    let to = mac_of(wanted.into());
    ip(&host.namespace, "address add 192.0.2.2/24 dev eth0");
    for kind in ["", "=applicant-only", "=simple"] {
        let mut agent = Process::agent(host, &format!("--gmrp{kind}"));
        let socket = host.namespace.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap();
        socket.join_multicast_v4(&wanted, &[192, 0, 2, 2].into()).unwrap();
        until("the join", || lab.reach(0, to) == [1]);
        assert!(lab.switch.rows("groups").iter().all(|row| row["protocol"] == "gmrp"));
        assert_eq!(ok(&host.namespace, EGMP, "agent join eth0 03:00:00:00:00:01"), "declared\n");
        let refusal = run(
            &host.namespace,
            EGMP,
            "agent join eth0 03:00:00:00:00:02 --include 02:00:00:00:00:01",
        );
        assert!(text(&refusal.stderr).contains("GMRP has no source filters"));
        drop(socket);
        until("the leave", || lab.switch.members(to).is_empty());
        assert_eq!([lab.reach(0, to), lab.reach(0, group(1))], [vec![], vec![1]]);
        agent.daemon.stop().unwrap();
        until("the farewell", || lab.switch.rows("groups").is_empty());
    }
}

#[test]
fn a_pruning_source_sends_only_what_an_egmp_member_wants() {
    let lab = Lab::new("tc", 3, &(normal_ports(3) + "[gmrp]\nleave-all-time = '1s'"));
    let _agent = Process::agent(&lab.hosts[0], "--gmrp --prune");
    let view = || {
        serde_json::from_str::<Value>(&ok(&lab.hosts[0].namespace, EGMP, "agent show eth0 --json"))
            .unwrap()
    };
    until("pruning", || view()["pruning"] == true);
    assert!(lab.reach(0, group(1)).is_empty() && view()["held_frames"] == 5);
    lab.hosts[1].join(UNFILTERED, &[group(1)]);
    until("the declaration", || view()["gmrp"]["joins"] != 0);
    assert_eq!(lab.reach(0, group(1)), [1]);
}

fn static_entries_override_the_protocols(path: &str) {
    let lab = Lab::new(path, 3, &(normal_ports(3) + "[gmrp]\nleave-all-time = '1h'"));
    lab.hosts[1].send(&gmrp(station(2), JOIN_IN, FORWARD_UNREGISTERED)).unwrap();
    until("the service", || lab.switch.rows("filters").len() == 1);
    assert_eq!(lab.reach(0, group(1)), [1]);
    lab.switch.cli("static add p1 03:00:00:00:00:01 --action filter");
    lab.switch.cli("static add p2 all-groups");
    assert_eq!([lab.reach(0, group(1)), lab.reach(0, group(2))], [vec![2], vec![1, 2]]);
    let row = |address, port, action, protocol| json!({"address": address, "port": port, "vlan": "defaultVLAN", "action": action, "protocol": protocol});
    assert_eq!(
        lab.switch.rows("filters"),
        [
            row("all-groups", "p2", "forward", "static"),
            row("unregistered-groups", "p1", "forward", "gmrp"),
            row("03:00:00:00:00:01", "p1", "filter", "static")
        ]
    );
    lab.switch.cli("static remove p1 03:00:00:00:00:01");
    lab.switch.cli("static remove p2 all-groups");
    assert_eq!(lab.reach(0, group(1)), [1]);
}
