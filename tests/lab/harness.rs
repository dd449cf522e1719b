//! Switches, hosts and agents for the tests.

use std::{
    fs::{self, File},
    process::Output,
    sync::atomic::{AtomicU32, Ordering},
};

use egmp::lab::{Daemon, Host, Namespace, deliveries, wait_until};
use egmp_common::Mac;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::common::frames::*;

/// Makes a test of each function for each data path.
macro_rules! on_both_paths {
    ($($name:ident),* $(,)?) => {
        mod xdp {
            $(#[test] fn $name() { super::$name("xdp") })*
        }
        mod tc {
            $(#[test] fn $name() { super::$name("tc") })*
        }
    };
}

pub const EGMP: &str = env!("CARGO_BIN_EXE_egmp");
/// For tests that answer a leave by hand, and must not lose a race against a busy machine.
pub const PATIENT: &str = "[egmp]\nleave-delay = '1s'\n";

pub fn namespace() -> Namespace {
    Namespace::new().expect("these tests need root")
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn run(namespace: &Namespace, program: &str, arguments: &str) -> Output {
    namespace
        .command(program)
        .args(arguments.split_whitespace())
        .env_remove("EGMP_SOCKET")
        .output()
        .unwrap()
}

/// Runs a program that must succeed, and returns what it printed.
#[track_caller]
pub fn ok(namespace: &Namespace, program: &str, arguments: &str) -> String {
    let output = run(namespace, program, arguments);
    assert!(
        output.status.success(),
        "{program} {arguments}: {}{}",
        text(&output.stdout),
        text(&output.stderr)
    );
    text(&output.stdout)
}

#[track_caller]
pub fn ip(namespace: &Namespace, arguments: &str) -> String {
    ok(namespace, "ip", arguments)
}

/// Makes the kernel refuse every frame that tc sends on this link.
pub fn jam(namespace: &Namespace, name: &str) {
    ok(namespace, "tc", &format!("qdisc add dev {name} root pfifo limit 0"));
}

pub fn link(namespace: &Namespace, name: &str) -> Value {
    serde_json::from_str::<Value>(&ip(namespace, &format!("-d -j link show {name}"))).unwrap()[0]
        .take()
}

#[track_caller]
pub fn until(what: &str, holds: impl FnMut() -> bool) {
    wait_until(what, holds).unwrap();
}

pub fn normal_ports(count: usize) -> String {
    (0..count).map(|port| format!("[port.p{port}]\nmode = 'normal'\n")).collect()
}

/// An `egmp` daemon, whose log is shown if the test fails.
pub struct Process {
    pub daemon: Daemon,
    log: NamedTempFile,
}

impl Process {
    /// Starts `egmp arguments`, and waits until `egmp probe` succeeds.
    pub fn start(namespace: &Namespace, arguments: &str, input: &str, probe: &str) -> Self {
        let log = NamedTempFile::new().unwrap();
        let mut command = namespace.command(EGMP);
        command
            .args(arguments.split_whitespace())
            .env_remove("EGMP_SOCKET")
            .stderr(File::create(&log).unwrap());
        let mut process = Self { daemon: Daemon::start(&mut command, input).unwrap(), log };
        process
            .daemon
            .wait_until("it to answer", || run(namespace, EGMP, probe).status.success())
            .unwrap();
        process
    }

    pub fn agent(host: &Host, options: &str) -> Self {
        Self::start(&host.namespace, &format!("host eth0 {options}"), "", "agent show eth0")
    }

    pub fn end(&mut self, signal: nix::sys::signal::Signal) {
        self.daemon.signal(signal).unwrap();
        until("the daemon to end", || self.daemon.has_ended());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- log of process {} ---\n{}", self.daemon.id(), self.log());
        }
    }
}

pub struct Switch {
    pub process: Process,
    pub namespace: Namespace,
}

impl Switch {
    /// Unless `config` has an `[stp]` section, ports start as edges and forward at once.
    pub fn start(namespace: &Namespace, arguments: &str, config: &str) -> Self {
        let config =
            &format!("{}{config}", if config.contains("[stp]") { "" } else { "stp.edge = true\n" });
        let process = Process::start(
            namespace,
            &format!("run --config /dev/stdin {arguments}"),
            config,
            "show ports",
        );
        Self { process, namespace: namespace.clone() }
    }

    #[track_caller]
    pub fn cli(&self, arguments: &str) -> String {
        ok(&self.namespace, EGMP, arguments)
    }

    pub fn show(&self, subject: &str) -> Value {
        serde_json::from_str(&self.cli(&format!("show {subject} --json"))).unwrap()
    }

    pub fn rows(&self, subject: &str) -> Vec<Value> {
        self.show(subject).as_array().unwrap().clone()
    }

    /// The ports that are members of `group`.
    pub fn members(&self, group: impl ToString) -> Vec<String> {
        let rows = self.rows("groups").into_iter().filter(|row| row["group"] == group.to_string());
        rows.map(|row| row["port"].as_str().unwrap().to_owned()).collect()
    }

    /// A port's counter, by its JSON pointer.
    pub fn counter(&self, port: usize, pointer: &str) -> u64 {
        self.show("stats")["ports"][port].pointer(pointer).unwrap().as_u64().unwrap()
    }

    #[track_caller]
    pub fn await_port(&self, port: usize, field: &str, value: impl Into<Value>) {
        let value = value.into();
        until(&format!("port {port} to have {field} {value}"), || {
            self.show("ports")[port][field] == value
        });
    }
}

/// Plugs in a host whose address is `station(number)`, prepared for XDP if that is the path.
pub fn plug(switch: &Namespace, port: &str, number: usize, path: &str) -> Host {
    let host = Host::plug(switch, port, number as u16).unwrap();
    if path == "xdp" { host.prepared_for_xdp().unwrap() } else { host }
}

/// One switch, with host n on port `pn`. Host n's address is `station(n + 1)`.
pub struct Lab {
    pub switch: Switch,
    pub hosts: Vec<Host>,
}

impl Lab {
    pub fn new(path: &str, hosts: usize, config: &str) -> Self {
        let namespace = namespace();
        let hosts =
            (0..hosts).map(|port| plug(&namespace, &format!("p{port}"), port + 1, path)).collect();
        Self::around(&namespace, hosts, path, config)
    }

    pub fn around(namespace: &Namespace, hosts: Vec<Host>, path: &str, config: &str) -> Self {
        let ports: String = (0..hosts.len()).map(|port| format!(" p{port}")).collect();
        Self {
            switch: Switch::start(namespace, &format!("--datapath {path}{ports}"), config),
            hosts,
        }
    }

    /// The hosts that get a frame which host `from` sends.
    #[track_caller]
    pub fn reach_of(&self, from: usize, frame: &[u8]) -> Vec<usize> {
        reach(&self.hosts.iter().collect::<Vec<_>>(), from, frame)
    }

    #[track_caller]
    pub fn reach(&self, from: usize, to: Mac) -> Vec<usize> {
        self.reach_of(from, &data(to, self.hosts[from].address))
    }
}

/// Sends a few copies of a frame, and returns the hosts that got them all. The rest must get none.
#[track_caller]
pub fn reach(hosts: &[&Host], from: usize, frame: &[u8]) -> Vec<usize> {
    const COPIES: usize = 5;
    let (indices, others): (Vec<_>, Vec<_>) =
        hosts.iter().copied().enumerate().filter(|&(index, _)| index != from).unzip();
    let counts = deliveries(hosts[from], frame, COPIES, &others).unwrap();
    assert!(counts.iter().all(|count| [0, COPIES].contains(count)), "lost or doubled: {counts:?}");
    let mut buffer = [0; 2048];
    while let Some(echo) = hosts[from].socket.receive(&mut buffer).unwrap() {
        assert_ne!(echo, frame, "the sender got its own frame back");
    }
    indices
        .into_iter()
        .zip(counts)
        .filter(|&(_, count)| count > 0)
        .map(|(index, _)| index)
        .collect()
}

/// A host that speaks EGMP by hand.
pub trait Scripted {
    /// Sends a call, and returns its xid.
    fn tell(&self, procedure: u32, arguments: &[u8]) -> u32;
    /// Sends a call, and returns the first four words of its reply's body.
    fn ask(&self, procedure: u32, arguments: &[u8]) -> [u32; 4];
    fn hear(&self, is_awaited: impl Fn(&Heard) -> bool) -> Heard;
    /// Shows `watch` every frame that arrives until the daemon has answered a ping.
    fn ask_and_watch(&self, watch: impl Fn(&[u8]));

    #[track_caller]
    fn join(&self, tag: u32, addresses: &[Mac]) {
        assert_eq!(self.ask(JOIN, &descriptor(tag, addresses)), SUCCESS);
    }

    fn leave(&self, tag: u32, addresses: &[Mac]) {
        self.tell(LEAVE, &descriptor(tag, addresses));
    }
}

impl Scripted for Host {
    fn tell(&self, procedure: u32, arguments: &[u8]) -> u32 {
        static XID: AtomicU32 = AtomicU32::new(1 << 20);
        let xid = XID.fetch_add(1, Ordering::Relaxed);
        self.send(&ethernet(
            ENDSTATIONS,
            self.address,
            EGMP_TYPE,
            &call(xid, SERVER, procedure, arguments),
        ))
        .unwrap();
        xid
    }

    fn ask(&self, procedure: u32, arguments: &[u8]) -> [u32; 4] {
        let xid = self.tell(procedure, arguments);
        let reply = self.hear(|heard| heard.reply().is_some() && heard.xid() == xid);
        assert_eq!(reply.to, self.address);
        reply.reply().unwrap()[..4].try_into().unwrap()
    }

    fn ask_and_watch(&self, watch: impl Fn(&[u8])) {
        let xid = self.tell(PING, &[]);
        let is_reply = |frame: &[u8]| {
            watch(frame);
            Heard::read(frame).filter(|heard| heard.xid() == xid)
        };
        self.receive(is_reply).unwrap();
    }

    fn hear(&self, is_awaited: impl Fn(&Heard) -> bool) -> Heard {
        self.receive(|frame| Heard::read(frame).filter(&is_awaited)).unwrap()
    }
}
