//! Rings of three, of egmp switches and with real peers. Each switch has a host on `p0`.
//!
//! ```text
//! [0] right -- left [1] right -- left [2] right -- left [0]
//! ```

use egmp::lab::{Host, Namespace};
use egmp_common::Mac;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    common::{bridge_frames::*, frames::*, open_vswitch::OpenVswitch},
    harness::*,
};

on_both_paths!(a_ring_survives_a_cut_and_the_roots_restart);

pub struct Ring {
    pub spaces: [Namespace; 3],
    pub hosts: [Host; 3],
    path: &'static str,
}

impl Ring {
    pub fn new(path: &'static str) -> Self {
        let spaces = [(); 3].map(|()| namespace());
        (0..3).for_each(|index| {
            spaces[index].connect("right", &spaces[(index + 1) % 3], "left", None).unwrap()
        });
        Self {
            hosts: [0, 1, 2].map(|index| plug(&spaces[index], "p0", index + 1, path)),
            spaces,
            path,
        }
    }

    /// Switch 0 has the best priority.
    pub fn start(&self, index: usize, rest: &str) -> Switch {
        let config = format!(
            "[port.p0]\nedge = true\nmode = 'normal'\n[stp]\npriority = {}\n{rest}",
            4096 * (2 * index + 1)
        );
        Switch::start(&self.spaces[index], &format!("--datapath {} left right", self.path), &config)
    }

    /// Each other host must get each frame once or never.
    pub fn reach(&self, from: usize, to: Mac) -> Vec<usize> {
        reach(&self.hosts.each_ref(), from, &data(to, self.hosts[from].address))
    }

    /// Waits until a frame from one host reaches another.
    pub fn await_flow(&self, from: usize, to: Mac, receiver: usize) {
        let (frame, mut buffer) = (
            ethernet(to, self.hosts[from].address, DATA_TYPE, &rand::random::<[u8; 8]>()),
            [0; 2048],
        );
        until("the stream", || {
            self.hosts[from].send(&frame).unwrap();
            std::iter::from_fn(|| {
                self.hosts[receiver].socket.receive(&mut buffer).unwrap().map(|got| got == frame)
            })
            .any(|is_it| is_it)
        });
    }
}

/// The ports' roles and states, without the hosts' ports.
pub fn ring_ports(switches: &[&Switch]) -> Vec<String> {
    let rows = switches.iter().flat_map(|switch| switch.rows("ports").split_off(1));
    rows.map(|row| format!("{} {}", row["role"].as_str().unwrap(), row["state"].as_str().unwrap()))
        .collect()
}

const ROOT: &str = "root forwarding";
const DESIGNATED: &str = "designated forwarding";
const BLOCKED: &str = "alternate discarding";
pub const SETTLED: [&str; 6] = [DESIGNATED, DESIGNATED, ROOT, DESIGNATED, BLOCKED, ROOT];

/// Field case 15.
fn a_ring_survives_a_cut_and_the_roots_restart(path: &'static str) {
    let ring = Ring::new(path);
    let [mut root, second, third] = [0, 1, 2].map(|index| ring.start(index, ""));
    until("the tree", || ring_ports(&[&root, &second, &third]) == SETTLED);
    let _agent = Process::agent(&ring.hosts[2], "--join 03:00:00:00:00:01");
    let check = || {
        ring.await_flow(0, group(1), 2);
        ring.await_flow(0, Mac::BROADCAST, 1);
        assert_eq!([ring.reach(0, group(1)), ring.reach(0, Mac::BROADCAST)], [vec![2], vec![1, 2]]);
    };
    check();
    assert!(third.counter(1, "/drops/blocked") > 0 && third.counter(1, "/tx_frames") == 0);
    assert!(third.cli("show stp").contains("(by right, at cost 2000)"));

    ring.spaces[0].set_up("left", false).unwrap();
    third.await_port(1, "state", "forwarding");
    check();
    ring.spaces[0].set_up("left", true).unwrap();
    until("the first tree", || ring_ports(&[&root, &second, &third]) == SETTLED);
    check();

    let received = || second.counter(1, "/rx_frames") + second.counter(2, "/rx_frames");
    let before = received();
    root.process.daemon.signal(Signal::SIGKILL).unwrap();
    until("the root to end", || root.process.daemon.has_ended());
    let root = ring.start(0, "");
    until("the tree to return", || {
        ring.hosts[1].send(&data(Mac::BROADCAST, station(2))).unwrap();
        ring_ports(&[&root, &second, &third]) == SETTLED
    });
    check();
    assert!(received() - before < 2000, "a storm");
}

#[test]
fn a_ring_with_open_vswitch_agrees_on_either_root() {
    let ring = Ring::new("tc");
    let peer = OpenVswitch::start(&ring.spaces[1], "rstp_enable=true").unwrap();
    peer.run("ovs-vsctl add-port br0 left -- add-port br0 right -- add-port br0 p0 -- set port p0 other_config:rstp-port-admin-edge=true").unwrap();
    let ours = [0, 2].map(|index| ring.start(index, ""));
    for (priority, due, root) in [
        (12288, [DESIGNATED, DESIGNATED, BLOCKED, ROOT], "1000."),
        (0, [DESIGNATED, ROOT, ROOT, BLOCKED], "0000."),
    ] {
        peer.run(&format!("ovs-vsctl set bridge br0 other_config:rstp-priority={priority}"))
            .unwrap();
        until("one port to block", || {
            let states = peer.run("ovs-appctl rstp/show br0").unwrap();
            ring_ports(&ours.each_ref()) == due && states.matches("Forwarding").count() == 3
        });
        let roots =
            ours.each_ref().map(|switch| switch.show("stp")["root"].as_str().unwrap().to_owned());
        let theirs = peer.run("ovs-appctl rstp/show br0").unwrap();
        assert!(
            roots[0] == roots[1]
                && roots[0].starts_with(root)
                && theirs.split("Bridge ID").next().unwrap().contains(&roots[0][5..]),
            "{roots:?} {theirs}"
        );
        assert!(
            ours[0].show("stp")["ports"]
                .as_array()
                .unwrap()
                .iter()
                .all(|port| port["rapid"] == true)
        );
        ring.await_flow(0, Mac::BROADCAST, 1);
        assert_eq!(ring.reach(0, Mac::BROADCAST), [1, 2]);
    }
}

#[test]
fn a_ring_with_a_linux_bridge_falls_back_to_stp() {
    let ring = Ring::new("tc");
    let theirs = &ring.spaces[1];
    ip(
        theirs,
        "link add br0 up type bridge stp_state 1 priority 12288 forward_delay 400 max_age 600 hello_time 100",
    );
    ["left", "right", "p0"]
        .iter()
        .for_each(|port| _ = ip(theirs, &format!("link set dev {port} master br0")));
    ["left", "right"].iter().for_each(|port| {
        _ = ip(theirs, &format!("link set dev {port} type bridge_slave cost 2000"))
    });
    let ours = [0, 2]
        .map(|index| ring.start(index, "hello-time = '1s'\nmax-age = '6s'\nforward-delay = '4s'"));
    let detail = |name| link(theirs, name)["linkinfo"]["info_slave_data"].take();
    until("one port to block", || {
        ring_ports(&ours.each_ref()) == [DESIGNATED, DESIGNATED, BLOCKED, ROOT]
            && ["left", "right", "p0"].iter().all(|port| detail(port)["state"] == "forwarding")
    });
    let tree = ours[0].show("stp");
    // iproute2 leaves out leading zeros.
    let digits = |id: &Value| {
        id.as_str()
            .unwrap()
            .split([':', '.'])
            .map(|part| u16::from_str_radix(part, 16).unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [digits(&detail("right")["root_id"]), digits(&ours[1].show("stp")["root"])],
        [digits(&tree["bridge"]), digits(&tree["bridge"])]
    );
    assert_eq!([&tree["ports"][1]["rapid"], &tree["ports"][2]["rapid"]], [true, false]);
    assert_eq!(ring.reach(0, Mac::BROADCAST), [1, 2]);
}

#[test]
fn hosts_are_found_to_be_edges_and_guard_shuts_out_a_bridge() {
    let lab = Lab::new("tc", 3, "[stp]\nbpdu-guard = true");
    (0..3).for_each(|port| lab.switch.await_port(port, "state", "forwarding"));
    lab.hosts[1].send(&bpdu(station(2), 0, 2, 0x0e)).unwrap();
    lab.switch.await_port(1, "role", "disabled");
    assert!(lab.switch.cli("show ports").contains("bpdu-guard has shut the port"));
    assert_eq!(reach(&[&lab.hosts[0], &lab.hosts[2]], 0, &data(Mac::BROADCAST, station(1))), [1]);
    assert_eq!(lab.switch.counter(1, "/tx_frames"), 0);
    lab.hosts[1].namespace.set_up("eth0", false).unwrap();
    lab.switch.await_port(1, "state", "down");
    lab.hosts[1].namespace.set_up("eth0", true).unwrap();
    lab.switch.await_port(1, "state", "forwarding");
    assert_eq!(lab.reach(0, Mac::BROADCAST), [1, 2]);
}

#[test]
fn with_the_tree_off_bpdus_flood() {
    let lab = Lab::new("xdp", 3, "[stp]\nenabled = false");
    assert_eq!(lab.reach_of(0, &bpdu(station(1), 0, 2, 0x0c)), [1, 2]);
    assert!(lab.switch.show("ports")[0]["role"].is_null());
}
