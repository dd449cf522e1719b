//! Merges what the protocols want into changes to the maps.

mod address;
mod filter;
mod groups;
mod memory;
mod rules;
mod table;

use egmp_common::{
    Mac, PortId, PortSet,
    maps::{GroupEntry, GroupKey, Policy, SourceEntry, SourceKey},
};
use serde::{Deserialize, Serialize};

pub use self::{
    address::{Address, AnyAddress, Family},
    filter::Filter,
    groups::Member,
    memory::MemoryMaps,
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
    pub groups: u32,
    pub groups_per_port: u32,
    pub sources: u32,
    pub sources_per_port: u32,
}

impl Limits {
    /// The longest source list or exclusion list. Each change to one costs its length.
    pub const LIST: usize = 4096;
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            macs: 1 << 17,
            groups: 1 << 18,
            groups_per_port: 1 << 17,
            sources: 1 << 17,
            sources_per_port: 1 << 15,
        }
    }
}

/// Where the table's changes go: the kernel, or memory in a simulation. `None` deletes.
pub trait Maps {
    fn set_policy(&mut self, policy: &Policy);
    fn set_group(&mut self, key: GroupKey, entry: Option<&GroupEntry>);
    fn set_source(&mut self, key: SourceKey, entry: Option<&SourceEntry>);
    fn set_restriction(&mut self, groups: Prefix, ports: PortSet);
    fn station(&self, address: Mac) -> Option<PortId>;
    fn set_station(&mut self, address: Mac, port: Option<PortId>);
    /// A hint that frames which went to `old` are about to go to `new`.
    fn prepare(&mut self, _old: PortSet, _new: PortSet) {}
}
