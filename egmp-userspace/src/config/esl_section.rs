//! The `[esl]` section.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
};

use egmp_common::MAX_PORTS;
use ipnet::Ipv4Net;
use serde::Deserialize;
use toml::Spanned;

use super::{
    check_interface_name,
    values::{Result, duration, number, problem},
};
use crate::{
    protocol::esl::{Settings, ShortestPath},
    wire::esl::is_unicast,
};

/// Each packet that is registered goes to all of a group's rendezvous points.
const MAX_RPS: usize = 16;

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Policy {
    #[default]
    AtOnce,
    Threshold,
    Never,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct EslFile {
    interfaces: Vec<Spanned<String>>,
    rgmp: Vec<Spanned<String>>,
    rp: BTreeMap<Spanned<String>, BTreeSet<Ipv4Addr>>,
    query_interval: Option<Spanned<String>>,
    join_interval: Option<Spanned<String>>,
    reachable_interval: Option<Spanned<String>>,
    shortest_path: Policy,
    threshold_packets: Option<Spanned<i64>>,
    threshold_time: Option<Spanned<String>>,
    group_routes: Option<Spanned<i64>>,
    source_routes: Option<Spanned<i64>>,
}

impl EslFile {
    pub fn settle(&self) -> Result<Settings> {
        let default = Settings::default();
        let interval = |key, value, most, default| {
            Ok(duration(key, value, "100ms"..=most)?.unwrap_or(default))
        };
        let limit = |key, value, default| Ok(number(key, value, 1..=1 << 20)?.unwrap_or(default));
        let threshold = ShortestPath::After {
            packets: limit("threshold-packets", &self.threshold_packets, 10)?,
            within: interval(
                "threshold-time",
                &self.threshold_time,
                "1h",
                std::time::Duration::from_secs(1),
            )?,
        };
        let mut settings = Settings {
            query_interval: interval(
                "query-interval",
                &self.query_interval,
                "3min",
                default.query_interval,
            )?,
            join_interval: interval(
                "join-interval",
                &self.join_interval,
                "1h",
                default.join_interval,
            )?,
            reachable_interval: interval(
                "reachable-interval",
                &self.reachable_interval,
                "1h",
                default.reachable_interval,
            )?,
            shortest_path: match self.shortest_path {
                Policy::AtOnce => ShortestPath::AT_ONCE,
                Policy::Threshold => threshold,
                Policy::Never => ShortestPath::Never,
            },
            group_routes: limit("group-routes", &self.group_routes, default.group_routes)?,
            source_routes: limit("source-routes", &self.source_routes, default.source_routes)?,
            ..default
        };
        for name in &self.interfaces {
            check_interface_name(name.get_ref()).map_err(|error| problem(name, error))?;
            if settings.interfaces.contains(name.get_ref()) {
                return Err(problem(name, format!("{} is listed twice", name.get_ref())));
            } else if settings.interfaces.len() == MAX_PORTS {
                return Err(problem(name, format!("a router has at most {MAX_PORTS} interfaces")));
            }
            settings.interfaces.push(name.get_ref().clone());
        }
        for name in &self.rgmp {
            if !settings.interfaces.contains(name.get_ref()) {
                return Err(problem(
                    name,
                    format!("{:?} is not among the router's interfaces", name.get_ref()),
                ));
            }
            settings.rgmp.insert(name.get_ref().clone());
        }
        for (at, rps) in &self.rp {
            let text = at.get_ref().trim();
            let range =
                text.parse::<Ipv4Net>().ok().or(text.parse::<Ipv4Addr>().ok().map(Ipv4Net::from));
            let message = match range
                .filter(|range| range.network().is_multicast() && range.prefix_len() >= 4)
            {
                None => {
                    format!("{text:?} is not a group, or a range of groups such as 239.0.0.0/8")
                }
                Some(range) if range != range.trunc() => {
                    format!("{range} has bits set past its length: use {}", range.trunc())
                }
                _ if !(1..=MAX_RPS).contains(&rps.len()) => {
                    format!("a range needs from 1 to {MAX_RPS} rendezvous points")
                }
                _ if !rps.iter().copied().all(is_unicast) => {
                    "a rendezvous point needs a unicast address".into()
                }
                Some(range) if settings.rps.insert(range, rps.clone()).is_some() => {
                    format!("{range} is listed twice")
                }
                Some(_) => continue,
            };
            return Err(problem(at, message));
        }
        Ok(settings)
    }
}
