//! Wrong starts and wrong requests: one clear message, and nothing changed.

use std::{
    fs,
    io::{Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream, process::CommandExt},
    process::{Command, Output},
};

use aya::programs::{Xdp, XdpMode};
use egmp::lab::Namespace;
use egmp_common::Mac;

use crate::{common::frames::*, harness::*};

#[track_caller]
pub fn assert_refused(output: &Output, words: &str) {
    let message = text(&output.stderr);
    assert!(
        output.status.code() == Some(1) && message.lines().count() == 1 && message.contains(words),
        "{}: {message}",
        output.status
    );
}

#[track_caller]
pub fn assert_untouched(namespace: &Namespace, port: &str) {
    let state = link(namespace, port);
    assert!(state["promiscuity"] == 0 && state["xdp"].is_null(), "{state}");
    let attached = ok(namespace, "tc", &format!("qdisc show dev {port}"))
        + &ok(namespace, "tc", &format!("filter show dev {port} ingress"));
    assert!(!attached.contains("clsact") && !attached.contains("bpf"), "{attached}");
    assert!(ok(namespace, "ethtool", &format!("-k {port}")).contains("rx-vlan-offload: on"));
}

#[test]
fn a_failed_start_leaves_nothing_attached() {
    let namespace = namespace();
    let hosts = ["p0", "bridged", "busy", "huge"].map(|port| plug(&namespace, port, 1, "xdp"));
    for command in [
        "link add br0 type bridge",
        "link set bridged master br0",
        "link property add dev p0 altname twin",
    ] {
        ip(&namespace, command);
    }
    // Only the attachment itself finds that no XDP program can take this peer's frames.
    ok(&hosts[3].namespace, "ethtool", "-L eth0 tx 2");
    let mut foreign =
        aya::Ebpf::load(aya::include_bytes_aligned!("../../egmp-userspace/bpf/bench.o")).unwrap();
    let program: &mut Xdp = foreign.program_mut("sink").unwrap().try_into().unwrap();
    program.load().unwrap();
    namespace.enter(|| Ok(program.attach("busy", XdpMode::Driver)?)).unwrap();

    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("wrong.toml").display().to_string();
    fs::write(&file, "[port.p0]\n\nmodus = 'normal'\n").unwrap();
    for (arguments, words) in [
        ("nothing", "nothing: no such interface"),
        ("a-name-that-is-far-too-long", "not an interface name"),
        ("lo", "lo: not an Ethernet interface"),
        ("bridged", "part of a bridge"),
        ("busy", "already has an XDP program"),
        ("twin", "the same interface as port p0"),
        ("br0", "no native XDP"),
        ("huge", "native XDP"),
        (
            &format!("--config {file}"),
            "wrong.toml: line 3: unknown field `modus`: did you mean `mode`?",
        ),
        ("--config /no/such/file", "No such file"),
        (&format!("--socket {file}"), "is not a socket"),
        ("--socket /no/such/folder/socket", "cannot create the control socket"),
    ] {
        assert_refused(
            &run(&namespace, EGMP, &format!("run --datapath xdp p0 {arguments}")),
            words,
        );
        assert_untouched(&namespace, "p0");
        assert_refused(&run(&namespace, EGMP, "show ports"), "no egmp daemon is running");
    }
    assert_refused(&run(&namespace, EGMP, &format!("check {file}")), "line 3");
    assert!(!link(&namespace, "busy")["xdp"].is_null() && fs::exists(&file).unwrap());
}

#[test]
fn a_second_daemon_is_turned_away() {
    let lab = Lab::new("tc", 2, "");
    let folder = tempfile::tempdir().unwrap();
    let other = format!("--socket {}/other", folder.path().display());
    for arguments in ["run".into(), format!("run p1 {other}"), format!("host p1 {other}")] {
        assert_refused(&run(&lab.switch.namespace, EGMP, &arguments), "already running");
    }
    assert_eq!((lab.reach(0, Mac::BROADCAST), lab.switch.rows("ports").len()), (vec![1], 2));
    assert_eq!(link(&lab.switch.namespace, "p1")["promiscuity"], 1);
}

#[test]
fn only_root_may_start_or_ask() {
    let folder = tempfile::tempdir().unwrap();
    let (binary, socket) = (folder.path().join("egmp"), folder.path().join("socket"));
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    // A copy made by this process could still be open in another test's child, and not run.
    assert!(Command::new("cp").arg(EGMP).arg(&binary).status().unwrap().success());
    let namespace = namespace();
    let at = format!("--socket {}", socket.display());
    let _switch = Process::start(&namespace, &format!("run {at}"), "", &format!("show ports {at}"));
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);

    let as_nobody = |arguments: &str| {
        let run = || {
            Ok(Command::new(&binary)
                .args(arguments.split(' '))
                .env("EGMP_SOCKET", &socket)
                .uid(65534)
                .gid(65534)
                .output()?)
        };
        namespace.enter(run).unwrap()
    };
    for arguments in ["run", "demo", "show ports", "host eth0", "ping eth0"] {
        assert_refused(&as_nobody(arguments), "run as root");
    }
    fs::set_permissions(&socket, fs::Permissions::from_mode(0o666)).unwrap();
    assert_refused(&as_nobody("show ports"), "run as root");
}

#[test]
fn wrong_requests_change_nothing() {
    let lab = Lab::new("tc", 2, &normal_ports(2));
    for (arguments, words) in [
        (format!("static add p9 {}", group(1)), "not a port"),
        ("static add p1 192.0.2.1".into(), "not a multicast address"),
        (format!("static add p1 {ENDSTATIONS}"), "reserved"),
        (format!("static add p1 {} --include {}", group(1), group(2)), "cannot be a source"),
        (format!("static remove p1 {}", group(1)), "no static membership"),
    ] {
        assert_refused(&run(&lab.switch.namespace, EGMP, &arguments), words);
    }

    let socket = lab.switch.namespace.enter(|| egmp::daemon::control::default_path(None)).unwrap();
    let _silent = UnixStream::connect(&socket).unwrap();
    for (request, words) in [
        (&b"\xff\x00{{{\n"[..], "unreadable"),
        (b"\"agent\"\n", "belongs to a switch"),
        (&[b'['; 256 << 10], "longer than"),
    ] {
        let (mut stream, mut answer) = (UnixStream::connect(&socket).unwrap(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.contains(words), "{answer}");
    }
    assert!(lab.switch.rows("groups").is_empty() && lab.reach(0, group(1)).is_empty());
}
