//! What `egmp show` reports. The JSON form of these types is a stable interface.

use std::collections::{BTreeMap, BTreeSet};

use egmp_common::Mac;
use serde::{Deserialize, Serialize};

use crate::{
    forwarding::{Class, Filter, Origin, PortMode},
    protocol::egmp::{Counters, InterSwitch, Item, Key, Status},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Path {
    Xdp,
    Tc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PortState {
    Forwarding,
    Down,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortView {
    pub name: String,
    pub datapath: Path,
    pub state: PortState,
    pub mode: PortMode,
    /// These three are `None` while the interface is missing.
    pub ifindex: Option<u32>,
    pub address: Option<Mac>,
    pub mtu: Option<u32>,
    /// Whether XDP frames can leave by this port.
    pub xdp_transmit: bool,
    pub egmp: Option<EgmpPortView>,
    /// What keeps the port from working or from full speed, and the remedy.
    pub warning: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct EgmpPortView {
    pub interrogator: bool,
    pub neighbours: Vec<Mac>,
    pub inter_switch: Option<InterSwitch>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MacView {
    pub address: Mac,
    pub port: String,
    pub age_seconds: u64,
}

/// A group's address, or a whole class of addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target {
    AllMulticast,
    AllUnicast,
    #[serde(untagged)]
    Address(Mac),
}

impl Target {
    pub fn key(self) -> Key {
        match self {
            Self::AllMulticast => Key::All(Class::Multicast),
            Self::AllUnicast => Key::All(Class::Unicast),
            Self::Address(address) => Key::Group(address),
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::AllMulticast => out.write_str("all-multicast"),
            Self::AllUnicast => out.write_str("all-unicast"),
            Self::Address(address) => address.fmt(out),
        }
    }
}

impl From<Key> for Target {
    fn from(key: Key) -> Self {
        match key {
            Key::All(Class::Multicast) => Self::AllMulticast,
            Key::All(Class::Unicast) => Self::AllUnicast,
            Key::Group(address) => Self::Address(address),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FilterMode {
    Include,
    Exclude,
}

/// Which frames a membership is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    pub group: Target,
    pub filter: FilterMode,
    pub sources: BTreeSet<Mac>,
    /// The groups that a join-all leaves out.
    pub except: BTreeSet<Mac>,
}

impl From<Item> for Selection {
    fn from(item: Item) -> Self {
        let group = item.key().into();
        let (sources, except) = match item {
            Item::Group { sources, .. } => (sources, BTreeSet::new()),
            Item::All { except, .. } => (Filter::ALL, except),
        };
        let filter = if sources.exclude { FilterMode::Exclude } else { FilterMode::Include };
        Self { group, filter, sources: sources.listed, except }
    }
}

impl From<Selection> for Item {
    fn from(selection: Selection) -> Self {
        let sources =
            Filter { exclude: selection.filter == FilterMode::Exclude, listed: selection.sources };
        match selection.group.key() {
            Key::Group(group) => Self::group(group, sources),
            Key::All(class) => Self::All { class, except: selection.except },
        }
    }
}

/// One protocol's membership of one group on one port.
#[derive(Debug, Serialize, Deserialize)]
pub struct GroupView {
    #[serde(flatten)]
    pub selection: Selection,
    pub port: String,
    pub protocol: Origin,
    pub priority: u16,
    /// Whether a leave is under way, for some sources or for all.
    pub leaving: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StatsView {
    pub ports: Vec<PortStats>,
    pub tables: TableStats,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStats {
    pub name: String,
    pub rx_frames: u64,
    pub rx_bytes: u64,
    pub tx_frames: u64,
    pub tx_bytes: u64,
    pub xdp_forwarded: u64,
    pub control_frames: u64,
    pub not_learned: u64,
    /// Frames from the daemon that the kernel would not take.
    pub control_send_errors: u64,
    pub drops: BTreeMap<String, u64>,
    pub passed_to_tc: BTreeMap<String, u64>,
    pub egmp: Counters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableStats {
    pub groups: usize,
    pub sources: usize,
    pub port_sets: usize,
    /// Map writes that the kernel refused. Each is tried again until it succeeds.
    pub write_errors: u64,
}

/// The endstation agent's state.
#[derive(Debug, Serialize, Deserialize)]
pub struct AgentView {
    pub interface: String,
    pub up: bool,
    /// Whether unwanted streams are being held back, and how many frames have been.
    pub pruning: bool,
    pub held_frames: u64,
    pub send_errors: u64,
    pub memberships: Vec<AgentMembership>,
    pub egmp: Counters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AgentMembership {
    #[serde(flatten)]
    pub selection: Selection,
    pub status: Status,
    /// Whether the user added it. The others follow from the interface.
    pub added: bool,
}
