//! What the table stores for each destination.

use std::{collections::HashMap, net::IpAddr};

use egmp_common::{
    Mac, PortId, PortSet,
    maps::{GroupEntry, SourceEntry},
};

use super::{Address, Filter, Origin};

#[derive(Clone, Debug)]
pub struct Member<A> {
    pub port: PortId,
    pub origin: Origin,
    pub filter: Filter<A>,
}

pub(super) struct Group<A> {
    pub members: Vec<Member<A>>,
    pub pruned: PortSet,
}

impl<A> Default for Group<A> {
    fn default() -> Self {
        Self { members: Vec::new(), pruned: PortSet::EMPTY }
    }
}

impl<A: Address> Group<A> {
    /// The union of some members' filters.
    pub fn filter(&self, of: impl Fn(&Member<A>) -> bool) -> Filter<A> {
        let members = self.members.iter().filter(|member| of(member));
        members.fold(Filter::NONE, |all, member| all.union(&member.filter))
    }

    pub fn entry(&self) -> GroupEntry {
        let mut entry = GroupEntry { pruned: self.pruned, ..GroupEntry::default() };
        for member in &self.members {
            entry.flags |= GroupEntry::REGISTERED;
            if !matches!(member.origin, Origin::EgmpSwitch | Origin::AdoptedSwitch) {
                entry.flags |= GroupEntry::NAMED_HERE;
            }
            entry.members.set(member.port, true);
            if member.filter.exclude {
                entry.any_source.set(member.port, true);
            }
            if !member.filter.listed.is_empty() {
                entry.flags |= GroupEntry::HAS_SOURCES;
            }
        }
        entry
    }
}

pub struct Groups<A> {
    pub(super) groups: HashMap<A, Group<A>>,
    /// By destination and source.
    pub(super) sources: HashMap<(A, A), SourceEntry>,
}

impl<A> Default for Groups<A> {
    fn default() -> Self {
        Self { groups: HashMap::new(), sources: HashMap::new() }
    }
}

impl<A: Address> Groups<A> {
    pub(super) fn drop_if_unused(&mut self, address: A) {
        if self
            .groups
            .get(&address)
            .is_some_and(|group| group.members.is_empty() && group.pruned.is_empty())
        {
            self.groups.remove(&address);
        }
    }
}

#[derive(Default)]
pub struct Store {
    pub(super) by_mac: Groups<Mac>,
    pub(super) by_ip: Groups<IpAddr>,
}

impl Store {
    /// The numbers of destinations and of (destination, source) pairs.
    pub(super) fn size(&self) -> (usize, usize) {
        (
            self.by_mac.groups.len() + self.by_ip.groups.len(),
            self.by_mac.sources.len() + self.by_ip.sources.len(),
        )
    }
}
