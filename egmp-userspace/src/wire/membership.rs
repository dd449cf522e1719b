//! IGMP, MLD and multicast router discovery, which differ only in their numbers and address sizes
//! (RFC 2236, 3376, 2710, 3810 and 4286).

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use egmp_common::{Mac, packet::Packet as _};

use super::ip::{self, Fault, ICMPV6, IGMP, Packet};
use crate::forwarding::Family;

/// The generations of the protocols. MLD's versions are one less than IGMP's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// IGMPv1, which has no leave.
    One = 1,
    /// IGMPv2 and MLDv1, which have no sources.
    Two = 2,
    /// IGMPv3 and MLDv2.
    Three = 3,
}

impl Version {
    /// Its number in a family's own protocol.
    pub fn number(self, family: Family) -> u8 {
        self as u8 - u8::from(family == Family::Ipv6)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    IsInclude,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordKind,
    pub group: IpAddr,
    pub sources: BTreeSet<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub version: Version,
    /// `None` in a general query.
    pub group: Option<IpAddr>,
    pub sources: Vec<IpAddr>,
    pub max_response: Duration,
    /// These two are zero where the query does not say.
    pub robustness: u8,
    pub interval: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    /// An older report or leave appears as the record that RFC 3376 §7.3.2 equates it with.
    Report {
        version: Version,
        records: Vec<Record>,
    },
    Advertisement {
        interval: Duration,
    },
    Termination,
    /// Of no concern to a switch, which floods it.
    Other,
}

/// Reads a code that is its own value when small, and floating-point when its top bit is set.
fn expand(code: u16, bits: u32) -> u64 {
    let (code, mantissa) = (u64::from(code), bits - 4);
    if code >> (bits - 1) == 0 {
        code
    } else {
        (code & ((1 << mantissa) - 1) | 1 << mantissa) << ((code >> mantissa & 7) + 3)
    }
}

/// The largest code that [`expand`]s to no more than `value`.
fn compress(value: u128, bits: u32) -> u16 {
    let mantissa = bits - 4;
    if value >> (bits - 1) == 0 {
        return value as u16;
    }
    let exponent = value.ilog2() - mantissa - 3;
    if exponent > 7 {
        return ((1u32 << bits) - 1) as u16;
    }
    (1 << (bits - 1)
        | u128::from(exponent) << mantissa
        | value >> (exponent + 3) & ((1 << mantissa) - 1)) as u16
}

/// The length of an address, and where a query or an older report has its group.
fn layout(family: Family) -> (usize, usize) {
    match family {
        Family::Ipv4 => (4, 4),
        Family::Ipv6 => (16, 8),
    }
}

/// Reads `count` addresses from the front of `bytes`.
fn addresses(family: Family, bytes: &[u8], count: u16) -> Result<Vec<IpAddr>, Fault> {
    let size = layout(family).0;
    let bytes = bytes.get(..size * usize::from(count)).ok_or(Fault::Truncated)?;
    bytes.chunks(size).map(|bytes| ip::address(family, bytes)).collect()
}

fn multicast(group: IpAddr) -> Result<IpAddr, Fault> {
    group.is_multicast().then_some(group).ok_or(Fault::Invalid)
}

impl Message {
    pub fn decode(packet: &Packet<'_>) -> Result<Self, Fault> {
        let (family, bytes) = (packet.family(), packet.payload);
        let &[kind, code, _, _] = bytes.first_chunk().ok_or(Fault::Truncated)?;
        let (size, at) = layout(family);
        let group = || ip::address(family, bytes.get(at..).unwrap_or_default());
        let older = |version, kind| {
            let records =
                vec![Record { kind, group: multicast(group()?)?, sources: BTreeSet::new() }];
            Ok(Self::Report { version, records })
        };
        let message = match (family, kind) {
            (Family::Ipv4, 0x11) | (Family::Ipv6, 130) => query(family, bytes).map(Self::Query),
            (Family::Ipv4, 0x12) => older(Version::One, RecordKind::IsExclude),
            (Family::Ipv4, 0x16) | (Family::Ipv6, 131) => {
                older(Version::Two, RecordKind::IsExclude)
            }
            (Family::Ipv4, 0x17) | (Family::Ipv6, 132) => {
                older(Version::Two, RecordKind::ToInclude)
            }
            (Family::Ipv4, 0x22) | (Family::Ipv6, 143) => records(family, bytes)
                .map(|records| Self::Report { version: Version::Three, records }),
            (Family::Ipv4, 0x30) | (Family::Ipv6, 151) if bytes.len() < 8 => Err(Fault::Truncated),
            (Family::Ipv4, 0x30) | (Family::Ipv6, 151) => {
                Ok(Self::Advertisement { interval: Duration::from_secs(code.into()) })
            }
            (Family::Ipv4, 0x32) | (Family::Ipv6, 153) => Ok(Self::Termination),
            _ => Ok(Self::Other),
        };
        // Some devices count the frame's padding in the IP length, but not in the checksum.
        let is_older =
            matches!(message, Ok(Self::Report { version: Version::One | Version::Two, .. }));
        let is_sound = |bytes| packet.checksum_of(bytes) == 0;
        if message != Err(Fault::Truncated)
            && !is_sound(bytes)
            && !(is_older && is_sound(&bytes[..at + size]))
        {
            return Err(Fault::BadChecksum);
        }
        message
    }
}

fn query(family: Family, bytes: &[u8]) -> Result<Query, Fault> {
    let (size, at) = layout(family);
    let group = ip::address(family, bytes.get(at..).unwrap_or_default())?;
    let group = (!group.is_unspecified()).then(|| multicast(group)).transpose()?;
    let (code, bits, unit) = match family {
        Family::Ipv4 => (bytes[1].into(), 8, 100),
        Family::Ipv6 => (u16::from_be_bytes([bytes[4], bytes[5]]), 16, 1),
    };
    let max_response = Duration::from_millis(u64::from(code) * unit);
    let mut query = Query {
        version: Version::Two,
        group,
        sources: Vec::new(),
        max_response,
        robustness: 0,
        interval: Duration::ZERO,
    };
    match bytes[at + size..] {
        // Nothing but zeros, and not just the four bytes of a newer query, is an older one's padding.
        ref rest if rest.len() != 4 && rest.iter().all(|&byte| byte == 0) => {
            if family == Family::Ipv4 && code == 0 {
                (query.version, query.group, query.max_response) =
                    (Version::One, None, Duration::from_secs(10));
            }
        }
        [flags, interval, high, low, ref sources @ ..] => {
            query.version = Version::Three;
            query.sources = addresses(family, sources, u16::from_be_bytes([high, low]))?;
            query.max_response = Duration::from_millis(expand(code, bits) * unit);
            (query.robustness, query.interval) =
                (flags & 7, Duration::from_secs(expand(interval.into(), 8)));
        }
        _ => return Err(Fault::Truncated),
    }
    Ok(query)
}

fn records(family: Family, bytes: &[u8]) -> Result<Vec<Record>, Fault> {
    use RecordKind::*;
    let size = layout(family).0;
    let (mut records, mut at) = (Vec::new(), 8);
    for _ in 0..bytes.u16_at(6).ok_or(Fault::Truncated)? {
        let [kind, auxiliary, high, low] = bytes.bytes(at).ok_or(Fault::Truncated)?;
        let count = u16::from_be_bytes([high, low]);
        let length = 4 + size * (1 + usize::from(count)) + 4 * usize::from(auxiliary);
        let record = bytes.get(at..at + length).ok_or(Fault::Truncated)?;
        at += length;
        let (group, sources) =
            (ip::address(family, &record[4..])?, addresses(family, &record[4 + size..], count)?);
        // A record that cannot be used does not spoil the others (RFC 3376 §4.2.12).
        let kind = [IsInclude, IsExclude, ToInclude, ToExclude, Allow, Block]
            .get(usize::from(kind).wrapping_sub(1));
        if let Some(&kind) = kind.filter(|_| group.is_multicast()) {
            records.push(Record { kind, group, sources: sources.into_iter().collect() });
        }
    }
    Ok(records)
}

/// The link-local group with this number: 1 for all nodes, 2 for all routers.
fn link_local_group(family: Family, number: u8) -> IpAddr {
    match family {
        Family::Ipv4 => Ipv4Addr::new(224, 0, 0, number).into(),
        Family::Ipv6 => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, number.into()).into(),
    }
}

fn frame(from: Mac, source: IpAddr, destination: IpAddr, payload: &[u8]) -> Vec<u8> {
    Packet { source, destination, protocol: if source.is_ipv4() { IGMP } else { ICMPV6 }, payload }
        .frame(from, true)
}

impl Query {
    /// The most sources in a query that fits `mtu`.
    pub fn most_sources(family: Family, mtu: usize) -> usize {
        let headers = if family == Family::Ipv4 { 36 } else { 76 };
        (mtu.min(1500).saturating_sub(headers) / layout(family).0).max(1)
    }

    pub fn frame(&self, from: Mac, source: IpAddr) -> Vec<u8> {
        let (family, milliseconds) = (Family::of(source), self.max_response.as_millis());
        let mut payload = match (family, self.version) {
            (Family::Ipv4, Version::One) => vec![0x11, 0, 0, 0],
            (Family::Ipv4, Version::Two) => {
                vec![0x11, (milliseconds / 100).clamp(1, 255) as u8, 0, 0]
            }
            (Family::Ipv4, Version::Three) => {
                vec![0x11, compress((milliseconds / 100).max(1), 8) as u8, 0, 0]
            }
            (Family::Ipv6, version) => {
                let code = if version == Version::Three {
                    compress(milliseconds, 16)
                } else {
                    milliseconds.min(65535) as u16
                };
                [[130, 0], [0, 0], code.to_be_bytes(), [0, 0]].concat()
            }
        };
        payload.extend(self.group.map_or_else(|| vec![0; layout(family).0], ip::octets));
        if self.version == Version::Three {
            // Others time their members by this interval, so it is rounded up.
            let seconds = self.interval.as_millis().div_ceil(1000);
            let code = compress(seconds, 8);
            let code = code + u16::from(code < 255 && u128::from(expand(code, 8)) < seconds);
            payload.extend([self.robustness, code as u8]);
            payload.extend((self.sources.len() as u16).to_be_bytes());
            payload.extend(self.sources.iter().flat_map(|&source| ip::octets(source)));
        }
        frame(from, source, self.group.unwrap_or(link_local_group(family, 1)), &payload)
    }
}

/// A multicast router solicitation (RFC 4286 §4).
pub fn solicitation(from: Mac, source: IpAddr) -> Vec<u8> {
    // Four bytes would do, but Linux drops IGMP and ICMPv6 messages that are shorter than eight.
    frame(
        from,
        source,
        link_local_group(Family::of(source), 2),
        &[if source.is_ipv4() { 0x31 } else { 152 }, 0, 0, 0, 0, 0, 0, 0],
    )
}

/// An IPv4 multicast router advertisement (RFC 4286 §3), which is repeated each `interval`.
pub fn advertisement(from: Mac, source: Ipv4Addr, interval: Duration) -> Vec<u8> {
    let seconds = interval.as_secs().clamp(4, 180) as u8;
    frame(
        from,
        source.into(),
        link_local_group(Family::Ipv4, 106),
        &[0x30, seconds, 0, 0, 0, 0, 0, 0],
    )
}
