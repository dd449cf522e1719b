//! Network namespaces, and the veth pairs between them.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::process::CommandExt,
    },
    process::Command,
    sync::Arc,
    thread,
};

use anyhow::{Context, Result};
use egmp_common::Mac;
use netlink_packet_route::link::{LinkAttribute, LinkFlags};
use nix::{
    sched::{CloneFlags, setns, unshare},
    sys::{prctl::set_pdeathsig, signal::Signal},
};

use crate::datapath::link::Links;

#[derive(Clone)]
pub struct Namespace(Arc<OwnedFd>);

/// Runs `work` on a thread of its own, so that the caller's thread stays in its namespace.
fn aside<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Namespace {
    /// A new namespace with IPv6 off, so that its interfaces send nothing unasked.
    pub fn new() -> Result<Self> {
        aside(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot create a network namespace")?;
            // A kernel without IPv6 has no such setting, and is just as quiet.
            let _ = fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
            // Bridge netfilter slows a Linux bridge, and trims the padding off what it forwards.
            for table in ["iptables", "ip6tables", "arptables"] {
                let _ = fs::write(format!("/proc/sys/net/bridge/bridge-nf-call-{table}"), "0");
            }
            Ok(Self(Arc::new(File::open("/proc/thread-self/ns/net")?.into())))
        })
    }

    /// Runs `work` inside. Sockets that it opens stay in this namespace.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        aside(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// A command that runs inside, and is stopped if the thread that spawns it ends first.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let namespace = self.0.clone();
        // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
        unsafe {
            command.pre_exec(move || {
                setns(&namespace, CloneFlags::CLONE_NEWNET)?;
                Ok(set_pdeathsig(Signal::SIGINT)?)
            });
        }
        command
    }

    /// Joins this namespace to another by a veth pair, and brings both ends up.
    pub fn connect(
        &self,
        name: &str,
        other: &Self,
        other_name: &str,
        other_address: Option<Mac>,
    ) -> Result<()> {
        let mut peer = vec![
            LinkAttribute::IfName(other_name.into()),
            LinkAttribute::NetNsFd(other.0.as_raw_fd()),
        ];
        peer.extend(other_address.map(|address| LinkAttribute::Address(address.octets().into())));
        self.enter(|| Links::open()?.add_veth(name, peer).context("cannot create a veth pair"))?;
        self.set_up(name, true)?;
        other.set_up(other_name, true)
    }

    pub fn set_up(&self, name: &str, up: bool) -> Result<()> {
        self.enter(|| {
            let mut links = Links::open()?;
            let link = links.find(name)?.with_context(|| format!("{name}: no such interface"))?;
            Ok(links.set_flag(link.ifindex, LinkFlags::Up, up)?)
        })
    }
}
