//! The maps in memory, for running a switch without a kernel.

use std::collections::HashMap;

use egmp_common::{
    Mac, PortSet,
    decision::{self, Ingress, Tables, Verdict},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, Policy, SourceEntry, SourceKey, StationEntry,
        StationKey, Vlan,
    },
    packet::Header,
};

use super::{Maps, Prefix};

#[derive(Default)]
pub struct MemoryMaps {
    bridge: Bridge,
    policies: HashMap<Vlan, Policy>,
    filters: HashMap<StationKey, FilterEntry>,
    pub groups: HashMap<GroupKey, GroupEntry>,
    pub sources: HashMap<SourceKey, SourceEntry>,
    restrictions: Vec<(Prefix, PortSet)>,
    stations: HashMap<StationKey, StationEntry>,
}

impl MemoryMaps {
    /// Does for a frame what the eBPF programs do, and returns its fate and its egress ports.
    pub fn forward(
        &mut self,
        ingress: Ingress,
        header: &Header,
        frame: &[u8],
    ) -> (Verdict, PortSet) {
        if decision::teaches(&self.bridge, ingress.port, header) {
            let epoch = self.bridge.epochs[usize::from(ingress.port)];
            self.stations.insert(
                StationKey::new(0, header.source),
                StationEntry { port: ingress.port.into(), epoch, seen: 0 },
            );
        }
        let mut ports = PortSet::EMPTY;
        let verdict = decision::decide(self, &self.bridge, ingress, header, frame, &mut ports);
        (verdict, ports - PortSet::only(ingress.port))
    }
}

fn assign<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

impl Maps for MemoryMaps {
    fn set_bridge(&mut self, bridge: &Bridge) {
        self.bridge = *bridge;
    }

    fn set_policy(&mut self, vlan: Vlan, policy: &Policy) {
        self.policies.insert(vlan, *policy);
    }

    fn set_filter(&mut self, key: StationKey, entry: Option<&FilterEntry>) {
        assign(&mut self.filters, key, entry.copied());
    }

    fn set_group(&mut self, key: GroupKey, entry: Option<&GroupEntry>) {
        assign(&mut self.groups, key, entry.copied());
    }

    fn set_source(&mut self, key: SourceKey, entry: Option<&SourceEntry>) {
        assign(&mut self.sources, key, entry.copied());
    }

    fn set_restriction(&mut self, groups: Prefix, ports: PortSet) {
        self.restrictions.push((groups, ports));
    }

    fn station(&self, key: StationKey) -> Option<StationEntry> {
        self.stations.get(&key).copied()
    }

    fn set_station(&mut self, key: StationKey, entry: Option<StationEntry>) {
        assign(&mut self.stations, key, entry);
    }
}

impl Tables for MemoryMaps {
    fn policy(&self, vlan: Vlan) -> Option<&Policy> {
        self.policies.get(&vlan)
    }

    fn filter(&self, key: StationKey) -> Option<&FilterEntry> {
        self.filters.get(&key)
    }

    fn station(&self, key: StationKey) -> Option<&StationEntry> {
        self.stations.get(&key)
    }

    fn group(&self, key: &GroupKey) -> Option<&GroupEntry> {
        self.groups.get(key)
    }

    fn source(&self, key: &SourceKey) -> Option<&SourceEntry> {
        self.sources.get(key)
    }

    fn restricted(&self, group: Mac) -> Option<&PortSet> {
        let matches =
            self.restrictions.iter().filter(|(prefix, _)| prefix.contains(Prefix::single(group)));
        matches.max_by_key(|(prefix, _)| prefix.length).map(|(_, ports)| ports)
    }
}
