//! Forwarding outlives the daemon, and a change of configuration.

use std::{fs, process::Command, time::Duration};

use egmp::lab::{Daemon, Host, Namespace, PATIENCE};
use egmp_common::Mac;
use nix::sys::signal::Signal;

use crate::{
    bad_input::{assert_refused, assert_untouched},
    common::{bridge_frames::*, frames::*},
    field_cases::{give_address, listen, receive, udp_socket},
    harness::*,
    spanning_tree::{Ring, SETTLED, ring_ports},
    stream::*,
};

on_both_paths!(
    no_frame_is_lost_or_leaked_across_restarts,
    a_reload_changes_only_what_the_file_does,
    ports_come_and_go_by_command_and_by_pattern,
    the_host_is_reached_through_its_own_interface,
);

const GAP: Duration = Duration::from_millis(1);

fn has_adopted(switch: &Switch) -> bool {
    switch.rows("groups").iter().any(|row| row["protocol"] == "adopted")
}

fn no_frame_is_lost_or_leaked_across_restarts(path: &str) {
    // The ports are found to be edges, which a new daemon would take three seconds to do again.
    const CONFIG: &str = "[port.p0]\n[port.p1]\n[port.p2]\n[port.p3]\nmode = 'normal'\n[stp]";
    let mut lab = Lab::new(path, 4, CONFIG);
    (0..4).for_each(|port| lab.switch.await_port(port, "state", "forwarding"));
    lab.hosts.iter().for_each(give_address);
    lab.await_filtering();
    let (sender, receiver) = (Sender::on(&lab.hosts[0]), listen(&lab.hosts[1], GROUP));
    lab.await_members(GROUP.into(), &["p1"]);
    lab.hosts[3].join(EXCLUDE, &[group(1), station(9)]);
    lab.switch.cli("static add p2 03:00:00:00:00:02");
    let reach = |lab: &Lab| {
        [
            lab.reach(0, group(1)),
            lab.reach_of(0, &data(group(1), station(9))),
            lab.reach(0, group(2)),
            lab.reach(0, station(4)),
        ]
    };
    let due = reach(&lab);
    assert_eq!(due, [vec![3], vec![], vec![2], vec![3]]);
    for (signal, next_path) in
        [(Signal::SIGKILL, path), (Signal::SIGTERM, "tc"), (Signal::SIGKILL, path)]
    {
        lab.hosts[3].join(EXCLUDE, &[group(1), station(9)]);
        let received = lab.switch.counter(0, "/rx_frames");
        let losses = sender.during(&receiver, 100, GAP, || {
            lab.switch.process.end(signal);
            lab.switch =
                Switch::start(&lab.switch.namespace, &format!("--datapath {next_path}"), CONFIG);
        });
        assert_eq!((losses, overheard(&lab.hosts[2]), overheard(&lab.hosts[3])), ((0, 0), 0, 0));
        assert_eq!(reach(&lab), due);
        assert!(lab.switch.counter(0, "/rx_frames") > received);
        assert_eq!(link(&lab.switch.namespace, "p0")["xdp"].is_null(), next_path == "tc");
    }
    // The kernel's IGMP answers the new daemon. The scripted EGMP member does not.
    assert_eq!(
        sender.during(&receiver, 100, GAP, || until("the refresh", || !has_adopted(&lab.switch))),
        (0, 0)
    );
    assert_eq!([lab.reach(0, group(1)), lab.reach(0, group(2))], [vec![1, 2], vec![2]]);
    lab.switch.cli("stop");
    assert_untouched(&lab.switch.namespace, "p0");
    until("the daemon to end", || lab.switch.process.daemon.has_ended());
}

/// Each daemon runs in a mount namespace of its own with a fresh sysfs, as under `ip netns exec`,
/// or with only the capabilities that it needs and a BPF file system.
#[test]
fn a_restart_needs_either_cap_sys_admin_or_a_place_for_pins() {
    let capabilities = "-all,+net_admin,+net_raw,+bpf,+perfmon";
    let least = format!("setpriv --bounding-set {capabilities} --inh-caps {capabilities} ");
    for (mount, prefix) in [("sysfs sysfs /sys", ""), ("bpf bpf /sys/fs/bpf", &least)] {
        let space = namespace();
        let hosts = [0, 1, 2].map(|port| plug(&space, &format!("p{port}"), port + 1, "xdp"));
        let mut command = space.command("unshare");
        let mut keeper = Daemon::start(
            command.args([
                "--mount",
                "sh",
                "-c",
                &format!("mount -t {mount} && trap 'exit 0' INT && while sleep 0.1; do :; done"),
            ]),
            "",
        )
        .unwrap();
        let mounts = format!("/proc/{}/mountinfo", keeper.id());
        let own = fs::read_to_string("/proc/self/mountinfo").unwrap().lines().count();
        keeper
            .wait_until("the mount", || {
                fs::read_to_string(&mounts).is_ok_and(|mounts| mounts.lines().count() > own)
            })
            .unwrap();
        let start = || {
            let mut command = space.command("nsenter");
            command.args(format!("--mount --target {} {prefix}{EGMP} run --log warn --datapath xdp --config /dev/stdin", keeper.id()).split(' '));
            let mut daemon =
                Daemon::start(&mut command, &format!("stp.edge = true\n{}", normal_ports(3)))
                    .unwrap();
            daemon
                .wait_until("it to answer", || run(&space, EGMP, "show ports").status.success())
                .unwrap();
            daemon
        };
        let mut first = start();
        hosts[1].join(UNFILTERED, &[group(1)]);
        first.signal(Signal::SIGKILL).unwrap();
        until("the daemon to end", || first.has_ended());
        let mut second = start();
        assert_eq!(reach(&hosts.each_ref(), 0, &data(group(1), station(1))), [1], "{mount}");
        let pins = || {
            fs::read_dir(format!("/proc/{}/root/sys/fs/bpf/egmp", keeper.id()))
                .map_or(0, Iterator::count)
        };
        assert_eq!(pins(), usize::from(!prefix.is_empty()));
        second.stop().unwrap();
        assert_untouched(&space, "p0");
        assert_eq!(pins(), 0);
    }
}

#[test]
fn state_of_an_unknown_layout_is_rebuilt_with_a_message() {
    use egmp::datapath::{link::Links, mark::Mark};
    let mut lab = Lab::new("tc", 3, &normal_ports(3));
    lab.hosts[1].join(UNFILTERED, &[group(1)]);
    lab.switch.process.end(Signal::SIGKILL);
    lab.switch
        .namespace
        .enter(|| {
            use std::os::fd::AsFd;
            let (mut links, mut loaded) =
                (Links::open()?, egmp::datapath::load(&Default::default())?);
            for link in links.all()?.into_iter().filter(|link| link.is_ethernet) {
                let mut mark = Mark { layout: 99, ..Mark::on(&mut links, link.ifindex).unwrap() };
                mark.write(&mut links, link.ifindex, loaded.programs.tc()?.fd()?.as_fd())?;
            }
            Ok(())
        })
        .unwrap();
    let mut switch = Switch::start(&lab.switch.namespace, "", &normal_ports(2));
    assert!(switch.process.log().contains(
        "rebuilding the state that an earlier daemon left in the kernel: it has layout 99"
    ));
    assert!(
        switch.rows("groups").is_empty()
            && reach(&[&lab.hosts[0], &lab.hosts[1]], 0, &data(Mac::BROADCAST, station(1))) == [1]
    );
    assert_untouched(&lab.switch.namespace, "p2");
    switch.process.daemon.stop().unwrap();
    assert_untouched(&lab.switch.namespace, "p0");
}

#[test]
fn a_ring_has_no_loop_and_no_gap_while_a_daemon_is_dead_or_returns() {
    let ring = Ring::new("tc");
    let mut switches = [0, 1, 2].map(|index| ring.start(index, ""));
    until("the tree", || ring_ports(&switches.each_ref()) == SETTLED);
    ring.await_flow(1, Mac::BROADCAST, 2);
    let changes = |switch: &Switch| switch.show("stp")["topology_changes"].as_u64();
    for index in 0..3 {
        switches[index].process.end(Signal::SIGKILL);
        switches[index] = ring.start(index, "");
        assert_eq!(
            (ring_ports(&switches.each_ref()), ring.reach(1, Mac::BROADCAST)),
            (SETTLED.map(String::from).into(), vec![0, 2])
        );
    }
    assert!(changes(&switches[2]) <= Some(1));

    // The root stays dead. Its neighbours hear each other through it, and block one of their two links.
    switches[0].process.end(Signal::SIGKILL);
    until("the new tree", || {
        switches[2].show("stp")["root"] == switches[1].show("stp")["bridge"]
            && ring_ports(&[&switches[1], &switches[2]])
                .iter()
                .filter(|port| port.ends_with("forwarding"))
                .count()
                == 3
    });
    assert!(ring_ports(&[&switches[2]]).contains(&"alternate discarding".into()));
    ring.await_flow(0, Mac::BROADCAST, 2);
    assert_eq!(ring.reach(0, Mac::BROADCAST), [1, 2]);
    ring.hosts[0].receive(|frame| (frame[..6] == BRIDGES.octets()).then_some(())).unwrap();
    ok(&ring.spaces[0], EGMP, "stop");
}

/// A switch whose file can be changed.
struct Reloading {
    switch: Switch,
    file: tempfile::NamedTempFile,
}

impl Reloading {
    fn start(namespace: &Namespace, path: &str, config: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("stp.edge = true\n{config}")).unwrap();
        let process = Process::start(
            namespace,
            &format!("run --datapath {path} --config {}", file.path().display()),
            "",
            "show ports",
        );
        Self { switch: Switch { process, namespace: namespace.clone() }, file }
    }

    fn write(&self, config: &str) {
        fs::write(&self.file, format!("stp.edge = true\n{config}")).unwrap();
    }

    fn ports(&self) -> Vec<String> {
        self.switch
            .rows("ports")
            .iter()
            .filter(|row| row["state"] == "forwarding")
            .map(|row| row["name"].as_str().unwrap().into())
            .collect()
    }
}

fn hosts(namespace: &Namespace, path: &str) -> [Host; 4] {
    [0, 1, 2, 3].map(|port| plug(namespace, &format!("p{port}"), port + 1, path))
}

fn a_reload_changes_only_what_the_file_does(path: &str) {
    const RED: &str = "[vlan.red]\n[port.p0]\nvlans = ['red']\n[port.p1]\nvlans = ['red']\n";
    let space = namespace();
    let hosts = hosts(&space, path);
    hosts.iter().for_each(give_address);
    let mut lab = Reloading::start(
        &space,
        path,
        &format!("{RED}[port.p2]\nvlans = ['red']\nmode = 'normal'"),
    );
    let (sender, receiver) = (Sender::on(&hosts[0]), listen(&hosts[1], GROUP));
    until("the member", || lab.switch.members(GROUP) == ["p1"]);
    lab.switch.cli("static add p1 03:00:00:00:00:07");
    let changed = format!(
        "[egmp]\nleave-delay = '20ms'\n[port.p3]\nvlans = ['red']\nmode = 'normal'\nstatic = [{{ group = '03:00:00:00:00:07' }}]\n[vlan.blue]\n{RED}"
    );
    let losses = sender.during(&receiver, 100, GAP, || {
        for (config, words) in [
            ("[port.p0]\nmdoe = 'normal'", "line 3: unknown field `mdoe`"),
            ("[port.p3]\n[port.nothing]", "nothing: no such interface"),
        ] {
            lab.write(config);
            assert_refused(&run(&space, EGMP, "reload"), words);
            assert_eq!(lab.ports(), ["p0", "p1", "p2"]);
            assert_untouched(&space, "p3");
        }
        lab.write(&changed);
        lab.switch.cli("reload");
        assert_eq!(lab.ports(), ["p3", "p0", "p1"]);
        lab.write(&format!("{changed}\n[limits]\ngroups = 100"));
        lab.switch.process.daemon.signal(Signal::SIGHUP).unwrap();
        until("the reload", || {
            lab.switch.process.log().matches("reloaded: switching").count() == 2
        });
    });
    assert_eq!((losses, overheard(&hosts[2]), overheard(&hosts[3])), ((0, 0), 0, 0));
    assert_untouched(&space, "p2");
    assert_eq!(reach(&[&hosts[0], &hosts[1], &hosts[3]], 0, &data(group(7), station(1))), [1, 2]);
    lab.write(&changed.replace(":07", ":08"));
    lab.switch.cli("reload");
    assert_eq!(reach(&[&hosts[0], &hosts[1], &hosts[3]], 0, &data(group(7), station(1))), [1]);
}

#[test]
fn changes_outlast_a_time_with_neither_daemon_nor_interfaces() {
    let space = namespace();
    let start = || Switch::start(&space, "", "[port.'veth*']\nmode = 'normal'");
    let (first, mut switch) = (plug(&space, "veth0", 1, "tc"), start());
    switch.cli("vlan add red");
    switch.process.end(Signal::SIGKILL);
    ip(&space, "link delete veth0");
    drop(first);
    // A pair that is still down may be on its way into a container.
    ip(&space, "link add veth1 type veth peer name veth2");
    let switch = start();
    assert!(switch.rows("vlans").iter().any(|row| row["name"] == "red"));
    assert!(switch.rows("ports").is_empty());
    assert_untouched(&space, "veth2");
    ip(&space, "link set veth1 up");
    until("the port", || switch.rows("ports").len() == 1);
}

#[test]
fn stop_leaves_alone_what_a_daemon_with_another_socket_has_left() {
    let mut lab = Lab::new("tc", 2, "");
    lab.switch.process.end(Signal::SIGKILL);
    let (space, folder) = (&lab.switch.namespace, tempfile::tempdir().unwrap());
    let said = ok(space, EGMP, &format!("--socket {}/other stop", folder.path().display()));
    assert!(said.contains("Another daemon has left p0, p1 forwarding"), "{said}");
    assert_eq!(reach(&[&lab.hosts[0], &lab.hosts[1]], 0, &data(Mac::BROADCAST, station(1))), [1]);
    assert!(ok(space, EGMP, "stop").contains("Detached from p0, p1."));
    assert_untouched(space, "p0");
}

fn ports_come_and_go_by_command_and_by_pattern(path: &str) {
    let space = namespace();
    let hosts = hosts(&space, path);
    let mut lab = Reloading::start(
        &space,
        path,
        "[port.p0]\n[port.p1]\n[port.'veth*']\nmode = 'normal'\nstatic = [{ group = '03:00:00:00:00:01' }]",
    );
    lab.switch.cli("port add p2");
    lab.switch.cli("port remove p1");
    assert_untouched(&space, "p1");
    for (arguments, words) in [
        ("port add p2", "already a port"),
        ("port add lo", "not an Ethernet"),
        ("port remove p3", "not a port"),
    ] {
        assert_refused(&run(&space, EGMP, arguments), words);
    }
    for round in 0..2 {
        let container = plug(&space, &format!("veth{round}"), 9, path);
        until("the container", || lab.ports().contains(&format!("veth{round}")));
        let reach = |to| reach(&[&hosts[0], &hosts[2], &container], 0, &data(to, station(1)));
        assert_eq!([reach(group(1)), reach(group(2))], [[2], [1]]);
        if round == 0 {
            lab.switch.process.end(Signal::SIGKILL);
            lab.switch.process = Process::start(
                &space,
                &format!("run --datapath {path} --config {}", lab.file.path().display()),
                "",
                "show ports",
            );
            assert_eq!([reach(group(1)), reach(group(2))], [[2], [1]]);
        }
        ip(&space, &format!("link delete veth{round}"));
        until("it to go", || lab.switch.rows("ports").len() == 2);
    }
    assert_eq!(lab.switch.show("stp")["ports"].as_array().unwrap().len(), 2);
}

fn the_host_is_reached_through_its_own_interface(path: &str) {
    let mut lab = Lab::new(path, 2, "host-interface = 'egmp0'");
    give_address(&lab.hosts[0]);
    let space = lab.switch.namespace.clone();
    ip(&space, "address add 192.0.2.9/24 dev egmp0");
    let (own, client) = (
        space.enter(|| Ok(std::net::UdpSocket::bind("192.0.2.9:22")?)).unwrap(),
        udp_socket(&lab.hosts[0], "0.0.0.0:0"),
    );
    own.set_read_timeout(Some(PATIENCE)).unwrap();
    for _ in 0..2 {
        lab.switch.await_port(0, "state", "forwarding");
        client.send_to(b"hello", "192.0.2.9:22").unwrap();
        own.send_to(b"welcome", own.recv_from(&mut [0; 9]).unwrap().1).unwrap();
        assert_eq!(receive(&client), b"welcome");
        lab.switch.process.end(Signal::SIGTERM);
        lab.switch =
            Switch::start(&space, &format!("--datapath {path} p0 p1"), "host-interface = 'egmp0'");
    }
    lab.switch.process.daemon.stop().unwrap();
    assert!(!ip(&space, "link").contains("egmp0"));
}

#[test]
fn systemd_is_told_of_readiness_and_of_life() {
    let folder = tempfile::tempdir().unwrap();
    let socket = std::os::unix::net::UnixDatagram::bind(folder.path().join("notify")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command: Command = namespace().command(EGMP);
    let _daemon = Daemon::start(
        command.args(["run", "--log", "error"]).env("NOTIFY_SOCKET", folder.path().join("notify")),
        "",
    )
    .unwrap();
    let mut buffer = [0; 64];
    let notices =
        [(); 2].map(|()| socket.recv(&mut buffer).map(|length| text(&buffer[..length])).unwrap());
    assert_eq!(notices, ["READY=1\n", "WATCHDOG=1\n"]);
}
