//! ESL messages (§3.5), which are IGMP messages of type 0x14.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::ip::{Fault, checksum};

const TYPE: u8 = 0x14;
pub const ALL_SYSTEMS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 1);
pub const ALL_ROUTERS: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 2);

/// The bytes that a Join/Prune takes before its groups, for each group, and for each source.
const SIZES: (usize, usize, usize) = (12, 8, 5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Every source, by way of this rendezvous point. The zero address names none.
    Wildcard(Ipv4Addr),
    Prefix(Ipv4Net),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupSet {
    pub group: Ipv4Addr,
    pub joins: Vec<Source>,
    pub prunes: Vec<Source>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query,
    /// With no `packet`, it only says that the source is still sending.
    Register {
        group: Ipv4Addr,
        source: Ipv4Net,
        packet: Vec<u8>,
    },
    JoinPrune(Vec<GroupSet>),
    Reachable {
        group: Ipv4Addr,
        rp: Ipv4Addr,
        sources: Vec<Ipv4Net>,
    },
}

/// Whether packets to a group may leave their link.
pub fn is_routable(group: Ipv4Addr) -> bool {
    group.is_multicast() && group.octets()[..3] != [224, 0, 0]
}

/// Whether a host or a router can have this address.
pub fn is_unicast(address: Ipv4Addr) -> bool {
    !matches!(address.octets()[0], 0 | 127 | 224..)
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Fault::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    fn group(&mut self) -> Result<Ipv4Addr, Fault> {
        Some(self.take::<4>()?.into()).filter(|&group| is_routable(group)).ok_or(Fault::Invalid)
    }

    /// The wildcard bit, and the address as it was written.
    fn prefix(&mut self) -> Result<(bool, Ipv4Net), Fault> {
        let [first, address @ ..] = self.take::<5>()?;
        let prefix = Ipv4Net::new(address.into(), first & 0x7f).map_err(|_| Fault::Invalid)?;
        Ok((first & 0x80 != 0, prefix))
    }

    fn source(&mut self) -> Result<Source, Fault> {
        match self.prefix()? {
            (_, prefix) if prefix.addr().is_unspecified() => Ok(Source::Wildcard(prefix.addr())),
            (true, rp) if is_unicast(rp.addr()) => Ok(Source::Wildcard(rp.addr())),
            (_, prefix) => sources(prefix).map(Source::Prefix),
        }
    }

    /// What follows the fixed header of a Register or a Join/Prune: the number of groups.
    fn group_count(&mut self) -> Result<u8, Fault> {
        match self.take()? {
            [_, 4, 4, count] => Ok(count),
            _ => Err(Fault::Invalid),
        }
    }

    fn group_set(&mut self) -> Result<GroupSet, Fault> {
        let (group, joins, prunes) = (self.group()?, self.take()?, self.take()?);
        let mut list =
            |count| (0..u16::from_be_bytes(count)).map(|_| self.source()).collect::<Result<_, _>>();
        Ok(GroupSet { group, joins: list(joins)?, prunes: list(prunes)? })
    }
}

fn sources(prefix: Ipv4Net) -> Result<Ipv4Net, Fault> {
    Some(prefix.trunc()).filter(|prefix| is_unicast(prefix.addr())).ok_or(Fault::Invalid)
}

impl Source {
    /// The sources that it stands for.
    pub fn prefix(self) -> Ipv4Net {
        match self {
            Self::Wildcard(_) => Ipv4Net::default(),
            Self::Prefix(prefix) => prefix,
        }
    }

    fn write(self, bytes: &mut Vec<u8>) {
        let (first, address) = match self {
            Self::Wildcard(rp) => (0x80 | 32, rp),
            Self::Prefix(prefix) => (prefix.prefix_len(), prefix.addr()),
        };
        bytes.push(first);
        bytes.extend(address.octets());
    }
}

impl GroupSet {
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.group.octets());
        bytes.extend(
            [&self.joins, &self.prunes].iter().flat_map(|list| (list.len() as u16).to_be_bytes()),
        );
        self.joins.iter().chain(&self.prunes).for_each(|source| source.write(bytes));
    }
}

impl Message {
    /// Whether an IGMP message has ESL's type.
    pub fn is_in(payload: &[u8]) -> bool {
        payload.first() == Some(&TYPE)
    }

    pub fn decode(payload: &[u8]) -> Result<Self, Fault> {
        let mut reader = Reader(payload);
        let [kind, code, _, _, group @ ..] = reader.take::<8>()?;
        if checksum(&[payload]) != 0 {
            return Err(Fault::BadChecksum);
        }
        // PIM version 1 has the same type, and puts its version where ESL has a group or zeros.
        if kind != TYPE || group[0] >> 4 == 1 {
            return Err(Fault::Invalid);
        }
        match code {
            0 => Ok(Self::Query),
            1 => {
                let (count, group, lists) =
                    (reader.group_count()?, reader.group()?, reader.take()?);
                if (count, lists) != (1, [0, 1, 0, 0]) {
                    return Err(Fault::Invalid);
                }
                let source = sources(reader.prefix()?.1)?;
                Ok(Self::Register { group, source, packet: reader.0.to_vec() })
            }
            2 => (0..reader.group_count()?)
                .map(|_| reader.group_set())
                .collect::<Result<_, _>>()
                .map(Self::JoinPrune),
            3 => {
                let (group, rp, count) =
                    (Reader(&group).group()?, reader.take::<4>()?.into(), reader.take()?);
                let sources = (0..u32::from_be_bytes(count))
                    .map(|_| sources(reader.prefix()?.1))
                    .collect::<Result<_, _>>()?;
                is_unicast(rp)
                    .then_some(Self::Reachable { group, rp, sources })
                    .ok_or(Fault::Invalid)
            }
            _ => Err(Fault::Invalid),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![TYPE, 0, 0, 0, 0, 0, 0, 0];
        match self {
            Self::Query => {}
            Self::Register { group, source, packet } => {
                bytes[1] = 1;
                bytes.extend([0, 4, 4, 1]);
                GroupSet {
                    group: *group,
                    joins: vec![Source::Prefix(*source)],
                    prunes: Vec::new(),
                }
                .write(&mut bytes);
                bytes.extend(packet);
            }
            Self::JoinPrune(sets) => {
                bytes[1] = 2;
                bytes.extend([0, 4, 4, sets.len() as u8]);
                sets.iter().for_each(|set| set.write(&mut bytes));
            }
            Self::Reachable { group, rp, sources } => {
                bytes[1] = 3;
                bytes[4..].copy_from_slice(&group.octets());
                bytes.extend(rp.octets());
                bytes.extend((sources.len() as u32).to_be_bytes());
                sources.iter().for_each(|&prefix| Source::Prefix(prefix).write(&mut bytes));
            }
        }
        let sum = checksum(&[&bytes]);
        bytes[2..4].copy_from_slice(&sum.to_be_bytes());
        bytes
    }

    /// The most sources of one group in a message that fits `mtu`.
    pub fn most_sources(mtu: usize) -> usize {
        (mtu.min(1500).saturating_sub(20 + SIZES.0 + SIZES.1) / SIZES.2).max(1)
    }

    /// Packs group sets into Join/Prunes that fit `mtu`. A long set is split with its joins first,
    /// because a join undoes the prunes that it covers.
    pub fn pack(sets: Vec<GroupSet>, mtu: usize) -> Vec<Self> {
        let (most, mut messages, mut room) =
            (Self::most_sources(mtu), Vec::<Vec<GroupSet>>::new(), 0);
        for GroupSet { group, mut joins, mut prunes } in sets {
            while !(joins.is_empty() && prunes.is_empty()) {
                let joins = Vec::from_iter(joins.drain(..joins.len().min(most)));
                let prunes = Vec::from_iter(prunes.drain(..prunes.len().min(most - joins.len())));
                let size = SIZES.1 + SIZES.2 * (joins.len() + prunes.len());
                if size > room {
                    messages.push(Vec::new());
                    room = SIZES.1 + SIZES.2 * most;
                }
                room -= size;
                messages.last_mut().into_iter().for_each(|sets| {
                    sets.push(GroupSet { group, joins: joins.clone(), prunes: prunes.clone() })
                });
            }
        }
        messages.into_iter().map(Self::JoinPrune).collect()
    }
}
