//! Events for the daemon.

use aya_ebpf::{
    btf_maps::{PerCpuArray, RingBuf},
    helpers::generated::{bpf_ringbuf_output, bpf_skb_load_bytes},
    macros::btf_map,
    programs::TcContext,
};
use egmp_common::{
    Mac, PortId, PortSet,
    maps::{EventHeader, MAX_EVENT_FRAME},
};

use crate::ingress::Arrival;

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
fn due(kind: u8, subject: u64, now: u64) -> bool {
    let period = now >> 26;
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

#[inline(always)]
fn send<T: 'static>(kind: u8, port: PortId, body: T) {
    // When the ring is full the report is lost, and a later frame repeats it.
    if let Some(mut entry) = EVENTS.reserve_untyped(0) {
        entry.write(Event { header: EventHeader::new(kind, port), body });
        entry.submit(0);
    }
}

#[inline(always)]
pub fn missing_port_set(arrival: &Arrival, ports: &PortSet) {
    let [a, b, c, d] = ports.words;
    if due(EventHeader::PORT_SET, mix(mix(mix(a) ^ b) ^ c) ^ d, arrival.now) {
        send(EventHeader::PORT_SET, arrival.port, *ports);
    }
}

#[inline(always)]
pub fn unwanted(arrival: &Arrival, group: Mac) {
    if due(EventHeader::UNWANTED, group.bits() | u64::from(arrival.port) << 48, arrival.now) {
        send(EventHeader::UNWANTED, arrival.port, group);
    }
}

#[inline(always)]
pub fn unknown(context: &TcContext, arrival: &Arrival, destination: Mac) {
    if due(EventHeader::UNKNOWN, destination.bits(), arrival.now) {
        frame(context, EventHeader::UNKNOWN, arrival.port);
    }
}

/// Copies the frame to the daemon. Returns whether there was room.
#[inline(always)]
pub fn frame(context: &TcContext, kind: u8, port: PortId) -> bool {
    let Some(event) = SCRATCH.get_ptr_mut(0) else {
        return false;
    };
    // In this form the verifier can see that the length lies in 1..=MAX_EVENT_FRAME.
    let last = core::hint::black_box(u64::from(context.len()).wrapping_sub(1));
    let length = last.min(MAX_EVENT_FRAME as u64 - 1) + 1;
    // SAFETY: the scratch value is this CPU's own, and has room for the header and `length` bytes.
    unsafe {
        (*event).header = EventHeader::new(kind, port);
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
