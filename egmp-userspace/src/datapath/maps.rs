//! The daemon's side of the BPF maps.

use std::{
    collections::HashMap,
    os::fd::{AsRawFd, OwnedFd},
    rc::Rc,
};

use anyhow::Result;
use aya::{
    Ebpf, Pod,
    maps::{
        self, Array, LpmTrie, MapData, MapError, PerCpuArray, PerCpuHashMap, PerCpuValues, lpm_trie,
    },
};
use egmp_common::{
    MAX_PORTS, Mac, PortId, PortSet,
    counters::{Meter, PortCounters},
    decision::{Outcome, Verdict},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MemberEntry, Policy, PortEntry, PortVlans,
        SourceEntry, SourceKey, StationEntry, StationKey, Vlan, XdpReach,
    },
};

use super::{
    bpf::{DevMaps, Rehearsal},
    generation::Generation,
    port_sets::PortSets,
    programs::take,
    stations::Stations,
};
use crate::forwarding::{Maps, Prefix, VlanRule};

/// The longest frame that XDP can clone: a page, less headroom and the kernel's own trailer.
const MAX_CLONED_FRAME: u32 = 3400;
const BPF_F_LOCK: u64 = 4;

/// A hash map whose failed writes are kept and tried again. The table respects the map's size, so
/// a write fails only when the kernel is short of memory.
struct Mirror<K, V> {
    map: maps::HashMap<MapData, K, V>,
    flags: u64,
    unwritten: HashMap<K, Option<V>>,
    errors: u64,
    generation: Rc<Generation>,
}

impl<K: Pod + Eq + std::hash::Hash, V: Pod> Mirror<K, V> {
    fn new(map: maps::HashMap<MapData, K, V>, flags: u64, generation: &Rc<Generation>) -> Self {
        Self { map, flags, unwritten: HashMap::new(), errors: 0, generation: generation.clone() }
    }

    fn set(&mut self, key: K, value: Option<V>) {
        let result = match value {
            Some(value) => self.map.insert(key, value, self.flags),
            None => self.map.remove(&key),
        };
        self.generation.raise();
        let Err(error) = result else {
            self.unwritten.remove(&key);
            return;
        };
        if value.is_none() && matches!(self.map.get(&key, 0), Err(MapError::KeyNotFound)) {
            self.unwritten.remove(&key);
            return;
        }
        if self.unwritten.is_empty() && self.errors.count_ones() <= 1 {
            log::error!(
                "cannot write a membership to the kernel, and will try again: {:#}",
                anyhow::Error::from(error)
            );
        }
        self.errors += 1;
        self.unwritten.insert(key, value);
    }

    fn retry(&mut self) {
        for (key, value) in self.unwritten.clone() {
            self.set(key, value);
        }
    }
}

pub struct KernelMaps {
    bridge: Array<MapData, Bridge>,
    policies: Array<MapData, Policy>,
    filters: Mirror<StationKey, FilterEntry>,
    reach: Array<MapData, XdpReach>,
    port_numbers: maps::HashMap<MapData, u32, u32>,
    ports: Array<MapData, PortEntry>,
    counters: PerCpuArray<MapData, PortCounters>,
    groups: Mirror<GroupKey, GroupEntry>,
    sources: Mirror<SourceKey, SourceEntry>,
    restrictions: LpmTrie<MapData, Mac, PortSet>,
    port_vlans: Array<MapData, PortVlans>,
    members: Mirror<StationKey, MemberEntry>,
    vids: Array<MapData, Vlan>,
    subnets: LpmTrie<MapData, [u8; 4], Vlan>,
    pub rehearsal: Rehearsal,
    pub stations: Stations,
    port_sets: PortSets,
    generation: Rc<Generation>,
    /// The program that gives each routed copy its source address.
    copier: Option<OwnedFd>,
    meters: PerCpuHashMap<MapData, GroupKey, Meter>,
    /// Each attached port's entry, and whether XDP can transmit on it.
    attached: [Option<(PortEntry, bool)>; MAX_PORTS],
    xdp_ports: PortSet,
    /// The first write that failed and cannot be tried again.
    failure: Option<MapError>,
}

impl KernelMaps {
    pub(super) fn take_from(
        ebpf: &mut Ebpf,
        rehearsal: Rehearsal,
        copier: Option<OwnedFd>,
    ) -> Result<Self> {
        let generation = Rc::new(Generation::new(ebpf.take_map("GENERATION"))?);
        Ok(Self {
            copier,
            meters: take(ebpf, "METERS")?,
            bridge: take(ebpf, "BRIDGE")?,
            policies: take(ebpf, "POLICIES")?,
            filters: Mirror::new(take(ebpf, "FILTERS")?, BPF_F_LOCK, &generation),
            reach: take(ebpf, "XDP_REACH")?,
            port_numbers: take(ebpf, "PORT_NUMBERS")?,
            ports: take(ebpf, "PORTS")?,
            counters: take(ebpf, "COUNTERS")?,
            groups: Mirror::new(take(ebpf, "GROUPS")?, BPF_F_LOCK, &generation),
            sources: Mirror::new(take(ebpf, "SOURCES")?, BPF_F_LOCK, &generation),
            restrictions: take(ebpf, "RESTRICTIONS")?,
            port_vlans: take(ebpf, "PORT_VLANS")?,
            members: Mirror::new(take(ebpf, "MEMBERS")?, 0, &generation),
            vids: take(ebpf, "VIDS")?,
            subnets: take(ebpf, "SUBNETS")?,
            rehearsal,
            stations: Stations(take(ebpf, "STATIONS")?),
            port_sets: PortSets::new(
                take(ebpf, "PORT_SETS")?,
                DevMaps::new(ebpf.take_map("DEVMAPS"))?,
                generation.clone(),
            )?,
            generation,
            attached: [None; MAX_PORTS],
            xdp_ports: PortSet::EMPTY,
            failure: None,
        })
    }

    /// Describes a port's interface to the programs, or with `None` removes it.
    pub fn set_port(&mut self, port: PortId, new: Option<(PortEntry, bool)>) -> Result<()> {
        let old = std::mem::replace(&mut self.attached[usize::from(port)], new);
        if old == new {
            return Ok(());
        }
        if let Some((old, _)) =
            old.filter(|(old, _)| new.is_none_or(|(new, _)| new.ifindex != old.ifindex))
        {
            self.port_numbers.remove(&old.ifindex)?;
        }
        if let Some((entry, _)) = new {
            self.ports.set(port.into(), entry, 0)?;
            if old.is_none_or(|(old, _)| old.ifindex != entry.ifindex) {
                self.port_numbers.insert(entry.ifindex, u32::from(port), 0)?;
            }
        }
        let ifindex = new.filter(|&(_, xdp)| xdp).map(|(entry, _)| entry.ifindex);
        self.xdp_ports.set(port, ifindex.is_some());
        let limits = self
            .attached
            .iter()
            .flatten()
            .filter(|(_, xdp)| *xdp)
            .map(|(entry, _)| entry.max_frame);
        let max_frame = limits.fold(MAX_CLONED_FRAME, u32::min).into();
        self.reach.set(0, XdpReach { ports: self.xdp_ports, max_frame }, 0)?;
        let copier = self
            .copier
            .as_ref()
            .filter(|_| self.is_routed(port))
            .map_or(0, |program| program.as_raw_fd().cast_unsigned());
        self.port_sets.set_interface(port, ifindex.map(|ifindex| [ifindex, copier]));
        self.generation.raise();
        Ok(())
    }

    fn is_routed(&self, port: PortId) -> bool {
        self.attached[usize::from(port)]
            .is_some_and(|(entry, _)| entry.flags & PortEntry::ROUTED != 0)
    }

    /// Gives a set of ports a devmap, if one is free.
    pub fn cache_port_set(&mut self, ports: PortSet) {
        self.port_sets.ensure(ports);
    }

    /// Waits for the first devmaps, so that a new switch replicates in XDP from its first frame.
    pub fn wait_for_devmaps(&mut self) {
        self.port_sets.wait_for_reserves();
    }

    pub fn port_sets(&self) -> usize {
        self.port_sets.len()
    }

    pub fn write_errors(&self) -> u64 {
        self.members.errors + self.filters.errors + self.groups.errors + self.sources.errors
    }

    /// Tries failed writes again. Fails if the kernel's view of the switch cannot be mended.
    pub fn mend(&mut self) -> Result<()> {
        self.members.retry();
        self.filters.retry();
        self.sources.retry();
        self.groups.retry();
        self.failure.take().map_or(Ok(()), |error| {
            Err(anyhow::Error::from(error).context("cannot write the eBPF maps"))
        })
    }

    /// The port's counters, summed over the CPUs.
    pub fn counters(&self, port: PortId) -> Result<PortCounters> {
        Ok(sum(&self.counters.get(&port.into(), 0)?))
    }

    pub fn set_counters(&mut self, port: PortId, counters: PortCounters) -> Result<()> {
        Ok(self.counters.set(port.into(), on_first_cpu(counters)?, 0)?)
    }

    /// What has come in for each group since metering began.
    pub fn meters(&self) -> Vec<(GroupKey, Meter)> {
        let add = |sum: Meter, cpu: &Meter| Meter {
            frames: sum.frames + cpu.frames,
            bytes: sum.bytes + cpu.bytes,
        };
        self.meters
            .iter()
            .flatten()
            .map(|(key, cpus)| (key, cpus.iter().fold(Meter::default(), add)))
            .collect()
    }

    pub fn clear_meters(&mut self) {
        // A removal fails only if the entry has gone.
        self.meters().iter().for_each(|(key, _)| _ = self.meters.remove(key));
    }

    fn note(&mut self, result: Result<(), MapError>) {
        self.generation.raise();
        self.failure = self.failure.take().or(result.err());
    }
}

pub(super) fn sum(cpus: &[PortCounters]) -> PortCounters {
    let mut total = PortCounters::default();
    for cpu in cpus {
        total.rx_frames += cpu.rx_frames;
        total.rx_bytes += cpu.rx_bytes;
        total.tx_frames += cpu.tx_frames;
        total.tx_bytes += cpu.tx_bytes;
        total.xdp_forwarded += cpu.xdp_forwarded;
        total.control_frames += cpu.control_frames;
        total.not_learned += cpu.not_learned;
        total.drops.iter_mut().zip(cpu.drops).for_each(|(sum, count)| *sum += count);
        total.handoffs.iter_mut().zip(cpu.handoffs).for_each(|(sum, count)| *sum += count);
    }
    total
}

/// Per-CPU values that add up to `value`.
pub(super) fn on_first_cpu<T: Pod + Default>(value: T) -> Result<PerCpuValues<T>> {
    let mut values = vec![T::default(); aya::util::nr_cpus().map_err(|(_, error)| error)?];
    values[0] = value;
    Ok(values.try_into()?)
}

impl Maps for KernelMaps {
    fn set_bridge(&mut self, bridge: &Bridge) {
        let result = self.bridge.set(0, bridge, 0);
        self.note(result);
    }

    fn set_filter(&mut self, key: StationKey, entry: Option<&FilterEntry>) {
        self.filters.set(key, entry.copied());
    }

    fn set_policy(&mut self, vlan: Vlan, policy: &Policy) {
        let result = self.policies.set(vlan.into(), policy, 0);
        self.note(result);
    }

    fn set_group(&mut self, key: GroupKey, entry: Option<&GroupEntry>) {
        self.groups.set(key, entry.copied());
    }

    fn set_source(&mut self, key: SourceKey, entry: Option<&SourceEntry>) {
        self.sources.set(key, entry.copied());
    }

    fn set_restriction(&mut self, groups: Prefix, ports: PortSet) {
        let result =
            self.restrictions.insert(&lpm_trie::Key::new(groups.length, groups.base), ports, 0);
        self.note(result);
    }

    fn station(&self, key: StationKey) -> Option<StationEntry> {
        self.stations.get(key)
    }

    fn set_station(&mut self, key: StationKey, entry: Option<StationEntry>) {
        // A full table leaves the address unknown, as it does for the programs' own learning.
        let _ = self.stations.set(key, entry);
        self.generation.raise();
    }

    fn set_vlan_rule(&mut self, rule: VlanRule) {
        let result = match rule {
            VlanRule::Port(port, entry) => self.port_vlans.set(port.into(), entry, 0),
            VlanRule::Member(key, entry) => return self.members.set(key, entry),
            VlanRule::Vid(vid, vlan) => self.vids.set(vid.into(), vlan, 0),
            VlanRule::Subnet(address, length, vlan) => {
                let key = lpm_trie::Key::new(length, address.to_be_bytes());
                match vlan {
                    Some(vlan) => self.subnets.insert(&key, vlan, 0),
                    None => self.subnets.remove(&key),
                }
            }
        };
        self.note(result);
    }

    fn rehearse(&mut self, port: PortId, frame: &[u8]) -> Option<(Verdict, Outcome)> {
        self.rehearsal
            .run(port, self.is_routed(port), frame)
            .map(|(verdict, decision)| (verdict, decision.outcome))
    }

    fn prepare(&mut self, old: PortSet, new: PortSet) {
        self.port_sets.prepare(old & self.xdp_ports, new & self.xdp_ports);
    }
}
