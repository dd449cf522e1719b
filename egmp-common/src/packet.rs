//! Reading the few header fields that forwarding depends on.

use core::mem::offset_of;

use network_types::{
    eth::EthHdr,
    ip::{IpProto, Ipv4Hdr, Ipv6Hdr},
};

use crate::Mac;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;

/// A frame's bytes: a slice, an XDP buffer or a socket buffer.
pub trait Packet {
    fn bytes<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;

    /// The four bytes of a VLAN tag that the kernel has taken out of the frame, or zero.
    #[inline(always)]
    fn hidden_tag(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn u16_at(&self, offset: usize) -> Option<u16> {
        self.bytes(offset).map(u16::from_be_bytes)
    }

    #[inline(always)]
    fn u32_at(&self, offset: usize) -> Option<u32> {
        self.bytes(offset).map(u32::from_be_bytes)
    }
}

impl Packet for [u8] {
    fn bytes<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.get(offset..)?.first_chunk().copied()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: u16,
}

impl Header {
    pub const LEN: usize = EthHdr::LEN;

    #[inline(always)]
    pub fn read(packet: &(impl Packet + ?Sized)) -> Option<Self> {
        let rest = u64::from_le_bytes(packet.bytes(offset_of!(EthHdr, src_addr))?);
        Some(Self {
            destination: Mac::from_bits(u64::from_le_bytes(packet.bytes(0)?)),
            source: Mac::from_bits(rest),
            ether_type: ((rest >> 48) as u16).swap_bytes(),
        })
    }

    #[inline(always)]
    pub fn is_tag(ether_type: u16) -> bool {
        ether_type == CUSTOMER_TAG || ether_type == SERVICE_TAG
    }

    /// The type and offset of what follows at most two VLAN tags.
    #[inline(always)]
    fn payload(&self, packet: &(impl Packet + ?Sized)) -> Option<(u16, usize)> {
        let (mut ether_type, mut offset) = (self.ether_type, Self::LEN);
        for _ in 0..2 {
            if !Self::is_tag(ether_type) {
                break;
            }
            ether_type = packet.u16_at(offset + 2)?;
            offset += 4;
        }
        Some((ether_type, offset))
    }

    /// Whether the frame goes to every port, asked for or not: broadcast, 224.0.0.x and ff02::1.
    /// Other IP groups that share those MAC addresses, such as 225.0.0.1, do not.
    #[inline(always)]
    pub fn always_floods(&self, packet: &(impl Packet + ?Sized)) -> bool {
        if self.destination == Mac::BROADCAST {
            return true;
        }
        if self.destination.prefix(40) != Mac::new([0x01, 0x00, 0x5e, 0, 0, 0])
            && self.destination != Mac::new([0x33, 0x33, 0, 0, 0, 1])
        {
            return false;
        }
        match self.payload(packet) {
            Some((IPV4, ip)) => packet
                .u32_at(ip + offset_of!(Ipv4Hdr, dst_addr))
                // ESL sends to one router at the address of all, so that the others hear it too.
                .is_none_or(|group| group >> 8 == 0xe0_0000 || group >> 28 != 0xe),
            Some((IPV6, ip)) => {
                let group = ip + offset_of!(Ipv6Hdr, dst_addr);
                packet.u32_at(group).is_none_or(|word| word == 0xff02_0000)
                    && packet.bytes(group + 4).is_none_or(|middle| u64::from_ne_bytes(middle) == 0)
            }
            _ => true,
        }
    }

    /// Finds a TCP or UDP checksum that the sender left for the hardware to finish.
    ///
    /// Such a field holds the sum of the pseudo-header alone. A finished checksum has that value
    /// once in 65,536 frames, so callers must do what is right for both.
    #[inline(always)]
    pub fn unfinished_checksum(&self, packet: &(impl Packet + ?Sized)) -> Option<Checksum> {
        let word = |offset| packet.u32_at(offset).map(u64::from);
        let (protocol, start, length, addresses) = match self.payload(packet)? {
            (IPV4, ip) => {
                let first = packet.u32_at(ip)? as usize;
                let header = (first >> 24 & 0xf) * 4;
                let [protocol] = packet.bytes(ip + offset_of!(Ipv4Hdr, proto))?;
                let addresses = ip + offset_of!(Ipv4Hdr, src_addr);
                let sum = word(addresses)? + word(addresses + 4)?;
                (protocol, ip + header, first.wrapping_sub(header) & 0xffff, sum)
            }
            (IPV6, ip) => {
                let [protocol] = packet.bytes(ip + offset_of!(Ipv6Hdr, next_hdr))?;
                let length = packet.u16_at(ip + offset_of!(Ipv6Hdr, payload_len))?;
                let mut sum = 0;
                for index in 0..8 {
                    sum += word(ip + offset_of!(Ipv6Hdr, src_addr) + 4 * index)?;
                }
                (protocol, ip + Ipv6Hdr::LEN, usize::from(length), sum)
            }
            _ => return None,
        };
        let field = if protocol == IpProto::Udp as u8 {
            start + 6
        } else if protocol == IpProto::Tcp as u8 {
            start + 16
        } else {
            return None;
        };
        let pseudo_header = fold(addresses + u64::from(protocol) + length as u64);
        (packet.u16_at(field)? == pseudo_header).then_some(Checksum { start, length, field })
    }
}

/// What follows the Ethernet header, and the tag that the switch has read, if any.
#[derive(Clone, Copy)]
pub struct Payload {
    pub ether_type: u16,
    pub offset: usize,
    /// Whether it lies under a tag that the switch does not read.
    pub is_tagged: bool,
}

/// Where a transport checksum lies in a frame, and what it covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum {
    pub start: usize,
    pub length: usize,
    pub field: usize,
}

/// Folds a sum below 2^48 to the 16-bit one's complement sum of RFC 1071.
#[inline(always)]
pub const fn fold(sum: u64) -> u16 {
    let sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
    let sum = (sum & 0xffff) + (sum >> 16);
    ((sum & 0xffff) + (sum >> 16)) as u16
}
