//! The endstation agent's egress filter, which keeps unwanted streams from leaving the host.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod runtime;

use aya_ebpf::{
    bindings::{BPF_F_NO_PREALLOC, TC_ACT_UNSPEC},
    btf_maps::{Array, HashMap, PerCpuArray},
    helpers::generated::bpf_redirect,
    macros::btf_map,
    programs::TcContext,
};
use egmp_common::{Mac, decision::is_link_local, packet::Header};

use crate::runtime::TcFrame;

/// Non-zero when a group that is not in `VERDICTS` is held back.
#[btf_map]
static HOLD_OTHERS: Array<u32, 1> = Array::new();

/// Non-zero for a group to hold back, zero for one to send. The loader sets the size.
#[btf_map]
static VERDICTS: HashMap<Mac, u32, 1, { BPF_F_NO_PREALLOC as usize }> = HashMap::new();

#[btf_map]
static HELD_FRAMES: PerCpuArray<u64, 1> = PerCpuArray::new();

classifier!(egmp_prune, filter);

#[inline(always)]
fn filter(context: TcContext) -> i32 {
    if is_unwanted(&TcFrame(&context)) != Some(true) {
        return TC_ACT_UNSPEC;
    }
    if let Some(held) = HELD_FRAMES.get_ptr_mut(0) {
        // SAFETY: the value is this CPU's own, and the program runs with bottom halves off.
        unsafe { *held += 1 };
    }
    // A redirect to nowhere. Unlike a drop, it does not fail the application's `send`.
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(0, 0) as i32 }
}

#[inline(always)]
fn is_unwanted(frame: &TcFrame) -> Option<bool> {
    let header = Header::read(frame)?;
    let group = header.destination;
    if !group.is_multicast() || is_link_local(group) || header.always_floods(frame) {
        return Some(false);
    }
    // SAFETY: the memory stays a `u32` until the program ends, even if the entry is deleted.
    let verdict = unsafe { VERDICTS.get(group) }.or_else(|| HOLD_OTHERS.get(0))?;
    Some(*verdict != 0)
}
