//! The benchmark's stand-ins for hardware: a feeder and a counting sink.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod runtime;

use aya_ebpf::{
    bindings::{BPF_F_BROADCAST, xdp_action::XDP_DROP},
    btf_maps::{DevMap, PerCpuArray},
    macros::{btf_map, xdp},
    programs::XdpContext,
};
use egmp_common::packet::Packet;

use crate::runtime::XdpFrame;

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
    if frame.u16_at(12) == Some(0x0800)
        && frame.bytes(IP_PROTOCOL) == Some([UDP])
        && let Some(count) = RECEIVED.get_ptr_mut(context.ingress_ifindex() as u32)
    {
        // SAFETY: the value is this CPU's own, and the program runs with bottom halves off.
        unsafe { *count += 1 };
    }
    XDP_DROP
}
