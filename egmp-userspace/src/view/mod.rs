//! What `egmp show` reports. The JSON form of these types is a stable interface.

pub mod diagnosis;
pub mod routes;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use egmp_common::Mac;
use serde::{Deserialize, Serialize};

use crate::{
    forwarding::{AnyAddress, Class, Control, Family, Filter, Origin, PortMode, Subject},
    protocol::{
        Discovery,
        egmp::{Counters, InterSwitch, Item, Key, Status},
        gmrp, rgmp, rstp, snooping,
        station::StationCounters,
        vlmp,
    },
    wire::vlmp::Name,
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
    Learning,
    Discarding,
    Down,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortView {
    pub name: String,
    pub datapath: Path,
    pub state: PortState,
    /// `None` with the spanning tree off.
    pub role: Option<rstp::Role>,
    pub mode: PortMode,
    pub vlmp: vlmp::Mode,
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
    pub vlan: Name,
    pub address: Mac,
    pub port: String,
    pub age_seconds: u64,
}

/// A group's address, or a whole class of addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Target<A = Mac> {
    AllMulticast,
    AllUnicast,
    #[serde(untagged)]
    Address(A),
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

impl<A: std::fmt::Display> std::fmt::Display for Target<A> {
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
pub struct Selection<A: Ord = Mac> {
    pub group: Target<A>,
    pub filter: FilterMode,
    pub sources: BTreeSet<A>,
    /// The groups that a join-all leaves out.
    pub except: BTreeSet<Mac>,
}

impl<A: Ord> Selection<A> {
    pub fn named<B: Copy + Into<A>>(group: B, sources: &Filter<B>) -> Self {
        Self {
            group: Target::Address(group.into()),
            filter: if sources.exclude { FilterMode::Exclude } else { FilterMode::Include },
            sources: sources.listed.iter().map(|&source| source.into()).collect(),
            except: BTreeSet::new(),
        }
    }

    pub fn all(class: Class, except: BTreeSet<Mac>) -> Self {
        let group =
            if class == Class::Multicast { Target::AllMulticast } else { Target::AllUnicast };
        Self { group, filter: FilterMode::Exclude, sources: BTreeSet::new(), except }
    }
}

impl<A: Display + Ord> Selection<A> {
    /// A membership's sources, or a join-all's exclusions, in words.
    pub fn describe(&self) -> String {
        fn list(addresses: &BTreeSet<impl Display>) -> String {
            addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
        }
        match self.filter {
            _ if !self.except.is_empty() => format!("all, but nothing to {}", list(&self.except)),
            FilterMode::Include => format!("only {}", list(&self.sources)),
            FilterMode::Exclude if self.sources.is_empty() => "all".into(),
            FilterMode::Exclude => format!("all but {}", list(&self.sources)),
        }
    }
}

impl From<Item> for Selection {
    fn from(item: Item) -> Self {
        match item {
            Item::Group { group, sources, .. } => Self::named(group, &sources),
            Item::All { class, except } => Self::all(class, except),
        }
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
    pub selection: Selection<AnyAddress>,
    pub port: String,
    pub vlan: Name,
    pub protocol: Origin,
    pub priority: u16,
    /// Whether a leave is under way, for some sources or for all.
    pub leaving: bool,
    /// For IGMP and MLD, the oldest version that a host on the port uses.
    pub version: Option<u8>,
    /// `None` for what has no timer of its own.
    pub expires_seconds: Option<u64>,
}

pub fn seconds_until(now: Instant, then: Option<Instant>) -> Option<u64> {
    then.map(|then| then.saturating_duration_since(now).as_secs())
}

/// An entry of the filtering database that is not a membership.
#[derive(Debug, Serialize, Deserialize)]
pub struct FilterView {
    pub vlan: Name,
    pub address: Subject,
    pub port: String,
    pub action: Control,
    pub protocol: Origin,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TreeView {
    pub enabled: bool,
    pub bridge: String,
    pub root: String,
    pub root_port: Option<String>,
    pub root_cost: u32,
    pub topology_changes: u64,
    pub last_change_seconds: Option<u64>,
    pub ports: Vec<TreePortView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TreePortView {
    pub name: String,
    pub role: rstp::Role,
    pub state: PortState,
    pub cost: u32,
    pub priority: u8,
    pub edge: bool,
    pub point_to_point: bool,
    /// Whether it speaks RSTP. If not, it has heard a legacy bridge.
    pub rapid: bool,
    /// Whether BPDU guard has shut it.
    pub guarded: bool,
    pub designated_bridge: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouterView {
    pub vlan: Name,
    pub port: String,
    pub family: Family,
    pub found_by: Discovery,
    pub address: Option<IpAddr>,
    pub expires_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct QuerierView {
    pub vlan: Name,
    pub family: Family,
    /// Whether this switch is the querier.
    pub querying: bool,
    /// The querier that it has yielded to.
    pub other: Option<IpAddr>,
    /// Whether groups go only to members and routers. If not, they flood.
    pub filtering: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct StatsView {
    pub ports: Vec<PortStats>,
    /// The routed ones.
    pub interfaces: Vec<InterfaceStats>,
    pub tables: TableStats,
    pub queriers: Vec<QuerierView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PortStats {
    pub name: String,
    #[serde(flatten)]
    pub traffic: Traffic,
    #[serde(flatten)]
    pub membership: MembershipCounters,
    pub stp: rstp::Counters,
    pub vlmp: vlmp::Counters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InterfaceStats {
    pub name: String,
    #[serde(flatten)]
    pub traffic: Traffic,
}

impl StatsView {
    /// The ports, and then the routed interfaces.
    pub fn traffic(&self) -> impl Iterator<Item = (&String, &Traffic)> {
        let ports = self.ports.iter().map(|port| (&port.name, &port.traffic));
        ports.chain(self.interfaces.iter().map(|interface| (&interface.name, &interface.traffic)))
    }
}

/// What the data path has counted on a port or a routed interface.
#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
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
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, derive_more::Add)]
pub struct MembershipCounters {
    pub egmp: Counters,
    pub snooping: snooping::Counters,
    pub rgmp: rgmp::Counters,
    pub gmrp: gmrp::Counters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VlanView {
    pub name: Name,
    pub vid: Option<u16>,
    /// Whether it is here only because neighbours have joined it.
    pub transit: bool,
    /// All of its ports, those of them that tag it, and those on which a neighbour has joined it.
    pub ports: Vec<String>,
    pub tagged: Vec<String>,
    pub joined: Vec<String>,
    pub macs: BTreeSet<Mac>,
    pub local_stations: usize,
    pub remote_stations: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct TableStats {
    pub groups: usize,
    pub sources: usize,
    pub routes: usize,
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
    #[serde(flatten)]
    pub counters: StationCounters,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct AgentMembership {
    #[serde(flatten)]
    pub selection: Selection,
    pub status: Status,
    /// Whether the user added it. The others follow from the interface.
    pub added: bool,
}

/// The RGMP agent's state.
#[derive(Debug, Serialize, Deserialize)]
pub struct RgmpAgentView {
    pub interface: String,
    pub up: bool,
    pub source: Ipv4Addr,
    pub groups: Vec<RgmpGroup>,
    pub sent: u64,
    pub send_errors: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RgmpGroup {
    pub group: Ipv4Addr,
    /// Whether the user added it, and whether the kernel routes it.
    pub added: bool,
    pub routed: bool,
}

/// A value as its JSON spells it, so that tables and JSON agree. A missing one is a dash.
pub fn word(value: &impl Serialize) -> String {
    match serde_json::to_value(value).unwrap_or_default() {
        serde_json::Value::String(text) => text,
        serde_json::Value::Null => "-".into(),
        other => other.to_string(),
    }
}
