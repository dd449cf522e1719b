//! `egmp demo`: a real switch between five namespaces, and what each receiver counts.

use std::{path::PathBuf, process::Stdio};

use anyhow::{Result, ensure};
use egmp_common::Mac;

use super::{call::Caller, print, show};
use crate::{
    daemon::control::{Request, ask, default_path},
    datapath::privileges::{self, NET_ADMIN, NET_RAW, SYS_ADMIN},
    forwarding::Filter,
    lab::{Daemon, Host, Namespace, deliveries, wait_until},
    protocol::egmp::{Item, Settings, Status},
    view::{GroupView, Path, PortState, PortView, StatsView},
    wire::ethernet,
};

const GROUP: Mac = Mac::new([0x01, 0x00, 0x5e, 0x01, 0x02, 0x03]);
const STREAM_TYPE: u16 = 0x88b6;
const FRAMES: usize = 100;
const CAMERAS: [&str; 2] = ["camera1", "camera2"];
const VIEWERS: [&str; 3] = ["viewer1", "viewer2", "viewer3"];

struct Demo {
    /// The cameras, and then the viewers.
    hosts: Vec<Host>,
    socket: PathBuf,
}

pub fn run() -> Result<()> {
    privileges::require(&[SYS_ADMIN, NET_ADMIN, NET_RAW])?;
    let namespace = Namespace::new()?;
    let names: Vec<_> = CAMERAS.into_iter().chain(VIEWERS).collect();
    let hosts = (1..)
        .zip(&names)
        .map(|(number, name)| Host::plug(&namespace, name, number)?.prepared_for_xdp());
    let demo = Demo {
        hosts: hosts.collect::<Result<_>>()?,
        socket: namespace.enter(|| default_path(None))?,
    };

    let config: String = names
        .iter()
        .map(|name| format!("[port.{name}]\nmode = \"normal\"\nedge = true\n"))
        .collect();
    let mut command = namespace.command(std::env::current_exe()?);
    command.args([
        "run",
        "--log",
        "error",
        "--datapath",
        "xdp",
        "--config",
        "/dev/stdin",
        "--socket",
    ]);
    let mut daemon = Daemon::start(command.arg(&demo.socket).stderr(Stdio::inherit()), &config)?;
    daemon.wait_until("the switch to start", || {
        let is_ready =
            |port: &PortView| port.state == PortState::Forwarding && port.datapath == Path::Xdp;
        ask::<Vec<PortView>>(&demo.socket, &Request::Ports)
            .is_ok_and(|ports| ports.iter().all(is_ready))
    })?;
    demo.tell()?;
    daemon.stop()?;
    print(
        "Every count was as expected. The lab is gone, and no interface of this machine was touched.",
    )
}

impl Demo {
    fn tell(&self) -> Result<()> {
        let ports: Vec<PortView> = ask(&self.socket, &Request::Ports)?;
        // Before Linux 6.3 the switch cannot learn that a veth is ready for XDP frames.
        let path = if ports.iter().all(|port| port.xdp_transmit) { "native XDP" } else { "tc" };
        print(&format!(
            "An egmp switch forwards in {path} between five hosts, each in a private network namespace.\n\n  \
             camera1 --+          +-- viewer1\n            +-- egmp --+-- viewer2\n  camera2 --+          +-- viewer3\n\n\
             At each step both cameras send {FRAMES} frames to the group {GROUP}.\n"
        ))?;
        let whole_group = || vec![Item::group(GROUP, Filter::ALL)];
        self.step("1. Nobody has joined, so nobody gets the stream.", [[false; 2]; 3])?;

        self.join(0, whole_group())?;
        self.step("2. viewer1 joins the group by EGMP.", [[true; 2], [false; 2], [false; 2]])?;

        self.join(1, vec![Item::group(GROUP, Filter::only([self.hosts[1].address]))])?;
        self.step(
            "3. viewer2 joins, but only for frames from camera2.",
            [[true; 2], [false, true], [false; 2]],
        )?;
        print("   `egmp show groups` now says:")?;
        for line in show::groups(self.groups()?).lines() {
            print(&format!("     {line}"))?;
        }
        print("")?;

        self.caller(0)?.leave(whole_group())?;
        wait_until("the leave to take effect", || {
            self.groups().is_ok_and(|groups| groups.len() == 1)
        })?;
        self.step("4. viewer1 leaves.", [[false; 2], [false, true], [false; 2]])?;

        let stats: StatsView = ask(&self.socket, &Request::Stats)?;
        let redirected: u64 = stats.ports.iter().map(|port| port.traffic.xdp_forwarded).sum();
        let dropped = |reason: &str| {
            stats.ports.iter().filter_map(|port| port.traffic.drops.get(reason)).sum::<u64>()
        };
        print(&format!(
            "The switch counted {redirected} frames forwarded in XDP (the demo's end markers among them),\n\
             {} dropped for having no member, and {} dropped by a source filter.",
            dropped("no_member"),
            dropped("source_filtered"),
        ))
    }

    fn groups(&self) -> Result<Vec<GroupView>> {
        ask(&self.socket, &Request::Groups)
    }

    fn caller(&self, viewer: usize) -> Result<Caller> {
        self.hosts[CAMERAS.len() + viewer]
            .namespace
            .enter(|| Caller::open(Host::INTERFACE, &Settings::default()))
    }

    fn join(&self, viewer: usize, items: Vec<Item>) -> Result<()> {
        let status = self.caller(viewer)?.join(items)?;
        ensure!(status == Status::Granted, "{}'s join: {status}", VIEWERS[viewer]);
        Ok(())
    }

    /// Sends both streams, prints what each viewer counted, and checks it against `expected`.
    fn step(&self, title: &str, expected: [[bool; 2]; 3]) -> Result<()> {
        let (cameras, viewers) = self.hosts.split_at(CAMERAS.len());
        let viewers: Vec<_> = viewers.iter().collect();
        let count = |camera: &Host| {
            deliveries(
                camera,
                &ethernet::frame(GROUP, camera.address, STREAM_TYPE, &[]),
                FRAMES,
                &viewers,
            )
        };
        let (first, second) = (count(&cameras[0])?, count(&cameras[1])?);
        print(title)?;
        for (viewer, name) in VIEWERS.into_iter().enumerate() {
            let counts = [first[viewer], second[viewer]];
            print(&format!(
                "   {name} received {:>3} from camera1 and {:>3} from camera2",
                counts[0], counts[1]
            ))?;
            let due = expected[viewer].map(|wanted| if wanted { FRAMES } else { 0 });
            ensure!(counts == due, "{name} should have received {} and {}", due[0], due[1]);
        }
        print("")
    }
}
