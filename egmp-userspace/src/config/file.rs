//! The TOML form of the configuration, and the checks that point at a line.

use std::{collections::BTreeMap, fmt::Display, ops::RangeInclusive, time::Duration};

use egmp_common::{Mac, PortId, decision::is_link_local};
use serde::Deserialize;
use toml::Spanned;

use super::{Config, Datapath};
use crate::{
    forwarding::{Action, Filter, Limits, MemoryMaps, Origin, PortMode, Prefix, Rule},
    protocol::egmp::{InterSwitch, PortSettings, Settings},
    switch::Switch,
};

/// Each join is checked against the rules one by one.
const MAX_RULE_GROUPS: usize = 1024;

pub struct Problem {
    /// Where in the text it lies.
    pub offset: usize,
    pub message: String,
}

type Result<T> = std::result::Result<T, Problem>;

fn problem<T>(at: &Spanned<T>, message: impl Display) -> Problem {
    Problem { offset: at.span().start, message: message.to_string() }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    datapath: Datapath,
    ageing_time: Option<Spanned<String>>,
    port: BTreeMap<Spanned<String>, Port>,
    egmp: Egmp,
    limits: LimitsFile,
    rule: Vec<Spanned<RuleFile>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Port {
    mode: PortMode,
    fast_leave: bool,
    allow_sniffing: bool,
    locate_unicast: bool,
    inter_switch: InterSwitch,
    #[serde(rename = "static")]
    statics: Vec<Static>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Static {
    group: Spanned<Mac>,
    include: Option<Vec<Mac>>,
    exclude: Option<Vec<Mac>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Egmp {
    enabled: Option<bool>,
    ether_type: Option<Spanned<i64>>,
    endstation_address: Option<Spanned<Mac>>,
    inter_switch_address: Option<Spanned<Mac>>,
    leave_delay: Option<Spanned<String>>,
    leave_all_delay: Option<Spanned<String>>,
    leave_all_period: Option<Spanned<String>>,
    leave_count: Option<Spanned<i64>>,
    join_repeats: Option<Spanned<i64>>,
    adaptive_leave_all_delay: bool,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct LimitsFile {
    macs: Option<Spanned<i64>>,
    groups: Option<Spanned<i64>>,
    groups_per_port: Option<Spanned<i64>>,
    sources: Option<Spanned<i64>>,
    sources_per_port: Option<Spanned<i64>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleFile {
    action: Action,
    ports: Option<Vec<Spanned<String>>>,
    stations: Option<Vec<Mac>>,
    groups: Option<Vec<Prefix>>,
}

pub fn parse(text: &str) -> Result<Config> {
    let file: File = toml::from_str(text).map_err(|error| Problem {
        offset: error.span().map_or(0, |span| span.start),
        message: error.message().replace('\n', ": "),
    })?;
    let mut config = Config {
        datapath: file.datapath,
        egmp: egmp(&file.egmp)?,
        limits: limits(&file.limits)?,
        ..Config::default()
    };
    config.ageing_time =
        duration("ageing-time", &file.ageing_time, "1s"..="10days")?.unwrap_or(config.ageing_time);

    let mut ports: Vec<_> = file.port.iter().collect();
    ports.sort_by_key(|(name, _)| name.span().start);
    for (name, port) in &ports {
        let id = config.add_port(name.get_ref()).map_err(|error| problem(name, error))?;
        if port.locate_unicast && !config.egmp.enabled {
            return Err(problem(name, "locate-unicast needs EGMP, which is not enabled"));
        }
        let &&Port { mode, fast_leave, allow_sniffing, locate_unicast, inter_switch, .. } = port;
        config.ports[usize::from(id)].settings =
            PortSettings { mode, fast_leave, allow_sniffing, locate_unicast, inter_switch };
    }
    let mut rule_groups = 0;
    for entry in &file.rule {
        let rule = rule(entry, &config)?;
        rule_groups += rule.groups.len();
        if rule_groups > MAX_RULE_GROUPS {
            return Err(problem(
                entry,
                format!("the rules may name at most {MAX_RULE_GROUPS} groups or ranges"),
            ));
        }
        config.rules.0.push(rule);
    }

    // A switch in memory finds out whether the static memberships are allowed, and fit.
    let mut trial = Switch::new(config.clone(), MemoryMaps::default(), 0)
        .map_err(|error| Problem { offset: 0, message: error.to_string() })?;
    for (id, (_, port)) in (0..=PortId::MAX).zip(ports) {
        for entry in &port.statics {
            let (group, sources) = (*entry.group.get_ref(), sources(entry)?);
            if trial.table().member(id, Origin::Static, group).is_some() {
                return Err(problem(
                    &entry.group,
                    format!("{group} is listed twice for this port"),
                ));
            }
            trial.add_static(id, group, &sources).map_err(|error| problem(&entry.group, error))?;
            config.ports[usize::from(id)].statics.push((group, sources));
        }
    }
    Ok(config)
}

fn sources(entry: &Static) -> Result<Filter> {
    match (&entry.include, &entry.exclude) {
        (Some(_), Some(_)) => Err(problem(&entry.group, "give include or exclude, not both")),
        (Some(sources), None) => Ok(Filter::only(sources.iter().copied())),
        (None, sources) => Ok(Filter::except(sources.iter().flatten().copied())),
    }
}

fn rule(entry: &Spanned<RuleFile>, config: &Config) -> Result<Rule> {
    let RuleFile { action, ports, stations, groups } = entry.get_ref();
    if [
        ports.as_ref().map(Vec::len),
        stations.as_ref().map(Vec::len),
        groups.as_ref().map(Vec::len),
    ]
    .contains(&Some(0))
    {
        return Err(problem(
            entry,
            "an empty list matches nothing: leave the key out to match everything",
        ));
    }
    if let Some(station) = stations.iter().flatten().find(|station| !station.is_station()) {
        return Err(problem(entry, format!("{station} is not a station's address")));
    }
    let port = |name: &Spanned<String>| {
        let missing = || problem(name, format!("{:?} has no [port] section", name.get_ref()));
        config.port_named(name.get_ref()).ok_or_else(missing)
    };
    Ok(Rule {
        action: *action,
        ports: match ports {
            Some(names) => names.iter().map(port).collect::<Result<_>>()?,
            None => (0..=PortId::MAX).collect(),
        },
        stations: stations.clone(),
        groups: groups.clone().unwrap_or_else(|| vec![Prefix::EVERYTHING]),
    })
}

fn egmp(file: &Egmp) -> Result<Settings> {
    let default = Settings::default();
    let leave_all_period = duration("leave-all-period", &file.leave_all_period, "100ms"..="1day")?
        .unwrap_or(default.leave_all_period);
    let settings = Settings {
        enabled: file.enabled.unwrap_or(default.enabled),
        ether_type: number("ether-type", &file.ether_type, 0x600..=0xffff)?
            .unwrap_or(default.ether_type),
        endstation_address: control_address(&file.endstation_address)?
            .unwrap_or(default.endstation_address),
        inter_switch_address: control_address(&file.inter_switch_address)?
            .unwrap_or(default.inter_switch_address),
        leave_delay: duration("leave-delay", &file.leave_delay, "100us"..="1min")?
            .unwrap_or(default.leave_delay),
        leave_all_delay: duration("leave-all-delay", &file.leave_all_delay, "1ms"..="1h")?
            .unwrap_or(default.leave_all_delay.min(leave_all_period / 20)),
        leave_all_period,
        leave_count: number("leave-count", &file.leave_count, 1..=10)?
            .unwrap_or(default.leave_count),
        join_repeats: number("join-repeats", &file.join_repeats, 0..=10)?
            .unwrap_or(default.join_repeats),
        adaptive_leave_all_delay: file.adaptive_leave_all_delay,
    };
    if let Some(at) = &file.ether_type
        && [0x0800, 0x0806, 0x8100, 0x86dd, 0x88a8].contains(&settings.ether_type)
    {
        return Err(problem(at, "ether-type belongs to IP, ARP or VLAN tags"));
    }
    if let Some(at) = file.inter_switch_address.as_ref().or(file.endstation_address.as_ref())
        && settings.endstation_address == settings.inter_switch_address
    {
        return Err(problem(at, "endstation-address and inter-switch-address must differ"));
    }
    for (key, at, delay) in [
        ("leave-all-delay", &file.leave_all_delay, settings.leave_all_delay),
        ("leave-delay", &file.leave_delay, settings.leave_delay),
    ] {
        if let Some(at) = at.as_ref().filter(|_| delay >= leave_all_period) {
            return Err(problem(at, format!("{key} must be shorter than leave-all-period")));
        }
    }
    Ok(settings)
}

fn limits(file: &LimitsFile) -> Result<Limits> {
    let default = Limits::default();
    let limit = |key, value, default| Ok(number(key, value, 1..=1 << 24)?.unwrap_or(default));
    Ok(Limits {
        macs: limit("macs", &file.macs, default.macs)?,
        groups: limit("groups", &file.groups, default.groups)?,
        groups_per_port: limit("groups-per-port", &file.groups_per_port, default.groups_per_port)?,
        sources: limit("sources", &file.sources, default.sources)?,
        sources_per_port: limit(
            "sources-per-port",
            &file.sources_per_port,
            default.sources_per_port,
        )?,
    })
}

fn control_address(value: &Option<Spanned<Mac>>) -> Result<Option<Mac>> {
    let Some(at) = value else { return Ok(None) };
    let address = *at.get_ref();
    if !address.is_multicast()
        || address == Mac::BROADCAST
        || address.is_ip_multicast()
        || is_link_local(address)
    {
        return Err(problem(
            at,
            format!("{address} must be a multicast address that nothing else uses"),
        ));
    }
    Ok(Some(address))
}

fn number<T: TryFrom<i64>>(
    key: &str,
    value: &Option<Spanned<i64>>,
    range: RangeInclusive<i64>,
) -> Result<Option<T>> {
    let Some(at) = value else { return Ok(None) };
    let number = range.contains(at.get_ref()).then(|| T::try_from(*at.get_ref()).ok()).flatten();
    number.map(Some).ok_or_else(|| {
        problem(at, format!("{key} must be from {} to {}", range.start(), range.end()))
    })
}

fn duration(
    key: &str,
    value: &Option<Spanned<String>>,
    range: RangeInclusive<&str>,
) -> Result<Option<Duration>> {
    let Some(at) = value else { return Ok(None) };
    let [value, least, most] = [at.get_ref().trim(), range.start(), range.end()]
        .map(|text| humantime::parse_duration(text).ok());
    if value.is_none() {
        return Err(problem(
            at,
            format!(
                "{key} must be a time with its unit, such as \"12ms\" or \"180s\", not {:?}",
                at.get_ref()
            ),
        ));
    }
    if !(least..=most).contains(&value) {
        return Err(problem(
            at,
            format!("{key} must be from {} to {}", range.start(), range.end()),
        ));
    }
    Ok(value)
}
