//! The routing decision (ESL §3.4): which interfaces get an IPv4 multicast packet.

use crate::{
    PortId, PortSet,
    counters::DropReason,
    packet::{Header, IPV4, Packet, fold},
};

/// A group and a source, as on the wire. The map's prefix length is 32 more than the source's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RouteKey {
    pub group: [u8; 4],
    pub source: [u8; 4],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RouteEntry {
    pub outgoing: PortSet,
    /// Until the SPT bit is set: where packets go that come down the shared tree.
    pub shared_outgoing: PortSet,
    /// Each is a port, or [`Self::NOWHERE`].
    pub incoming: u16,
    pub shared_incoming: u16,
    pub flags: u32,
    /// The index of its [`RouteCounters`].
    pub slot: u32,
    /// The group's rendezvous point, for a daemon that takes the route over.
    pub rp: [u8; 4],
}

impl RouteEntry {
    pub const NOWHERE: u16 = u16::MAX;

    /// Its incoming interface leads to the source, not to the rendezvous point.
    pub const SOURCE_TREE: u32 = 1;
    /// A packet has come that way. The programs set this.
    pub const SPT: u32 = 2;
    /// Each packet is reported as [`report::REGISTER`], and as [`report::SHARED`].
    pub const REGISTER: u32 = 4;
    pub const WATCH: u32 = 8;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct RouteCounters {
    pub packets: u64,
    pub bytes: u64,
    pub wrong_interface: u64,
}

/// The most subnets of an interface in which sources are found.
pub const MAX_SUBNETS: usize = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct InterfaceEntry {
    /// Each address and mask. A mask of zero matches nothing.
    pub subnets: [[u32; 2]; MAX_SUBNETS],
    pub flags: u32,
}

impl InterfaceEntry {
    pub const DESIGNATED: u32 = 1;
    /// The host itself listens to a routable group here, so it gets routed packets too.
    pub const LISTENS: u32 = 2;

    #[inline(always)]
    fn is_on_link(&self, source: u32) -> bool {
        self.subnets.iter().any(|&[subnet, mask]| mask != 0 && source & mask == subnet)
    }
}

/// Why the daemon gets a copy of a frame.
pub mod report {
    /// It is IGMP, or an ESL message other than a Register.
    pub const CONTROL: u16 = 1;
    /// Its source is on the link, and has no route yet.
    pub const NEW_SOURCE: u16 = 2;
    pub const REGISTER: u16 = 4;
    /// It came down the shared tree to a member, who may be better off on the source's.
    pub const SHARED: u16 = 8;
    /// It is the first to come down its source's tree.
    pub const SPT: u16 = 16;
    /// It has passed the incoming-interface check, and needs no forwarding by the daemon.
    pub const FORWARDED: u16 = 32;
}

pub trait Routes {
    /// The longest match.
    fn route(&self, key: RouteKey) -> Option<&RouteEntry>;
    fn has_rp(&self, group: [u8; 4]) -> bool;
}

/// What becomes of a frame. The host's own stack gets it unless it is forwarded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ruling<'a> {
    pub ports: PortSet,
    pub route: Option<&'a RouteEntry>,
    pub reports: u16,
    /// Why a routable packet goes nowhere.
    pub refusal: Option<DropReason>,
}

/// The offset of the IPv4 header's time to live, protocol and checksum.
pub const TTL_WORD: usize = Header::LEN + 8;

/// The word at [`TTL_WORD`] after one more hop, if the packet may take one (RFC 1624).
#[inline(always)]
pub fn aged(word: u32) -> Option<u32> {
    let checksum = !fold(u64::from(!(word as u16)) + 0xfeff);
    (word >> 24 > 1).then(|| (word - (1 << 24)) & 0xffff_0000 | u32::from(checksum))
}

/// `None` for a frame that is no concern of the router's.
#[inline(always)]
pub fn route<'a>(
    routes: &'a impl Routes,
    port: PortId,
    interface: &InterfaceEntry,
    packet: &(impl Packet + ?Sized),
) -> Option<Ruling<'a>> {
    const IGMP: u32 = 2;
    const REGISTER: u16 = 0x1401;
    let (header, [first]) = (Header::read(packet)?, packet.bytes(Header::LEN)?);
    if header.ether_type != IPV4
        || !(0x45..=0x4f).contains(&first)
        || packet.hidden_tag() & 0xfff != 0
    {
        return None;
    }
    let (word, source, group) =
        (packet.u32_at(TTL_WORD)?, packet.u32_at(TTL_WORD + 4)?, packet.u32_at(TTL_WORD + 8)?);
    if word >> 16 & 0xff == IGMP {
        // A Register may be in fragments, or for another router, so it is the kernel's to deliver.
        let is_control = packet.u16_at(Header::LEN + 6)? & 0x3fff == 0
            && packet.u16_at(Header::LEN + usize::from(first & 0xf) * 4)? != REGISTER;
        return is_control.then_some(Ruling { reports: report::CONTROL, ..Ruling::default() });
    }
    if group >> 28 != 0xe || group >> 8 == 0xe0_0000 || !header.destination.is_multicast() {
        return None;
    }
    let refused = |reason| Some(Ruling { refusal: Some(reason), ..Ruling::default() });
    if matches!(source >> 24, 0 | 127 | 224..) {
        return refused(DropReason::BadSource);
    }
    if aged(word).is_none() {
        return refused(DropReason::TtlExpired);
    }

    let route = routes.route(RouteKey { group: group.to_be_bytes(), source: source.to_be_bytes() });
    let mut ruling = Ruling { route, refusal: Some(DropReason::NoRoute), ..Ruling::default() };
    if let Some(route) = route {
        let is_moving =
            route.flags & (RouteEntry::SOURCE_TREE | RouteEntry::SPT) == RouteEntry::SOURCE_TREE;
        if route.incoming == u16::from(port) {
            let when = |holds: bool, report| u16::from(holds) * report;
            ruling.ports = route.outgoing;
            ruling.reports = report::FORWARDED
                | when(is_moving, report::SPT)
                | when(route.flags & RouteEntry::REGISTER != 0, report::REGISTER)
                | when(route.flags & RouteEntry::WATCH != 0, report::SHARED);
        } else if is_moving && route.shared_incoming == u16::from(port) {
            (ruling.ports, ruling.reports) = (route.shared_outgoing, report::FORWARDED);
        }
        ruling.refusal = match ruling.reports {
            0 => Some(DropReason::WrongInterface),
            _ if ruling.ports.is_empty() && route.flags & RouteEntry::REGISTER == 0 => {
                Some(DropReason::NoMember)
            }
            _ => None,
        };
        // A wide prefix from elsewhere must not hide a source on this link.
        if route.flags & RouteEntry::SOURCE_TREE != 0 && route.incoming == u16::from(port) {
            return Some(ruling);
        }
    }
    // A rendezvous point does not wait for the Register of a source on its own link, and a router
    // that feeds the link must not send the source's packets back to it.
    let is_first_hop = interface.flags & InterfaceEntry::DESIGNATED != 0
        || route.is_some_and(|route| {
            route.incoming == RouteEntry::NOWHERE || route.outgoing.contains(port)
        });
    if is_first_hop && interface.is_on_link(source) && routes.has_rp(group.to_be_bytes()) {
        (ruling.reports, ruling.refusal) = (ruling.reports | report::NEW_SOURCE, None);
    }
    Some(ruling)
}
