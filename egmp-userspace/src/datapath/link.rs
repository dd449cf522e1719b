//! What the kernel says of a network interface.

use std::io;

use anyhow::{Context, Result, ensure};
use egmp_common::Mac;
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{
        InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
        XdpAttached,
    },
};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{Netlink, Notices};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub ifindex: u32,
    pub address: Mac,
    pub mtu: u32,
    pub is_ethernet: bool,
    pub admin_up: bool,
    /// Up, and with a carrier.
    pub running: bool,
    /// The kind of a virtual interface. A NIC has none.
    pub kind: Option<InfoKind>,
    /// The bridge or bond that it is part of.
    pub controller: Option<u32>,
    pub has_xdp: bool,
    pub promiscuity: u32,
    pub all_multicast: bool,
}

pub struct Links(pub Netlink);

impl Links {
    pub fn open() -> io::Result<Self> {
        Netlink::open(NETLINK_ROUTE).map(Self)
    }

    pub fn subscribe() -> io::Result<Notices> {
        Notices::subscribe(NETLINK_ROUTE, libc::RTNLGRP_LINK)
    }

    /// The interface index in the body of a link notice.
    pub fn subject(notice: &[u8]) -> Option<u32> {
        Some(u32::from_ne_bytes(*notice.get(4..)?.first_chunk()?))
    }

    pub fn find(&mut self, name: &str) -> io::Result<Option<Link>> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(name.to_owned()));
        match self.0.request(RouteNetlinkMessage::GetLink(request), 0) {
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            answers => Ok(answers?.into_iter().find_map(|answer| match answer {
                RouteNetlinkMessage::NewLink(link) => Some(read(link)),
                _ => None,
            })),
        }
    }

    /// Finds an interface that must exist and be Ethernet.
    pub fn ethernet(&mut self, name: &str) -> Result<Link> {
        crate::config::check_interface_name(name)?;
        let link = self.find(name)?.with_context(|| format!("{name}: no such interface"))?;
        ensure!(link.is_ethernet, "{name}: not an Ethernet interface");
        Ok(link)
    }
}

fn read(message: LinkMessage) -> Link {
    let flags = message.header.flags;
    let mut link = Link {
        ifindex: message.header.index,
        is_ethernet: message.header.link_layer_type == LinkLayerType::Ether,
        admin_up: flags.contains(LinkFlags::Up),
        running: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        all_multicast: flags.contains(LinkFlags::Allmulti),
        ..Link::default()
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::Address(bytes) => {
                link.address = bytes.try_into().map_or(Mac::ZERO, Mac::new)
            }
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Controller(ifindex) => link.controller = Some(ifindex),
            LinkAttribute::Promiscuity(count) => link.promiscuity = count,
            LinkAttribute::AllMulticast(count) => link.all_multicast |= count > 0,
            LinkAttribute::Xdp(parts) => {
                link.has_xdp = parts.iter().any(
                    |part| matches!(part, LinkXdp::Attached(how) if *how != XdpAttached::None),
                );
            }
            LinkAttribute::LinkInfo(parts) => {
                link.kind = parts.into_iter().find_map(|part| match part {
                    LinkInfo::Kind(kind) => Some(kind),
                    _ => None,
                });
            }
            _ => {}
        }
    }
    link
}
