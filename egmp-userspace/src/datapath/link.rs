//! Reading and changing network interfaces.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

use anyhow::{Context, Result, ensure};
use egmp_common::Mac;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{
        InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType,
        LinkMessage, LinkXdp, XdpAttached,
    },
};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::netlink::{Netlink, Notices};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub name: String,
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
    /// The id of its native XDP program.
    pub xdp_program: Option<u32>,
    /// The flags that a user sets, which outlast any process.
    pub flags: LinkFlags,
    pub promiscuity: u32,
    pub all_multicast: bool,
}

pub struct Links(pub Netlink);

impl Links {
    pub fn open() -> io::Result<Self> {
        Netlink::open(NETLINK_ROUTE).map(Self)
    }

    pub fn subscribe() -> io::Result<Notices> {
        Notices::subscribe(NETLINK_ROUTE, &[libc::RTNLGRP_LINK])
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

    pub fn all(&mut self) -> io::Result<Vec<Link>> {
        let answers =
            self.0.request(RouteNetlinkMessage::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
        Ok(answers
            .into_iter()
            .filter_map(|answer| {
                if let RouteNetlinkMessage::NewLink(link) = answer {
                    Some(read(link))
                } else {
                    None
                }
            })
            .collect())
    }

    fn change(&mut self, ifindex: u32, fill: impl FnOnce(&mut LinkMessage)) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = ifindex;
        fill(&mut message);
        self.0.request(RouteNetlinkMessage::SetLink(message), 0).map(drop)
    }

    pub fn set_flag(&mut self, ifindex: u32, flag: LinkFlags, on: bool) -> io::Result<()> {
        self.change(ifindex, |link| {
            (link.header.change_mask, link.header.flags) =
                (flag, if on { flag } else { LinkFlags::empty() })
        })
    }

    /// Attaches, replaces or detaches the native XDP program, which stays when this process ends.
    /// Generic XDP is never used: it wrecks TCP on veth.
    pub fn set_xdp(&mut self, ifindex: u32, program: Option<BorrowedFd<'_>>) -> io::Result<()> {
        const DRIVER_MODE: u32 = 4;
        let parts = vec![
            LinkXdp::Fd(program.map_or(-1, |program| program.as_raw_fd())),
            LinkXdp::Flags(DRIVER_MODE),
        ];
        self.change(ifindex, |link| link.attributes.push(LinkAttribute::Xdp(parts)))
    }

    /// Makes a veth pair, whose second end has these attributes. Both start down.
    pub fn add_veth(&mut self, name: &str, peer: Vec<LinkAttribute>) -> io::Result<()> {
        let (mut pair, mut far) = (LinkMessage::default(), LinkMessage::default());
        far.attributes = peer;
        let details = vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far))),
        ];
        pair.attributes =
            vec![LinkAttribute::IfName(name.into()), LinkAttribute::LinkInfo(details)];
        self.0.request(RouteNetlinkMessage::NewLink(pair), NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn delete(&mut self, ifindex: u32) -> io::Result<()> {
        let mut message = LinkMessage::default();
        message.header.index = ifindex;
        self.0.request(RouteNetlinkMessage::DelLink(message), 0).map(drop)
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
        flags,
        ..Link::default()
    };
    for attribute in message.attributes {
        match attribute {
            LinkAttribute::Address(bytes) => {
                link.address = bytes.try_into().map_or(Mac::ZERO, Mac::new)
            }
            LinkAttribute::IfName(name) => link.name = name,
            LinkAttribute::Mtu(mtu) => link.mtu = mtu,
            LinkAttribute::Controller(ifindex) => link.controller = Some(ifindex),
            LinkAttribute::Promiscuity(count) => link.promiscuity = count,
            LinkAttribute::AllMulticast(count) => link.all_multicast |= count > 0,
            LinkAttribute::Xdp(parts) => {
                link.xdp_program = parts.iter().find_map(|part| {
                    if let LinkXdp::DrvProgId(id) = part { Some(*id) } else { None }
                });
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
