//! The switches under test.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use egmp::{
    daemon::control::{Request, ask, default_path},
    lab::{Daemon, Namespace},
    view::{PortState, PortView},
};

pub const EGMP: &str = env!("CARGO_BIN_EXE_egmp");

#[derive(Clone, Copy, PartialEq)]
pub enum Contender {
    Bridge,
    Xdp,
    Tc,
}

/// Runs a program from words without spaces.
pub fn run(namespace: &Namespace, line: &str) -> Result<()> {
    let mut words = line.split(' ');
    let output = namespace.command(words.next().unwrap_or_default()).args(words).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

impl Contender {
    pub const ALL: [Self; 3] = [Self::Bridge, Self::Xdp, Self::Tc];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bridge => "Linux bridge",
            Self::Xdp => "egmp XDP",
            Self::Tc => "egmp tc",
        }
    }

    /// Starts switching `ports`, with these static memberships. egmp runs until the result is dropped.
    pub fn start(
        self,
        namespace: &Namespace,
        ports: &[String],
        members: &[(usize, Ipv4Addr)],
        snooping: bool,
    ) -> Result<Option<Daemon>> {
        if self == Self::Bridge {
            return start_bridge(namespace, ports, members).map(|()| None);
        }
        let (mut config, mode) = (String::new(), if snooping { "" } else { "mode = 'normal'" });
        for (index, port) in ports.iter().enumerate() {
            config += &format!("[port.{port}]\nedge = true\n{mode}\n");
            for &(_, group) in members.iter().filter(|&&(member, _)| member == index) {
                config += &format!("[[port.{port}.static]]\ngroup = '{group}'\n");
            }
        }
        start_egmp(namespace, if self == Self::Xdp { "xdp" } else { "tc" }, &config).map(Some)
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
fn start_bridge(
    namespace: &Namespace,
    ports: &[String],
    members: &[(usize, Ipv4Addr)],
) -> Result<()> {
    run(
        namespace,
        "ip link add br0 type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_router 0 mcast_query_response_interval 1",
    )?;
    run(namespace, "ip link set br0 up type bridge mcast_querier 1")?;
    ports.iter().try_for_each(|port| run(namespace, &format!("ip link set {port} master br0")))?;
    members.iter().try_for_each(|&(port, group)| {
        run(
            namespace,
            &format!("bridge mdb add dev br0 port {} grp {group} permanent", ports[port]),
        )
    })
}
