//! `explain`, `monitor`, `top`, `doctor` and the metrics, and a port that floods the daemon.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use egmp::lab::Daemon;
use egmp_common::Mac;
use serde_json::Value;

use crate::{
    common::{bridge_frames::*, frames::*, ip_frames::*},
    harness::*,
};

on_both_paths!(
    explain_agrees_with_real_frames_and_has_no_effect,
    top_shows_the_busy_ports_and_groups
);

fn explain_agrees_with_real_frames_and_has_no_effect(path: &str) {
    let config = "[port.p0]\n[port.p1]\n[port.p2]\n[port.p3]\nrouter = 'always'\n[port.p4]\nvlans = ['red']\n[port.p5]\nbpdu-guard = true\n[port.p6]\n\
        [vlan.red]\n[[rule]]\naction = 'deny'\nports = ['p6']";
    let lab = Lab::new(path, 7, config);
    let (group, source) = (Ip::V4.group(1), Ip::V4.source(1));
    lab.hosts[1].send(&Ip::V4.older_report(station(2), group)).unwrap();
    lab.hosts[2].send(&Ip::V4.report(station(3), &[(ALLOW, group, &[Ip::V4.source(7)])])).unwrap();
    lab.hosts[5].send(&bpdu(station(6), 0, 2, 0x0c)).unwrap();
    lab.await_members(group, &["p1", "p2"]);
    lab.switch.await_port(5, "state", "discarding");
    lab.await_filtering();

    let state = || {
        (
            lab.switch.rows("macs").len(),
            lab.switch.counter(0, "/rx_frames"),
            lab.switch.counter(1, "/tx_frames"),
        )
    };
    let (before, explain) = (state(), |arguments: &str| {
        serde_json::from_str::<Value>(&lab.switch.cli(&format!("explain {arguments} --json")))
            .unwrap()
    });
    let answer = explain(&format!("p0 {group} --source {source} --source {}", station(1)));
    assert_eq!(state(), before);
    let reasons = [
        "came in here",
        "joined 239.1.0.1 by igmp, in defaultVLAN",
        "but not for this source",
        "multicast router",
        "not in the VLAN defaultVLAN",
        "BPDU guard",
        "rule",
    ];
    for (row, words) in answer["ports"].as_array().unwrap().iter().zip(reasons) {
        assert!(row["reason"].as_str().unwrap().contains(words), "{row}");
    }
    let receivers =
        Vec::from_iter((0..7).filter(|&port| answer["ports"][port]["receives"] == true));
    let in_reach = [0, 1, 2, 3, 6].map(|host| &lab.hosts[host]);
    assert_eq!(
        (receivers, reach(&in_reach, 0, &datagram(station(1), source, group))),
        (vec![1, 3], vec![1, 3])
    );

    assert_eq!(
        explain("p0 02:00:00:00:00:02")["ports"][2]["reason"],
        "02:00:00:00:00:02 was learned on p1"
    );
    assert_eq!(
        [
            explain("p5 ff0e::1")["drop_reason"].take(),
            explain("p4 239.1.0.1 --vid 5")["drop_reason"].take()
        ],
        ["blocked", "bad_tag"]
    );
    assert!(lab.switch.cli("explain p0 01:80:c2:00:00:00").contains("daemon; it is a BPDU"));
    crate::bad_input::assert_refused(
        &run(&lab.switch.namespace, EGMP, "explain p9 239.1.0.1"),
        "not a port",
    );
}

#[test]
fn monitor_tells_of_members_routers_and_ports() {
    let lab = Lab::new("tc", 2, "");
    let logs = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    let start = |arguments: &[&str], log| {
        Daemon::start(
            lab.switch.namespace.command(EGMP).args(arguments).stdout(File::create(log).unwrap()),
            "",
        )
        .unwrap()
    };
    let _monitors = [start(&["monitor"], &logs[0]), start(&["monitor", "--json"], &logs[1])];
    let has = |log: usize, words: &str| fs::read_to_string(&logs[log]).unwrap().contains(words);
    until("both to start", || has(0, "start") && has(1, "start"));
    lab.hosts[1].join(INCLUDE, &[group(1), station(1)]);
    lab.hosts[0].send(&Ip::V4.pim_hello(station(1), 105)).unwrap();
    until("the news", || {
        has(0, " join 03:00:00:00:00:01 on p1 in defaultVLAN by egmp: only 02:00:00:00:00:01")
            && has(0, " router 192.0.2.1 on p0")
    });
    lab.switch.namespace.set_up("p1", false).unwrap();
    until("the end", || {
        has(0, " port on p1: down")
            && has(
                1,
                r#""event":"leave","port":"p1","vlan":"defaultVLAN","address":"03:00:00:00:00:01","protocol":"egmp""#,
            )
    });
}

fn top_shows_the_busy_ports_and_groups(path: &str) {
    let (lab, done) = (Lab::new(path, 2, &normal_ports(2)), AtomicBool::new(false));
    lab.switch.cli("static add p1 239.1.0.1");
    let screen = thread::scope(|scope| {
        scope.spawn(|| {
            let frames = [
                datagram(station(1), Ip::V4.source(1), Ip::V4.group(1)),
                data(group(2), station(1)),
            ];
            while !done.load(Ordering::Relaxed) {
                frames.iter().for_each(|frame| lab.hosts[0].send(frame).unwrap());
                thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        (
            text(&run(&lab.switch.namespace, EGMP, "top --count 2 --interval 500ms").stdout),
            done.store(true, Ordering::Relaxed),
        )
            .0
    });
    let busy = |name: &str| {
        screen
            .lines()
            .rfind(|line| line.starts_with(name))
            .map(|line| Vec::from_iter(line.split_whitespace().skip(1).map(|rate| rate != "0")))
    };
    assert_eq!(
        [busy("p0"), busy("p1")],
        [Some(vec![true, true, false, false, true]), Some(vec![false, false, true, true, false])],
        "{screen}"
    );
    assert_eq!(
        [busy("239.1.0.1"), busy("03:00:00:00:00:02")],
        [Some(vec![true; 2]), Some(vec![true; 2])],
        "{screen}"
    );
}

#[test]
fn metrics_are_served_only_if_asked_for_and_keep_names_plain() {
    let scrape = |lab: &Lab, request: &[u8]| {
        ip(&lab.switch.namespace, "link set lo up");
        let (mut stream, mut answer) = (
            lab.switch.namespace.enter(|| Ok(TcpStream::connect("127.0.0.1:9465")?)).ok()?,
            String::new(),
        );
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut answer).ok().map(|_| answer)
    };
    let lab = Lab::new(
        "tc",
        2,
        "metrics.listen = '0.0.0.0:9465'\n[port.p0]\n[port.p1]\nvlmp = 'backbone'",
    );
    use crate::common::vlan_frames::{description, vlmp};
    lab.hosts[1].send(&vlmp(station(2), JOIN, &description(0, &[r#"a"}\b"#]))).unwrap();
    lab.hosts[0].send(&data(station(1), station(1))).unwrap();
    until("the VLAN", || {
        lab.switch.rows("vlans").len() == 2 && lab.switch.counter(0, "/drops/same_port") == 1
    });
    let page = scrape(&lab, b"GET /metrics HTTP/1.1\r\nHost: switch\r\n\r\n").unwrap();
    for line in [
        "egmp_rx_frames_total{port=\"p0\"} 1",
        r#"egmp_drops_total{port="p0",reason="same_port"} 1"#,
        r#"egmp_protocol_total{counter="joins",port="p1",protocol="vlmp"} 1"#,
        r#"vlan="a\"}\\b"}"#,
    ] {
        assert!(page.contains(line), "{line} is not in {page}");
    }
    assert!(
        scrape(&lab, b"GET / HTTP/1.0\r\n\r\n").unwrap().contains("404")
            && scrape(&lab, b"\xff\0\r\n").unwrap().contains("400")
    );
    assert_eq!(scrape(&Lab::new("tc", 0, ""), b""), None);
}

#[test]
fn doctor_gives_each_finding_a_remedy() {
    let space = namespace();
    let _hosts = ["good", "small", "bridged"].map(|port| plug(&space, port, 1, "tc"));
    for command in [
        "link set small mtu 1400",
        "link add br0 type bridge",
        "link set bridged master br0",
        "address add 192.0.2.1/24 dev small",
    ] {
        ip(&space, command);
    }
    let well = ok(&space, EGMP, "doctor good");
    assert!(
        well.contains("programs: the kernel accepts them") && !well.contains("good: its MTU"),
        "{well}"
    );
    let output = run(&space, EGMP, "doctor --json good small bridged nothing");
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert!(
        output.status.code() == Some(1)
            && findings
                .iter()
                .all(|finding| (finding["level"] == "ok") == finding["remedy"].is_null())
    );
    for (subject, remedy) in [
        ("small", "mtu 1500"),
        ("small", "host-interface"),
        ("bridged", "nomaster"),
        ("nothing", "ip link"),
    ] {
        assert!(
            findings.iter().any(|finding| finding["subject"] == subject
                && finding["remedy"].to_string().contains(remedy)),
            "{subject}: {findings:?}"
        );
    }
}

#[test]
fn one_ports_flood_starves_no_other_and_fills_no_more_than_its_limits() {
    let lab = Lab::new(
        "tc",
        3,
        &format!(
            "{}[vlan.red]\n[limits]\ngroups-per-port = 2000\nmacs = 1000\ncontrol-rate = 2000",
            normal_ports(3)
        ),
    );
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..).take_while(|_| !done.load(Ordering::Relaxed)) {
                let groups =
                    Vec::from_iter((0..182).map(|index| group(1000 + number % 5000 * 182 + index)));
                let _ = lab.hosts[0].send(&ethernet(
                    ENDSTATIONS,
                    station(100 + number),
                    EGMP_TYPE,
                    &call(number, SERVER, JOIN, &descriptor(UNFILTERED, &groups)),
                ));
                let _ = lab.hosts[0].send(&ethernet(BRIDGES, station(1), 3, &[]));
                (0..20).for_each(|_| {
                    _ = lab.hosts[0].send(&ethernet(ENDSTATIONS, station(1), EGMP_TYPE, &[0; 1400]))
                });
            }
        });
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            until("the overflow", || {
                lab.switch.counter(0, "/drops/rate_limited") > 10_000
                    && lab.switch.counter(0, "/egmp/table_full") > 0
            });
            // Each is sent once, and must be answered.
            (0..200).for_each(|number| lab.hosts[1].join(UNFILTERED, &[group(number)]));
            (0..20).for_each(|_| lab.hosts[2].send(&bpdu(station(3), 0xf0, 2, 0x04)).unwrap());
            until("the BPDUs", || {
                lab.switch.counter(2, "/stp/received") == 20
                    && lab.switch.process.log().contains("p0: ")
                    && lab.switch.process.log().contains("came too fast")
            });
        }));
        done.store(true, Ordering::Relaxed);
        result.unwrap();
    });
    let status =
        fs::read_to_string(format!("/proc/{}/status", lab.switch.process.daemon.id())).unwrap();
    let kibibytes: u64 = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok())
        .unwrap();
    assert!(
        kibibytes < 40 << 10
            && lab.switch.rows("groups").len() <= 2200
            && lab.switch.rows("macs").len() <= 1000,
        "{kibibytes} KiB"
    );
    assert!(
        lab.switch.process.log().lines().count() < 30 && lab.reach(1, Mac::BROADCAST) == [0, 2]
    );
}
