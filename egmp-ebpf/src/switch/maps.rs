//! The maps, and the decision's view of them.

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, BPF_NOEXIST},
    btf_maps::{Array, ArrayOfMaps, DevMap, HashMap, LpmTrie, PerCpuArray, lpm_trie::Key},
    macros::btf_map,
};
use egmp_common::{
    MAX_PORTS, Mac, PortId, PortSet,
    counters::PortCounters,
    decision::{Decision, Tables, note, visit_vlans},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MAX_FILTERS, MAX_SLOTS, MemberEntry, Policy,
        PortEntry, PortVlans, SlotEntry, SourceEntry, SourceKey, StationEntry, StationKey, Vlan,
        XdpReach,
    },
    vlan::find_vlans,
};

use crate::{flow, report, runtime};

pub const ON_DEMAND: usize = BPF_F_NO_PREALLOC as usize;
/// The loader sets the real size from the configured limits.
pub const CONFIGURED: usize = 1;

#[btf_map]
pub static BRIDGE: Array<Bridge, 1> = Array::new();

#[btf_map]
static POLICIES: Array<Policy, CONFIGURED> = Array::new();

#[btf_map]
pub static PORT_VLANS: Array<PortVlans, MAX_PORTS> = Array::new();

#[btf_map]
static MEMBERS: HashMap<StationKey, MemberEntry, CONFIGURED, ON_DEMAND> = HashMap::new();

#[btf_map]
static VIDS: Array<Vlan, 4096> = Array::new();

#[btf_map]
static SUBNETS: LpmTrie<[u8; 4], Vlan, CONFIGURED> = LpmTrie::new();

#[btf_map]
pub static REHEARSAL: Array<Decision, 1> = Array::new();

/// The workspace of the decision that a CPU is making.
#[btf_map]
pub static DECISIONS: PerCpuArray<Decision, 1> = PerCpuArray::new();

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

/// With `LIVE` off, the maps are only read.
pub struct Maps<const LIVE: bool>;

impl<const LIVE: bool> Maps<LIVE> {
    /// Runs a stage of the decision that this CPU, or the daemon, is making.
    #[inline(always)]
    fn stage(run: impl FnOnce(&Bridge, &mut Decision) -> u32) -> u32 {
        let workspace = if LIVE { DECISIONS.get_ptr_mut(0) } else { REHEARSAL.get_ptr_mut(0) };
        // SAFETY: the caller's reference to the workspace is not used until this returns.
        BRIDGE
            .get(0)
            .zip(workspace)
            .map_or(u32::MAX, |(bridge, frame)| run(bridge, unsafe { &mut *frame }))
    }
}

/// Declares a global function, which the verifier checks apart from its callers.
macro_rules! stage {
    ($name:ident, $live:literal, $run:expr) => {
        #[unsafe(no_mangle)]
        #[inline(never)]
        extern "C" fn $name() -> u32 {
            Maps::<$live>::stage(|bridge, frame| $run(&Maps::<$live>, bridge, frame))
        }
    };
}

#[inline(always)]
fn find(tables: &impl Tables, bridge: &Bridge, frame: &mut Decision) -> u32 {
    find_vlans(tables, bridge, frame).code()
}

#[inline(always)]
fn visit(tables: &impl Tables, bridge: &Bridge, frame: &mut Decision) -> u32 {
    visit_vlans(tables, bridge, frame);
    frame.notes
}

stage!(egmp_find_vlans, true, find);
stage!(egmp_visit_vlans, true, visit);
stage!(egmp_try_find_vlans, false, find);
stage!(egmp_try_visit_vlans, false, visit);

impl<const LIVE: bool> Tables for Maps<LIVE> {
    #[inline(always)]
    fn find_vlans(&self, _: &Bridge, frame: &mut Decision) -> u32 {
        // The compiler must know that the stage reaches the workspace.
        core::hint::black_box(&raw mut *frame);
        if LIVE { egmp_find_vlans() } else { egmp_try_find_vlans() }
    }

    #[inline(always)]
    fn visit_vlans(&self, _: &Bridge, frame: &mut Decision) {
        core::hint::black_box(&raw mut *frame);
        if LIVE {
            egmp_visit_vlans()
        } else {
            egmp_try_visit_vlans()
        };
    }

    #[inline(always)]
    fn repeat(&self, count: u32, mut round: impl FnMut(usize)) {
        runtime::repeat(count, move |index| {
            round(index);
            false
        });
    }

    #[inline(always)]
    fn learn(&self, bridge: &Bridge, vlan: Vlan, frame: &mut Decision) {
        if LIVE && !learn(bridge, vlan, frame) {
            frame.notes |= note::NOT_LEARNED;
        }
    }

    #[inline(always)]
    fn port_vlans(&self, port: PortId) -> Option<&PortVlans> {
        PORT_VLANS.get(port.into())
    }

    #[inline(always)]
    fn member(&self, key: StationKey) -> Option<&MemberEntry> {
        // SAFETY: as for `station`.
        unsafe { MEMBERS.get(key) }
    }

    #[inline(always)]
    fn by_vid(&self, vid: u16) -> Option<&Vlan> {
        VIDS.get(vid.into())
    }

    #[inline(always)]
    fn by_subnet(&self, address: u32) -> Option<&Vlan> {
        SUBNETS.get(&Key::new(32, address.to_be_bytes()))
    }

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

/// Returns whether the source is now in the address table.
#[inline(always)]
fn learn(bridge: &Bridge, vlan: Vlan, frame: &Decision) -> bool {
    const ALREADY_THERE: i32 = -17;
    let key = StationKey::new(vlan, frame.source);
    let fresh = StationEntry {
        port: frame.ingress.into(),
        epoch: bridge.epochs[usize::from(frame.ingress)],
        seen: frame.tick,
    };
    let entry = STATIONS.get_ptr_mut(key);
    // SAFETY: the memory stays a `StationEntry` until the program ends. Another CPU may write it
    // too, but each half is one aligned store, and either writer's value is right.
    if let Some(entry) = entry.map(|entry| unsafe { &mut *entry })
        && (entry.port, entry.epoch) == (fresh.port, fresh.epoch)
    {
        if entry.seen != fresh.seen {
            entry.seen = fresh.seen;
        }
        return true;
    }
    // If the daemon cannot be told, the station stays new, and its next frame tries again.
    if bridge.features & Bridge::VLANS != 0
        && frame.notes & note::REMOTE == 0
        && !report::learned(bridge, vlan, frame)
    {
        return false;
    }
    match entry {
        // SAFETY: as above.
        Some(entry) => unsafe { entry.write(fresh) },
        None if matches!(
            STATIONS.insert(key, fresh, BPF_NOEXIST.into()),
            Ok(()) | Err(ALREADY_THERE)
        ) => {}
        None => return false,
    }
    flow::invalidate();
    true
}
