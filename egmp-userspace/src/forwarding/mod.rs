//! Merges what the protocols want into changes to the maps.

mod address;
mod fabric;
mod filter;
mod groups;
mod memory;
mod rules;
mod table;

use egmp_common::{
    Mac, PortId, PortSet,
    decision::{Outcome, Verdict},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MemberEntry, Policy, PortVlans, SourceEntry,
        SourceKey, StationEntry, StationKey, Vlan,
    },
};
use serde::{Deserialize, Serialize};

pub use self::{
    address::{Address, AnyAddress, Family},
    fabric::{Fabric, News, Shared},
    filter::Filter,
    groups::Member,
    memory::{Fate, MemoryMaps},
    rules::{Action, Prefix, Rule, Rules},
    table::{Changes, Table},
};

/// Which multicast a port gets without asking for it by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PortMode {
    /// The groups that have no member.
    #[default]
    Auto,
    /// None.
    Normal,
    /// None, and it may not join all.
    IgnoreJoinAll,
    /// All.
    Broadcast,
}

/// What a static entry does with frames on one port (IEEE 802.1D §7.9.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Control {
    /// Always send them
    #[default]
    Forward,
    /// Never send them
    Filter,
    /// Leave it to learning and the protocols, whatever the port's mode
    Dynamic,
}

/// What a static entry is about, unless it is a membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Subject {
    AllGroups,
    UnregisteredGroups,
    #[serde(untagged)]
    Address(Mac),
}

/// Who asked for a membership.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Origin {
    Static,
    Egmp,
    EgmpSwitch,
    Igmp,
    Mld,
    Rgmp,
    Gmrp,
    /// An earlier daemon had it, and its protocol has not yet renewed it.
    Adopted,
    /// The same, from a neighbouring switch.
    AdoptedSwitch,
}

impl Origin {
    pub const ADOPTED: [Self; 2] = [Self::Adopted, Self::AdoptedSwitch];
}

/// The two halves of the address space, each of which can be joined whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    Multicast,
    Unicast,
}

impl Class {
    pub const BOTH: [Self; 2] = [Self::Multicast, Self::Unicast];

    pub fn of(address: Mac) -> Self {
        if address.is_multicast() { Self::Multicast } else { Self::Unicast }
    }
}

/// How much the table may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub macs: u32,
    pub vlans: u32,
    pub groups: u32,
    pub groups_per_port: u32,
    pub sources: u32,
    pub sources_per_port: u32,
    /// The frames in a second that a port may send to the daemon.
    pub control_rate: u32,
}

impl Limits {
    /// The longest source list or exclusion list. Each change to one costs its length.
    pub const LIST: usize = 4096;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            macs: 1 << 17,
            vlans: 1024,
            control_rate: 20_000,
            groups: 1 << 18,
            groups_per_port: 1 << 17,
            sources: 1 << 17,
            sources_per_port: 1 << 15,
        }
    }
}

/// An entry in the maps that say which VLANs a frame is in.
#[derive(Clone, Copy, Debug)]
pub enum VlanRule {
    Port(PortId, PortVlans),
    Member(StationKey, Option<MemberEntry>),
    Vid(u16, Vlan),
    /// An IPv4 address and its prefix length.
    Subnet(u32, u32, Option<Vlan>),
}

/// Where the table's changes go: the kernel, or memory in a simulation. `None` deletes.
pub trait Maps {
    fn set_bridge(&mut self, bridge: &Bridge);
    fn set_policy(&mut self, vlan: Vlan, policy: &Policy);
    fn set_filter(&mut self, key: StationKey, entry: Option<&FilterEntry>);
    fn set_group(&mut self, key: GroupKey, entry: Option<&GroupEntry>);
    fn set_source(&mut self, key: SourceKey, entry: Option<&SourceEntry>);
    fn set_restriction(&mut self, groups: Prefix, ports: PortSet);
    fn station(&self, key: StationKey) -> Option<StationEntry>;
    /// The entry's time is set to now.
    fn set_station(&mut self, key: StationKey, entry: Option<StationEntry>);
    fn set_vlan_rule(&mut self, rule: VlanRule);
    /// Decides what would become of a frame, with no effect. Its tags are all in its bytes.
    fn rehearse(&mut self, port: PortId, frame: &[u8]) -> Option<(Verdict, Outcome)>;
    /// A hint that frames which went to `old` are about to go to `new`.
    fn prepare(&mut self, _old: PortSet, _new: PortSet) {}
}
