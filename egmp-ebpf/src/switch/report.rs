//! Events for the daemon.

use aya_ebpf::{
    btf_maps::{PerCpuArray, RingBuf},
    helpers::generated::{bpf_ringbuf_output, bpf_skb_load_bytes},
    macros::btf_map,
    programs::TcContext,
};
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    counters::DropReason,
    decision::{BRIDGE_GROUP, Decision},
    maps::{Bridge, EventHeader, MAX_EVENT_FRAME, Vlan},
    packet::Packet,
    routing::report::{CONTROL, NEW_SOURCE, REGISTER},
};

use crate::{
    ingress::{Arrival, count_drop, now},
    runtime::TcFrame,
};

#[repr(C)]
struct Event<T> {
    header: EventHeader,
    body: T,
}

/// Room for about 2,700 full control frames.
#[btf_map]
static EVENTS: RingBuf<EventHeader, { 4 << 20 }> = RingBuf::new();

#[btf_map]
static SCRATCH: PerCpuArray<Event<[u8; MAX_EVENT_FRAME]>, 1> = PerCpuArray::new();

/// For each kind of event, 256 cells that each hold the period in which they last let one pass.
#[btf_map]
static THROTTLE: PerCpuArray<u32, { 5 * 256 }> = PerCpuArray::new();

/// Lets a subject pass once in each period of 67 ms, and at most 256 subjects of a kind on a CPU.
/// The period goes into the hash, so a busy subject cannot hide another for long.
#[inline(always)]
fn due(kind: u8, subject: u64) -> bool {
    let period = now() >> 26;
    let hash = mix(mix(subject) ^ period);
    let Some(cell) = THROTTLE.get_ptr_mut(u32::from(kind) << 8 | (hash >> 56) as u32) else {
        return false;
    };
    // SAFETY: the cell is this CPU's own, and these programs run with bottom halves off.
    unsafe { cell.replace(period as u32) != period as u32 }
}

#[inline(always)]
fn mix(value: u64) -> u64 {
    (value ^ value >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// What a port's frames for the daemon are charged to, so that one kind cannot crowd out another.
#[derive(Clone, Copy)]
enum Account {
    Bpdus,
    Calls,
    Stations,
}

/// For each port and account, the time at which its allowance will be whole again.
#[btf_map]
static ALLOWANCES: PerCpuArray<[u64; 3], MAX_PORTS> = PerCpuArray::new();

/// Charges one frame. A port may send an eighth of a second's worth in a row.
#[inline(always)]
fn charge(bridge: &Bridge, port: PortId, account: Account) -> bool {
    const BURST: u64 = 125_000_000;
    const BPDU_INTERVAL: u64 = 1_000_000;
    let Some(accounts) = ALLOWANCES.get_ptr_mut(port.into()) else { return false };
    // SAFETY: the value is this CPU's own, and these programs run with bottom halves off.
    let (whole_at, now) = (unsafe { &mut (*accounts)[account as usize] }, now());
    let allowed = *whole_at <= now + BURST;
    if allowed {
        *whole_at = now.max(*whole_at)
            + if matches!(account, Account::Bpdus) {
                BPDU_INTERVAL
            } else {
                bridge.control_interval
            };
    }
    allowed
}

/// When the ring is full the report is lost, and a later frame repeats it.
#[inline(always)]
fn send<T: 'static>(header: EventHeader, body: T) -> bool {
    let Some(mut entry) = EVENTS.reserve_untyped(0) else { return false };
    entry.write(Event { header, body });
    entry.submit(0);
    true
}

#[inline(always)]
pub fn missing_port_set(port: PortId, ports: &PortSet) {
    let [a, b, c, d] = ports.words;
    if due(EventHeader::PORT_SET, mix(mix(mix(a) ^ b) ^ c) ^ d) {
        send(EventHeader::new(EventHeader::PORT_SET, port), *ports);
    }
}

#[inline(always)]
pub fn unwanted(frame: &Decision, vlan: Vlan) {
    if due(
        EventHeader::UNWANTED,
        mix(frame.destination.bits() | u64::from(frame.ingress) << 48) ^ u64::from(vlan),
    ) {
        send(
            EventHeader { vlan, ..EventHeader::new(EventHeader::UNWANTED, frame.ingress) },
            frame.destination,
        );
    }
}

#[inline(always)]
pub fn learned(bridge: &Bridge, vlan: Vlan, frame: &Decision) -> bool {
    charge(bridge, frame.ingress, Account::Stations)
        && send(
            EventHeader { vlan, ..EventHeader::new(EventHeader::LEARNED, frame.ingress) },
            frame.source.bits() | u64::from(bridge.epochs[usize::from(frame.ingress)]) << 48,
        )
}

/// Gives the daemon a copy of the frame, as far as the limits for its kind allow.
#[inline(always)]
pub fn frame(context: &TcContext, arrival: &Arrival, kind: u8) {
    let (bridge, port, to) = (arrival.bridge, arrival.port, arrival.frame.destination);
    let allowed = match kind {
        EventHeader::UNKNOWN => due(kind, to.bits()),
        EventHeader::STRANGER => charge(bridge, port, Account::Stations),
        _ if to == BRIDGE_GROUP => charge(bridge, port, Account::Bpdus),
        _ => charge(bridge, port, Account::Calls),
    };
    if !(allowed && copy(context, EventHeader::new(kind, port))) && kind == EventHeader::CONTROL {
        count_drop(
            port,
            if allowed { DropReason::ControlQueueFull } else { DropReason::RateLimited },
        );
    }
}

/// Gives the daemon a copy of a frame from a routed interface. Returns whether it did.
#[inline(always)]
pub fn routed(context: &TcContext, arrival: &Arrival, reports: u16) -> bool {
    let account = if reports == CONTROL { Account::Calls } else { Account::Stations };
    let allowed = charge(arrival.bridge, arrival.port, account);
    let is_sent = allowed
        && copy(
            context,
            EventHeader { vlan: reports, ..EventHeader::new(EventHeader::ROUTED, arrival.port) },
        );
    if !is_sent && reports & (CONTROL | NEW_SOURCE | REGISTER) != 0 {
        count_drop(
            arrival.port,
            if allowed { DropReason::ControlQueueFull } else { DropReason::RateLimited },
        );
    }
    is_sent
}

/// Returns whether there was room.
#[inline(always)]
fn copy(context: &TcContext, header: EventHeader) -> bool {
    let Some(event) = SCRATCH.get_ptr_mut(0) else {
        return false;
    };
    // In this form the verifier can see that the length lies in 1..=MAX_EVENT_FRAME.
    let last = core::hint::black_box(u64::from(context.len()).wrapping_sub(1));
    let length = last.min(MAX_EVENT_FRAME as u64 - 1) + 1;
    // SAFETY: the scratch value is this CPU's own, and has room for the header and `length` bytes.
    unsafe {
        (*event).header = EventHeader { tag: TcFrame(context).hidden_tag(), ..header };
        let body = (&raw mut (*event).body).cast();
        bpf_skb_load_bytes(context.skb.skb.cast(), 0, body, length as u32) == 0
            && bpf_ringbuf_output(
                (&raw const EVENTS).cast_mut().cast(),
                event.cast(),
                size_of::<EventHeader>() as u64 + length,
                0,
            ) == 0
    }
}
