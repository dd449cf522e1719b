//! The switches under test.

use std::{any::Any, net::Ipv4Addr};

use anyhow::{Result, ensure};
use egmp::{
    daemon::control::{Request, ask, default_path},
    lab::{Daemon, Namespace},
    view::{PortState, PortView},
};

use crate::common::open_vswitch::OpenVswitch;

pub const EGMP: &str = env!("CARGO_BIN_EXE_egmp");
/// A source that never sends.
pub const OTHER_SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 99);

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Bridge,
    OpenVswitch,
    /// A devmap broadcast with no look-ups. The rig attaches it.
    Ceiling,
    Xdp,
    Tc,
}

/// A static membership.
#[derive(Clone, Copy)]
pub struct Member {
    pub port: usize,
    pub group: Ipv4Addr,
    /// Whether it is only for [`OTHER_SOURCE`].
    pub is_filtered: bool,
}

/// What must be kept for a switch to go on, and the process that forwards for it, if one does.
pub type Running = (Box<dyn Any + Sync>, Option<u32>);

/// Runs a program from words without spaces.
pub fn run(namespace: &Namespace, line: &str) -> Result<()> {
    let mut words = line.split(' ');
    let output = namespace.command(words.next().unwrap_or_default()).args(words).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bridge => "Linux bridge",
            Self::OpenVswitch => "Open vSwitch",
            Self::Ceiling => "Bare XDP",
            Self::Xdp => "egmp XDP",
            Self::Tc => "egmp tc",
        }
    }

    pub fn datapath(self) -> &'static str {
        if self == Self::Xdp { "xdp" } else { "tc" }
    }

    /// Starts switching `ports`. `keys` gives egmp more settings for a port, and for none those of the rest of its file.
    pub fn start(
        self,
        namespace: &Namespace,
        ports: &[String],
        members: &[Member],
        keys: impl Fn(Option<usize>) -> String,
    ) -> Result<Running> {
        match self {
            Self::Ceiling => Ok((Box::new(()), None)),
            Self::Bridge => {
                start_bridge(namespace, ports, members).map(|()| (Box::new(()) as _, None))
            }
            Self::OpenVswitch => start_open_vswitch(namespace, ports, members),
            Self::Xdp | Self::Tc => {
                let mut config = keys(None) + "\n";
                for (index, port) in ports.iter().enumerate() {
                    config += &format!("[port.{port}]\nedge = true\n{}\n", keys(Some(index)));
                    for member in members.iter().filter(|member| member.port == index) {
                        let sources = if member.is_filtered {
                            format!("include = ['{OTHER_SOURCE}']")
                        } else {
                            String::new()
                        };
                        config += &format!(
                            "[[port.{port}.static]]\ngroup = '{}'\n{sources}\n",
                            member.group
                        );
                    }
                }
                Ok((Box::new(start_egmp(namespace, self.datapath(), &config)?), None))
            }
        }
    }
}

/// Starts a switch, and waits until its ports are up.
pub fn start_egmp(namespace: &Namespace, datapath: &str, config: &str) -> Result<Daemon> {
    let mut command = namespace.command(EGMP);
    command.args(["run", "--log", "error", "--config", "/dev/stdin", "--datapath", datapath]);
    let mut daemon = Daemon::start(command.env_remove("EGMP_SOCKET"), config)?;
    let socket = namespace.enter(|| default_path(None))?;
    daemon.wait_until("the ports", || {
        ask::<Vec<PortView>>(&socket, &Request::Ports)
            .is_ok_and(|ports| ports.iter().all(|port| port.state != PortState::Down))
    })?;
    Ok(daemon)
}

/// The bridge at its best: IGMPv3 snooping, no netfilter, and a querier that is valid after 10 ms.
/// Until it is, the bridge floods, which the callers wait out.
fn start_bridge(namespace: &Namespace, ports: &[String], members: &[Member]) -> Result<()> {
    run(
        namespace,
        "ip link add br0 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_router 0 mcast_query_response_interval 1",
    )?;
    run(namespace, "ip link set br0 up type bridge mcast_querier 1")?;
    ports.iter().try_for_each(|port| run(namespace, &format!("ip link set {port} master br0")))?;
    members.iter().try_for_each(|member| {
        let source =
            if member.is_filtered { format!(" src {OTHER_SOURCE}") } else { String::new() };
        run(
            namespace,
            &format!(
                "bridge mdb add dev br0 port {} grp {}{source} permanent",
                ports[member.port], member.group
            ),
        )
    })
}

/// Open vSwitch at its best: a fixed flow for each group, and nothing else.
fn start_open_vswitch(
    namespace: &Namespace,
    ports: &[String],
    members: &[Member],
) -> Result<Running> {
    let switch = OpenVswitch::start(namespace, "fail_mode=secure")?;
    switch.run(
        &ports.iter().fold("ovs-vsctl".into(), |line: String, port| {
            format!("{line} -- add-port br0 {port}")
        }),
    )?;
    for own in members.chunk_by(|a, b| a.group == b.group).filter(|own| !own[0].is_filtered) {
        let actions =
            Vec::from_iter(own.iter().map(|member| format!("output:{}", ports[member.port])));
        switch.run(&format!(
            "ovs-ofctl add-flow br0 ip,nw_dst={},actions={}",
            own[0].group,
            actions.join(",")
        ))?;
    }
    let process = switch.process();
    Ok((Box::new(switch), Some(process)))
}
