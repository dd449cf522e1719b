//! The steps that XDP and tc share: find the port, learn, decide, count.

use aya_ebpf::{bindings::BPF_NOEXIST, helpers::generated::bpf_ktime_get_coarse_ns};
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    counters::DropReason,
    decision::{self, Ingress, Tables, Verdict},
    maps::{Bridge, PortEntry, StationEntry, StationKey, tick},
    packet::{Header, Packet},
};

use crate::{
    maps::{BRIDGE, Maps, PORT_NUMBERS, PORTS, STATIONS, count},
    report,
};

/// A frame's arrival on a port.
pub struct Arrival {
    pub port: PortId,
    pub entry: &'static PortEntry,
    pub bridge: &'static Bridge,
    /// Coarse monotonic nanoseconds.
    pub now: u64,
    /// Whether the source is still missing from the address table.
    not_learned: bool,
}

impl Arrival {
    #[inline(always)]
    pub fn on(ifindex: u32) -> Option<Self> {
        // SAFETY: the map is preallocated, so the memory stays valid, and any bytes are a `u32`.
        let port = *unsafe { PORT_NUMBERS.get(ifindex) }? as PortId;
        Some(Self {
            port,
            entry: PORTS.get(port.into())?,
            bridge: BRIDGE.get(0)?,
            // SAFETY: the helper takes no arguments and has no preconditions.
            now: unsafe { bpf_ktime_get_coarse_ns() },
            not_learned: false,
        })
    }

    #[inline(always)]
    pub fn decide(
        &mut self,
        header: &Header,
        packet: &impl Packet,
        ports: &mut PortSet,
    ) -> Verdict {
        if decision::teaches(self.bridge, self.port, header) {
            self.not_learned = !self.learn(StationKey::new(0, header.source));
        }
        let ingress = Ingress { port: self.port, address: self.entry.address };
        decision::decide(&Maps, self.bridge, ingress, header, packet, ports)
    }

    #[inline(always)]
    fn learn(&self, key: StationKey) -> bool {
        const ALREADY_THERE: i32 = -17;
        let fresh = StationEntry {
            port: self.port.into(),
            epoch: self.bridge.epochs[usize::from(self.port)],
            seen: tick(self.now),
        };
        let Some(entry) = STATIONS.get_ptr_mut(key) else {
            let result = STATIONS.insert(key, fresh, BPF_NOEXIST.into());
            return matches!(result, Ok(()) | Err(ALREADY_THERE));
        };
        // SAFETY: the memory stays a `StationEntry` until the program ends. Another CPU may write
        // it too, but each field is one aligned store, and either writer's value is right.
        unsafe {
            if entry.read() != fresh {
                entry.write(fresh);
            }
        }
        true
    }

    /// Counts the frame as received. Only the program that settles its fate calls this.
    #[inline(always)]
    pub fn received(&self, length: u64) {
        count(self.port, |counters| {
            counters.rx_frames += 1;
            counters.rx_bytes += length;
            counters.not_learned += u64::from(self.not_learned);
        });
    }

    #[inline(always)]
    pub fn dropped(&self, header: &Header, reason: DropReason) {
        count_drop(self.port, reason);
        if matches!(reason, DropReason::NoMember | DropReason::SourceFiltered)
            && header.destination.is_multicast()
            && Maps.policy(0).is_some_and(|policy| policy.pruning.contains(self.port))
        {
            report::unwanted(self, header.destination);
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

/// Calls `visit` for each port in `ports`, through `bpf_loop`, so that the verifier checks the
/// body once and not once for each of 256 rounds.
#[inline(always)]
pub fn for_each<F: FnMut(PortId)>(ports: PortSet, visit: F) {
    extern "C" fn round<F: FnMut(PortId)>(_index: u64, state: *mut u8) -> u64 {
        // SAFETY: the helper passes on the pointer to `state` below, which nothing else uses meanwhile.
        let state = unsafe { &mut *state.cast::<(PortSet, F)>() };
        if let Some(port) = state.0.pop() {
            (state.1)(port);
        }
        u64::from(state.0.is_empty())
    }
    let mut state = (ports, visit);
    // SAFETY: the callback has the signature that the helper expects, and `state` outlives the call.
    unsafe {
        aya_ebpf::helpers::generated::bpf_loop(
            MAX_PORTS as u32,
            round::<F> as *mut _,
            (&raw mut state).cast(),
            0,
        );
    }
}
