//! The demo, the tables, the one-shot commands and the log.

use serde_json::Value;

use crate::{common::frames::*, harness::*};

on_both_paths!(frames_are_logged_only_at_the_debug_level);

#[test]
fn the_demo_needs_no_other_program_and_leaves_nothing() {
    let namespace = namespace();
    let output = namespace.command(EGMP).arg("demo").env_clear().current_dir("/").output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{}", text(&output.stderr));
    assert!(
        text(&output.stdout).contains("viewer2 received   0 from camera1 and 100 from camera2")
    );
    assert_eq!(
        ip(&namespace, "-o link").lines().filter(|line| line.contains("link/ether")).count(),
        0
    );
}

#[test]
fn each_table_shows_what_happened() {
    let lab = Lab::new("xdp", 2, &normal_ports(2));
    lab.hosts[1].join(EXCLUDE, &[group(1), station(9)]);
    lab.hosts[1].join(ALL_MULTICAST, &[group(2)]);
    assert_eq!((lab.reach(0, group(1)), lab.reach(0, group(2))), (vec![1], vec![]));
    let words = |subject: &str| {
        lab.switch.cli(&format!("show {subject}")).split_whitespace().collect::<Vec<_>>().join(" ")
    };
    for (subject, expected) in [
        ("ports", "p1 forwarding designated xdp normal 1500"),
        ("macs", "02:00:00:00:00:02 p1 "),
        ("groups", "03:00:00:00:00:01 p1 egmp 0 joined - all but 02:00:00:00:00:09"),
        ("groups", "all-multicast p1 egmp 0 joined - all, but nothing to 03:00:00:00:00:02"),
        ("stats", "p0 14 840 0 0 9 0 5 p1 2 140 9 540 0 2 0"),
        ("stats", "p0 drops: no_member 5"),
    ] {
        assert!(words(subject).contains(expected), "{expected:?} is not in {:?}", words(subject));
    }
}

#[test]
fn ping_join_and_leave_tell_granted_from_refused_from_silence() {
    let mut lab = Lab::new("tc", 2, &normal_ports(2));
    let code = |lab: &Lab, arguments: &str| {
        run(&lab.hosts[1].namespace, EGMP, arguments).status.code().unwrap()
    };
    let switch_address = link(&lab.switch.namespace, "p1")["address"].take();
    assert!(
        ok(&lab.hosts[1].namespace, EGMP, "ping eth0").contains(switch_address.as_str().unwrap())
    );

    let mapped = "01:00:5e:01:02:03".parse().unwrap();
    assert_eq!(
        code(&lab, &format!("join eth0 239.1.2.3 {} --include {}", group(1), station(1))),
        0
    );
    assert_eq!(
        (lab.reach(0, mapped), lab.reach_of(0, &data(group(1), station(9)))),
        (vec![1], vec![])
    );
    assert_eq!(code(&lab, "leave eth0 239.1.2.3"), 0);
    until("the leave", || lab.switch.members(mapped).is_empty());
    assert_eq!(
        [
            code(&lab, "join eth0 all-unicast"),
            code(&lab, "join eth0 192.0.2.1"),
            code(&lab, "ping eth7")
        ],
        [3, 2, 1]
    );
    lab.switch.process.daemon.stop().unwrap();
    assert_eq!([code(&lab, "ping eth0"), code(&lab, "join eth0 239.1.2.3")], [4, 4]);
}

fn frames_are_logged_only_at_the_debug_level(path: &str) {
    let namespace = namespace();
    let hosts = [0, 1].map(|port| plug(&namespace, &format!("p{port}"), port + 1, path));
    let mut sizes = Vec::new();
    for level in ["info", "debug"] {
        let mut switch =
            Switch::start(&namespace, &format!("--datapath xdp --log {level} p0 p1"), "");
        reach(&[&hosts[0], &hosts[1]], 0, &data(group(7), station(1)));
        let line = format!("{path}: port 0 to 03:00:00:00:00:07: forward");
        until("the log", || level == "info" || switch.process.log().contains(&line));
        let id = link(&namespace, "p0")["xdp"]["prog"]["id"].as_u64().map(|id| id as u32);
        let program = aya::programs::loaded_programs()
            .flatten()
            .find(|program| Some(program.id()) == id)
            .unwrap();
        sizes.push(program.size_translated().unwrap());
        switch.process.daemon.stop().unwrap();
        assert_eq!(switch.process.log().contains(&line), level == "debug");
    }
    assert!(sizes[0] < sizes[1], "the verifier did not remove the logging: {sizes:?}");
}

#[test]
fn a_switch_may_have_no_ports() {
    assert_eq!(Switch::start(&namespace(), "", "").show("ports"), Value::Array(vec![]));
}
