//! The switch's configuration, checked and with its defaults filled in.

mod bridge_sections;
mod file;
mod ip_sections;
mod statics;
mod text;
mod values;
mod vlan_sections;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use egmp_common::{MAX_PORTS, PortId};
use serde::Deserialize;

pub use self::statics::{Static, StaticTarget, check_sources};
use crate::{
    forwarding::{Limits, Rules},
    protocol::{
        egmp::{PortSettings, Settings},
        gmrp, rgmp, rstp, snooping,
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
    pub settings: PortSettings,
    pub snooping: snooping::PortSettings,
    pub rgmp: rgmp::PortSettings,
    pub stp: rstp::PortSettings,
    pub gmrp: gmrp::Declaring,
    pub vlan: PortPlan,
    /// Each with its VLAN, if it is not for all of the port's.
    pub statics: Vec<(Option<Name>, Static)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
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
    pub limits: Limits,
    pub rules: Rules,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            datapath: Datapath::default(),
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

    pub fn port_named(&self, name: &str) -> Option<PortId> {
        self.numbered_ports().find(|(_, port)| port.name == name).map(|(id, _)| id)
    }

    /// Adds a port with default settings, unless there is one by that name.
    pub fn add_port(&mut self, name: &str) -> Result<PortId> {
        if let Some(id) = self.port_named(name) {
            return Ok(id);
        }
        check_interface_name(name)?;
        let id = PortId::try_from(self.ports.len())
            .map_err(|_| anyhow!("a switch has at most {MAX_PORTS} ports"))?;
        self.ports.push(file::Port::default().settle(name, self.port_stp));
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
        too_long.then(|| warning.to_owned()).into_iter().chain(undeclared).collect()
    }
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
