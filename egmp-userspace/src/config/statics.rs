//! Static memberships, and the other static entries of the filtering database.

use std::{
    fmt::{self, Display},
    net::IpAddr,
    str::FromStr,
};

use anyhow::{Result, anyhow, ensure};
use egmp_common::Mac;
use serde::{Deserialize, Serialize};

use crate::{
    forwarding::{Address, AnyAddress, Control, Family, Filter, Limits, Subject},
    protocol::snooping,
};

/// What a static entry is about, as users write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum StaticTarget {
    Subject(Subject),
    Ip(IpAddr),
}

impl FromStr for StaticTarget {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(match text.trim().to_ascii_lowercase().as_str() {
            "all-groups" | "all-multicast" => Self::Subject(Subject::AllGroups),
            "unregistered-groups" => Self::Subject(Subject::UnregisteredGroups),
            _ => match text
                .parse()
                .map_err(|error| format!("{error}, all-groups or unregistered-groups"))?
            {
                AnyAddress::Mac(address) => Self::Subject(Subject::Address(address)),
                AnyAddress::Ip(address) => Self::Ip(address),
            },
        })
    }
}

impl Display for StaticTarget {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subject(Subject::AllGroups) => out.write_str("all-groups"),
            Self::Subject(Subject::UnregisteredGroups) => out.write_str("unregistered-groups"),
            Self::Subject(Subject::Address(address)) => address.fmt(out),
            Self::Ip(address) => address.fmt(out),
        }
    }
}

impl TryFrom<String> for StaticTarget {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<StaticTarget> for String {
    fn from(target: StaticTarget) -> Self {
        target.to_string()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Static {
    /// A membership of a multicast group, with sources of the group's kind.
    Mac(Mac, Filter),
    Ip(IpAddr, Filter<IpAddr>),
    Control(Subject, Control),
}

impl Static {
    pub fn target(&self) -> StaticTarget {
        match *self {
            Self::Mac(group, _) => StaticTarget::Subject(Subject::Address(group)),
            Self::Ip(group, _) => StaticTarget::Ip(group),
            Self::Control(subject, _) => StaticTarget::Subject(subject),
        }
    }

    pub fn new(
        target: StaticTarget,
        control: Control,
        sources: &Filter<AnyAddress>,
    ) -> Result<Self> {
        let stray = |source| {
            anyhow!("{source} cannot be a source of {target}: it is another kind of address")
        };
        match target {
            StaticTarget::Subject(Subject::Address(group))
                if group.is_multicast() && control == Control::Forward =>
            {
                let sources = sources.try_map(|source| match source {
                    AnyAddress::Mac(source) => Ok(source),
                    _ => Err(stray(source)),
                })?;
                check_sources(&sources).map(|()| Self::Mac(group, sources))
            }
            StaticTarget::Subject(subject) => {
                ensure!(
                    sources.is_all(),
                    "only a multicast group that is forwarded takes a source list"
                );
                ensure!(subject != Subject::Address(Mac::ZERO), "{target} is no station's address");
                Ok(Self::Control(subject, control))
            }
            StaticTarget::Ip(group) => {
                ensure!(group.is_multicast(), "{group} is not a multicast address");
                ensure!(
                    control == Control::Forward,
                    "only a MAC address can be filtered: that of {group} is {}",
                    group.mac()
                );
                ensure!(
                    !snooping::is_reserved(group),
                    "{group} is reserved: no membership changes where it goes"
                );
                let sources = sources.try_map(|source| match source {
                    AnyAddress::Ip(source) if Family::of(source) == Family::of(group) => Ok(source),
                    _ => Err(stray(source)),
                })?;
                check_list(&sources, |source| !source.is_multicast())
                    .map(|()| Self::Ip(group, sources))
            }
        }
    }
}

pub fn check_sources(sources: &Filter) -> Result<()> {
    check_list(sources, Mac::is_station)
}

fn check_list<A: Copy + Ord + Display>(
    sources: &Filter<A>,
    is_station: impl Fn(A) -> bool,
) -> Result<()> {
    ensure!(!sources.is_none(), "an empty include list admits no source");
    ensure!(
        sources.listed.len() <= Limits::LIST,
        "a source list holds at most {} addresses",
        Limits::LIST
    );
    match sources.listed.iter().find(|&&source| !is_station(source)) {
        Some(source) => Err(anyhow!("{source} cannot be a source: it is not a station's address")),
        None => Ok(()),
    }
}
