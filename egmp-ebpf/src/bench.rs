//! The benchmark's stand-ins for hardware: a feeder and a counting sink. Also the barest
//! replicator that XDP allows, and a program that spreads a test run over many groups.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod runtime;

use aya_ebpf::{
    bindings::{BPF_F_BROADCAST, xdp_action::XDP_DROP},
    btf_maps::{Array, DevMap, PerCpuArray, ProgramArray},
    macros::{btf_map, xdp},
    programs::XdpContext,
};
use egmp_common::packet::{CUSTOMER_TAG, Packet};

use crate::runtime::{XdpFrame, write};

/// Each entry names the same interface, so one frame in makes that many XDP frames out.
#[btf_map]
static COPIES: DevMap<64> = DevMap::new();

/// Frames of the measured stream, by interface index.
#[btf_map]
static RECEIVED: PerCpuArray<u64, 1024> = PerCpuArray::new();

#[xdp]
pub fn feed(_context: XdpContext) -> u32 {
    COPIES.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP)
}

#[xdp]
pub fn sink(context: XdpContext) -> u32 {
    const IP_PROTOCOL: usize = 23;
    const UDP: u8 = 17;
    let frame = XdpFrame(&context);
    let tag = if frame.u16_at(12) == Some(CUSTOMER_TAG) { 4 } else { 0 };
    if frame.u16_at(12 + tag) == Some(0x0800)
        && frame.bytes(IP_PROTOCOL + tag) == Some([UDP])
        && let Some(count) = RECEIVED.get_ptr_mut(context.ingress_ifindex() as u32)
    {
        // SAFETY: the value is this CPU's own, and the program runs with bottom halves off.
        unsafe { *count += 1 };
    }
    XDP_DROP
}

#[btf_map]
static MEMBERS: DevMap<16> = DevMap::new();

#[xdp]
pub fn ceiling(_context: XdpContext) -> u32 {
    MEMBERS.redirect(0, BPF_F_BROADCAST.into()).unwrap_or(XDP_DROP)
}

/// The switch's program, and the number of groups.
#[btf_map]
static NEXT: ProgramArray<1> = ProgramArray::new();
#[btf_map]
static GROUPS: Array<u32, 1> = Array::new();

/// Addresses the frame to a random one of the groups from 239.0.1.0 on, and hands it to the switch.
#[xdp(frags)]
pub fn spread(context: XdpContext) -> u32 {
    // SAFETY: the helper takes no arguments.
    let random = unsafe { aya_ebpf::helpers::generated::bpf_get_prandom_u32() };
    let number =
        256 + ((u64::from(random) * u64::from(GROUPS.get(0).copied().unwrap_or(0))) >> 32) as u32;
    let [_, b, c, d] = number.to_be_bytes();
    if write(&context, 0, [1, 0, 0x5e, b, c, d, 2, 0])
        .and(write(&context, 26, [192, 0, 2, 1, 239, b, c, d]))
        .is_some()
    {
        // SAFETY: nothing on the stack needs to be dropped.
        unsafe { NEXT.tail_call(&context, 0) };
    }
    XDP_DROP
}
