//! Networks of real switches.

use egmp::lab::{Host, Namespace, deliveries};
use egmp_common::Mac;

use crate::{
    common::frames::*,
    field_cases::{give_address, receive, udp_socket},
    harness::*,
};

const G: Mac = group(1);

on_both_paths!(
    a_chain_carries_only_what_is_wanted,
    a_chain_prunes_and_grafts,
    a_chain_locates_a_silent_station,
    two_switches_share_a_segment
);

/// ```text
/// host 0 -- p0 [0] p1 -- p0 [1] p1 -- p0 [2] p1 -- host 2
///                           p2
///                            +-- host 1
/// ```
struct Chain {
    switches: Vec<Switch>,
    hosts: [Host; 3],
}

impl Chain {
    fn new(path: &str, top: &str, port: &str) -> Self {
        let spaces = [(); 3].map(|()| namespace());
        spaces[0].connect("p1", &spaces[1], "p0", None).unwrap();
        spaces[1].connect("p1", &spaces[2], "p0", None).unwrap();
        let hosts = [(0, "p0"), (1, "p2"), (2, "p1")]
            .map(|(index, port)| plug(&spaces[index], port, index + 1, path));
        let start = |(namespace, ports): (&Namespace, usize)| {
            let ports: String = (0..ports)
                .map(|number| format!("[port.p{number}]\nmode = 'normal'\n{port}\n"))
                .collect();
            Switch::start(namespace, &format!("--datapath {path}"), &format!("{top}\n{ports}"))
        };
        let switches: Vec<_> = spaces.iter().zip([2, 3, 2]).map(start).collect();
        for (switch, port) in [(0, 1), (1, 0), (1, 1), (2, 0)] {
            switches[switch].await_port(port, "xdp_transmit", path == "xdp");
            until("the neighbours to meet", || {
                switches[switch].show("ports")[port]["egmp"]["neighbours"][0].is_string()
            });
        }
        Self { switches, hosts }
    }

    /// The hosts that get a frame from host 0, and whether it crossed each of the two links.
    fn trace(&self, frame: &[u8]) -> (Vec<usize>, [bool; 2]) {
        let sent = || [0, 1].map(|switch| self.switches[switch].counter(1, "/tx_frames"));
        let (before, hosts, after) = (sent(), reach(&self.hosts.each_ref(), 0, frame), sent());
        // Two of the frames on each link are markers.
        (hosts, [0, 1].map(|link| after[link] - before[link] > 2))
    }
}

fn a_chain_carries_only_what_is_wanted(path: &str) {
    let chain = Chain::new(path, "", "");
    let (wanted, other) = (data(G, station(1)), data(G, station(9)));
    assert_eq!(chain.trace(&wanted), (vec![], [false, false]));
    chain.hosts[2].join(INCLUDE, &[G, station(1)]);
    until("the join to travel", || chain.switches[0].members(G) == ["p1"]);
    assert_eq!(
        (chain.trace(&wanted), chain.trace(&other)),
        ((vec![2], [true, true]), (vec![], [false, false]))
    );

    chain.switches[1].cli(&format!("static add p2 {G}"));
    chain.hosts[2].leave(UNFILTERED, &[G]);
    until("the leave to travel", || chain.switches[1].members(G) == ["p2"]);
    assert_eq!(
        (chain.trace(&wanted), chain.trace(&other)),
        ((vec![1], [true, false]), (vec![1], [true, false]))
    );

    chain.hosts[2].join(ALL_MULTICAST, &[]);
    until("the join-all to travel", || chain.switches[0].members("all-multicast") == ["p1"]);
    assert_eq!(chain.trace(&data(group(2), station(1))), (vec![2], [true, true]));
    assert_eq!(chain.switches[1].show("ports")[0]["egmp"]["inter_switch"], "broadcast-and-prune");
}

fn a_chain_prunes_and_grafts(path: &str) {
    let chain = Chain::new(path, "", "inter-switch = 'broadcast-and-prune'");
    let frame = data(G, station(1));
    until("the join-alls", || {
        chain.switches[0].members("all-multicast") == ["p1"]
            && chain.switches[1].members("all-multicast").len() == 2
    });
    assert!(chain.trace(&frame).1[0]);
    until("the prunes", || chain.trace(&frame) == (vec![], [false, false]));
    chain.hosts[2].join(UNFILTERED, &[G]);
    until("the graft", || chain.switches[0].members(G) == ["p1"]);
    assert_eq!(chain.trace(&frame), (vec![2], [true, true]));
}

fn a_chain_locates_a_silent_station(path: &str) {
    let chain =
        Chain::new(path, "ageing-time = '1s'\negmp.leave-delay = '100ms'", "locate-unicast = true");
    chain.hosts.iter().for_each(give_address);
    let _agent = Process::agent(&chain.hosts[2], "");
    assert_eq!(chain.trace(&data(station(77), station(1))), (vec![], [false, false]));

    // With no ARP and a real socket, the held datagram must arrive with a right checksum.
    ip(
        &chain.hosts[0].namespace,
        &format!("neighbour add 192.0.2.3 lladdr {} dev eth0", station(3)),
    );
    let receiver = udp_socket(&chain.hosts[2], "0.0.0.0:5000");
    until("the station to age out", || {
        !chain.switches[2].cli("show macs").contains(&station(3).to_string())
    });
    udp_socket(&chain.hosts[0], "0.0.0.0:0").send_to(b"first", "192.0.2.3:5000").unwrap();
    assert_eq!(receive(&receiver), b"first");
    while let Some(frame) = chain.hosts[1].socket.receive_until(std::time::Instant::now()).unwrap()
    {
        assert_ne!(frame[..6], station(3).octets(), "the datagram was flooded");
    }
}

/// ```text
/// source 0 -- p0 [0] p1 --+-- p1 [1] p0 -- source 1
///                        hub
///               three hosts with agents
/// ```
fn two_switches_share_a_segment(path: &str) {
    let hub = namespace();
    ip(&hub, "link add hub up type bridge mcast_snooping 0 ageing_time 0");
    let members = [0, 1, 2].map(|number| plug(&hub, &format!("h{number}"), 10 + number, "plain"));
    let spaces = [namespace(), namespace()];
    let sources = [0, 1].map(|number| plug(&spaces[number], "p0", number + 1, path));
    for (number, space) in (0..).zip(&spaces) {
        hub.connect(&format!("s{number}"), space, "p1", Some(station(20 + number))).unwrap();
        ok(&hub, "ethtool", &format!("-K s{number} gro on"));
    }
    ["h0", "h1", "h2", "s0", "s1"]
        .iter()
        .for_each(|port| _ = ip(&hub, &format!("link set {port} master hub")));
    let config = normal_ports(2)
        + "[egmp]\nleave-delay = '300ms'\nleave-all-delay = '500ms'\nleave-all-period = '2s'";
    let mut switches =
        spaces.each_ref().map(|space| Switch::start(space, &format!("--datapath {path}"), &config));
    let interrogates = |switch: &Switch| switch.show("ports")[1]["egmp"]["interrogator"] == true;
    until("the election", || interrogates(&switches[0]) && !interrogates(&switches[1]));

    let mut agents = members.each_ref().map(|host| Process::agent(host, &format!("--join {G}")));
    let copies = |source: usize| {
        deliveries(&sources[source], &data(G, sources[source].address), 5, &members.each_ref())
            .unwrap()
    };
    until("the join", || switches.iter().all(|switch| switch.members(G) == ["p1"]));
    assert_eq!([copies(0), copies(1)], [[5; 3]; 2]);

    // Two members leave, the interrogator dies, and the third member never misses a frame.
    agents[2].daemon.stop().unwrap();
    agents[1].daemon.stop().unwrap();
    switches[0].process.daemon.stop().unwrap();
    let rounds = |switch: &Switch| switch.counter(1, "/egmp/joins");
    until("the takeover", || {
        assert_eq!(copies(1), [5; 3]);
        interrogates(&switches[1])
    });
    let joins = rounds(&switches[1]);
    until("two more rounds", || {
        assert_eq!(copies(1), [5; 3]);
        rounds(&switches[1]) >= joins + 2
    });
    agents[0].daemon.stop().unwrap();
    until("the last leave", || switches[1].members(G).is_empty());
    assert_eq!(copies(1), [0; 3]);
}
