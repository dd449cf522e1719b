//! Each CPU remembers what it did with a flow's last frame, and does the same with the next.
//!
//! A flow's key holds every byte that the decision reads, the generation, and the tick. Whoever
//! writes something that a decision depends on then raises the generation. The tick makes each
//! flow be decided again now and then, which keeps its source and its devmap from ageing.

use core::arch::asm;

use aya_ebpf::{
    bindings::BPF_F_MMAPABLE,
    btf_maps::{Array, PerCpuArray},
    macros::btf_map,
};
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    decision::note,
    maps::{Bridge, PortEntry, tick},
    packet::{CUSTOMER_TAG, Header, IPV4, IPV6, Packet},
};

use crate::{
    ingress::{Arrival, now},
    maps::count,
    meter,
    runtime::repeat,
};

const SLOT_BITS: u32 = 9;
/// The slot for a frame that belongs to no flow.
pub const SPARE: u32 = 1 << SLOT_BITS;
/// Added to a slot's number if its plan still holds.
pub const PLANNED: u32 = 1 << 16;

#[btf_map]
static FLOWS: PerCpuArray<Flow, { SPARE as usize + 1 }> = PerCpuArray::new();
#[btf_map]
static GENERATION: Array<u64, 1, { BPF_F_MMAPABLE as usize }> = Array::new();

pub mod action {
    /// Leave it to tc, and count nothing.
    pub const PASS: u8 = 0;
    /// The target is a `DropReason`, a `Handoff`, an interface, and a devmap's slot.
    pub const DROP: u8 = 1;
    pub const HAND_OFF: u8 = 2;
    pub const SEND: u8 = 3;
    pub const BROADCAST: u8 = 4;
}

#[repr(C)]
pub struct Flow {
    key: [u64; 9],
    pub target: u32,
    /// The longest frame that XDP can send.
    pub max_frame: u32,
    /// The tag that the frame comes with, and the one that it leaves with. Zero is none.
    pub old_tag: u32,
    pub new_tag: u32,
    pub count: u16,
    pub action: u8,
    pub ingress: PortId,
    pub is_local: u8,
    /// Whether the next frame may use the plan.
    pub is_kept: u8,
    is_metered: u8,
    is_unlearned: u8,
    pub ports: [PortId; MAX_PORTS],
}

/// Ends every flow's plan.
#[inline(always)]
pub fn invalidate() {
    if let Some(generation) = GENERATION.get_ptr_mut(0) {
        // SAFETY: the pointer is to an aligned map value, which others change only atomically.
        unsafe {
            asm!("lock *(u64 *)({0} + 0) += {1}", in(reg) generation, in(reg) 1u64, options(nostack))
        };
    }
}

/// `None` for a frame whose fate may depend on more than its addresses.
#[inline(always)]
fn key(place: u64, packet: &impl Packet) -> Option<[u64; 9]> {
    const ARP: u16 = 0x0806;
    let word = |offset| packet.bytes(offset).map(u64::from_le_bytes);
    let (first, second) = (word(0)?, word(6)?);
    let (mut ether_type, mut ip, mut tag) = (((second >> 48) as u16).swap_bytes(), Header::LEN, 0);
    if ether_type == CUSTOMER_TAG {
        tag = packet.u32_at(ip)?;
        (ether_type, ip) = (tag as u16, ip + 4);
    }
    let (protocol, addresses) = match ether_type {
        IPV4 => (packet.bytes(ip + 9)?, [word(ip + 12)?, 0, 0, 0]),
        IPV6 => {
            (packet.bytes(ip + 6)?, [word(ip + 8)?, word(ip + 16)?, word(ip + 24)?, word(ip + 32)?])
        }
        0..=1500 | ARP => return None,
        _ if Header::is_tag(ether_type) => return None,
        _ => ([6], [0; 4]),
    };
    // Only TCP and UDP are sure to be neither a report nor a Hello.
    if protocol != [6] && protocol != [17] {
        return None;
    }
    // SAFETY: the pointer is to an aligned map value, which others change only atomically.
    let generation = unsafe { GENERATION.get_ptr(0)?.read_volatile() };
    let [a, b, c, d] = addresses;
    Some([
        first,
        second,
        place,
        u64::from(tag) << 32 | u64::from(packet.hidden_tag()),
        generation << 32 | u64::from(tick(now())),
        a,
        b,
        c,
        d,
    ])
}

/// Returns the slot for a frame from this interface, and perhaps [`PLANNED`].
#[inline(always)]
pub fn find(ifindex: u32, is_xdp: bool, packet: &impl Packet) -> u32 {
    let Some(key) = key(u64::from(ifindex) << 1 | u64::from(is_xdp), packet) else { return SPARE };
    let mixed = key[0]
        ^ key[1].rotate_left(21)
        ^ key[2].rotate_left(42)
        ^ key[3]
        ^ key[5].rotate_left(9)
        ^ key[6]
        ^ key[8].rotate_left(33);
    let slot =
        ((mixed ^ mixed >> 29).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS)) as u32;
    let Some(flow) = Flow::at(slot) else { return SPARE };
    if flow.key.iter().zip(key).fold(0, |differences, (old, new)| differences | (old ^ new)) == 0
        && flow.is_kept != 0
    {
        return slot | PLANNED;
    }
    (flow.key, flow.is_kept) = (key, 0);
    slot
}

impl Flow {
    #[inline(always)]
    pub fn at(slot: u32) -> Option<&'static mut Self> {
        // SAFETY: the value is this CPU's own, these programs run with bottom halves off, and no
        // caller uses an earlier reference after taking a new one.
        FLOWS.get_ptr_mut(slot & !PLANNED).map(|flow| unsafe { &mut *flow })
    }

    /// Starts the plan for a frame that has just been decided on.
    #[inline(always)]
    pub fn begin(&mut self, arrival: &Arrival) {
        (self.action, self.ingress, self.count, self.old_tag, self.new_tag) =
            (action::PASS, arrival.port, 0, 0, 0);
        self.is_local = (arrival.entry.flags & PortEntry::LOCAL_SENDER != 0).into();
        self.is_metered = (arrival.bridge.features & Bridge::METER != 0
            && arrival.entry.flags & PortEntry::ROUTED == 0)
            .into();
        self.is_unlearned = (arrival.frame.notes & note::NOT_LEARNED != 0).into();
        self.is_kept = 1 ^ (self.is_metered | self.is_unlearned);
    }

    /// `reason` is a `DropReason`.
    #[inline(always)]
    pub fn plan_drop(&mut self, reason: u32) {
        (self.action, self.target) = (action::DROP, reason);
    }

    #[inline(always)]
    pub fn list(&mut self, mut ports: PortSet) {
        let Some(first) = ports.pop() else { return };
        (self.ports[0], self.count) = (first, 1);
        if !ports.is_empty() {
            repeat(MAX_PORTS as u32 - 1, move |index| {
                if let Some(port) = ports.pop() {
                    (self.ports[(index + 1) % MAX_PORTS], self.count) = (port, index as u16 + 2);
                }
                ports.is_empty()
            });
        }
    }

    /// Calls `visit` for each of its ports but the first.
    #[inline(always)]
    pub fn for_the_rest(&self, mut visit: impl FnMut(PortId)) {
        if self.count > 1 {
            repeat(u32::from(self.count) - 1, move |index| {
                visit(self.ports[(index + 1) % MAX_PORTS]);
                false
            });
        }
    }

    /// Counts the frame as received, and as dropped or as forwarded by XDP if it is. Only the
    /// program that settles its fate calls this.
    #[inline(always)]
    pub fn settle(&self, length: u64, by_xdp: bool) {
        count(self.ingress, |counters| {
            counters.rx_frames += 1;
            counters.rx_bytes += length;
            counters.not_learned += u64::from(self.is_unlearned);
            if self.action != action::DROP {
                counters.xdp_forwarded += u64::from(by_xdp);
            } else if let Some(drops) = counters.drops.get_mut(self.target as usize) {
                *drops += 1;
            }
        });
        if self.is_metered != 0 {
            meter::count(length);
        }
    }
}
