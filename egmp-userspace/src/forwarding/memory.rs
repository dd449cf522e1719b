//! The maps in memory, for running a switch without a kernel.

use std::collections::HashMap;

use egmp_common::{
    Mac, PortId, PortSet,
    decision::{self, Ingress, Tables, Verdict},
    maps::{GroupEntry, GroupKey, Policy, SourceEntry, SourceKey, StationEntry, StationKey},
    packet::Header,
};

use super::{Maps, Prefix};

#[derive(Default)]
pub struct MemoryMaps {
    pub policy: Policy,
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
        if decision::teaches(&self.policy, ingress.port, header) {
            self.set_station(header.source, Some(ingress.port));
        }
        let mut ports = PortSet::EMPTY;
        let verdict = decision::decide(self, &self.policy, ingress, header, frame, &mut ports);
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
    fn set_policy(&mut self, policy: &Policy) {
        self.policy = *policy;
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

    fn station(&self, address: Mac) -> Option<PortId> {
        Tables::station(self, StationKey::new(address)).map(|entry| entry.port as PortId)
    }

    fn set_station(&mut self, address: Mac, port: Option<PortId>) {
        let entry = port.map(|port| StationEntry { port: port.into(), seen: 0 });
        assign(&mut self.stations, StationKey::new(address), entry);
    }
}

impl Tables for MemoryMaps {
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
