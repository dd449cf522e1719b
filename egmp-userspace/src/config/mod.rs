//! The switch's configuration, checked and with its defaults filled in.

mod bridge_sections;
mod esl_section;
mod file;
mod ip_sections;
mod spelling;
mod statics;
pub mod text;
mod values;
mod vlan_sections;

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use egmp_common::{MAX_PORTS, PortId};
use serde::Deserialize;
use wildmatch::WildMatch;

pub use self::{
    statics::{Static, StaticTarget, check_sources},
    values::parse_time,
};
use crate::{
    forwarding::{Limits, Rules},
    protocol::{
        egmp::{PortSettings, Settings},
        esl, gmrp, rgmp, rstp, snooping,
        vlmp::{self, Plan, PortPlan, VlanSpec},
    },
    wire::vlmp::Name,
};

/// Where frames are first seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Datapath {
    /// Native XDP on NICs that can receive and transmit it, and tc on everything else
    #[default]
    Auto,
    /// Native XDP on every port
    Xdp,
    /// tc on every port
    Tc,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortConfig {
    pub name: String,
    pub presence: Presence,
    pub settings: PortSettings,
    pub snooping: snooping::PortSettings,
    pub rgmp: rgmp::PortSettings,
    pub stp: rstp::PortSettings,
    pub gmrp: gmrp::Declaring,
    pub vlan: PortPlan,
    /// Each with its VLAN, if it is not for all of the port's.
    pub statics: Vec<(Option<Name>, Static)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Present,
    /// Its name is a pattern, and each interface that matches becomes a port like it.
    Pattern,
    /// It has been removed.
    Vacant,
}

impl PortConfig {
    /// What holds its place once it has been removed.
    pub fn vacated(&self) -> Self {
        let blank = file::Port::default().settle(&self.name, self.stp);
        Self {
            presence: Presence::Vacant,
            vlan: PortPlan { vlans: Some(BTreeSet::new()), ..PortPlan::default() },
            ..blank
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// The interface by which the switch's own host is connected to it.
    pub host_interface: Option<String>,
    /// Where Prometheus metrics are served.
    pub metrics: Option<SocketAddr>,
    pub datapath: Datapath,
    /// How long a silent station's address is kept.
    pub ageing_time: Duration,
    /// A port's place here is its number.
    pub ports: Vec<PortConfig>,
    pub egmp: Settings,
    pub snooping: snooping::Settings,
    pub rgmp: rgmp::Settings,
    pub stp: rstp::Settings,
    /// For the ports that do not say otherwise.
    pub port_stp: rstp::PortSettings,
    pub gmrp: gmrp::Settings,
    pub vlmp: vlmp::Settings,
    pub vlans: BTreeMap<Name, VlanSpec>,
    /// The VLANs that may pass through with no section of their own. `None` allows all.
    pub transit: Option<BTreeSet<Name>>,
    pub esl: esl::Settings,
    pub limits: Limits,
    pub rules: Rules,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            datapath: Datapath::default(),
            host_interface: None,
            metrics: None,
            ageing_time: Duration::from_secs(300),
            ports: Vec::new(),
            egmp: Settings::default(),
            snooping: snooping::Settings::default(),
            rgmp: rgmp::Settings::default(),
            stp: rstp::Settings::default(),
            port_stp: rstp::PortSettings::default(),
            gmrp: gmrp::Settings::default(),
            vlmp: vlmp::Settings::default(),
            vlans: BTreeMap::new(),
            transit: None,
            esl: esl::Settings::default(),
            limits: Limits::default(),
            rules: Rules::default(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let text = text::read(path).with_context(|| path.display().to_string())?;
        Self::parse(&text).with_context(|| path.display().to_string())
    }

    pub fn parse(text: &str) -> Result<Self> {
        file::parse(text).map_err(|problem| {
            let before = text.as_bytes().iter().take(problem.offset);
            anyhow!(
                "line {}: {}",
                1 + before.filter(|&&byte| byte == b'\n').count(),
                problem.message
            )
        })
    }

    pub fn numbered_ports(&self) -> impl Iterator<Item = (PortId, &PortConfig)> {
        (0..=PortId::MAX).zip(&self.ports)
    }

    pub fn plan(&self) -> Plan {
        Plan {
            vlans: self.vlans.clone(),
            ports: self.ports.iter().map(|port| port.vlan.clone()).collect(),
        }
    }

    pub fn set_plan(&mut self, plan: Plan) {
        self.vlans = plan.vlans;
        self.ports.iter_mut().zip(plan.ports).for_each(|(port, plan)| port.vlan = plan);
    }

    pub fn present_ports(&self) -> impl Iterator<Item = (PortId, &PortConfig)> {
        self.numbered_ports().filter(|(_, port)| port.presence == Presence::Present)
    }

    pub fn port_named(&self, name: &str) -> Option<PortId> {
        self.present_ports().find(|(_, port)| port.name == name).map(|(id, _)| id)
    }

    /// The switch's end of the host's interface.
    pub fn host_port(&self) -> Option<String> {
        self.host_interface.as_ref().map(|name| format!("{name}p"))
    }

    pub fn has_patterns(&self) -> bool {
        self.ports.iter().any(|port| port.presence == Presence::Pattern)
    }

    /// The settings that an interface has by its name, or by the first pattern that it matches.
    pub fn section_for(&self, name: &str) -> Option<&PortConfig> {
        let matches = |port: &&PortConfig| {
            port.presence == Presence::Pattern
                && WildMatch::new(&port.name).matches(name)
                && self.check_unused(name).is_ok()
        };
        self.port_named(name)
            .map(|id| &self.ports[usize::from(id)])
            .or_else(|| self.ports.iter().find(matches))
    }

    /// The port that an interface would be.
    pub fn port_for(&self, name: &str) -> PortConfig {
        let blank = || file::Port::default().settle(name, self.port_stp);
        PortConfig {
            name: name.into(),
            presence: Presence::Present,
            ..self.section_for(name).cloned().unwrap_or_else(blank)
        }
    }

    fn check_unused(&self, name: &str) -> Result<()> {
        ensure!(
            !self.esl.interfaces.iter().any(|other| other == name),
            "{name} cannot be both a switch port and a routed interface"
        );
        ensure!(
            self.host_interface.as_deref() != Some(name),
            "{name} is the host's end of its interface, and cannot be a port"
        );
        Ok(())
    }

    /// The number that a new port gets. A vacant one that a rule names stays reserved.
    pub fn place_for(&self, name: &str) -> Result<PortId> {
        check_interface_name(name)?;
        self.check_unused(name)?;
        let vacant = || self.numbered_ports().filter(|(_, port)| port.presence == Presence::Vacant);
        let is_named = |id| {
            self.rules.0.iter().any(|rule| rule.ports.contains(id) && rule.ports.len() < MAX_PORTS)
        };
        let place = vacant()
            .find(|(_, port)| port.name == name)
            .or_else(|| vacant().find(|&(id, _)| !is_named(id)));
        let end = (self.ports.len() + self.esl.interfaces.len() < MAX_PORTS)
            .then_some(self.ports.len() as PortId);
        place.map(|(id, _)| id).or(end).with_context(|| {
            format!(
                "a switch has at most {MAX_PORTS} ports, patterns and routed interfaces included"
            )
        })
    }

    /// Adds a port or a pattern, unless there is one by that name.
    pub fn add_port(&mut self, name: &str) -> Result<PortId> {
        if let Some((id, _)) = self.numbered_ports().find(|(_, port)| port.name == name) {
            return Ok(id);
        }
        let id = self.place_for(name)?;
        self.ports.push(if is_pattern(name) {
            file::Port::default().settle(name, self.port_stp)
        } else {
            self.port_for(name)
        });
        Ok(id)
    }

    /// Settings that work, but that may not be what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let too_long = self.egmp.leave_all_delay * 20 > self.egmp.leave_all_period;
        let warning = "leave-all-delay is more than a twentieth of leave-all-period";
        let undeclared = self
            .plan()
            .all()
            .into_keys()
            .filter(|name| !self.vlans.contains_key(name) && *name != Name::default());
        let undeclared =
            undeclared.map(|name| format!("{name} has no [vlan] section: is it spelt right?"));
        let no_rp = !self.esl.interfaces.is_empty() && self.esl.rps.is_empty();
        let warnings = [
            (too_long, warning),
            (no_rp, "[esl.rp] is empty, so the router serves no members or sources of its own"),
        ];
        warnings
            .into_iter()
            .filter(|&(holds, _)| holds)
            .map(|(_, text)| text.to_owned())
            .chain(undeclared)
            .collect()
    }
}

fn is_pattern(name: &str) -> bool {
    name.contains(['*', '?'])
}

pub fn check_interface_name(name: &str) -> Result<()> {
    let is_allowed =
        |letter: char| !letter.is_whitespace() && !letter.is_control() && !"/:".contains(letter);
    ensure!(
        (1..16).contains(&name.len()) && name.chars().all(is_allowed),
        "{name:?} is not an interface name: it needs 1 to 15 bytes, and no space, slash or colon"
    );
    Ok(())
}
