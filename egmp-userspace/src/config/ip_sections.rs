//! The `[snooping]` and `[rgmp]` sections.

use std::net::Ipv4Addr;

use serde::Deserialize;
use toml::Spanned;

use super::values::{Result, duration, number, problem};
use crate::{
    protocol::{rgmp, snooping},
    wire::membership::Version,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct SnoopingFile {
    enabled: Option<bool>,
    querier: Option<bool>,
    querier_address: Option<Spanned<Ipv4Addr>>,
    igmp_version: Option<Spanned<i64>>,
    mld_version: Option<Spanned<i64>>,
    robustness: Option<Spanned<i64>>,
    query_interval: Option<Spanned<String>>,
    query_response_interval: Option<Spanned<String>>,
    last_member_interval: Option<Spanned<String>>,
    track_hosts: bool,
    flood_discovery: Option<bool>,
}

impl SnoopingFile {
    pub fn settle(&self) -> Result<snooping::Settings> {
        let default = snooping::Settings::default();
        let query_interval = duration("query-interval", &self.query_interval, "1s"..="8h")?
            .unwrap_or(default.query_interval);
        let query_response =
            duration("query-response-interval", &self.query_response_interval, "100ms"..="25s")?
                .unwrap_or(default.query_response.min(query_interval / 2));
        if let Some(at) =
            self.query_response_interval.as_ref().filter(|_| query_response >= query_interval)
        {
            return Err(problem(at, "query-response-interval must be shorter than query-interval"));
        }
        let is_unusable = |at: &&Spanned<Ipv4Addr>| {
            at.get_ref().is_multicast() || at.get_ref().is_broadcast() || at.get_ref().is_loopback()
        };
        if let Some(at) = self.querier_address.as_ref().filter(is_unusable) {
            return Err(problem(at, "querier-address must be a unicast address"));
        }
        let igmp: usize = number("igmp-version", &self.igmp_version, 2..=3)?.unwrap_or(3);
        let mld: usize = number("mld-version", &self.mld_version, 1..=2)?.unwrap_or(2);
        Ok(snooping::Settings {
            enabled: self.enabled.unwrap_or(default.enabled),
            querier: self.querier.unwrap_or(default.querier),
            querier_address: self.querier_address.as_ref().map(|at| *at.get_ref()),
            versions: [igmp == 3, mld == 2]
                .map(|is_newest| if is_newest { Version::Three } else { Version::Two }),
            robustness: number("robustness", &self.robustness, 1..=7)?
                .unwrap_or(default.robustness),
            query_interval,
            query_response,
            last_member_interval: duration(
                "last-member-interval",
                &self.last_member_interval,
                "100ms"..="25s",
            )?
            .unwrap_or(default.last_member_interval),
            track_hosts: self.track_hosts,
            flood_discovery: self.flood_discovery.unwrap_or(default.flood_discovery),
        })
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct RgmpFile {
    enabled: Option<bool>,
    hello_interval: Option<Spanned<String>>,
    join_interval: Option<Spanned<String>>,
    expire_joins: Option<bool>,
    flood_on_conflict: bool,
}

impl RgmpFile {
    pub fn settle(&self) -> Result<rgmp::Settings> {
        let default = rgmp::Settings::default();
        let interval =
            |key, value, default| Ok(duration(key, value, "10ms"..="1day")?.unwrap_or(default));
        Ok(rgmp::Settings {
            enabled: self.enabled.unwrap_or(default.enabled),
            hello_interval: interval(
                "hello-interval",
                &self.hello_interval,
                default.hello_interval,
            )?,
            join_interval: interval("join-interval", &self.join_interval, default.join_interval)?,
            expire_joins: self.expire_joins.unwrap_or(default.expire_joins),
            flood_on_conflict: self.flood_on_conflict,
        })
    }
}
