//! Counting frames by group, while somebody is watching.

use aya_ebpf::{bindings::BPF_NOEXIST, btf_maps::PerCpuHashMap, macros::btf_map};
use egmp_common::{
    counters::{MAX_METERS, Meter},
    maps::GroupKey,
};

use crate::maps::{DECISIONS, ON_DEMAND};

#[btf_map]
static METERS: PerCpuHashMap<GroupKey, Meter, MAX_METERS, ON_DEMAND> = PerCpuHashMap::new();

#[inline(always)]
pub fn count(length: u64) {
    core::hint::black_box(egmp_meter(length));
}

/// A global function, which the verifier checks apart from its callers.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_meter(length: u64) -> u32 {
    let Some(frame) = DECISIONS
        .get(0)
        .filter(|frame| frame.outcome.vlans.count > 0 && frame.destination.is_multicast())
    else {
        return 0;
    };
    let vlan = frame.outcome.vlans.vlans[0];
    let key = if frame.traffic.is_snooped() {
        GroupKey { vlan, ..frame.key.group }
    } else {
        GroupKey::mac(vlan, frame.destination)
    };
    let Some(meter) = METERS.get_ptr_mut(key) else {
        return METERS
            .insert(key, Meter { frames: 1, bytes: length }, BPF_NOEXIST.into())
            .is_ok()
            .into();
    };
    // SAFETY: the value is this CPU's own, and these programs run with bottom halves off.
    unsafe { *meter = Meter { frames: (*meter).frames + 1, bytes: (*meter).bytes + length } };
    1
}
