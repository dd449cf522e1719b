//! The endstation agent, under ordinary applications.
//!
//! ```text
//! host 0 -- p0 [switch] p1 -- host 1 (agent), p2 -- host 2
//! ```

use std::net::Ipv4Addr;

use egmp::lab::Host;
use egmp_common::Mac;
use serde_json::Value;

use crate::{
    common::frames::*,
    field_cases::{give_address, listen, receive, udp_socket},
    harness::*,
};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const MAPPED: Mac = Mac::new([0x01, 0, 0x5e, 1, 2, 3]);

on_both_paths!(an_unmodified_application_gets_its_group, a_pruning_host_sends_only_to_members);

fn view(host: &Host) -> Value {
    serde_json::from_str(&ok(&host.namespace, EGMP, "agent show eth0 --json")).unwrap()
}

fn an_unmodified_application_gets_its_group(path: &str) {
    let lab = Lab::new(path, 3, &normal_ports(3));
    lab.hosts.iter().for_each(give_address);
    let mut agent = Process::agent(&lab.hosts[1], "");
    let sender = udp_socket(&lab.hosts[0], "0.0.0.0:0");
    let application = listen(&lab.hosts[1], GROUP);
    until("the join", || lab.switch.members(MAPPED) == ["p1"]);
    sender.send_to(b"hello", (GROUP, 5000)).unwrap();
    assert_eq!((receive(&application), lab.reach(0, MAPPED)), (b"hello".to_vec(), vec![1]));
    drop(application);
    until("the leave", || lab.switch.members(MAPPED).is_empty());
    assert_eq!(lab.reach(0, MAPPED), [0; 0]);

    for (flag, reach) in [("on", vec![1]), ("off", vec![]), ("on", vec![1])] {
        ip(&lab.hosts[1].namespace, &format!("link set eth0 allmulticast {flag}"));
        until("the join-all to follow", || {
            lab.switch.members("all-multicast").len() == reach.len()
        });
        assert_eq!(lab.reach(0, group(1)), reach);
    }
    ip(
        &lab.hosts[1].namespace,
        &format!("link add link eth0 name second address {} up type macvlan", station(60)),
    );
    until("both addresses", || {
        lab.switch.members(station(2)) == ["p1"] && lab.switch.members(station(60)) == ["p1"]
    });
    until("every join to be granted", || {
        view(&lab.hosts[1])["memberships"]
            .as_array()
            .unwrap()
            .iter()
            .all(|row| row["status"] == "granted")
    });

    agent.daemon.stop().unwrap();
    until("the agent's leaves", || lab.switch.rows("groups").is_empty());
}

#[test]
fn added_memberships_change_while_it_runs_and_their_fate_is_told() {
    let rule = format!(
        "[[rule]]\naction = 'deny'\ngroups = ['{}']\n[egmp]\nleave-all-delay = '100ms'",
        group(9)
    );
    let mut lab = Lab::new("tc", 3, &(normal_ports(3) + &rule));
    let agent =
        Process::agent(&lab.hosts[1], &format!("--join {},include={}", group(1), station(1)));
    let code = |lab: &Lab, arguments: String| {
        run(&lab.hosts[1].namespace, EGMP, &format!("agent {arguments}")).status.code().unwrap()
    };
    until("the join", || lab.switch.members(group(1)) == ["p1"]);
    assert_eq!((lab.reach(0, group(1)), lab.reach(2, group(1))), (vec![1], vec![]));

    assert_eq!(code(&lab, format!("join eth0 {} --exclude {}", group(1), station(1))), 0);
    until("the narrowing", || lab.switch.cli("show groups").contains("all but"));
    assert_eq!((lab.reach(0, group(1)), lab.reach(2, group(1))), (vec![], vec![1]));
    assert_eq!([1, 2].map(|_| code(&lab, format!("leave eth0 {}", group(1)))), [0, 1]);
    until("the leave", || lab.switch.members(group(1)).is_empty());

    assert_eq!(code(&lab, format!("join eth0 {}", group(9))), 3);
    lab.switch.process.daemon.stop().unwrap();
    assert_eq!(code(&lab, format!("join eth0 {}", group(2))), 4);
    let table = ok(&lab.hosts[1].namespace, EGMP, "agent show eth0");
    assert!(
        table.contains("03:00:00:00:00:09  refused")
            && table.contains("03:00:00:00:00:02  unanswered"),
        "{table}"
    );
    assert!(
        agent.log().contains("09: refused by the switch")
            && agent.log().contains("02: no switch answered")
    );

    lab.switch = Switch::start(&lab.switch.namespace, "", &normal_ports(3));
    until("the new switch to be told", || lab.switch.members(group(2)) == ["p1"]);
}

#[test]
fn the_agent_outlives_its_interface() {
    let lab = Lab::new("tc", 2, &normal_ports(2));
    let (switch, host) = (&lab.switch.namespace, &lab.hosts[1].namespace);
    let _agent = Process::agent(&lab.hosts[1], &format!("--prune --join {}", group(1)));
    for deleted in [false, true] {
        until("the join", || lab.switch.members(group(1)) == ["p1"]);
        ip(host, if deleted { "link del eth0" } else { "link set eth0 down" });
        until("the loss", || {
            lab.switch.members(group(1)).is_empty() && view(&lab.hosts[1])["pruning"] == false
        });
        if deleted { switch.connect("p1", host, "eth0", None) } else { host.set_up("eth0", true) }
            .unwrap();
    }
    until("the join", || {
        lab.switch.members(group(1)) == ["p1"] && view(&lab.hosts[1])["pruning"] == true
    });
}

#[test]
fn a_router_takes_all_ip_multicast_and_prunes_the_rest() {
    let lab = Lab::new("xdp", 3, &normal_ports(3));
    let _agent = Process::agent(&lab.hosts[1], "--router");
    until("the join-all", || lab.switch.members("all-multicast") == ["p1"]);
    let wanted = [MAPPED, Mac::new([0x33, 0x33, 0, 0, 0, 9])];
    until("the prune", || {
        wanted
            .iter()
            .chain([&group(1)])
            .for_each(|&to| lab.hosts[0].send(&data(to, station(1))).unwrap());
        lab.switch.show("groups")[0]["except"] == serde_json::json!([group(1)])
    });
    egmp::lab::deliveries(&lab.hosts[0], &[], 0, &[&lab.hosts[1]]).unwrap();
    assert_eq!(
        [wanted[0], wanted[1], group(1)].map(|to| lab.reach(0, to)),
        [vec![1], vec![1], vec![]]
    );
}

fn a_pruning_host_sends_only_to_members(path: &str) {
    let lab = Lab::new(path, 3, &normal_ports(3));
    lab.hosts.iter().for_each(give_address);
    let mut camera = Process::agent(&lab.hosts[0], "--prune");
    let _viewer = Process::agent(&lab.hosts[1], "");
    let sender = udp_socket(&lab.hosts[0], "0.0.0.0:0");
    let is_held = || {
        let before = view(&lab.hosts[0])["held_frames"].take();
        sender.send_to(b"frame", (GROUP, 5000)).unwrap();
        view(&lab.hosts[0])["held_frames"] != before
    };
    // The pruner's own start may take several queries to settle.
    until("pruning", is_held);
    lab.reach(0, Mac::BROADCAST);
    let unwanted = lab.switch.counter(0, "/drops/no_member");
    assert!((0..5).all(|_| is_held()) && lab.reach(0, Mac::BROADCAST) == [1, 2]);
    assert_eq!(lab.switch.counter(0, "/drops/no_member"), unwanted, "the stream left the host");

    let application = listen(&lab.hosts[1], GROUP);
    until("the graft", || !is_held());
    assert_eq!(receive(&application), b"frame");
    drop(application);
    until("pruning again", is_held);
    camera.daemon.stop().unwrap();
    let unwanted = lab.switch.counter(0, "/drops/no_member");
    sender.send_to(b"frame", (GROUP, 5000)).unwrap();
    until("the filter to be gone", || lab.switch.counter(0, "/drops/no_member") > unwanted);
}
