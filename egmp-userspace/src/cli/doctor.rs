//! `egmp doctor`: what keeps this machine and its interfaces from working, or from full speed.

use std::path::{Path, PathBuf};

use anyhow::Result;
use aya::util::KernelVersion;
use netlink_packet_route::link::InfoKind;
use serde::Serialize;

use super::{config_or_default, print, table::word};
use crate::{
    config::Config,
    daemon::control::{Request, ask},
    datapath::{
        self,
        ethtool::Offload,
        link::{Link, Links},
        listening::ipv4_addresses,
        mark::Mark,
        ports::PREPARE_VETH,
        privileges,
        xdp_features::Netdev,
    },
    view::PortView,
};

#[derive(clap::Args)]
pub struct DoctorArguments {
    /// The interfaces to look at [default: the file's, else the running switch's, else all]
    #[arg(value_name = "PORT")]
    ports: Vec<String>,
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Level {
    Ok,
    Warning,
    Error,
}

#[derive(Serialize)]
struct Finding {
    level: Level,
    subject: String,
    finding: String,
    remedy: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn good(&mut self, subject: &str, finding: impl ToString) {
        self.0.push(Finding {
            level: Level::Ok,
            subject: subject.into(),
            finding: finding.to_string(),
            remedy: None,
        });
    }

    fn bad(&mut self, level: Level, subject: &str, finding: impl ToString, remedy: impl ToString) {
        self.0.push(Finding {
            level,
            subject: subject.into(),
            finding: finding.to_string(),
            remedy: Some(remedy.to_string()),
        });
    }

    fn machine(&mut self, config: &Config) {
        match KernelVersion::current() {
            Ok(version) if version < KernelVersion::new(5, 19, 0) => self.bad(
                Level::Error,
                "kernel",
                format!("Linux {version} is too old"),
                "use 6.1 or later",
            ),
            Ok(version) if version < KernelVersion::new(6, 3, 0) => self.bad(
                Level::Warning,
                "kernel",
                format!(
                    "Linux {version} does not tell what drivers can do with XDP, so `auto` uses tc"
                ),
                "use `--datapath xdp`, or Linux 6.3 or later",
            ),
            Ok(version) => self.good("kernel", format!("Linux {version}")),
            Err(error) => self.bad(
                Level::Warning,
                "kernel",
                format!("its version is unknown: {error}"),
                "mount /proc",
            ),
        }
        if let Err(error) = privileges::require(privileges::FOR_EBPF) {
            return self.bad(
                Level::Error,
                "privileges",
                error,
                "run as root, or grant those capabilities",
            );
        }
        let has_pins = nix::sys::statfs::statfs("/sys/fs/bpf")
            .is_ok_and(|system| system.filesystem_type() == nix::sys::statfs::BPF_FS_MAGIC);
        if has_pins || privileges::require(&[privileges::SYS_ADMIN]).is_ok() {
            self.good("privileges", "enough to switch, and to restart without loss");
        } else {
            self.bad(
                Level::Warning,
                "privileges",
                "a restart cannot reach the last daemon's maps",
                "run `mount -t bpf bpf /sys/fs/bpf`, or grant CAP_SYS_ADMIN",
            );
        }
        match datapath::load(config) {
            Ok(_) => self.good("programs", "the kernel accepts them"),
            Err(error) => self.bad(Level::Error, "programs", error, "use a kernel with CONFIG_BPF_SYSCALL, CONFIG_BPF_JIT and CONFIG_NET_CLS_BPF, and no lockdown"),
        }
    }

    fn interface(
        &mut self,
        link: &Link,
        links: &mut Links,
        netdev: Option<&mut Netdev>,
        is_routed: bool,
    ) {
        let (name, mark) = (&link.name, Mark::on(links, link.ifindex));
        if !link.is_ethernet {
            return self.bad(Level::Error, name, "it is not an Ethernet interface", "leave it out");
        } else if link.controller.is_some() {
            self.bad(
                Level::Error,
                name,
                "it is part of a bridge or bond",
                format!("run `ip link set {name} nomaster`"),
            );
        }
        if link.has_xdp
            && mark.as_ref().is_none_or(|mark| {
                mark.xdp_program.is_none() || mark.xdp_program != link.xdp_program
            })
        {
            self.bad(
                Level::Error,
                name,
                "it has another XDP program",
                format!("run `ip link set {name} xdp off`"),
            );
        }
        if !link.admin_up {
            self.bad(Level::Warning, name, "it is down", format!("run `ip link set {name} up`"));
        } else if !link.running {
            self.bad(Level::Warning, name, "it has no carrier", "check the cable and its far end");
        }
        match (ipv4_addresses(name).first(), is_routed) {
            (Some(address), false) => self.bad(
                Level::Warning,
                name,
                format!("the host is not reachable at {address} while this is a port"),
                "move the address to a host-interface",
            ),
            (None, true) => self.bad(
                Level::Error,
                name,
                "it is to be routed, but has no IPv4 address",
                format!("run `ip address add ADDRESS/LENGTH dev {name}`"),
            ),
            _ => {}
        }
        match (&link.kind, netdev.and_then(|netdev| netdev.features(link.ifindex))) {
            (Some(InfoKind::Veth), Some(features)) if !features.transmit && link.has_xdp => {
                self.bad(Level::Warning, name, "its far end cannot take XDP frames", PREPARE_VETH)
            }
            (Some(_), _) => self.good(name, "it is virtual, so `auto` gives it the tc path"),
            (None, Some(features)) if features.receive => {
                self.good(name, "its driver has native XDP")
            }
            (None, Some(_)) => self.bad(
                Level::Warning,
                name,
                "its driver has no native XDP, so it takes the slower tc path",
                "use a NIC whose driver has it",
            ),
            (None, None) => {}
        }
        for offload in [Offload::Lro, Offload::RxVlan]
            .into_iter()
            .filter(|offload| offload.is_on(name).unwrap_or(false))
        {
            match (&mark, offload) {
                (None, _) => self.good(
                    name,
                    format!(
                        "its {} offload is on, and is turned off where that is needed",
                        offload.name()
                    ),
                ),
                (Some(Mark { xdp_program: None, .. }), Offload::RxVlan) => {}
                _ => self.bad(
                    Level::Warning,
                    name,
                    format!("its {} offload spoils forwarded frames", offload.name()),
                    format!("run `ethtool -K {name} {} off`", offload.name()),
                ),
            }
        }
        if link.mtu > 3400 {
            self.bad(
                Level::Warning,
                name,
                format!("its MTU is {}, and frames over 3,400 bytes take the tc path", link.mtu),
                "lower it if those need XDP's speed",
            );
        }
    }
}

/// Returns whether nothing is wrong enough to stop the switch.
pub fn run(arguments: DoctorArguments, socket: &Path) -> Result<bool> {
    let (config, mut links, mut findings) =
        (config_or_default(arguments.config.as_deref())?, Links::open()?, Findings::default());
    let (all, running) = (links.all()?, ask::<Vec<PortView>>(socket, &Request::Ports).ok());
    let mut names = arguments.ports;
    names.extend(
        config
            .present_ports()
            .map(|(_, port)| &port.name)
            .chain(&config.esl.interfaces)
            .filter(|name| Some(*name) != config.host_port().as_ref())
            .cloned(),
    );
    names.extend(
        all.iter().map(|link| link.name.clone()).filter(|name| config.section_for(name).is_some()),
    );
    if names.is_empty() {
        names.extend(running.iter().flatten().map(|port| port.name.clone()));
    }
    if names.is_empty() {
        names.extend(all.iter().filter(|link| link.is_ethernet).map(|link| link.name.clone()));
    }
    names.sort();
    names.dedup();
    findings.machine(&config);
    let mut netdev = Netdev::open()?.map(|(netdev, _)| netdev);
    let largest = all
        .iter()
        .filter(|link| link.is_ethernet && names.contains(&link.name))
        .max_by_key(|link| link.mtu);
    for name in &names {
        let Some(link) = all.iter().find(|link| link.name == *name) else {
            findings.bad(
                Level::Error,
                &name.escape_debug().to_string(),
                "there is no such interface",
                "see `ip link` for the names",
            );
            continue;
        };
        findings.interface(link, &mut links, netdev.as_mut(), config.esl.interfaces.contains(name));
        if let Some(largest) = largest.filter(|largest| largest.mtu > link.mtu) {
            let finding = format!(
                "its MTU is {}, so longer frames from {} are dropped",
                link.mtu, largest.name
            );
            findings.bad(
                Level::Warning,
                name,
                finding,
                format!(
                    "run `ip link set {name} mtu {}`, and do the same at its far end",
                    largest.mtu
                ),
            );
        }
        if running.is_none() && Mark::on(&mut links, link.ifindex).is_some() {
            findings.bad(
                Level::Warning,
                name,
                "it has egmp's programs, but no daemon answers",
                "start the daemon again, or run `egmp stop`",
            );
        }
    }
    if arguments.json {
        print(&serde_json::to_string_pretty(&findings.0)?)?;
    }
    for Finding { level, subject, finding, remedy } in findings.0.iter().filter(|_| !arguments.json)
    {
        print(&format!(
            "{:<8} {subject}: {finding}{}",
            word(level),
            remedy
                .as_ref()
                .map(|remedy| format!("\n{:<8} remedy: {remedy}", ""))
                .unwrap_or_default()
        ))?;
    }
    Ok(findings.0.iter().all(|finding| finding.level != Level::Error))
}
