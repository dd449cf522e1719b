//! Snooping, with the kernel's own IGMP and MLD as the hosts, and real sockets.
//!
//! ```text
//! host 0 (source) -- p0 [switch] p1 -- host 1, p2 -- host 2 ...
//! ```

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    os::fd::AsRawFd,
    time::{Duration, Instant},
};

use egmp::lab::{Host, deliveries};
use socket2::SockAddr;

use crate::{
    common::{frames::*, ip_frames::*},
    field_cases::{give_address, receive, udp_socket},
    harness::*,
};

/// A membership interval of 2.5 s, and a leave that takes 1 s.
const BRISK: &str = "[snooping]\nquery-interval = '1s'\nlast-member-interval = '500ms'\n";

on_both_paths!(
    every_version_of_the_kernels_stacks_joins_and_leaves,
    source_specific_sockets,
    reports_and_orphan_streams_reach_routers_only,
    static_ip_memberships_and_tagged_groups,
);

fn set(host: &Host, setting: &str, value: u8) {
    host.namespace
        .enter(|| Ok(fs::write(format!("/proc/sys/net/{setting}"), value.to_string())?))
        .unwrap();
}

/// Gives a host the addresses `Ip::source(n)`, and a link-local one that is ready at once.
pub fn dual_stack(host: &Host) {
    let number = host.address.octets()[5];
    give_address(host);
    set(host, "ipv6/conf/eth0/accept_dad", 0);
    set(host, "ipv6/conf/eth0/disable_ipv6", 0);
    ip(&host.namespace, &format!("address add {}/64 dev eth0 nodad", Ip::V6.source(number)));
}

impl Lab {
    /// A lab in which the first round of queries is over.
    pub fn snooping(path: &str, hosts: usize, config: &str) -> Self {
        let lab = Self::new(path, hosts, config);
        lab.hosts.iter().for_each(dual_stack);
        lab.await_filtering();
        lab
    }

    pub fn await_filtering(&self) {
        until("the first round", || {
            (0..2).all(|family| self.switch.show("stats")["queriers"][family]["filtering"] == true)
        });
    }

    pub fn gets(&self, source: IpAddr, group: IpAddr) -> Vec<usize> {
        self.reach_of(0, &datagram(station(1), source, group))
    }

    #[track_caller]
    pub fn await_members(&self, group: IpAddr, ports: &[&str]) {
        until(&format!("{group} to have {ports:?}"), || self.switch.members(group) == ports);
    }
}

fn socket(host: &Host, ip: Ip, port: u16) -> UdpSocket {
    udp_socket(host, &SocketAddr::new(ip.none(), port).to_string())
}

fn join(host: &Host, ip: Ip, group: IpAddr, port: u16) -> UdpSocket {
    let socket = socket(host, ip, port);
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, host.ifindex),
    }
    .unwrap();
    socket
}

/// Sets one of the protocol-independent source filter options of RFC 3678.
fn filter(host: &Host, socket: &UdpSocket, option: i32, group: IpAddr, source: IpAddr) {
    // SAFETY: a `SockAddrStorage` is a `sockaddr_storage`, which is one of the types that it may be viewed as.
    let storage =
        |address| unsafe { *SockAddr::from(SocketAddr::new(address, 0)).as_storage().view_as() };
    let request = libc::group_source_req {
        gsr_interface: host.ifindex,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    // SAFETY: the pointer and the length describe `request`, which the kernel only reads.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const request).cast(),
            size_of_val(&request) as u32,
        )
    };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
}

fn every_version_of_the_kernels_stacks_joins_and_leaves(path: &str) {
    let lab = Lab::snooping(path, 7, "[snooping]\nlast-member-interval = '200ms'");
    let versions = [(Ip::V4, 1), (Ip::V4, 2), (Ip::V4, 3), (Ip::V6, 1), (Ip::V6, 2)];
    let mut sockets = Vec::new();
    for (host, (ip, version)) in lab.hosts[1..].iter().zip(versions) {
        set(
            host,
            ip.pick("ipv4/conf/eth0/force_igmp_version", "ipv6/conf/eth0/force_mld_version"),
            version,
        );
        sockets.push(join(host, ip, ip.group(1), 5000));
    }
    for (ip, hosts, ports) in
        [(Ip::V4, vec![1, 2, 3], &["p1", "p2", "p3"][..]), (Ip::V6, vec![4, 5], &["p4", "p5"])]
    {
        lab.await_members(ip.group(1), ports);
        socket(&lab.hosts[0], ip, 0).send_to(b"hello", (ip.group(1), 5000)).unwrap();
        assert!(hosts.iter().all(|host| receive(&sockets[host - 1]) == b"hello"));
        let alias = address(ip.pick("238.1.0.1", "ff08::5:1"));
        assert_eq!(
            [ip.group(1), alias].map(|group| lab.gets(ip.source(1), group)),
            [hosts, vec![]]
        );
    }
    let rows = lab
        .switch
        .rows("groups")
        .into_iter()
        .filter(|row| Ip::BOTH.iter().any(|ip| row["group"] == ip.group(1).to_string()));
    let rows: Vec<_> = rows
        .inspect(|row| assert!((200..=260).contains(&row["expires_seconds"].as_u64().unwrap())))
        .collect();
    let seen: Vec<_> = rows
        .iter()
        .map(|row| format!("{}v{}", row["protocol"].as_str().unwrap(), row["version"]))
        .collect();
    assert_eq!(seen, ["igmpv1", "igmpv2", "igmpv3", "mldv1", "mldv2"]);

    sockets.clear();
    lab.await_members(Ip::V4.group(1), &["p1"]);
    lab.await_members(Ip::V6.group(1), &[]);
    assert_eq!(
        Ip::BOTH.map(|ip| lab.gets(ip.source(1), ip.group(1))),
        [vec![1], vec![]],
        "version 1 has no leave"
    );
}

fn source_specific_sockets(path: &str) {
    let lab = Lab::snooping(path, 4, "[snooping]\nlast-member-interval = '200ms'");
    for ip in Ip::BOTH {
        let (group, wanted, other) =
            (address(ip.pick("232.1.1.1", "ff3e::8000:1")), ip.source(1), ip.source(77));
        let (including, excluding) =
            (socket(&lab.hosts[1], ip, 5000), join(&lab.hosts[2], ip, group, 5000));
        filter(&lab.hosts[1], &including, libc::MCAST_JOIN_SOURCE_GROUP, group, wanted);
        filter(&lab.hosts[2], &excluding, libc::MCAST_BLOCK_SOURCE, group, wanted);
        until("both filters", || {
            lab.switch
                .rows("groups")
                .iter()
                .filter(|row| row["sources"][0] == wanted.to_string())
                .count()
                == 2
        });
        assert_eq!((lab.gets(wanted, group), lab.gets(other, group)), (vec![1], vec![2]));
        udp_socket(&lab.hosts[0], &SocketAddr::new(wanted, 0).to_string())
            .send_to(b"hello", (group, 5000))
            .unwrap();
        assert_eq!(receive(&including), b"hello");

        filter(&lab.hosts[1], &including, libc::MCAST_LEAVE_SOURCE_GROUP, group, wanted);
        filter(&lab.hosts[2], &excluding, libc::MCAST_UNBLOCK_SOURCE, group, wanted);
        lab.await_members(group, &["p2"]);
        assert_eq!((lab.gets(wanted, group), lab.gets(other, group)), (vec![2], vec![2]));
    }
}

/// Field cases 7, 10 and 13.
fn reports_and_orphan_streams_reach_routers_only(path: &str) {
    let lab = Lab::snooping(path, 7, "[port.p5]\nrouter = 'always'");
    for ip in Ip::BOTH {
        let [querier, pim, mrd] = [3, 4, 5].map(station);
        for (host, frame) in [
            (2, ip.query(querier, ip.local(querier), 100, None)),
            (3, ip.pim_hello(pim, 105)),
            (4, ip.mrd(mrd, Some(20))),
        ] {
            lab.hosts[host].send(&frame).unwrap();
            lab.hosts[6].receive(|heard| (heard == frame).then_some(())).unwrap();
        }
        until("the routers", || lab.switch.rows("routers").len() == ip.pick(5, 8));
        assert_eq!(lab.gets(ip.source(1), ip.group(9)), [2, 3, 4, 5]);

        // No Router Alert, no source address, and padding that the IP length counts.
        let report = packet(
            station(2),
            ip.none(),
            ip.group(1),
            ip.pick(2, 58),
            &[ip.older((0x16, 131), 0, ip.group(1)), vec![0; 18]].concat(),
            2,
            false,
        );
        lab.hosts[1].send(&report).unwrap();
        lab.hosts[2..6]
            .iter()
            .for_each(|router| router.receive(|heard| (heard == report).then_some(())).unwrap());
        lab.hosts[6]
            .ask_and_watch(|heard| assert_ne!(heard, report, "a host heard another's report"));
        assert_eq!(lab.gets(ip.source(1), ip.group(1)), [1, 2, 3, 4, 5]);
    }
    let table = lab.switch.cli("show routers").split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(
        [
            "p5 ipv4 - config -",
            "p2 ipv4 192.0.2.3 query 2",
            "p3 ipv6 fe80::4 pim ",
            "p4 ipv6 fe80::5 mrd "
        ]
        .iter()
        .all(|row| table.contains(row)),
        "{table}"
    );
}

fn static_ip_memberships_and_tagged_groups(path: &str) {
    let lab = Lab::snooping(
        path,
        4,
        "[port.p0]\n[port.p1]\nstatic = [{ group = '239.1.0.1', exclude = ['192.0.2.9'] }]",
    );
    lab.switch.cli("static add p2 ff0e::5:1 --include 2001:db8::9");
    assert_eq!(
        Ip::BOTH.map(|ip| [1, 9].map(|source| lab.gets(ip.source(source), ip.group(1)))),
        [[vec![1], vec![]], [vec![], vec![2]]]
    );
    lab.switch.cli("static remove p1 239.1.0.1");
    let plain = datagram(station(1), Ip::V4.source(1), Ip::V4.group(1));
    assert_eq!(lab.reach_of(0, &plain), [0; 0]);

    // The querier does not reach into a VLAN, so its groups flood.
    let tagged = crate::common::vlan_frames::tagged(&plain, 5);
    lab.hosts[0].send(&tagged).unwrap();
    lab.hosts[1..]
        .iter()
        .for_each(|host| host.receive(|heard| (heard == tagged).then_some(())).unwrap());
}

/// Checks `holds` again and again until `time` has passed.
fn throughout(time: Duration, mut holds: impl FnMut()) {
    let started = Instant::now();
    while started.elapsed() < time {
        holds();
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Field cases 5 and 6.
#[test]
fn members_see_no_gap_with_no_querier_or_when_it_falls_silent() {
    let lab = Lab::snooping("xdp", 4, BRISK);
    let _sockets = Ip::BOTH.map(|ip| {
        (
            join(&lab.hosts[1], ip, ip.group(1), 5000 + ip as u16),
            lab.await_members(ip.group(1), &["p1"]),
        )
    });
    let flows = || {
        Ip::BOTH
            .iter()
            .for_each(|ip| assert!(matches!(lab.gets(ip.source(1), ip.group(1))[..], [1] | [1, 3])))
    };
    throughout(Duration::from_millis(3 * 2500), flows);

    let is_querier =
        |family: usize| lab.switch.show("stats")["queriers"][family]["querying"] == true;
    until("the switch to yield", || {
        Ip::BOTH.iter().for_each(|ip| {
            lab.hosts[3].send(&ip.query(station(4), ip.local(station(4)), 5, Some(1))).unwrap()
        });
        !is_querier(0) && !is_querier(1)
    });
    until("the takeover", || {
        flows();
        is_querier(0) && is_querier(1)
    });
    throughout(Duration::from_millis(2500), flows);
}

/// Field case 8.
///
/// ```text
/// source -- p0 [switch] p1 -- hub -- two hosts
/// ```
#[test]
fn one_hosts_leave_costs_another_on_its_port_nothing() {
    for (version, tracking) in [(2, false), (3, false), (3, true)] {
        let (switch, hub) = (namespace(), namespace());
        let source = plug(&switch, "p0", 1, "tc");
        switch.connect("p1", &hub, "up", None).unwrap();
        let hosts = [2, 3].map(|number| plug(&hub, &format!("h{number}"), number, "tc"));
        ip(&hub, "link add hub up type bridge mcast_snooping 0");
        ["up", "h2", "h3"]
            .iter()
            .for_each(|port| _ = ip(&hub, &format!("link set dev {port} master hub")));
        let lab = Lab {
            switch: Switch::start(&switch, "p0 p1", &format!("{BRISK}track-hosts = {tracking}")),
            hosts: vec![source],
        };
        lab.await_filtering();
        let (ip, frame) = (Ip::V4, datagram(station(1), Ip::V4.source(1), Ip::V4.group(1)));
        let [staying, leaving] = hosts.each_ref().map(|host| {
            give_address(host);
            set(host, "ipv4/conf/eth0/force_igmp_version", version);
            let reports = lab.switch.counter(1, "/snooping/reports");
            let socket = join(host, ip, ip.group(1), 5000);
            until("the report", || lab.switch.counter(1, "/snooping/reports") > reports);
            socket
        });
        let copies = || deliveries(&lab.hosts[0], &frame, 5, &[&hosts[0]]).unwrap();
        drop(leaving);
        throughout(Duration::from_millis(1500), || assert_eq!(copies(), [5]));
        drop(staying);
        until("the last leave", || copies() == [0]);
    }
}

/// Field case 11.
#[test]
fn discovery_works_for_a_host_that_hears_no_mld_query() {
    let lab = Lab::snooping("tc", 3, BRISK);
    let deaf = &lab.hosts[1];
    ok(
        &deaf.namespace,
        "nft",
        "add table ip6 wall { chain in { type filter hook input priority 0 ; icmpv6 type mld-listener-query drop ; } ; }",
    );
    let services = [
        (Ip::V6, "ff02::fb"),
        (Ip::V6, "ff02::c"),
        (Ip::V6, "ff05::c"),
        (Ip::V4, "224.0.0.251"),
        (Ip::V4, "239.255.255.250"),
    ];
    let sockets: Vec<_> = (5000..)
        .zip(services)
        .map(|(port, (ip, group))| join(deaf, ip, address(group), port))
        .collect();
    lab.await_members(address("ff05::c"), &["p1"]);
    until("its MLD memberships to lapse", || {
        !lab.switch.rows("groups").iter().any(|row| row["port"] == "p1" && row["protocol"] == "mld")
    });
    for ((port, (ip, group)), listener) in (5000..).zip(services).zip(&sockets) {
        socket(&lab.hosts[0], ip, 0).send_to(group.as_bytes(), (address(group), port)).unwrap();
        assert_eq!(receive(listener), group.as_bytes());
    }
    let listener = socket(deaf, Ip::V6, 6000);
    socket(&lab.hosts[2], Ip::V6, 0).send_to(b"found", (Ip::V6.source(2), 6000)).unwrap();
    assert_eq!(receive(&listener), b"found");
}

/// Field case 12, with the default limits.
#[test]
fn one_port_fills_its_share_of_the_table_and_nothing_else_changes() {
    let lab = Lab::new("xdp", 4, "[port.p0]\n[port.p1]\nfast-leave = true");
    lab.await_filtering();
    let (ip, group) =
        (Ip::V4, |number: u32| IpAddr::from(Ipv4Addr::from_bits(0xee00_0000 + number)));
    let report = |host: usize, kind, groups: &[IpAddr]| {
        let records: Vec<_> = groups.iter().map(|&group| (kind, group, &[][..])).collect();
        lab.hosts[host].send(&ip.report(lab.hosts[host].address, &records)).unwrap();
        lab.hosts[host].ask(PING, &[]);
    };
    report(2, TO_EX, &[ip.group(1)]);
    (0..131_072 + 50)
        .map(group)
        .collect::<Vec<_>>()
        .chunks(180)
        .for_each(|groups| report(1, TO_EX, groups));
    report(2, TO_EX, &[ip.group(2)]);
    let reach = || {
        [ip.group(1), ip.group(2), group(0), group(131_071), group(131_072)]
            .map(|group| lab.gets(ip.source(1), group))
    };
    assert_eq!(
        (reach(), lab.switch.counter(1, "/snooping/groups_full")),
        ([vec![2], vec![2], vec![1], vec![1], vec![]], 50)
    );
    until("the alert", || lab.switch.process.log().contains("found the table full"));
    report(1, TO_IN, &[group(0)]);
    report(1, TO_EX, &[group(131_072)]);
    assert_eq!(reach(), [vec![2], vec![2], vec![], vec![1], vec![1]]);
}
