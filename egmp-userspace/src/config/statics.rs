//! Static memberships.

use std::net::IpAddr;

use anyhow::{Result, anyhow, ensure};
use egmp_common::Mac;

use crate::{
    forwarding::{AnyAddress, Family, Filter, Limits},
    protocol::snooping,
};

/// A multicast group with sources of its own kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Static {
    Mac(Mac, Filter),
    Ip(IpAddr, Filter<IpAddr>),
}

impl Static {
    pub fn new(group: AnyAddress, sources: &Filter<AnyAddress>) -> Result<Self> {
        let stray = |source| {
            anyhow!("{source} cannot be a source of {group}: it is another kind of address")
        };
        match group {
            AnyAddress::Mac(group) => {
                ensure!(group.is_multicast(), "{group} is not a multicast address");
                let sources = sources.try_map(|source| match source {
                    AnyAddress::Mac(source) => Ok(source),
                    _ => Err(stray(source)),
                })?;
                check_sources(&sources).map(|()| Self::Mac(group, sources))
            }
            AnyAddress::Ip(group) => {
                ensure!(group.is_multicast(), "{group} is not a multicast address");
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

fn check_list<A: Copy + Ord + std::fmt::Display>(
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
