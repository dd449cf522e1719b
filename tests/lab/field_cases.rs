//! Faults that users of other XDP switches have met. Everything is received through real sockets,
//! because a capture does not show a bad checksum.
//!
//! ```text
//! 192.0.2.1 -- p0 [switch] p1 -- 192.0.2.2, p2 -- 192.0.2.3 ...
//! ```

use std::{
    io::{ErrorKind, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
};

use egmp::lab::{Host, PATIENCE};
use egmp_common::Mac;
use nix::sys::signal::Signal;

use crate::{common::frames::*, harness::*};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);

on_both_paths!(
    jumbo_frames_reach_the_ports_that_can_take_them,
    promiscuity_and_offloads_are_restored
);

pub fn give_address(host: &Host) {
    let number = host.address.octets()[5];
    ip(&host.namespace, &format!("address add 192.0.2.{number}/24 dev eth0"));
    ip(&host.namespace, "route add 224.0.0.0/4 dev eth0");
}

/// A closed socket keeps its port while another test's child process is between `fork` and `exec`.
pub fn udp_socket(host: &Host, address: &str) -> UdpSocket {
    let bind = || host.namespace.enter(|| Ok(UdpSocket::bind(address))).unwrap();
    let mut socket = bind();
    until("the port to be free", || {
        let is_taken = socket.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse);
        if is_taken {
            socket = bind();
        }
        !is_taken
    });
    let socket = socket.unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

pub fn listen(host: &Host, group: Ipv4Addr) -> UdpSocket {
    let socket = udp_socket(host, "0.0.0.0:5000");
    socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED).unwrap();
    socket
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 65536];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

fn exchange_tcp_udp_and_fragments(from: &Host, to: &Host, address: SocketAddr) {
    let listener = to.namespace.enter(|| Ok(TcpListener::bind(address)?)).unwrap();
    let mut client =
        from.namespace.enter(|| Ok(TcpStream::connect_timeout(&address, PATIENCE)?)).unwrap();
    let (mut server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let (sent, mut received) = (pattern(4 << 20), Vec::new());
    std::thread::scope(|scope| {
        let sent = &sent;
        scope.spawn(move || client.write_all(sent).unwrap());
        server.read_to_end(&mut received).unwrap();
    });
    assert!(received == sent);

    let (sender, receiver) = (
        udp_socket(from, if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }),
        udp_socket(to, &address.to_string()),
    );
    for length in [1, 1400, 30_000] {
        sender.send_to(&pattern(length), address).unwrap();
        assert!(receive(&receiver) == pattern(length));
    }
}

#[test]
fn veth_hosts_exchange_tcp_udp_and_fragments_whatever_their_offloads() {
    for (datapath, offloads) in [
        ("auto", ["", ""]),
        ("xdp", ["", ""]),
        ("xdp", ["gro on", "gro on"]),
        ("xdp", ["", "gro on tx off"]),
        ("xdp", ["gro on tx off", "gro on tx off"]),
    ] {
        let namespace = namespace();
        let hosts: Vec<_> =
            (0..2).map(|port| plug(&namespace, &format!("p{port}"), port + 1, "plain")).collect();
        for ((number, host), offloads) in (1..).zip(&hosts).zip(offloads) {
            give_address(host);
            host.namespace
                .enter(|| Ok(std::fs::write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "0")?))
                .unwrap();
            ip(&host.namespace, &format!("address add 2001:db8::{number}/64 dev eth0 nodad"));
            if !offloads.is_empty() {
                ok(&host.namespace, "ethtool", &format!("-K eth0 {offloads}"));
            }
        }
        let lab = Lab::around(&namespace, hosts, datapath, "");
        for address in ["192.0.2.2:5000", "[2001:db8::2]:5000"] {
            exchange_tcp_udp_and_fragments(&lab.hosts[0], &lab.hosts[1], address.parse().unwrap());
        }
        let port = &lab.switch.show("ports")[0];
        assert_eq!(port["datapath"], if datapath == "auto" { "tc" } else { "xdp" });
        let needs_remedy = datapath == "xdp" && offloads[0] != "gro on tx off";
        assert_eq!(
            port["warning"].as_str().is_some_and(|warning| warning.contains("ethtool -K")),
            needs_remedy,
            "{port}"
        );
    }
}

#[test]
fn a_veth_that_cannot_take_xdp_frames_works_and_is_reported() {
    let lab = Lab::new("xdp", 4, "");
    let sockets: Vec<_> = lab
        .hosts
        .iter()
        .inspect(|host| give_address(host))
        .map(|host| listen(host, GROUP))
        .collect();
    lab.await_members(GROUP.into(), &["p0", "p1", "p2", "p3"]);
    for (gro, works) in [("off", false), ("on", true)] {
        ok(&lab.hosts[2].namespace, "ethtool", &format!("-K eth0 gro {gro}"));
        lab.switch.await_port(2, "xdp_transmit", works);
        assert_eq!(lab.switch.cli("show ports").contains("p2: cannot transmit XDP frames"), !works);
        sockets[0].send_to(gro.as_bytes(), (GROUP, 5000)).unwrap();
        assert!(sockets.iter().all(|socket| receive(socket) == gro.as_bytes()));
    }
    assert!(lab.switch.process.log().contains("ethtool -K PEER gro on"));
    until("XDP to replicate again", || {
        let before = lab.switch.counter(0, "/xdp_forwarded");
        assert_eq!(lab.reach(0, Mac::BROADCAST), [1, 2, 3]);
        lab.switch.counter(0, "/xdp_forwarded") >= before + 7
    });
}

fn jumbo_frames_reach_the_ports_that_can_take_them(path: &str) {
    let namespace = namespace();
    let hosts: Vec<_> =
        (0..4).map(|port| plug(&namespace, &format!("p{port}"), port + 1, path)).collect();
    for (port, host) in hosts.iter().enumerate() {
        give_address(host);
        ip(&namespace, &format!("link set p{port} mtu 9000"));
        ip(&host.namespace, "link set eth0 mtu 9000");
    }
    let lab = Lab::around(&namespace, hosts, path, "");
    let sockets: Vec<_> = lab.hosts.iter().map(|host| listen(host, GROUP)).collect();
    lab.await_members(GROUP.into(), &["p0", "p1", "p2", "p3"]);
    let send = |length| sockets[0].send_to(&pattern(length), (GROUP, 5000)).unwrap();
    for length in [2000, 3390, 3500, 4000, 8000] {
        send(length);
        assert!(sockets[1..].iter().all(|socket| receive(socket) == pattern(length)), "{length}");
    }

    ip(&namespace, "link set p2 mtu 1500");
    lab.switch.await_port(2, "mtu", 1500);
    for length in [8000, 2000, 1472] {
        send(length);
        assert!([1, 3].iter().all(|&host| receive(&sockets[host]) == pattern(length)));
    }
    assert_eq!((receive(&sockets[2]).len(), lab.switch.counter(2, "/drops/too_big")), (1472, 2));
}

fn promiscuity_and_offloads_are_restored(path: &str) {
    let namespace = namespace();
    let hosts = [0, 1].map(|port| plug(&namespace, &format!("p{port}"), port + 1, path));
    ip(&namespace, "link set p1 promisc on");
    let counts =
        || ["p0", "p1"].map(|port| link(&namespace, port)["promiscuity"].as_u64().unwrap());
    let offloads = || ok(&namespace, "ethtool", "-k p0");
    let before = offloads();
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let mut switch = Switch::start(&namespace, &format!("--datapath {path} p0 p1"), "");
        assert_eq!(
            (counts(), reach(&[&hosts[0], &hosts[1]], 0, &data(station(9), station(1)))),
            ([1, 1], vec![1])
        );
        assert_eq!(offloads().contains("rx-vlan-offload: off"), path == "xdp");
        assert_eq!(
            link(&namespace, "p0")["xdp"]["mode"].as_u64(),
            (path == "xdp").then_some(1),
            "native XDP or none"
        );
        switch.process.daemon.signal(signal).unwrap();
        until("the daemon to end", || switch.process.daemon.has_ended());
        if signal != Signal::SIGINT {
            assert!(
                counts() == [1, 1] && ok(&namespace, EGMP, "stop").contains("Detached from p0, p1")
            );
        }
        crate::bad_input::assert_untouched(&namespace, "p0");
        assert!(counts() == [0, 1] && offloads() == before);
    }
    // The killed daemon left its socket behind.
    Switch::start(&namespace, "p0 p1", "");
}
