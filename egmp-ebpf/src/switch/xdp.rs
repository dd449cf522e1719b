//! The XDP program. Whatever it cannot deliver in full, it passes to the tc program untouched.

use aya_ebpf::{
    bindings::{
        BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    helpers::generated::{bpf_redirect, bpf_xdp_get_buff_len},
    macros::xdp,
    programs::XdpContext,
};
use aya_log_ebpf::debug;
use egmp_common::{
    PortSet,
    counters::Handoff,
    decision::Verdict,
    maps::{PortEntry, tick},
    packet::Header,
};

use crate::{
    ingress::{Arrival, count_sent, for_each},
    maps::{DEVMAPS, PORT_SETS, PORTS, XDP_REACH, count},
    report,
    runtime::XdpFrame,
};

#[xdp(frags)]
pub fn egmp_xdp(context: XdpContext) -> u32 {
    forward(&context).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn forward(context: &XdpContext) -> Option<u32> {
    let mut arrival = Arrival::on(context.ingress_ifindex() as u32)?;
    let frame = XdpFrame(context);
    let header = Header::read(&frame)?;
    // SAFETY: the pointer is this program's context.
    let length = unsafe { bpf_xdp_get_buff_len(context.ctx) };

    let mut ports = PortSet::EMPTY;
    match arrival.decide(&header, &frame, &mut ports) {
        Verdict::Forward => {}
        Verdict::Drop(reason) => {
            arrival.received(length);
            arrival.dropped(&header, reason);
            let to = header.destination.octets();
            debug!(context, "xdp: port {} to {:mac}: drop {}", arrival.port, to, reason as u8);
            return Some(XDP_DROP);
        }
        Verdict::Locate | Verdict::Copy | Verdict::Control | Verdict::LinkLocal => return None,
    }

    let reach = XDP_REACH.get(0)?;
    let egress = ports - PortSet::only(arrival.port);
    if !(egress - reach.ports).is_empty() {
        return hand_off(&arrival, Handoff::EgressWithoutXdp);
    }
    if length > reach.max_frame || length != (context.data_end() - context.data()) as u64 {
        return hand_off(&arrival, Handoff::LargeFrame);
    }
    if arrival.entry.flags & PortEntry::LOCAL_SENDER != 0
        && header.unfinished_checksum(&frame).is_some()
    {
        return hand_off(&arrival, Handoff::ChecksumOffload);
    }

    let mut others = egress;
    let first = others.pop()?;
    let action = if others.is_empty() {
        let ifindex = PORTS.get(first.into())?.ifindex;
        // SAFETY: the helper takes plain integers.
        unsafe { bpf_redirect(ifindex, 0) as u32 }
    } else {
        let Some(action) = broadcast(&arrival, &(ports & reach.ports)) else {
            return hand_off(&arrival, Handoff::NoPortSet);
        };
        for_each(others, move |port| count_sent(port, length));
        action
    };
    count_sent(first, length);
    arrival.received(length);
    count(arrival.port, |counters| counters.xdp_forwarded += 1);
    let to = header.destination.octets();
    debug!(context, "xdp: port {} to {:mac}: forward", arrival.port, to);
    Some(action)
}

#[inline(always)]
fn broadcast(arrival: &Arrival, ports: &PortSet) -> Option<u32> {
    let Some(entry) = PORT_SETS.get_ptr_mut(ports) else {
        report::missing_port_set(arrival, ports);
        return None;
    };
    // SAFETY: the memory stays a `SlotEntry` until the program ends. Another CPU may write the
    // stamp too, but it is one aligned store, and either writer's value is right.
    let slot = unsafe {
        if (*entry).used != tick(arrival.now) {
            (*entry).used = tick(arrival.now);
        }
        (*entry).slot
    };
    DEVMAPS.get(slot)?.redirect(0, u64::from(BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS)).ok()
}

#[inline(always)]
fn hand_off(arrival: &Arrival, reason: Handoff) -> Option<u32> {
    count(arrival.port, |counters| counters.handoffs[reason as usize] += 1);
    None
}
