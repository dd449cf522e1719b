//! The maps in memory, for running a switch without a kernel.

use std::{cell::RefCell, collections::HashMap};

use egmp_common::{
    Mac, PortId, PortSet,
    decision::{self, Decision, Ingress, Outcome, Tables, Verdict, note},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MemberEntry, Policy, PortVlans, SourceEntry,
        SourceKey, StationEntry, StationKey, Vlan,
    },
    packet::Header,
};

use super::{Maps, Prefix, VlanRule};

#[derive(Default)]
pub struct MemoryMaps {
    bridge: Bridge,
    policies: HashMap<Vlan, Policy>,
    filters: HashMap<StationKey, FilterEntry>,
    pub groups: HashMap<GroupKey, GroupEntry>,
    pub sources: HashMap<SourceKey, SourceEntry>,
    restrictions: Vec<(Prefix, PortSet)>,
    pub stations: HashMap<StationKey, StationEntry>,
    port_vlans: HashMap<PortId, PortVlans>,
    pub members: HashMap<StationKey, MemberEntry>,
    vids: HashMap<u16, Vlan>,
    subnets: HashMap<(u32, u32), Vlan>,
    addresses: HashMap<PortId, Mac>,
    /// The VLANs in which the frame at hand is to be learned.
    lessons: RefCell<Vec<Vlan>>,
}

/// What the programs did with a frame.
pub struct Fate {
    pub verdict: Verdict,
    pub outcome: Outcome,
    /// The VLANs in which they would report its source as new.
    pub learned: Vec<Vlan>,
}

impl MemoryMaps {
    fn decide(&self, port: PortId, frame: &[u8], decision: &mut Decision) -> Option<Verdict> {
        // No station has been heard lately.
        let ingress = Ingress {
            port,
            address: self.addresses.get(&port).copied().unwrap_or_default(),
            tick: u32::MAX / 2,
        };
        let verdict =
            decision::decide(self, &self.bridge, ingress, &Header::read(frame)?, frame, decision);
        decision.outcome.ports.set(port, false);
        Some(verdict)
    }

    /// Does for a frame what the eBPF programs do. `address` is the port's own.
    pub fn forward(&mut self, port: PortId, address: Mac, frame: &[u8]) -> Option<Fate> {
        self.addresses.insert(port, address);
        let mut decision = Decision::default();
        let verdict = self.decide(port, frame, &mut decision)?;
        let fresh = StationEntry {
            port: port.into(),
            epoch: self.bridge.epochs[usize::from(port)],
            seen: 0,
        };
        let is_reported =
            self.bridge.features & Bridge::VLANS != 0 && decision.notes & note::REMOTE == 0;
        let mut learned = self.lessons.take();
        learned.retain(|&vlan| {
            self.stations.insert(StationKey::new(vlan, decision.source), fresh) != Some(fresh)
                && is_reported
        });
        Some(Fate { verdict, outcome: decision.outcome, learned })
    }
}

fn assign<K: Eq + std::hash::Hash, V>(map: &mut HashMap<K, V>, key: K, value: Option<V>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

impl Maps for MemoryMaps {
    fn set_vlan_rule(&mut self, rule: VlanRule) {
        match rule {
            VlanRule::Port(port, entry) => assign(&mut self.port_vlans, port, Some(entry)),
            VlanRule::Member(key, entry) => assign(&mut self.members, key, entry),
            VlanRule::Vid(vid, vlan) => assign(&mut self.vids, vid, Some(vlan)),
            VlanRule::Subnet(address, length, vlan) => {
                assign(&mut self.subnets, (address, length), vlan)
            }
        }
    }

    fn rehearse(&mut self, port: PortId, frame: &[u8]) -> Option<(Verdict, Outcome)> {
        let mut decision = Decision::default();
        let verdict = self.decide(port, frame, &mut decision)?;
        self.lessons.take();
        Some((verdict, decision.outcome))
    }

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
    fn learn(&self, _: &Bridge, vlan: Vlan, _: &mut Decision) {
        self.lessons.borrow_mut().push(vlan);
    }

    fn port_vlans(&self, port: PortId) -> Option<&PortVlans> {
        self.port_vlans.get(&port)
    }

    fn member(&self, key: StationKey) -> Option<&MemberEntry> {
        self.members.get(&key)
    }

    fn by_vid(&self, vid: u16) -> Option<&Vlan> {
        self.vids.get(&vid)
    }

    fn by_subnet(&self, address: u32) -> Option<&Vlan> {
        (1..=32)
            .rev()
            .find_map(|length| self.subnets.get(&(address & u32::MAX << (32 - length), length)))
    }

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
