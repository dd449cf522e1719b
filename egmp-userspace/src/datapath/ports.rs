//! The switch's ports and the router's interfaces, followed by name as their interfaces change.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail};
use egmp_common::{PortId, maps::PortEntry, packet::Header};
use netlink_packet_route::link::InfoKind;

use super::{
    KernelMaps, Programs, ethtool,
    interfaces::{Attachment, Interfaces},
    link::{Link, Links},
    mark::Mark,
    netlink::Notices,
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

pub struct Port {
    pub name: String,
    pub is_routed: bool,
    /// The interface by this name, if there is one.
    pub link: Option<Link>,
    pub xdp_transmit: bool,
    pub send_errors: u64,
    attachment: Option<Attachment>,
    /// Why the interface could not be taken over.
    refusal: Option<String>,
    /// What the interface was like when attaching to it failed.
    failed: Option<Circumstances>,
}

/// An interface's index, whether it is up, and its MTU.
type Circumstances = (u32, bool, u32);

fn circumstances(link: &Link) -> Circumstances {
    (link.ifindex, link.admin_up, link.mtu)
}

impl Port {
    fn new(name: &str, is_routed: bool) -> Self {
        Self {
            name: name.into(),
            is_routed,
            link: None,
            xdp_transmit: false,
            send_errors: 0,
            attachment: None,
            refusal: None,
            failed: None,
        }
    }

    fn refuse(&mut self, error: &anyhow::Error) {
        let prefix = format!("{}: ", self.name);
        self.refusal = Some(format!("{error:#}").trim_start_matches(&prefix).into());
    }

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
            .map_or(datapath == Datapath::Xdp, |attachment| attachment.mark.xdp_program.is_some());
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
        } else if link.running && attachment.mark.xdp_program.is_some() && !self.xdp_transmit {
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
    ports: BTreeMap<PortId, Port>,
    datapath: Datapath,
}

impl Ports {
    /// Checks that every port that `is_required` can be taken over. One that `was_port` under an
    /// earlier daemon may be missing, or in a bridge. Changes no interface, except that it makes the host's.
    pub fn claim(
        config: &Config,
        interfaces: &mut Interfaces,
        is_required: impl Fn(&str) -> bool,
        was_port: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let (mut ports, host_port) =
            (Self { ports: BTreeMap::new(), datapath: config.datapath }, config.host_port());
        let switched = config.present_ports().map(|(id, port)| (id, &port.name, false));
        let mut missing_host = None;
        for (id, name, is_routed) in
            switched.chain(config.esl.numbered().map(|(id, name)| (id, name, true)))
        {
            let mut port = Port::new(name, is_routed);
            match ports.examine(interfaces, name) {
                Ok((link, attachment)) => (port.link, port.attachment) = (Some(link), attachment),
                Err(_)
                    if host_port.as_ref() == Some(name)
                        && interfaces.links.find(name)?.is_none() =>
                {
                    missing_host = Some(id)
                }
                Err(_) if !is_required(name) => {}
                Err(_)
                    if was_port(name)
                        && interfaces
                            .links
                            .find(name)?
                            .is_none_or(|link| link.controller.is_some()) => {}
                Err(error) => return Err(error),
            }
            ports.ports.insert(id, port);
        }
        if let Some((port, name)) =
            missing_host.and_then(|id| ports.ports.get_mut(&id)).zip(config.host_interface.as_ref())
        {
            port.attachment =
                Some(interfaces.make_host_interface(name, &port.name, config.datapath)?);
            port.link = interfaces.links.find(&port.name)?;
        }
        Ok(ports)
    }

    /// Finds an interface that can be a port, and what an earlier daemon has done to it.
    pub fn examine(
        &self,
        interfaces: &mut Interfaces,
        name: &str,
    ) -> Result<(Link, Option<Attachment>)> {
        let link = interfaces.links.ethernet(name)?;
        let is_twin = |port: &&Port| {
            port.name != name
                && port.link.as_ref().is_some_and(|other| other.ifindex == link.ifindex)
        };
        if let Some(twin) = self.ports.values().find(is_twin) {
            bail!("{name}: the same interface as port {}", twin.name);
        }
        let attachment = interfaces.check(&link, self.datapath).with_context(|| name.to_owned())?;
        Ok((link, attachment))
    }

    pub fn get(&self, id: PortId) -> Option<&Port> {
        self.ports.get(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PortId, &Port)> {
        self.ports.iter().map(|(&id, port)| (id, port))
    }

    pub fn ids(&self) -> Vec<PortId> {
        self.ports.keys().copied().collect()
    }

    pub fn named(&self, name: &str) -> Option<PortId> {
        self.iter().find(|(_, port)| port.name == name).map(|(id, _)| id)
    }

    pub fn has_interface(&self, ifindex: u32) -> bool {
        self.ports
            .values()
            .filter_map(|port| port.attachment.as_ref())
            .any(|attachment| attachment.ifindex == ifindex)
    }

    /// Adds a port of the switch. [`Self::let_go`] and [`Self::take_up`] must follow.
    pub fn add(&mut self, id: PortId, name: &str) {
        self.ports.insert(id, Port::new(name, false));
    }

    pub fn remove(&mut self, id: PortId, interfaces: &mut Interfaces) {
        self.ports
            .remove(&id)
            .and_then(|port| port.attachment)
            .inspect(|attachment| interfaces.release(attachment));
    }

    /// Puts these programs on every port that is there. New ports go first, since only they are
    /// likely to fail. If one that `is_required` does, all of the new ones are given back.
    pub fn install(
        &mut self,
        interfaces: &mut Interfaces,
        programs: &Programs,
        is_required: impl Fn(&str) -> bool,
    ) -> Result<()> {
        let is_new = |port: &Port| {
            port.attachment.as_ref().is_none_or(|attachment| attachment.mark.layout == 0)
        };
        let (new, old): (Vec<_>, Vec<_>) =
            self.ids().into_iter().partition(|id| is_new(&self.ports[id]));
        for id in new.iter().chain(&old) {
            let Some(port) =
                self.ports.get_mut(id).filter(|port| port.link.is_some() && port.refusal.is_none())
            else {
                continue;
            };
            let attached = interfaces.links.ethernet(&port.name).and_then(|link| {
                let mark = interfaces
                    .check(&link, self.datapath)?
                    .or(port.attachment.clone())
                    .map(|old| old.mark);
                interfaces.attach(&link, port.is_routed, programs, mark)
            });
            match attached.with_context(|| port.name.clone()) {
                Ok(attachment) => port.attachment = Some(attachment),
                Err(error) if !is_required(&port.name) => {
                    if let Some(old) = port.attachment.take() {
                        let mark = Mark::on(&mut interfaces.links, old.ifindex).unwrap_or(old.mark);
                        interfaces.release(&Attachment { mark, ..old });
                    }
                    port.failed = port.link.as_ref().map(circumstances);
                    port.refuse(&error);
                }
                Err(error) => {
                    new.iter().for_each(|&id| self.remove(id, interfaces));
                    return Err(error);
                }
            }
        }
        Ok(())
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
    pub fn let_go(&mut self, id: PortId, interfaces: &mut Interfaces) -> Result<bool> {
        let Some(port) = self.ports.get_mut(&id) else { return Ok(false) };
        port.link = interfaces.links.find(&port.name)?;
        let is_lost = |old: &mut Attachment| {
            port.link
                .as_ref()
                .is_none_or(|link| link.ifindex != old.ifindex || link.controller.is_some())
        };
        Ok(port
            .attachment
            .take_if(is_lost)
            .inspect(|attachment| interfaces.release(attachment))
            .is_some())
    }

    /// Takes over a port's interface if it is new.
    pub fn take_up(&mut self, id: PortId, interfaces: &mut Interfaces, programs: &Programs) {
        let Some(Port { name, link: Some(link), attachment: None, failed, .. }) =
            self.ports.get(&id)
        else {
            return;
        };
        // A failed attachment causes notices of its own. Trying again on those would never end.
        if *failed == Some(circumstances(link)) {
            return;
        }
        let examined = self.examine(interfaces, name);
        let Some(port) = self.ports.get_mut(&id) else { return };
        (port.refusal, port.failed) = (None, None);
        let attached = examined.and_then(|(link, old)| {
            interfaces
                .attach(&link, port.is_routed, programs, old.map(|old| old.mark))
                .inspect_err(|_| port.failed = Some(circumstances(&link)))
        });
        port.attachment = attached.inspect_err(|error| port.refuse(error)).ok();
    }

    /// Tells the programs of a port's interface.
    pub fn describe(
        &mut self,
        id: PortId,
        interfaces: &mut Interfaces,
        maps: &mut KernelMaps,
    ) -> Result<()> {
        let Some(port) = self.ports.get_mut(&id) else { return maps.set_port(id, None) };
        let attached = port.link.as_ref().zip(port.attachment.as_ref());
        port.xdp_transmit = attached.is_some_and(|(link, attachment)| {
            attachment.mark.xdp_program.is_some() && interfaces.transmits_xdp(link)
        });
        let entry = attached.map(|(link, _)| PortEntry {
            address: link.address,
            ifindex: link.ifindex,
            max_frame: link.mtu + Header::LEN as u32 + if port.is_routed { 0 } else { VLAN_TAG },
            flags: (u64::from(link.kind.is_some()) * PortEntry::LOCAL_SENDER)
                | (u64::from(port.is_routed) * PortEntry::ROUTED),
        });
        maps.set_port(id, entry.map(|entry| (entry, port.xdp_transmit)))
    }

    /// Sends one of the daemon's own frames.
    pub fn send(&mut self, id: PortId, interfaces: &Interfaces, frame: &[u8]) {
        if let Some(port) = self.ports.get_mut(&id)
            && port
                .running()
                .is_some_and(|link| interfaces.socket.send(link.ifindex, frame).is_err())
        {
            port.send_errors += 1;
        }
    }
}
