//! The programs of a routed interface. XDP forwards what needs nothing else, and tc does the rest.

use aya_ebpf::{
    bindings::{
        TC_ACT_OK, TC_ACT_SHOT,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    btf_maps::{Array, LpmTrie, PerCpuArray, lpm_trie::Key},
    macros::{btf_map, xdp},
    programs::{TcContext, XdpContext},
};
use egmp_common::{
    MAX_PORTS, Mac, PortId, PortSet,
    maps::tick,
    packet::Packet,
    routing::{
        InterfaceEntry, RouteCounters, RouteEntry, RouteKey, Routes, Ruling, TTL_WORD, aged,
        report::*, route,
    },
};

use crate::{
    flow::{Flow, SPARE},
    ingress::{Arrival, count_drop, for_each, now},
    maps::{CONFIGURED, PORT_NUMBERS, PORTS, count},
    report,
    runtime::{TcFrame, XdpFrame, write},
    tc::{checked, clone_to, redirect_to},
    xdp::{egmp_send_frame, length, plan_redirect},
};

#[btf_map]
static ROUTES: LpmTrie<RouteKey, RouteEntry, CONFIGURED> = LpmTrie::new();
#[btf_map]
static ROUTE_COUNTERS: PerCpuArray<RouteCounters, CONFIGURED> = PerCpuArray::new();
/// The ranges of groups that have a rendezvous point.
#[btf_map]
static RP_RANGES: LpmTrie<[u8; 4], u32, CONFIGURED> = LpmTrie::new();
#[btf_map]
static INTERFACES: Array<InterfaceEntry, MAX_PORTS> = Array::new();

struct Maps;

impl Routes for Maps {
    #[inline(always)]
    fn route(&self, key: RouteKey) -> Option<&RouteEntry> {
        ROUTES.get(&Key::new(64, key))
    }

    #[inline(always)]
    fn has_rp(&self, group: [u8; 4]) -> bool {
        RP_RANGES.get(&Key::new(32, group)).is_some()
    }
}

#[inline(always)]
pub fn rule(port: PortId, packet: &impl Packet) -> Option<Ruling<'static>> {
    route(&Maps, port, INTERFACES.get(port.into())?, packet)
}

#[inline(always)]
fn host_listens(port: PortId) -> bool {
    INTERFACES.get(port.into()).is_some_and(|entry| entry.flags & InterfaceEntry::LISTENS != 0)
}

#[inline(always)]
fn count_route(ruling: &Ruling<'_>, length: u64) {
    if let Some(counters) = ruling.route.and_then(|route| ROUTE_COUNTERS.get_ptr_mut(route.slot)) {
        // SAFETY: the value is this CPU's own, and these programs run with bottom halves off.
        let counters = unsafe { &mut *counters };
        if ruling.reports & FORWARDED != 0 {
            (counters.packets, counters.bytes) = (counters.packets + 1, counters.bytes + length);
        } else if ruling.reports == 0 {
            counters.wrong_interface += 1;
        }
    }
}

#[xdp(frags)]
pub fn egmp_route_xdp(context: XdpContext) -> u32 {
    forward_in_xdp(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn forward_in_xdp(context: &XdpContext) -> Option<u32> {
    let (arrival, frame) = (Arrival::on(context.ingress_ifindex() as u32)?, XdpFrame(context));
    let ruling = rule(arrival.port, &frame)?;
    if ruling.reports != FORWARDED || ruling.ports.is_empty() || host_listens(arrival.port) {
        return None;
    }
    let (flow, word) = (Flow::at(SPARE)?, frame.bytes(TTL_WORD).map(u64::from_be_bytes)?);
    let word = u64::from(aged((word >> 32) as u32)?) << 32 | word & 0xffff_ffff;
    arrival.frame.tick = tick(now());
    flow.begin(&arrival);
    plan_redirect(flow, &arrival, &ruling.ports);
    // Each copy of a broadcast gets its address from the devmap's program instead.
    let address = PORTS.get(flow.ports[0].into())?.address;
    core::hint::black_box(&raw mut *flow);
    let action = egmp_send_frame(context.ctx.cast(), SPARE);
    if action == XDP_PASS {
        return None;
    }
    count_route(&ruling, length(context));
    Some(
        write(context, TTL_WORD, word.to_be_bytes())
            .and(set_source(context, address))
            .map_or(XDP_DROP, |()| action),
    )
}

#[inline(always)]
fn set_source(context: &XdpContext, address: Mac) -> Option<()> {
    write(context, 6, (address.bits() | 0x0008 << 48).to_le_bytes())
}

#[xdp(frags, map = "devmap")]
pub fn egmp_route_copy(context: XdpContext) -> u32 {
    // SAFETY: the pointer is this program's context. The map is preallocated, and any bytes are a `u32`.
    let port = unsafe { PORT_NUMBERS.get((*context.ctx).egress_ifindex) };
    port.and_then(|&port| set_source(&context, PORTS.get(port)?.address))
        .map_or(XDP_DROP, |()| XDP_PASS)
}

crate::classifier!(egmp_route_tc, run);

#[inline(always)]
fn run(context: TcContext) -> i32 {
    forward_in_tc(&context).unwrap_or(TC_ACT_OK)
}

#[inline(always)]
fn forward_in_tc(context: &TcContext) -> Option<i32> {
    // SAFETY: the pointer is this program's context.
    let arrival = Arrival::on(unsafe { (*context.skb.skb).ifindex })?;
    let (ruling, length) = (rule(arrival.port, &TcFrame(context))?, context.len().into());
    count(arrival.port, |counters| {
        (counters.rx_frames, counters.rx_bytes) =
            (counters.rx_frames + 1, counters.rx_bytes + length)
    });
    count_route(&ruling, length);
    if ruling.reports & !FORWARDED != 0 {
        count(arrival.port, |counters| counters.control_frames += 1);
        // The bit is set only if the daemon knows, so that a lost report is repeated.
        if report::routed(context, &arrival, ruling.reports)
            && ruling.reports & SPT != 0
            && let Some(route) = ruling.route
        {
            // SAFETY: a map's value is writable, and other CPUs only ever store this same word.
            unsafe {
                (&raw const route.flags).cast_mut().write_volatile(route.flags | RouteEntry::SPT)
            };
        }
    }
    if let Some(reason) = ruling.refusal {
        count_drop(arrival.port, reason);
    }
    if ruling.ports.is_empty() {
        return None;
    }
    let word = aged(TcFrame(context).u32_at(TTL_WORD)?)?;
    if !checked(arrival.port, context.store(TTL_WORD, &word.to_be_bytes(), 0).is_ok()) {
        return None;
    }
    Some(replicate(context, ruling.ports, host_listens(arrival.port)))
}

/// Sends a clone to each port. The last gets the frame itself, unless the host does.
#[inline(always)]
fn replicate(context: &TcContext, mut ports: PortSet, keeps: bool) -> i32 {
    let (skb, last) = (context.skb.skb, if keeps { None } else { ports.pop() });
    let address_to = move |port: PortId| {
        let context = TcContext::new(skb);
        let address = PORTS.get(port.into())?.address.octets();
        checked(port, context.store(6, &address, 0).is_ok()).then_some(context)
    };
    for_each(ports, move |port| {
        if let Some(context) = address_to(port) {
            clone_to(&context, port);
        }
    });
    match last {
        Some(port) => address_to(port).map_or(TC_ACT_SHOT, |context| redirect_to(&context, port)),
        None => TC_ACT_OK,
    }
}
