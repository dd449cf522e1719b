//! The TOML form of the configuration, and the checks that point at a line.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use egmp_common::{Mac, PortId};
use serde::Deserialize;
use toml::Spanned;

use super::{
    Config, Datapath, PortConfig, Presence, Static, StaticTarget,
    bridge_sections::{Choice, GmrpFile, StpFile, priority},
    check_interface_name,
    esl_section::EslFile,
    ip_sections::{RgmpFile, SnoopingFile},
    is_pattern, spelling,
    values::{Problem, Result, control_address, duration, number, problem},
    vlan_sections::{VlanFile, VlmpFile},
};
use crate::{
    forwarding::{Action, AnyAddress, Control, Filter, Limits, MemoryMaps, PortMode, Prefix, Rule},
    protocol::{
        egmp::{InterSwitch, PortSettings, Settings},
        gmrp::Declaring,
        rgmp, rstp,
        snooping::{self, RouterPort},
        vlmp::{self, Culprit},
    },
    switch::Switch,
    wire::vlmp::Name,
};

/// Each join is checked against the rules one by one.
const MAX_RULE_GROUPS: usize = 1024;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    datapath: Datapath,
    host_interface: Option<Spanned<String>>,
    metrics: MetricsFile,
    ageing_time: Option<Spanned<String>>,
    port: BTreeMap<Spanned<String>, Port>,
    egmp: Egmp,
    snooping: SnoopingFile,
    rgmp: RgmpFile,
    stp: StpFile,
    gmrp: GmrpFile,
    vlan: BTreeMap<Spanned<Name>, VlanFile>,
    vlmp: VlmpFile,
    esl: EslFile,
    limits: LimitsFile,
    rule: Vec<Spanned<RuleFile>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Port {
    mode: PortMode,
    fast_leave: bool,
    allow_sniffing: bool,
    locate_unicast: bool,
    inter_switch: InterSwitch,
    snooping: Option<bool>,
    router: RouterPort,
    rgmp_upstream: bool,
    gmrp: Declaring,
    vlmp: vlmp::Mode,
    vlans: Option<BTreeSet<Name>>,
    tagged: BTreeSet<Name>,
    exports: Option<BTreeSet<Name>>,
    unknown_source: vlmp::UnknownSource,
    priority: Option<Spanned<i64>>,
    cost: Option<Spanned<i64>>,
    edge: Option<Choice>,
    point_to_point: Option<Choice>,
    bpdu_guard: Option<bool>,
    #[serde(rename = "static")]
    statics: Vec<StaticFile>,
}

impl Port {
    /// The port with its defaults filled in, and as yet no static memberships.
    pub(super) fn settle(&self, name: &str, stp: rstp::PortSettings) -> PortConfig {
        let &Self {
            mode, fast_leave, allow_sniffing, locate_unicast, inter_switch, router, ..
        } = self;
        let learns = self.snooping.unwrap_or(mode == PortMode::Auto) && mode != PortMode::Broadcast;
        PortConfig {
            name: name.to_owned(),
            presence: if is_pattern(name) { Presence::Pattern } else { Presence::Present },
            settings: PortSettings {
                mode,
                fast_leave,
                allow_sniffing,
                locate_unicast,
                inter_switch,
            },
            snooping: snooping::PortSettings {
                learns,
                queried: learns || matches!(mode, PortMode::Auto | PortMode::Broadcast),
                fast_leave,
                router,
            },
            rgmp: rgmp::PortSettings {
                deaf: router == RouterPort::Never,
                upstream: self.rgmp_upstream,
            },
            stp,
            gmrp: self.gmrp,
            vlan: vlmp::PortPlan {
                mode: self.vlmp,
                vlans: self.vlans.clone(),
                tagged: self.tagged.clone(),
                exports: self.exports.clone(),
                unknown_source: self.unknown_source,
            },
            statics: Vec::new(),
        }
    }

    fn stp(&self, default: rstp::PortSettings) -> Result<rstp::PortSettings> {
        Ok(rstp::PortSettings {
            priority: priority(&self.priority, 16)?.unwrap_or(default.priority),
            bpdu_guard: self.bpdu_guard.unwrap_or(default.bpdu_guard),
            cost: number("cost", &self.cost, 1..=200_000_000)?,
            edge: self.edge.map_or(default.edge, |choice| choice.0),
            point_to_point: self.point_to_point.and_then(|choice| choice.0),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StaticFile {
    #[serde(alias = "address")]
    group: Spanned<StaticTarget>,
    #[serde(default)]
    action: Control,
    vlan: Option<Name>,
    include: Option<Vec<AnyAddress>>,
    exclude: Option<Vec<AnyAddress>>,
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
    vlans: Option<Spanned<i64>>,
    control_rate: Option<Spanned<i64>>,
    groups: Option<Spanned<i64>>,
    groups_per_port: Option<Spanned<i64>>,
    sources: Option<Spanned<i64>>,
    sources_per_port: Option<Spanned<i64>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct MetricsFile {
    listen: Option<std::net::SocketAddr>,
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
    let file: File = spelling::read(text)?;
    let (stp, port_stp) = file.stp.settle()?;
    let mut config = Config {
        stp,
        port_stp,
        gmrp: file.gmrp.settle()?,
        datapath: file.datapath,
        metrics: file.metrics.listen,
        host_interface: file.host_interface.as_ref().map(|at| at.get_ref().clone()),
        egmp: egmp(&file.egmp)?,
        snooping: file.snooping.settle()?,
        rgmp: file.rgmp.settle()?,
        limits: limits(&file.limits)?,
        esl: file.esl.settle()?,
        ..Config::default()
    };
    config.ageing_time =
        duration("ageing-time", &file.ageing_time, "1s"..="10days")?.unwrap_or(config.ageing_time);

    (config.vlmp, config.transit) = (file.vlmp.settle(&config.egmp)?, file.vlmp.transit());
    for (name, vlan) in &file.vlan {
        config.vlans.insert(name.get_ref().clone(), vlan.settle()?);
    }

    let mut ports: Vec<_> = file.port.iter().collect();
    ports.sort_by_key(|(name, _)| name.span().start);
    for (name, port) in &ports {
        let id = config.add_port(name.get_ref()).map_err(|error| problem(name, error))?;
        if port.locate_unicast && !config.egmp.enabled {
            return Err(problem(name, "locate-unicast needs EGMP, which is not enabled"));
        }
        if port.vlmp != vlmp::Mode::Endstation && !config.vlmp.enabled {
            return Err(problem(name, "this vlmp mode needs VLMP, which is not enabled"));
        }
        if port.rgmp_upstream && !config.rgmp.enabled {
            return Err(problem(name, "rgmp-upstream needs RGMP, which is not enabled"));
        }
        config.ports[usize::from(id)] = port.settle(name.get_ref(), port.stp(port_stp)?);
    }
    if let Some((at, name)) = file.host_interface.as_ref().zip(config.host_port()) {
        if check_interface_name(at.get_ref()).and(check_interface_name(&name)).is_err()
            || is_pattern(&name)
        {
            return Err(problem(at, "host-interface needs an interface name of at most 14 bytes"));
        }
        let id = config.add_port(&name).map_err(|error| problem(at, error))?;
        config.ports[usize::from(id)].stp.edge.get_or_insert(true);
    }
    config.plan().check(config.limits.vlans, config.limits.macs).map_err(
        |(culprit, message)| {
            let uses = |port: &Port, name| port.vlans.iter().flatten().any(|other| other == name);
            let span = match &culprit {
                Culprit::Port(id) => ports.get(usize::from(*id)).map(|(at, _)| at.span()),
                Culprit::Vlan(name) => {
                    let section =
                        file.vlan.keys().find(|at| at.get_ref() == name).map(Spanned::span);
                    section.or_else(|| {
                        ports.iter().find(|(_, port)| uses(port, name)).map(|(at, _)| at.span())
                    })
                }
            };
            Problem { offset: span.map_or(0, |span| span.start), message }
        },
    )?;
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
    let mut trial = Switch::new(Instant::now(), config.clone(), MemoryMaps::default(), 0)
        .map_err(|error| Problem { offset: 0, message: error.to_string() })?;
    for (id, (_, port)) in (0..=PortId::MAX).zip(ports) {
        let mut groups = BTreeSet::new();
        for entry in &port.statics {
            let group = *entry.group.get_ref();
            if !groups.insert((group, &entry.vlan)) {
                return Err(problem(
                    &entry.group,
                    format!("{group} is listed twice for this port"),
                ));
            }
            let membership =
                Static::new(group, entry.action, &sources(entry)?).and_then(|membership| {
                    trial
                        .add_static(id, entry.vlan.clone(), &membership)
                        .map(|()| (entry.vlan.clone(), membership))
                });
            config.ports[usize::from(id)]
                .statics
                .push(membership.map_err(|error| problem(&entry.group, format!("{error:#}")))?);
        }
    }
    Ok(config)
}

fn sources(entry: &StaticFile) -> Result<Filter<AnyAddress>> {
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
        let fault = if is_pattern(name.get_ref()) {
            "is a pattern, which a rule cannot name"
        } else {
            "has no [port] section"
        };
        let missing = || problem(name, format!("{:?} {fault}", name.get_ref()));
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
        vlans: number("vlans", &file.vlans, 1..=8192)?.unwrap_or(default.vlans),
        control_rate: limit("control-rate", &file.control_rate, default.control_rate)?,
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
