//! RGMP between the agent and the switch.
//!
//! ```text
//! host 0 (source) -- p0 [switch] p1 -- router 1 (agent), p2 -- router 2 (no RGMP), p3 -- host 3
//! ```

use egmp::lab::Host;

use crate::{
    common::{frames::*, ip_frames::*},
    harness::*,
};

const V4: Ip = Ip::V4;
const ROUTERS: &str = "[port.p0]\n[port.p1]\nrouter = 'always'\n[port.p2]\nrouter = 'always'\n";

on_both_paths!(the_agent_spares_its_router_until_it_says_bye);

fn agent(host: &Host, arguments: &str, config: &str) -> Process {
    Process::start(
        &host.namespace,
        &format!("rgmp run eth0 --config /dev/stdin {arguments}"),
        config,
        "rgmp show eth0",
    )
}

fn reach(lab: &Lab) -> [Vec<usize>; 2] {
    [1, 2].map(|group| lab.gets(V4.source(1), V4.group(group)))
}

fn the_agent_spares_its_router_until_it_says_bye(path: &str) {
    let lab = Lab::snooping(path, 4, ROUTERS);
    let router = &lab.hosts[1].namespace;
    assert_eq!(reach(&lab), [[1, 2]; 2]);
    let mut agent = agent(&lab.hosts[1], "239.1.0.1", "");
    lab.await_members(V4.group(1), &["p1"]);
    lab.hosts[2].ask_and_watch(|frame| {
        assert_ne!(frame[..6], mac_of(address("224.0.0.25")).octets(), "RGMP was relayed")
    });
    assert_eq!(reach(&lab), [vec![1, 2], vec![2]]);
    assert_eq!(
        (
            lab.gets(V4.source(1), address("224.0.1.39")),
            lab.gets(Ip::V6.source(1), Ip::V6.group(2))
        ),
        (vec![1, 2], vec![1, 2])
    );
    assert!(
        lab.switch
            .rows("routers")
            .iter()
            .any(|row| row["found_by"] == "rgmp" && row["address"] == "192.0.2.2")
    );

    ok(router, EGMP, "rgmp join eth0 239.1.0.2");
    ok(router, EGMP, "rgmp leave eth0 239.1.0.1");
    lab.await_members(V4.group(1), &[]);
    assert_eq!(reach(&lab), [vec![2], vec![1, 2]]);
    assert!(ok(router, EGMP, "rgmp show eth0").contains("239.1.0.2  added"));
    assert!(
        ["join eth0 224.0.1.39", "join eth0 192.0.2.1", "leave eth0 239.1.0.1"]
            .iter()
            .all(|words| run(router, EGMP, &format!("rgmp {words}")).status.code() == Some(1))
    );

    for state in ["down", "up"] {
        ip(router, &format!("link set eth0 {state}"));
        until("the link's change", || {
            lab.switch.members(V4.group(2)).len() == usize::from(state == "up")
        });
    }
    agent.daemon.stop().unwrap();
    lab.await_members(V4.group(2), &[]);
    assert_eq!(reach(&lab), [[1, 2]; 2]);
}

#[test]
fn state_is_refreshed_while_the_agent_lives_and_ends_when_it_dies() {
    let timers = "[rgmp]\nhello-interval = '400ms'\njoin-interval = '400ms'";
    let lab = Lab::snooping("tc", 3, &format!("{ROUTERS}{timers}"));
    let mut agent = agent(&lab.hosts[1], "239.1.0.1", timers);
    lab.await_members(V4.group(1), &["p1"]);
    until("both timers' time to pass", || {
        assert_eq!(reach(&lab), [vec![1, 2], vec![2]]);
        lab.switch.counter(1, "/rgmp/hellos") > 8
    });
    agent.daemon.signal(nix::sys::signal::Signal::SIGKILL).unwrap();
    until("the port to revert", || reach(&lab) == [[1, 2]; 2]);
    assert_eq!(lab.switch.counter(1, "/rgmp/byes"), 0);
    // The next agent removes the socket that this one left.
    self::agent(&lab.hosts[1], "", "");
}

#[test]
fn unwanted_data_triggers_a_leave_and_a_second_router_an_alert() {
    let lab = Lab::snooping("tc", 3, ROUTERS);
    let _agent = agent(&lab.hosts[1], "239.1.0.1 --spare-aliases", "");
    lab.await_members(V4.group(1), &["p1"]);
    let alias = address("238.1.0.1");
    [alias, V4.group(2)]
        .iter()
        .for_each(|&group| lab.hosts[1].send(&rgmp(station(9), RGMP_JOIN, group)).unwrap());
    lab.await_members(V4.group(2), &["p1"]);
    until("the leave", || {
        lab.gets(V4.source(1), alias) == [1, 2] && lab.gets(V4.source(1), V4.group(2)) == [2]
    });
    assert_eq!(lab.switch.members(alias), ["p1"]);

    lab.hosts[1].send(&rgmp(station(9), RGMP_HELLO, V4.none())).unwrap();
    let alert = "p1: several RGMP routers share this port (192.0.2.2, 192.0.2.9)";
    until("the alert", || {
        lab.switch.process.log().contains(alert) && lab.switch.cli("show ports").contains(alert)
    });
}

/// ```text
/// source -- p0 [upstream] p1 -- p0 [downstream] p1 -- host
/// ```
#[test]
fn a_switch_speaks_rgmp_upstream_and_says_bye_when_it_stops() {
    let spaces = [namespace(), namespace()];
    spaces[0].connect("p1", &spaces[1], "p0", None).unwrap();
    let hosts = [plug(&spaces[0], "p0", 1, "tc"), plug(&spaces[1], "p1", 2, "tc")];
    let upstream = Switch::start(
        &spaces[0],
        "",
        &format!(
            "egmp.enabled = false\ngmrp.enabled = false\n{}router = 'always'",
            normal_ports(2)
        ),
    );
    let mut downstream = Switch::start(&spaces[1], "p1", "[port.p0]\nrgmp-upstream = true");
    hosts[1].send(&V4.older_report(station(2), V4.group(1))).unwrap();
    until("the join", || upstream.members(V4.group(1)) == ["p1"]);
    let gets = |group| {
        crate::harness::reach(
            &hosts.each_ref(),
            0,
            &datagram(station(1), V4.source(1), V4.group(group)),
        )
    };
    assert_eq!((gets(1), gets(2), upstream.counter(0, "/drops/no_member")), (vec![1], vec![], 5));
    downstream.process.daemon.stop().unwrap();
    until("the Bye", || {
        upstream.counter(1, "/rgmp/byes") > 0 && upstream.rows("groups").is_empty()
    });
}
