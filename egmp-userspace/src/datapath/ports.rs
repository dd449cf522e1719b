//! Taking over interfaces as ports, following them as they change, and giving them back.

use std::{collections::BTreeSet, rc::Rc};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::{tc::SchedClassifierLink, xdp::XdpLink};
use egmp_common::{PortId, maps::PortEntry, packet::Header};
use netlink_packet_route::link::InfoKind;

use super::{
    KernelMaps, Programs,
    ethtool::{self, Offload},
    link::{Link, Links},
    lock::InterfaceLocks,
    netlink::Notices,
    packet::{Listen, PacketSocket},
    xdp_features::Netdev,
};
use crate::{
    config::{Config, Datapath},
    protocol::rstp::Medium,
    switch::Carrier,
    view::Path,
};

const VLAN_TAG: u32 = 4;
pub const PREPARE_VETH: &str =
    "run `ethtool -K PEER gro on tx off txvlan off` on the other end of the veth";

/// Everything done to one interface. Dropping it undoes it all.
struct Attachment {
    ifindex: u32,
    xdp: Option<XdpLink>,
    tc: Option<SchedClassifierLink>,
    offloads_turned_off: Vec<Offload>,
    /// Why the port runs tc, or some offload is still on.
    shortfall: Option<String>,
    socket: Rc<PacketSocket>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        (self.xdp, self.tc) = (None, None);
        // These fail only if the interface has gone, and its settings with it.
        let _ = self.socket.listen(self.ifindex, Listen::Promiscuous, false);
        if let Ok(name) = nix::net::if_::if_indextoname(self.ifindex) {
            for offload in &self.offloads_turned_off {
                let _ = offload.set(&name.to_string_lossy(), true);
            }
        }
    }
}

pub struct Port {
    pub name: String,
    /// The interface by this name, if there is one.
    pub link: Option<Link>,
    pub xdp_transmit: bool,
    pub send_errors: u64,
    attachment: Option<Attachment>,
    /// Why the interface could not be taken over.
    refusal: Option<String>,
}

impl Port {
    /// The interface, if it is ready for frames.
    pub fn running(&self) -> Option<&Link> {
        self.link.as_ref().filter(|link| link.running && self.attachment.is_some())
    }

    pub fn carrier(&self) -> Option<Carrier> {
        let (link, (megabits, half_duplex)) = (self.running()?, ethtool::speed(&self.name));
        Some(Carrier {
            medium: Medium { address: link.address, megabits, half_duplex },
            mtu: link.mtu as usize,
        })
    }

    fn is_veth(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.kind == Some(InfoKind::Veth))
    }

    pub fn path(&self, datapath: Datapath) -> Path {
        let xdp = self
            .attachment
            .as_ref()
            .map_or(datapath == Datapath::Xdp, |attachment| attachment.xdp.is_some());
        if xdp { Path::Xdp } else { Path::Tc }
    }

    /// What keeps the port from working or from full speed, and the remedy.
    pub fn warning(&self) -> Option<String> {
        let Some(link) = &self.link else {
            return Some("the interface is missing".into());
        };
        let Some(attachment) = &self.attachment else {
            return self.refusal.clone();
        };
        if !link.admin_up {
            Some(format!("the interface is down: run `ip link set {} up`", self.name))
        } else if link.running && attachment.xdp.is_some() && !self.xdp_transmit {
            let remedy =
                if self.is_veth() { PREPARE_VETH } else { "its driver does not support that" };
            Some(format!(
                "cannot transmit XDP frames, so frames to it take the slower tc path: {remedy}"
            ))
        } else {
            attachment.shortfall.clone()
        }
    }
}

pub struct Ports {
    ports: Vec<Port>,
    datapath: Datapath,
    links: Links,
    netdev: Option<Netdev>,
    locks: InterfaceLocks,
    socket: Rc<PacketSocket>,
}

/// The kernel's notices about interfaces.
pub struct PortNotices {
    pub links: Notices,
    pub features: Option<Notices>,
}

impl Ports {
    /// Checks that every port can be taken over, and claims it. Changes no interface.
    pub fn claim(config: &Config) -> Result<(Self, PortNotices)> {
        let (netdev, features) = Netdev::open()?.unzip();
        let notices = PortNotices { links: Links::subscribe()?, features };
        let mut ports = Self {
            ports: Vec::new(),
            datapath: config.datapath,
            links: Links::open()?,
            netdev,
            locks: InterfaceLocks::open()?,
            socket: Rc::new(PacketSocket::open().context("cannot open a packet socket")?),
        };
        for name in config.ports.iter().map(|port| port.name.clone()) {
            let link = ports.links.ethernet(&name)?;
            ports.check(&name, &link).context(name.clone())?;
            let link = Some(link);
            ports.ports.push(Port {
                name,
                link,
                xdp_transmit: false,
                send_errors: 0,
                attachment: None,
                refusal: None,
            });
        }
        Ok((ports, notices))
    }

    pub fn get(&self, id: PortId) -> &Port {
        &self.ports[usize::from(id)]
    }

    pub fn iter(&self) -> impl Iterator<Item = (PortId, &Port)> {
        (0..=PortId::MAX).zip(&self.ports)
    }

    fn check(&mut self, name: &str, link: &Link) -> Result<()> {
        let is_twin = |port: &&Port| {
            port.name != name
                && port.link.as_ref().is_some_and(|other| other.ifindex == link.ifindex)
        };
        if let Some(twin) = self.ports.iter().find(is_twin) {
            bail!("the same interface as port {}", twin.name);
        }
        ensure!(link.is_ethernet, "not an Ethernet interface");
        ensure!(self.locks.claim(link.ifindex), "another egmp daemon is already running on it");
        ensure!(
            link.controller.is_none(),
            "it is part of a bridge or bond: run `ip link set {name} nomaster`"
        );
        ensure!(!link.has_xdp, "it already has an XDP program: run `ip link set {name} xdp off`");
        let features = self.netdev.as_mut().and_then(|netdev| netdev.features(link.ifindex));
        ensure!(
            self.datapath != Datapath::Xdp || features.is_none_or(|features| features.receive),
            "its driver has no native XDP: use `--datapath auto`"
        );
        Ok(())
    }

    /// Attaches the programs to every port, or to none.
    pub fn attach_all(&mut self, programs: &mut Programs) -> Result<()> {
        for index in 0..self.ports.len() {
            let name = self.ports[index].name.clone();
            let link = self.links.ethernet(&name)?;
            self.ports[index].attachment = Some(self.attach(&name, &link, programs).context(name)?);
        }
        Ok(())
    }

    fn attach(&mut self, name: &str, link: &Link, programs: &mut Programs) -> Result<Attachment> {
        self.socket
            .listen(link.ifindex, Listen::Promiscuous, true)
            .context("cannot make it promiscuous")?;
        let mut attachment = Attachment {
            ifindex: link.ifindex,
            xdp: None,
            tc: None,
            offloads_turned_off: Vec::new(),
            shortfall: None,
            socket: self.socket.clone(),
        };
        turn_off(Offload::Lro, name, &mut attachment);
        if link.kind == Some(InfoKind::Veth) {
            // The peer may run XDP, which would not see a tag that is left to the hardware.
            turn_off(Offload::TxVlan, name, &mut attachment);
        }
        attachment.tc = Some(programs.attach_tc(name).context("cannot attach the tc program")?);

        let mut features = || self.netdev.as_mut().and_then(|netdev| netdev.features(link.ifindex));
        if self.datapath == Datapath::Xdp {
            let xdp = programs.attach_xdp(link.ifindex);
            attachment.xdp = Some(xdp.context(
                "its driver refuses native XDP: lower its MTU, or use `--datapath auto`",
            )?);
        } else if self.datapath == Datapath::Auto
            && link.kind.is_none()
            && features().is_some_and(|features| features.receive)
        {
            // Many drivers set up their XDP transmit queues only once a program is attached.
            match programs.attach_xdp(link.ifindex) {
                Ok(xdp) => {
                    attachment.xdp =
                        features().is_some_and(|features| features.transmit).then_some(xdp)
                }
                Err(error) => {
                    attachment.shortfall = Some(format!(
                        "its driver refuses native XDP, perhaps for its MTU: {error:#}"
                    ))
                }
            }
        }
        if attachment.xdp.is_some() {
            turn_off(Offload::RxVlan, name, &mut attachment);
        }
        Ok(attachment)
    }

    /// The ports that the waiting notices may concern.
    pub fn concerned(&self, links: &Notices, features: Option<&Notices>) -> Vec<PortId> {
        let mut subjects = BTreeSet::new();
        let complete = links.drain(|notice| subjects.extend(Links::subject(notice)))
            & features.is_none_or(|features| {
                features.drain(|notice| subjects.extend(Netdev::subject(notice)))
            });
        let concerns = |port: &Port| match &port.link {
            Some(link) => subjects.contains(&link.ifindex),
            None => !subjects.is_empty(),
        };
        self.iter().filter(|(_, port)| !complete || concerns(port)).map(|(id, _)| id).collect()
    }

    /// Looks at a port's interface again, and gives it up if it has gone, been replaced or been put
    /// into a bridge. Returns whether it did. [`Self::take_up`] must follow.
    pub fn let_go(&mut self, id: PortId) -> Result<bool> {
        let port = &mut self.ports[usize::from(id)];
        port.link = self.links.find(&port.name)?;
        let is_lost = |old: &mut Attachment| {
            port.link
                .as_ref()
                .is_none_or(|link| link.ifindex != old.ifindex || link.controller.is_some())
        };
        let lost = port.attachment.take_if(is_lost).map(|attachment| attachment.ifindex);
        lost.inspect(|&ifindex| self.locks.release(ifindex));
        Ok(lost.is_some())
    }

    /// Takes over a port's interface if it is new, and describes it to the programs.
    pub fn take_up(
        &mut self,
        id: PortId,
        programs: &mut Programs,
        maps: &mut KernelMaps,
    ) -> Result<()> {
        let index = usize::from(id);
        if let Port { name, link: Some(link), attachment: None, refusal, .. } = &self.ports[index] {
            let (name, link, refusal) = (name.clone(), link.clone(), refusal.clone());
            // A failed attachment causes notices of its own. Trying again on those would never end.
            let failed = format!("interface {} failed", link.ifindex);
            let result =
                match refusal.filter(|refusal| refusal.starts_with(&failed) && link.admin_up) {
                    Some(refusal) => Err(anyhow::Error::msg(refusal)),
                    None => self
                        .check(&name, &link)
                        .and_then(|()| self.attach(&name, &link, programs).context(failed)),
                };
            if result.is_err()
                && !self.ports.iter().any(|port| {
                    port.attachment.as_ref().is_some_and(|other| other.ifindex == link.ifindex)
                })
            {
                self.locks.release(link.ifindex);
            }
            self.ports[index].refusal = result.as_ref().err().map(|error| format!("{error:#}"));
            self.ports[index].attachment = result.ok();
        }

        let port = &mut self.ports[index];
        let attached = port.link.as_ref().zip(port.attachment.as_ref());
        port.xdp_transmit = attached.is_some_and(|(link, attachment)| {
            // Before Linux 6.3 the kernel does not tell. A veth's peer is then assumed unprepared.
            let assumed = link.kind != Some(InfoKind::Veth);
            let told = self.netdev.as_mut().map(|netdev| {
                netdev.features(link.ifindex).is_some_and(|features| features.transmit)
            });
            attachment.xdp.is_some() && told.unwrap_or(assumed)
        });
        let entry = attached.map(|(link, _)| PortEntry {
            address: link.address,
            ifindex: link.ifindex,
            max_frame: link.mtu + Header::LEN as u32 + VLAN_TAG,
            flags: if link.kind.is_some() { PortEntry::LOCAL_SENDER } else { 0 },
        });
        maps.set_port(id, entry.map(|entry| (entry, port.xdp_transmit)))
    }

    /// Sends one of the daemon's own frames.
    pub fn send(&mut self, id: PortId, frame: &[u8]) {
        let port = &mut self.ports[usize::from(id)];
        if port.running().is_some_and(|link| self.socket.send(link.ifindex, frame).is_err()) {
            port.send_errors += 1;
        }
    }
}

fn turn_off(offload: Offload, name: &str, attachment: &mut Attachment) {
    if !offload.is_on(name).unwrap_or(false) {
        return;
    }
    if offload.set(name, false).is_ok() && !offload.is_on(name).unwrap_or(true) {
        attachment.offloads_turned_off.push(offload);
    } else {
        attachment.shortfall = Some(format!(
            "its {} offload spoils forwarded frames, and cannot be turned off",
            offload.name()
        ));
    }
}
