//! Telling apart the kinds of multicast frame.

use core::mem::offset_of;

use network_types::ip::{IpProto, Ipv4Hdr, Ipv6Hdr};

use crate::{
    Mac,
    maps::{GroupKey, SourceKey},
    packet::{IPV4, IPV6, Packet, Payload},
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Traffic {
    /// Not IP multicast.
    #[default]
    Other,
    /// To an IP group's MAC address, but under a tag that the querier does not reach into.
    Tagged,
    /// To an IP group.
    Ip,
    /// To an IPv6 group that neighbour or service discovery depends on.
    Discovery,
    /// IGMP, MLD, RGMP or multicast router discovery.
    Membership,
    /// A PIM Hello.
    Hello,
}

impl Traffic {
    #[inline(always)]
    pub fn is_snooped(self) -> bool {
        matches!(self, Self::Ip | Self::Discovery)
    }
}

/// The first byte of a PIM version 2 Hello.
const PIM_HELLO: u8 = 0x20;

/// Classifies a multicast frame. For `Ip` and `Discovery`, writes its addresses to `key`.
#[inline(always)]
pub fn classify(
    destination: Mac,
    payload: Payload,
    packet: &(impl Packet + ?Sized),
    key: &mut SourceKey,
) -> Traffic {
    if !destination.is_ip_multicast() {
        return Traffic::Other;
    }
    if payload.is_tagged {
        return Traffic::Tagged;
    }
    match payload.ether_type {
        IPV4 => ipv4(packet, payload.offset, key),
        IPV6 => ipv6(packet, payload.offset, key),
        _ => None,
    }
    .unwrap_or(Traffic::Other)
}

#[inline(always)]
fn ipv4(packet: &(impl Packet + ?Sized), ip: usize, key: &mut SourceKey) -> Option<Traffic> {
    let addresses = u64::from_le_bytes(packet.bytes(ip + offset_of!(Ipv4Hdr, src_addr))?);
    let (source, group) = (addresses as u32, (addresses >> 32) as u32);
    if group & 0xf0 != 0xe0 {
        return None;
    }
    let [protocol] = packet.bytes(ip + offset_of!(Ipv4Hdr, proto))?;
    if protocol == IpProto::Igmp as u8 {
        return Some(Traffic::Membership);
    }
    if protocol == IpProto::Pim as u8 && group == u32::from_le_bytes([224, 0, 0, 13]) {
        let [first] = packet.bytes(ip)?;
        if packet.bytes(ip + usize::from(first & 0xf) * 4)? == [PIM_HELLO] {
            return Some(Traffic::Hello);
        }
    }
    key.group = GroupKey { address: [group, 0, 0, 0], vlan: 0, family: GroupKey::IPV4 };
    key.source = [source, 0, 0, 0];
    Some(Traffic::Ip)
}

#[inline(always)]
fn ipv6(packet: &(impl Packet + ?Sized), ip: usize, key: &mut SourceKey) -> Option<Traffic> {
    let half = |field: usize| packet.bytes(ip + field).map(u64::from_le_bytes);
    let words =
        |high: u64, low: u64| [high as u32, (high >> 32) as u32, low as u32, (low >> 32) as u32];
    let (high, low) =
        (half(offset_of!(Ipv6Hdr, dst_addr))?, half(offset_of!(Ipv6Hdr, dst_addr) + 8)?);
    if high & 0xff != 0xff {
        return None;
    }
    let [mut protocol] = packet.bytes(ip + offset_of!(Ipv6Hdr, next_hdr))?;
    let mut payload = ip + Ipv6Hdr::LEN;
    if protocol == IpProto::HopOpt as u8 {
        let [next, length] = packet.bytes(payload)?;
        (protocol, payload) = (next, payload + 8 + usize::from(length) * 8);
    }
    if protocol == IpProto::Ipv6Icmp as u8
        && matches!(packet.bytes(payload)?, [130..=132 | 143 | 151..=153])
    {
        return Some(Traffic::Membership);
    }
    let is_link_scope = high == 0x02ff;
    if protocol == IpProto::Pim as u8
        && is_link_scope
        && low == 0x0d << 56
        && packet.bytes(payload)? == [PIM_HELLO]
    {
        return Some(Traffic::Hello);
    }
    key.group = GroupKey { address: words(high, low), vlan: 0, family: GroupKey::IPV6 };
    key.source =
        words(half(offset_of!(Ipv6Hdr, src_addr))?, half(offset_of!(Ipv6Hdr, src_addr) + 8)?);

    // ff02::1:ffxx:xxxx, ff02::xx, ff02::1:xx and ff05::c.
    let low = low.swap_bytes();
    let is_discovery = if is_link_scope {
        low >> 24 == 0x1ff || low & !0x1_00ff == 0
    } else {
        high == 0x05ff && low == 0xc
    };
    Some(if is_discovery { Traffic::Discovery } else { Traffic::Ip })
}

/// Whether [`Traffic::Discovery`] is sent to this address.
pub fn carries_discovery(address: Mac) -> bool {
    matches!(address.octets(), [0x33, 0x33, 0xff, ..] | [0x33, 0x33, 0, 0 | 1, 0, _])
}
