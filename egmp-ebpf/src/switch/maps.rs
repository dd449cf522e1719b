//! The maps, and the decision's view of them.

use aya_ebpf::{
    bindings::BPF_F_NO_PREALLOC,
    btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, LpmTrie, PerCpuArray, lpm_trie::Key},
    macros::btf_map,
};
use egmp_common::{
    MAX_PORTS, Mac, PortId, PortSet,
    counters::PortCounters,
    decision::Tables,
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MAX_FILTERS, MAX_SLOTS, Policy, PortEntry,
        SlotEntry, SourceEntry, SourceKey, StationEntry, StationKey, Vlan, XdpReach,
    },
};

const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
/// The loader sets the real size from the configured limits.
const CONFIGURED: usize = 1;

#[btf_map]
pub static BRIDGE: Array<Bridge, 1> = Array::new();

#[btf_map]
static POLICIES: Array<Policy, 1> = Array::new();

#[btf_map]
static FILTERS: HashMap<StationKey, FilterEntry, MAX_FILTERS, ON_DEMAND> = HashMap::new();

#[btf_map]
pub static XDP_REACH: Array<XdpReach, 1> = Array::new();

/// From interface index to port number.
#[btf_map]
pub static PORT_NUMBERS: HashMap<u32, u32, MAX_PORTS> = HashMap::new();

#[btf_map]
pub static PORTS: Array<PortEntry, MAX_PORTS> = Array::new();

#[btf_map]
static COUNTERS: PerCpuArray<PortCounters, MAX_PORTS> = PerCpuArray::new();

#[btf_map]
pub static STATIONS: HashMap<StationKey, StationEntry, CONFIGURED, ON_DEMAND> = HashMap::new();

#[btf_map]
static GROUPS: HashMap<GroupKey, GroupEntry, CONFIGURED, ON_DEMAND> = HashMap::new();

#[btf_map]
static SOURCES: HashMap<SourceKey, SourceEntry, CONFIGURED, ON_DEMAND> = HashMap::new();

#[btf_map]
static RESTRICTIONS: LpmTrie<Mac, PortSet, CONFIGURED> = LpmTrie::new();

/// A cache: a set that is missing here is replicated by tc, and reported.
#[btf_map]
pub static PORT_SETS: HashMap<PortSet, SlotEntry, MAX_SLOTS, ON_DEMAND> = HashMap::new();

/// The inner maps differ in size, because a broadcast walks every entry, used or not.
#[btf_map]
pub static DEVMAPS: ArrayOfMaps<DevMap<MAX_PORTS>, MAX_SLOTS> = ArrayOfMaps::new();

/// Runs `change` on this CPU's counters for `port`.
#[inline(always)]
pub fn count(port: PortId, change: impl FnOnce(&mut PortCounters)) {
    if let Some(counters) = COUNTERS.get_ptr_mut(port.into()) {
        // SAFETY: the value is this CPU's own, and these programs run with bottom halves off,
        // so nothing else touches it before `change` returns.
        change(unsafe { &mut *counters });
    }
}

pub struct Maps;

impl Tables for Maps {
    #[inline(always)]
    fn policy(&self, vlan: Vlan) -> Option<&Policy> {
        POLICIES.get(vlan.into())
    }

    #[inline(always)]
    fn filter(&self, key: StationKey) -> Option<&FilterEntry> {
        // SAFETY: as for `station`.
        unsafe { FILTERS.get(key) }
    }

    #[inline(always)]
    fn station(&self, key: StationKey) -> Option<&StationEntry> {
        // SAFETY: the memory stays a `StationEntry` until the program ends, even if the entry is
        // deleted, and any bytes are a valid one.
        unsafe { STATIONS.get(key) }
    }

    #[inline(always)]
    fn group(&self, key: &GroupKey) -> Option<&GroupEntry> {
        // SAFETY: as for `station`.
        unsafe { GROUPS.get(key) }
    }

    #[inline(always)]
    fn source(&self, key: &SourceKey) -> Option<&SourceEntry> {
        // SAFETY: as for `station`.
        unsafe { SOURCES.get(key) }
    }

    #[inline(always)]
    fn restricted(&self, group: Mac) -> Option<&PortSet> {
        RESTRICTIONS.get(&Key::new(48, group))
    }
}
