//! The commands besides `egmp run` that load eBPF programs.

use serde_json::Value;

use crate::{cables, common::frames::*, harness::*};

#[test]
fn the_demo_counts_what_it_expects() {
    let story = ok(&namespace(), EGMP, "demo");
    assert!(story.contains("Every count was as expected"));
    let claims_xdp = story.contains("in native XDP");
    assert_eq!(claims_xdp, !story.contains("counted 0 frames forwarded in XDP"), "{story}");
}

#[test]
fn a_pruning_host_holds_back_a_stream_until_it_is_wanted() {
    let lab = cables::lab("xdp", &normal_ports(4));
    let camera = &lab.hosts[0];
    let mut agent = Process::agent(camera, "--prune");
    let held = || {
        let view = ok(&camera.namespace, EGMP, "agent show eth0 --json");
        serde_json::from_str::<Value>(&view).unwrap()["held_frames"].as_u64().unwrap()
    };
    let is_held = || {
        let before = held();
        // A packet socket may report the filter's drop as an error.
        let _ = camera.send(&data(group(1), camera.address));
        held() > before
    };
    until("pruning", is_held);

    let _viewer = Process::agent(&lab.hosts[1], &format!("--join {}", group(1)));
    until("the graft", || !is_held());
    lab.reach(0, egmp_common::Mac::BROADCAST);
    assert_eq!(lab.reach(0, group(1)), [1]);

    let filters = || ok(&camera.namespace, "tc", "filter show dev eth0 egress");
    assert!(filters().contains("egmp_prune"));
    agent.daemon.stop().unwrap();
    assert_eq!(filters(), "");
}
