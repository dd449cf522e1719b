//! Taking over one interface, and giving it back.

use std::io;

use anyhow::{Context, Result, ensure};
use egmp_common::maps::LAYOUT;
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkFlags};

use super::{
    Programs,
    ethtool::{self, Offload},
    link::{Link, Links},
    lock::InterfaceLocks,
    mark::{Change, Mark},
    netlink::Notices,
    packet::PacketSocket,
    xdp_features::{Netdev, XdpFeatures},
};
use crate::config::Datapath;

/// What has been done to an interface.
#[derive(Clone)]
pub struct Attachment {
    pub ifindex: u32,
    pub mark: Mark,
    /// Why the port runs tc, or some offload is still on.
    pub shortfall: Option<String>,
}

/// The network namespace's interfaces, and the locks on those that this process has.
pub struct Interfaces {
    pub links: Links,
    netdev: Option<Netdev>,
    pub locks: InterfaceLocks,
    pub socket: PacketSocket,
}

/// The kernel's notices about interfaces.
pub struct InterfaceNotices {
    pub links: Notices,
    pub features: Option<Notices>,
}

impl Interfaces {
    pub fn open() -> Result<(Self, InterfaceNotices)> {
        let (netdev, features) = Netdev::open()?.unzip();
        let notices = InterfaceNotices { links: Links::subscribe()?, features };
        let socket = PacketSocket::open().context("cannot open a packet socket")?;
        Ok((
            Self { links: Links::open()?, netdev, locks: InterfaceLocks::open()?, socket },
            notices,
        ))
    }

    /// The interfaces that have egmp's programs, and no other daemon.
    pub fn marked(&mut self) -> io::Result<Vec<(Link, Mark)>> {
        let free = self
            .links
            .all()?
            .into_iter()
            .filter(|link| link.is_ethernet && self.locks.is_free(link.ifindex));
        Ok(free
            .filter_map(|link| Mark::on(&mut self.links, link.ifindex).map(|mark| (link, mark)))
            .collect())
    }

    fn features(&mut self, link: &Link) -> Option<XdpFeatures> {
        self.netdev.as_mut()?.features(link.ifindex)
    }

    /// Whether XDP frames can leave by an interface that has an XDP program.
    pub fn transmits_xdp(&mut self, link: &Link) -> bool {
        // Before Linux 6.3 the kernel does not tell. A veth's peer is then assumed unprepared.
        let assumed = link.kind != Some(InfoKind::Veth);
        if self.netdev.is_some() {
            self.features(link).is_some_and(|features| features.transmit)
        } else {
            assumed
        }
    }

    /// Checks that an interface can be taken over. Returns what an earlier daemon has done to it.
    pub fn check(&mut self, link: &Link, datapath: Datapath) -> Result<Option<Attachment>> {
        let (name, mark) = (&link.name, Mark::on(&mut self.links, link.ifindex));
        ensure!(link.is_ethernet, "not an Ethernet interface");
        ensure!(self.locks.is_free(link.ifindex), "another egmp daemon is already running on it");
        ensure!(
            link.controller.is_none(),
            "it is part of a bridge or bond: run `ip link set {name} nomaster`"
        );
        ensure!(
            !link.has_xdp || mark.as_ref().is_some_and(|mark| mark.owns_xdp(link)),
            "it already has an XDP program: run `ip link set {name} xdp off`"
        );
        ensure!(
            datapath != Datapath::Xdp
                || self.features(link).is_none_or(|features| features.receive),
            "its driver has no native XDP: use `--datapath auto`"
        );
        Ok(mark.map(|mark| Attachment {
            ifindex: link.ifindex,
            mark: Mark { xdp_program: link.xdp_program, next_xdp_program: None, ..mark },
            shortfall: None,
        }))
    }

    /// Attaches the programs, each in one step in place of an earlier daemon's. If that fails, an
    /// interface that had none is left as it was.
    pub fn attach(
        &mut self,
        link: &Link,
        is_routed: bool,
        programs: &Programs,
        old: Option<Mark>,
    ) -> Result<Attachment> {
        ensure!(self.locks.claim(link.ifindex), "another egmp daemon is already running on it");
        let is_fresh = old.as_ref().is_none_or(|old| old.layout == 0);
        let mark = Mark { layout: LAYOUT, owner: programs.owner, ..old.unwrap_or_default() };
        let mut attachment = Attachment { ifindex: link.ifindex, mark, shortfall: None };
        let result = self.equip(link, is_routed, programs, &mut attachment);
        if result.is_err() && is_fresh {
            self.release(&attachment);
        }
        result.map(|()| attachment)
    }

    fn equip(
        &mut self,
        link: &Link,
        is_routed: bool,
        programs: &Programs,
        attachment: &mut Attachment,
    ) -> Result<()> {
        let (ifindex, (tc, xdp)) = (link.ifindex, programs.for_port(is_routed)?);
        let (flag, change) = if is_routed {
            (LinkFlags::Allmulti, Change::AllMulticast)
        } else {
            (LinkFlags::Promisc, Change::Promiscuous)
        };
        let is_forced = programs.datapath == Datapath::Xdp;
        let mut xdp = xdp.filter(|_| {
            is_forced
                || (link.kind.is_none()
                    && self.features(link).is_some_and(|features| features.receive))
        });
        // A veth's peer may run XDP, which would not see a tag that is left to the hardware.
        let is_veth = link.kind == Some(InfoKind::Veth);
        let offloads = [Offload::Lro].into_iter().chain(is_veth.then_some(Offload::TxVlan));

        // The mark names each change before it is made, so that none is forgotten if the daemon dies.
        let mut planned =
            Mark { next_xdp_program: xdp.map(|(_, id)| id), ..attachment.mark.clone() };
        let all = offloads.clone().chain(xdp.map(|_| Offload::RxVlan));
        all.filter(|offload| offload.is_on(&link.name).unwrap_or(false))
            .map(Change::TurnedOff)
            .chain((!link.flags.contains(flag)).then_some(change))
            .for_each(|change| planned.note(change));
        let written = planned.write(&mut self.links, ifindex, tc);
        if planned.changes.contains(&Change::Qdisc) {
            attachment.mark.note(Change::Qdisc);
        }
        written.context("cannot attach the tc program")?;

        if !link.flags.contains(flag) {
            self.links.set_flag(ifindex, flag, true).context("cannot make it promiscuous")?;
            attachment.mark.note(change);
        }
        offloads.for_each(|offload| turn_off(offload, link, attachment));
        if let Some((program, id)) = xdp {
            match self.links.set_xdp(ifindex, Some(program)) {
                Ok(()) => attachment.mark.xdp_program = Some(id),
                Err(error) if is_forced => {
                    return Err(error).context(
                        "its driver refuses native XDP: lower its MTU, or use `--datapath auto`",
                    );
                }
                Err(error) => {
                    (xdp, attachment.shortfall) = (
                        None,
                        Some(format!(
                            "its driver refuses native XDP, perhaps for its MTU: {error}"
                        )),
                    )
                }
            }
        }
        // Many drivers set up their XDP transmit queues only once a program is attached.
        if xdp.is_some() && (is_forced || self.transmits_xdp(link)) {
            turn_off(Offload::RxVlan, link, attachment);
        } else if attachment.mark.xdp_program.take().is_some() {
            self.links.set_xdp(ifindex, None)?;
        }
        Ok(attachment.mark.write(&mut self.links, ifindex, tc)?)
    }

    /// Detaches from an interface, under whatever name it now has, and restores its settings.
    pub fn release(&mut self, attachment: &Attachment) {
        let name = nix::net::if_::if_indextoname(attachment.ifindex).ok();
        if let Some(link) = name.and_then(|name| self.links.find(&name.to_string_lossy()).ok()?) {
            attachment.mark.undo(&mut self.links, &link);
        }
        self.locks.release(attachment.ifindex);
    }

    /// Makes the veth pair that joins the host to the switch, and returns its port's end.
    pub fn make_host_interface(
        &mut self,
        name: &str,
        port: &str,
        datapath: Datapath,
    ) -> Result<Attachment> {
        self.links
            .add_veth(port, vec![LinkAttribute::IfName(name.into())])
            .with_context(|| format!("cannot create the host's interface {name}"))?;
        // The port's own end must not take part in the network.
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{port}/disable_ipv6"), "1");
        if datapath == Datapath::Xdp {
            ethtool::prepare_for_xdp(name)?;
        }
        let ends = [self.links.ethernet(port)?.ifindex, self.links.ethernet(name)?.ifindex];
        ends.iter().try_for_each(|&end| self.links.set_flag(end, LinkFlags::Up, true))?;
        Ok(Attachment {
            ifindex: ends[0],
            mark: Mark { changes: vec![Change::Link], ..Mark::default() },
            shortfall: None,
        })
    }
}

fn turn_off(offload: Offload, link: &Link, attachment: &mut Attachment) {
    if !offload.is_on(&link.name).unwrap_or(false) {
        return;
    }
    if offload.set(&link.name, false).is_ok() && !offload.is_on(&link.name).unwrap_or(true) {
        attachment.mark.note(Change::TurnedOff(offload));
    } else {
        attachment.shortfall = Some(format!(
            "its {} offload spoils forwarded frames, and cannot be turned off",
            offload.name()
        ));
    }
}
