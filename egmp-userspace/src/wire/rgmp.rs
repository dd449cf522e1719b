//! RGMP messages (RFC 3488 §2).

use std::net::{IpAddr, Ipv4Addr};

use egmp_common::Mac;

use super::ip::{Fault, IGMP, Packet};

const DESTINATION: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 25));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    Hello,
    Bye,
    Join(Ipv4Addr),
    Leave(Ipv4Addr),
}

impl Message {
    /// Everything to RGMP's address is RGMP, except IGMP's own queries and reports for that group.
    pub fn is_in(packet: &Packet<'_>) -> bool {
        packet.protocol == IGMP
            && packet.destination == DESTINATION
            && !matches!(packet.payload, [0x11 | 0x12 | 0x16, ..])
    }

    /// `None` for an unknown type.
    pub fn decode(packet: &Packet<'_>) -> Result<Option<Self>, Fault> {
        let &[kind, _, _, _, group @ ..] =
            packet.payload.first_chunk::<8>().ok_or(Fault::Truncated)?;
        if packet.checksum_of(packet.payload) != 0 {
            return Err(Fault::BadChecksum);
        }
        let group =
            Some(Ipv4Addr::from(group)).filter(Ipv4Addr::is_multicast).ok_or(Fault::Invalid);
        Ok(match kind {
            0xff => Some(Self::Hello),
            0xfe => Some(Self::Bye),
            0xfd => Some(Self::Join(group?)),
            0xfc => Some(Self::Leave(group?)),
            _ => None,
        })
    }

    pub fn frame(self, from: Mac, source: Ipv4Addr) -> Vec<u8> {
        let (kind, group) = match self {
            Self::Hello => (0xff, Ipv4Addr::UNSPECIFIED),
            Self::Bye => (0xfe, Ipv4Addr::UNSPECIFIED),
            Self::Join(group) => (0xfd, group),
            Self::Leave(group) => (0xfc, group),
        };
        let payload = &[[kind, 0, 0, 0], group.octets()].concat();
        Packet { source: source.into(), destination: DESTINATION, protocol: IGMP, payload }
            .frame(from, false)
    }
}
