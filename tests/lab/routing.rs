//! ESL routers between namespaces, with real UDP sockets. Link n is 10.n.0.0/24, router r is host
//! r + 1 on each of its links, and a host is number 100.

use std::time::Duration;

use egmp::{
    datapath::ethtool::prepare_for_xdp,
    lab::{Host, Namespace},
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{
    common::{frames::*, ip_frames::*},
    field_cases::{listen, receive},
    harness::*,
    stream::*,
};

on_both_paths!(
    a_stream_moves_to_the_shortest_path_and_follows_unicast,
    each_copy_is_rewritten_for_its_interface
);

const GAP: Duration = Duration::from_millis(10);

fn router() -> Namespace {
    let space = namespace();
    space.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?)).unwrap();
    space
}

fn number(space: &Namespace, link: u8, router: usize) {
    ip(space, &format!("address add 10.{link}.0.{}/24 dev l{link}", router + 1));
}

fn cable(spaces: &[Namespace], link: u8, ends: [usize; 2]) {
    spaces[ends[0]]
        .connect(&format!("l{link}"), &spaces[ends[1]], &format!("l{link}"), None)
        .unwrap();
    for end in ends {
        number(&spaces[end], link, end);
        spaces[end].enter(|| Ok(prepare_for_xdp(&format!("l{link}"))?)).unwrap();
    }
}

fn give_address(host: &Host, link: u8) {
    ip(&host.namespace, &format!("address add 10.{link}.0.100/24 dev eth0"));
    ip(&host.namespace, "route add default dev eth0");
}

fn host(spaces: &[Namespace], link: u8, router: usize, path: &str) -> Host {
    let host = plug(&spaces[router], &format!("l{link}"), link.into(), path);
    number(&spaces[router], link, router);
    give_address(&host, link);
    host
}

/// Each is a router, the link that it is to reach, and the link and the router to go by.
fn set_routes(spaces: &[Namespace], routes: &[(usize, u8, u8, usize)]) {
    for (router, to, link, next) in routes {
        ip(&spaces[*router], &format!("route replace 10.{to}.0.0/24 via 10.{link}.0.{}", next + 1));
    }
}

fn start(space: &Namespace, path: &str, links: &[u8], rps: &str, rest: &str) -> Switch {
    let names = Vec::from_iter(links.iter().map(|link| format!("l{link}")));
    Switch::start(
        space,
        &format!("--datapath {path}"),
        &format!("[esl]\ninterfaces = {names:?}\n{rest}\n[esl.rp]\n'239.0.0.0/8' = [{rps}]"),
    )
}

impl Switch {
    /// The group's (*,G) entry, or the one for this source.
    fn route(&self, source: Option<&str>) -> Value {
        let routes = self.show("routes")["routes"].take();
        routes
            .as_array()
            .unwrap()
            .iter()
            .find(|route| route["source"].as_str() == source)
            .cloned()
            .unwrap_or_default()
    }
}

/// ```text
/// 1 -- [0] -- 10 -- [1] -- 11 -- [2] -- 2          Router 1 has link 3 too.
///       +----------- 12 ----------+
/// ```
fn triangle(path: &str) -> ([Namespace; 3], [Host; 3]) {
    let spaces = [(); 3].map(|()| router());
    [(10, [0, 1]), (11, [1, 2]), (12, [0, 2])]
        .iter()
        .for_each(|&(link, ends)| cable(&spaces, link, ends));
    let hosts = [(1, 0), (2, 2), (3, 1)].map(|(link, router)| host(&spaces, link, router, path));
    set_routes(
        &spaces,
        &[(0, 3, 10, 1), (0, 2, 12, 2), (1, 1, 10, 0), (1, 2, 11, 2), (2, 3, 11, 1), (2, 1, 12, 0)],
    );
    (spaces, hosts)
}

const LINKS: [&[u8]; 3] = [&[1, 10, 12], &[3, 10, 11], &[2, 11, 12]];
const SOURCE: Option<&str> = Some("10.1.0.100/32");

fn a_stream_moves_to_the_shortest_path_and_follows_unicast(path: &str) {
    let (spaces, hosts) = triangle(path);
    let policy = "shortest-path = 'threshold'\nthreshold-packets = 20\nthreshold-time = '1min'";
    let mut routers =
        [0, 1, 2].map(|index| start(&spaces[index], path, LINKS[index], "'10.3.0.2'", policy));
    let (sender, receiver) = (Sender::on(&hosts[0]), listen(&hosts[1], GROUP));
    until("the shared tree", || routers[1].route(None)["outgoing"][0]["name"] == "l11");
    let is_on = |router: &Switch, incoming: &str| {
        let route = router.route(SOURCE);
        route["incoming"] == incoming
            && route["flags"][0] == "spt"
            && route["packets"].as_u64() > Some(5)
    };
    let (lost, doubled) = sender.during(&receiver, 1472, GAP, || {
        until("the shortest path", || {
            is_on(&routers[2], "l12")
                && routers[1].route(SOURCE)["flags"].to_string().contains("pruned")
        });
    });
    assert!(lost + doubled <= 2, "{lost} lost, {doubled} doubled");
    assert!(
        routers[1].show("routes")["counters"]["registers_heard"] != 0 && overheard(&hosts[2]) == 0
    );
    assert_eq!(routers[2].show("stats")["interfaces"][2]["xdp_forwarded"] != 0, path == "xdp");
    let words = routers[2].cli("show routes").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        [
            "239.1.2.3 10.1.0.100/32 10.3.0.2 spt l12 10.12.0.1",
            "l2 (members)",
            "10.11.0.2 (",
            "239.0.0.0/8 10.3.0.2"
        ]
        .iter()
        .all(|part| words.contains(part)),
        "{words}"
    );
    assert!(
        routers[2]
            .cli("explain l12 239.1.2.3 --source 10.1.0.100")
            .contains("a host there has joined by igmp")
    );
    assert!(
        routers[2].cli("explain l11 239.1.2.3 --source 10.1.0.100").contains("wrong_interface")
    );

    let wrong = routers[2].route(SOURCE)["wrong_interface"].as_u64().unwrap();
    overheard(&hosts[1]);
    spaces[1]
        .enter(|| {
            let ifindex = egmp::datapath::link::Links::open()?.ethernet("l11")?.ifindex;
            Ok(egmp::datapath::packet::PacketSocket::open()?.send(
                ifindex,
                &with_ttl(datagram(station(9), address("10.1.0.100"), GROUP.into()), 9),
            )?)
        })
        .unwrap();
    until("the drop", || routers[2].route(SOURCE)["wrong_interface"] == wrong + 1);
    assert_eq!(overheard(&hosts[1]), 0);

    let restart = || {
        for (index, router) in routers.iter_mut().enumerate() {
            router.process.end(Signal::SIGKILL);
            *router = start(&spaces[index], path, LINKS[index], "'10.3.0.2'", policy);
        }
    };
    assert_eq!(sender.during(&receiver, 100, GAP, restart), (0, 0));

    sender.during(&receiver, 100, GAP, || {
        set_routes(&spaces, &[(2, 1, 11, 1)]);
        until("the new path", || {
            is_on(&routers[2], "l11")
                && routers[0].route(SOURCE)["outgoing"]
                    .as_array()
                    .is_none_or(|outgoing| outgoing.iter().all(|out| out["name"] != "l12"))
        });
    });
}

#[test]
fn full_size_datagrams_survive_registers_and_the_other_rendezvous_point_takes_over() {
    let (spaces, hosts) = triangle("tc");
    let rest = "shortest-path = 'never'\nreachable-interval = '500ms'\njoin-interval = '1s'";
    let mut routers = [0, 1, 2]
        .map(|index| start(&spaces[index], "tc", LINKS[index], "'10.3.0.2', '10.1.0.1'", rest));
    let (sender, receiver) =
        (crate::field_cases::udp_socket(&hosts[0], "0.0.0.0:0"), listen(&hosts[1], GROUP));
    until("the shared tree", || routers[1].route(None)["outgoing"][0]["name"] == "l11");
    // Only a Register can bring the first.
    sender.set_multicast_ttl_v4(9).unwrap();
    sender.send_to(&[5; 1472], (GROUP, 5000)).unwrap();
    assert_eq!(receive(&receiver), [5; 1472]);

    let sender = Sender::on(&hosts[0]);
    sender.await_flow(&receiver);
    routers[1].process.daemon.stop().unwrap();
    sender.await_flow(&receiver);
    assert_eq!(routers[2].route(None)["rp"], "10.1.0.1");
    until("the warning", || routers[2].process.log().contains("lost their rendezvous point"));
}

fn each_copy_is_rewritten_for_its_interface(path: &str) {
    let spaces = [router()];
    let hosts = [1, 2, 3, 4].map(|link| host(&spaces, link, 0, path));
    let router = start(&spaces[0], path, &[1, 2, 3, 4], "'10.1.0.1'", "");
    let _members = [1, 2].map(|index| listen(&hosts[index], GROUP));
    until("the members", || {
        router.route(None)["outgoing"].as_array().is_some_and(|outgoing| outgoing.len() == 2)
    });
    let frame = |to, ttl| with_ttl(datagram(station(1), address("10.1.0.100"), address(to)), ttl);
    until("the fast path", || {
        [frame("239.1.2.3", 1), frame("224.0.0.9", 9), frame("239.1.2.3", 9)]
            .iter()
            .for_each(|frame| hosts[0].send(frame).unwrap());
        for index in [1, 2] {
            let own: egmp_common::Mac = link(&spaces[0], &format!("l{}", index + 1))["address"]
                .as_str()
                .unwrap()
                .parse()
                .unwrap();
            let due = with_ttl(datagram(own, address("10.1.0.100"), GROUP.into()), 8);
            assert_eq!(
                hosts[index].receive(|got| (got[23] == 17).then(|| got.to_vec())).unwrap(),
                due
            );
        }
        let stats = router.show("stats")["interfaces"][0].take();
        stats["drops"]["ttl_expired"].as_u64() > Some(2)
            && (path == "tc" || stats["xdp_forwarded"] != 0)
    });
    assert_eq!(overheard(&hosts[3]), 0);

    // The router's own host still gets unicast, and the groups that it listens to.
    let own = spaces[0].enter(|| Ok(std::net::UdpSocket::bind("0.0.0.0:5000")?)).unwrap();
    own.set_read_timeout(Some(egmp::lab::PATIENCE)).unwrap();
    crate::field_cases::udp_socket(&hosts[0], "0.0.0.0:0")
        .send_to(b"hello", "10.1.0.1:5000")
        .unwrap();
    assert_eq!(receive(&own), b"hello");
    own.join_multicast_v4(&GROUP, &[10, 1, 0, 1].into()).unwrap();
    Sender::on(&hosts[0]).await_flow(&own);
}

#[test]
fn a_refused_copy_counts_as_dropped_and_not_as_sent() {
    let spaces = [router()];
    let hosts = [1, 2, 3, 4].map(|link| host(&spaces, link, 0, "tc"));
    let router = start(&spaces[0], "tc", &[1, 2, 3, 4], "'10.1.0.1'", "");
    let _members = [1, 2, 3].map(|index| listen(&hosts[index], GROUP));
    until("the members", || {
        router.route(None)["outgoing"].as_array().is_some_and(|outgoing| outgoing.len() == 3)
    });
    jam(&spaces[0], "l3");
    let frame = with_ttl(datagram(station(1), address("10.1.0.100"), GROUP.into()), 9);
    // The daemon forwards a new source's packets until their route is in place.
    until("a packet that the program routes", || {
        hosts[0].send(&frame).unwrap();
        for index in [1, 3] {
            hosts[index].receive(|got| (got[23] == 17).then_some(())).unwrap();
        }
        router.show("stats")["interfaces"][1]["tx_frames"] != 0
    });
    let stats = router.show("stats");
    let counts = [1, 2, 3].map(|index| {
        let row = &stats["interfaces"][index];
        [&row["tx_frames"], &row["drops"]["send_failed"]].map(|count| count.as_u64().unwrap())
    });
    assert_eq!((counts, overheard(&hosts[2])), ([[1, 0], [0, 1], [1, 0]], 0));
}

/// ```text
/// source -- [switch] -- [1] -- 10 -- [2] -- 2 member        The switch is in router 1's daemon.
///              +------- [0], which has no member
/// ```
#[test]
fn a_source_behind_a_switch_is_routed_and_rgmp_spares_another_router() {
    let spaces = [(); 3].map(|()| router());
    cable(&spaces, 10, [1, 2]);
    spaces[1].connect("p1", &spaces[0], "l1", None).unwrap();
    spaces[1].connect("p2", &spaces[1], "l1", None).unwrap();
    [0, 1].iter().for_each(|&index| number(&spaces[index], 1, index));
    let (source, member) = (plug(&spaces[1], "p0", 1, "tc"), host(&spaces, 2, 2, "tc"));
    give_address(&source, 1);
    set_routes(&spaces, &[(1, 2, 10, 2), (2, 1, 10, 1)]);
    let both = start(&spaces[1], "tc p0 p1 p2", &[1, 10], "'10.2.0.3'", "rgmp = ['l1']");
    let _others = [
        start(&spaces[0], "tc", &[1], "'10.2.0.3'", "rgmp = ['l1']"),
        start(&spaces[2], "tc", &[10, 2], "'10.2.0.3'", ""),
    ];
    until("RGMP", || {
        both.rows("routers").iter().any(|row| row["port"] == "p1" && row["found_by"] == "rgmp")
    });
    until("filtering", || both.show("stats")["queriers"][0]["filtering"] == true);
    let (sender, receiver) = (Sender::on(&source), listen(&member, GROUP));
    sender.await_flow(&receiver);
    assert_eq!(_others[0].show("stats")["interfaces"][0]["drops"]["no_route"], 0);
    assert!(
        both.cli("explain p0 239.1.2.3 --source 10.1.0.100")
            .contains("speaks rgmp, and has not joined")
    );
}
