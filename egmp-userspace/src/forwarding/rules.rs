//! Restricted multicast (EGMP §4.7): which ports and stations may have which groups.

use std::{fmt, str::FromStr};

use egmp_common::{Mac, PortId, PortSet};
use serde::Deserialize;

/// The addresses that share their first `length` bits with `base`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix {
    pub base: Mac,
    pub length: u32,
}

impl Prefix {
    pub const EVERYTHING: Self = Self { base: Mac::ZERO, length: 0 };

    pub fn single(address: Mac) -> Self {
        Self { base: address, length: 48 }
    }

    pub fn contains(self, other: Self) -> bool {
        self.length <= other.length && other.base.prefix(self.length) == self.base
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.base, self.length)
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (base, length) = text.trim().split_once('/').unwrap_or((text.trim(), "48"));
        let (Ok(base), Ok(length @ 8..=48)) = (base.parse::<Mac>(), length.parse()) else {
            return Err(format!(
                "{text:?} is not a MAC address, or one with a length from 8 to 48 such as 01:00:5e:01:00:00/32"
            ));
        };
        if !base.is_multicast() {
            return Err(format!("{base} is not a multicast address"));
        }
        if base.prefix(length) != base {
            return Err(format!(
                "{text:?} has bits set past its length: use {}/{length}",
                base.prefix(length)
            ));
        }
        Ok(Self { base, length })
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub action: Action,
    pub ports: PortSet,
    /// `None` matches every station.
    pub stations: Option<Vec<Mac>>,
    pub groups: Vec<Prefix>,
}

/// The first rule that matches decides. What no rule matches is allowed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules(pub Vec<Rule>);

impl Rules {
    fn matching(&self, port: PortId, groups: Prefix) -> impl Iterator<Item = &Rule> {
        self.0.iter().filter(move |rule| {
            rule.ports.contains(port) && rule.groups.iter().any(|prefix| prefix.contains(groups))
        })
    }

    /// Whether `station` may join `group` on `port`.
    pub fn permit(&self, port: PortId, station: Mac, group: Mac) -> bool {
        self.matching(port, Prefix::single(group))
            .find(|rule| rule.stations.as_ref().is_none_or(|stations| stations.contains(&station)))
            .is_none_or(|rule| rule.action == Action::Allow)
    }

    /// Whether there is a station that may join `group` on `port`.
    pub fn permit_some(&self, port: PortId, group: Mac) -> bool {
        self.matching(port, Prefix::single(group))
            .find(|rule| rule.action == Action::Allow || rule.stations.is_none())
            .is_none_or(|rule| rule.action == Action::Allow)
    }

    /// Whether any station may have `groups` on `port`. Only then may the port get them by
    /// flooding or by a join-all, where nobody has asked for them by name.
    pub fn is_open(&self, port: PortId, groups: Prefix) -> bool {
        self.matching(port, groups)
            .find(|rule| rule.action == Action::Deny || rule.stations.is_none())
            .is_none_or(|rule| rule.action == Action::Allow)
    }

    /// For each prefix in the rules, the ports that are not open to it. Prefixes either nest or
    /// are disjoint, so the longest one that matches a group gives the group's answer.
    pub fn restrictions(&self) -> Vec<(Prefix, PortSet)> {
        let mut prefixes: Vec<_> = self.0.iter().flat_map(|rule| rule.groups.clone()).collect();
        prefixes.sort();
        prefixes.dedup();
        let named = self.0.iter().fold(PortSet::EMPTY, |ports, rule| ports | rule.ports);
        let closed = |prefix| named.iter().filter(|&port| !self.is_open(port, prefix)).collect();
        prefixes.into_iter().map(|prefix| (prefix, closed(prefix))).collect()
    }
}
