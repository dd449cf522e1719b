//! The steps that XDP and tc share: find the port, learn, decide, count.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    counters::DropReason,
    decision::{self, Decision, Ingress, Tables, Verdict},
    maps::{Bridge, EventHeader, PortEntry, tick},
    packet::{Header, Packet},
};

use crate::{
    maps::{BRIDGE, DECISIONS, Maps, PORT_NUMBERS, PORTS, count},
    report, runtime,
};

/// Coarse monotonic nanoseconds.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no arguments and has no preconditions.
    unsafe { bpf_ktime_get_coarse_ns() }
}

/// A frame's arrival on a port.
pub struct Arrival {
    pub port: PortId,
    pub entry: &'static PortEntry,
    pub bridge: &'static Bridge,
    pub frame: &'static mut Decision,
}

impl Arrival {
    #[inline(always)]
    pub fn on(ifindex: u32) -> Option<Self> {
        // SAFETY: the map is preallocated, so the memory stays valid, and any bytes are a `u32`.
        let port = *unsafe { PORT_NUMBERS.get(ifindex) }? as PortId;
        // SAFETY: the value is this CPU's own, and these programs run with bottom halves off.
        let frame = unsafe { &mut *DECISIONS.get_ptr_mut(0)? };
        (frame.notes, frame.ingress) = (0, port);
        Some(Self { port, entry: PORTS.get(port.into())?, bridge: BRIDGE.get(0)?, frame })
    }

    /// The arrival that this CPU has just decided on.
    #[inline(always)]
    pub fn decided() -> Option<Self> {
        // SAFETY: as in `on`. The reference that it made is not used again.
        let frame = unsafe { &mut *DECISIONS.get_ptr_mut(0)? };
        Some(Self {
            port: frame.ingress,
            entry: PORTS.get(frame.ingress.into())?,
            bridge: BRIDGE.get(0)?,
            frame,
        })
    }

    #[inline(always)]
    pub fn decide(&mut self, header: &Header, packet: &impl Packet) -> Verdict {
        let ingress = Ingress { port: self.port, address: self.entry.address, tick: tick(now()) };
        let verdict =
            decision::decide(&Maps::<true>, self.bridge, ingress, header, packet, self.frame);
        // What comes next reaches the workspace through its map.
        core::hint::black_box(&raw mut *self.frame);
        verdict
    }

    /// Tells the daemon of a dropped group that it may want to prune. `reason` is a [`DropReason`].
    #[inline(always)]
    pub fn report_drop(&self, reason: usize) {
        let list = &self.frame.outcome.vlans;
        if (reason == DropReason::NoMember as usize
            || reason == DropReason::SourceFiltered as usize)
            && self.frame.destination.is_multicast()
        {
            let prunes = || {
                Maps::<true>
                    .policy(list.vlans[0])
                    .is_some_and(|policy| policy.pruning.contains(self.port))
            };
            if list.count > 1 {
                report::unwanted(self.frame, EventHeader::SEVERAL);
            } else if list.count == 1 && prunes() {
                report::unwanted(self.frame, list.vlans[0]);
            }
        }
    }
}

#[inline(always)]
pub fn count_drop(port: PortId, reason: DropReason) {
    count(port, |counters| {
        if let Some(drops) = counters.drops.get_mut(reason as usize) {
            *drops += 1;
        }
    });
}

#[inline(always)]
pub fn count_sent(port: PortId, length: u64) {
    count(port, |counters| {
        counters.tx_frames += 1;
        counters.tx_bytes += length;
    });
}

/// Calls `visit` for each port in `ports`.
#[inline(always)]
pub fn for_each(mut ports: PortSet, mut visit: impl FnMut(PortId)) {
    runtime::repeat(MAX_PORTS as u32, move |_| {
        if let Some(port) = ports.pop() {
            visit(port);
        }
        ports.is_empty()
    });
}
