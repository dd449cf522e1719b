//! What the switch needs of IP: headers, group addresses and checksums.

use std::net::{IpAddr, Ipv4Addr};

use egmp_common::{
    Mac,
    packet::{Header, IPV4, IPV6, Packet as _, fold},
    routing::aged,
};

use super::ethernet;
use crate::forwarding::Family;

/// The MAC address that an IP group maps to (RFC 1112 §6.4, RFC 2464 §7).
pub fn group_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            Mac::new([0x01, 0x00, 0x5e, b & 0x7f, c, d])
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            Mac::new([0x33, 0x33, a, b, c, d])
        }
    }
}

/// The Internet checksum of RFC 1071. Only the last part may have an odd length.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    !fold(words.map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0))).sum())
}

/// Finishes a TCP or UDP checksum that the frame's sender left to the hardware.
pub fn finish_checksum(frame: &mut [u8]) {
    let Some(place) = Header::read(&*frame).and_then(|header| header.unfinished_checksum(&*frame))
    else {
        return;
    };
    let Some(sum) =
        frame.get(place.start..place.start + place.length).map(|data| checksum(&[data]))
    else {
        return;
    };
    // A finished checksum that merely looked unfinished comes out the same again.
    let sum = if sum == 0 { 0xffff } else { sum };
    frame[place.field..place.field + 2].copy_from_slice(&sum.to_be_bytes());
}

pub const IGMP: u8 = 2;
pub const ICMPV6: u8 = 58;
pub const PIM: u8 = 103;

/// Why a packet of one of the IP control protocols was not used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Truncated,
    BadChecksum,
    /// It has a field that its kind of message may not have.
    Invalid,
}

/// An IP packet that is not a fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads what follows an Ethernet header. A Router Alert option is not required.
    pub fn decode(ether_type: u16, bytes: &'a [u8]) -> Result<Self, Fault> {
        let word = |at| bytes.u16_at(at).map(usize::from).ok_or(Fault::Truncated);
        match (ether_type, word(0)? >> 12) {
            (IPV4, 4) => {
                let (header, length) = (usize::from(bytes[0] & 0xf) * 4, word(2)?);
                if header < 20 || length < header {
                    return Err(Fault::Invalid);
                }
                let payload = bytes.get(header..length).ok_or(Fault::Truncated)?;
                if checksum(&[&bytes[..header]]) != 0 {
                    return Err(Fault::BadChecksum);
                }
                if word(6)? & 0x3fff != 0 {
                    return Err(Fault::Invalid);
                }
                let payload = if bytes[9] == IGMP && length == MIN_PAYLOAD {
                    unpadded(payload)
                } else {
                    payload
                };
                let address = |at| address(Family::Ipv4, &bytes[at..]);
                Ok(Self {
                    source: address(12)?,
                    destination: address(16)?,
                    protocol: bytes[9],
                    payload,
                })
            }
            (IPV6, 6) => {
                let (mut payload, mut protocol) =
                    (bytes.get(40..40 + word(4)?).ok_or(Fault::Truncated)?, bytes[6]);
                if protocol == HOP_BY_HOP {
                    let &[next, length] = payload.first_chunk().ok_or(Fault::Truncated)?;
                    (payload, protocol) =
                        (payload.get(8 + usize::from(length) * 8..).ok_or(Fault::Truncated)?, next);
                }
                let address = |at| address(Family::Ipv6, &bytes[at..]);
                Ok(Self { source: address(8)?, destination: address(24)?, protocol, payload })
            }
            _ => Err(Fault::Invalid),
        }
    }

    pub fn family(&self) -> Family {
        Family::of(self.destination)
    }

    /// The checksum of `bytes` as a payload of this packet. IPv6 adds its pseudo-header.
    pub fn checksum_of(&self, bytes: &[u8]) -> u16 {
        if self.destination.is_ipv4() {
            return checksum(&[bytes]);
        }
        let length = (bytes.len() as u32).to_be_bytes();
        checksum(&[
            &octets(self.source),
            &octets(self.destination),
            &length,
            &[0, self.protocol],
            bytes,
        ])
    }

    /// A frame for one link. The checksum in the payload's third and fourth bytes is filled in.
    pub fn frame(&self, from: Mac, router_alert: bool) -> Vec<u8> {
        self.frame_to(group_mac(self.destination), from, router_alert)
    }

    /// As [`Self::frame`], to a MAC address that is not its destination's.
    pub fn frame_to(&self, to: Mac, from: Mac, router_alert: bool) -> Vec<u8> {
        let mut payload = self.payload.to_vec();
        payload[2..4].fill(0);
        let sum = self.checksum_of(&payload);
        payload[2..4].copy_from_slice(&sum.to_be_bytes());
        let addresses = [octets(self.source), octets(self.destination)].concat();
        let (ether_type, header) = if self.destination.is_ipv4() {
            let options: &[u8] = if router_alert { &[0x94, 4, 0, 0] } else { &[] };
            let [high, low] = ((20 + options.len() + payload.len()) as u16).to_be_bytes();
            let start = [
                0x45 + options.len() as u8 / 4,
                0xc0,
                high,
                low,
                0,
                0,
                0x40,
                0,
                1,
                self.protocol,
                0,
                0,
            ];
            let mut header = [&start, &addresses[..], options].concat();
            let sum = checksum(&[&header]);
            header[10..12].copy_from_slice(&sum.to_be_bytes());
            (IPV4, header)
        } else {
            let options: &[u8] =
                if router_alert { &[self.protocol, 0, 5, 2, 0, 0, 1, 0] } else { &[] };
            let [high, low] = ((options.len() + payload.len()) as u16).to_be_bytes();
            let next = if router_alert { HOP_BY_HOP } else { self.protocol };
            (IPV6, [&[0x60, 0, 0, 0, high, low, next, 1], &addresses[..], options].concat())
        };
        ethernet::frame(to, from, ether_type, &[header, payload].concat())
    }
}

const HOP_BY_HOP: u8 = 0;
/// What the shortest Ethernet frame carries.
const MIN_PAYLOAD: usize = 46;

/// Some devices count the frame's padding in the IP length, but not in IGMP's checksum.
fn unpadded(message: &[u8]) -> &[u8] {
    let parts = (8..message.len()).step_by(4).map(|length| &message[..length]);
    [message].into_iter().chain(parts).find(|part| checksum(&[part]) == 0).unwrap_or(message)
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Reads an address from the front of `bytes`.
pub fn address(family: Family, bytes: &[u8]) -> Result<IpAddr, Fault> {
    match family {
        Family::Ipv4 => bytes.first_chunk::<4>().map(|&octets| octets.into()),
        Family::Ipv6 => bytes.first_chunk::<16>().map(|&octets| octets.into()),
    }
    .ok_or(Fault::Truncated)
}

/// An IPv4 packet that is to be routed, and may be a fragment.
#[derive(Clone, Copy)]
pub struct Datagram<'a> {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// All of it, without the frame's padding.
    pub bytes: &'a [u8],
}

impl<'a> Datagram<'a> {
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Fault> {
        let [first, _, high, low, _, _, _, _, _, _, _, _, a, b, c, d, destination @ ..] =
            *bytes.first_chunk::<20>().ok_or(Fault::Truncated)?;
        let bytes = bytes.get(..u16::from_be_bytes([high, low]).into()).ok_or(Fault::Truncated)?;
        let header = bytes
            .get(..usize::from(first & 0xf) * 4)
            .filter(|_| (0x45..=0x4f).contains(&first))
            .ok_or(Fault::Invalid)?;
        if checksum(&[header]) != 0 {
            return Err(Fault::BadChecksum);
        }
        Ok(Self { source: [a, b, c, d].into(), destination: destination.into(), bytes })
    }

    /// Its frame on the next link, unless its time to live has run out.
    pub fn onward(&self, from: Mac) -> Option<Vec<u8>> {
        let mut bytes = self.bytes.to_vec();
        let word = aged(self.bytes.u32_at(8)?)?;
        bytes[8..12].copy_from_slice(&word.to_be_bytes());
        Some(ethernet::frame(group_mac(self.destination.into()), from, IPV4, &bytes))
    }
}
