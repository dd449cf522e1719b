//! The two kinds of address that the table holds groups and sources by.

use std::{fmt::Display, hash::Hash, net::IpAddr};

use egmp_common::{
    Mac,
    maps::{GroupKey, SourceKey, Vlan},
};
use serde::{Deserialize, Serialize};

use super::groups::{Groups, Store};
use crate::wire::ip::group_mac;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }
}

pub trait Address: Copy + Ord + Hash + Display + Into<AnyAddress> + 'static {
    /// Where frames to this destination are sent on the wire.
    fn mac(self) -> Mac;
    fn ip(self) -> Option<IpAddr>;
    fn key(self, vlan: Vlan) -> GroupKey;
    fn part(store: &Store) -> &Groups<Self>;
    fn part_mut(store: &mut Store) -> &mut Groups<Self>;

    fn source_key(self, vlan: Vlan, source: Self) -> SourceKey {
        SourceKey { group: self.key(vlan), source: source.key(vlan).address }
    }
}

impl Address for Mac {
    fn mac(self) -> Mac {
        self
    }

    fn ip(self) -> Option<IpAddr> {
        None
    }

    fn key(self, vlan: Vlan) -> GroupKey {
        GroupKey::mac(vlan, self)
    }

    fn part(store: &Store) -> &Groups<Self> {
        &store.by_mac
    }

    fn part_mut(store: &mut Store) -> &mut Groups<Self> {
        &mut store.by_mac
    }
}

impl Address for IpAddr {
    fn mac(self) -> Mac {
        group_mac(self)
    }

    fn ip(self) -> Option<IpAddr> {
        Some(self)
    }

    fn key(self, vlan: Vlan) -> GroupKey {
        let (bits, family) = match self {
            Self::V4(address) => (u32::from_le_bytes(address.octets()).into(), GroupKey::IPV4),
            Self::V6(address) => (u128::from_le_bytes(address.octets()), GroupKey::IPV6),
        };
        GroupKey { address: [0, 32, 64, 96].map(|shift| (bits >> shift) as u32), vlan, family }
    }

    fn part(store: &Store) -> &Groups<Self> {
        &store.by_ip
    }

    fn part_mut(store: &mut Store) -> &mut Groups<Self> {
        &mut store.by_ip
    }
}

/// An address of either kind, as users write them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum AnyAddress {
    Mac(Mac),
    Ip(IpAddr),
}

impl AnyAddress {
    /// Reads the words of a map key, as an address of the key's family.
    pub fn from_key(family: u16, words: [u32; 4]) -> Self {
        let bits = words.iter().rev().fold(0, |bits, &word| bits << 32 | u128::from(word));
        match family {
            GroupKey::IPV4 => Self::Ip(words[0].to_le_bytes().into()),
            GroupKey::IPV6 => Self::Ip(bits.to_le_bytes().into()),
            _ => Self::Mac(Mac::from_bits(bits as u64)),
        }
    }

    pub fn ip(self) -> Option<IpAddr> {
        if let Self::Ip(address) = self { Some(address) } else { None }
    }

    pub fn mac(self) -> Mac {
        match self {
            Self::Mac(address) => address,
            Self::Ip(address) => address.mac(),
        }
    }
}

impl From<Mac> for AnyAddress {
    fn from(address: Mac) -> Self {
        Self::Mac(address)
    }
}

impl From<IpAddr> for AnyAddress {
    fn from(address: IpAddr) -> Self {
        Self::Ip(address)
    }
}

impl Display for AnyAddress {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Mac(address) => address.fmt(out),
            Self::Ip(address) => address.fmt(out),
        }
    }
}

impl std::str::FromStr for AnyAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address =
            text.trim().parse().map(Self::Mac).or_else(|_| text.trim().parse().map(Self::Ip));
        address.map_err(|_| format!("{text:?} is not a MAC address or an IP address"))
    }
}

impl TryFrom<String> for AnyAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<AnyAddress> for String {
    fn from(address: AnyAddress) -> Self {
        address.to_string()
    }
}
