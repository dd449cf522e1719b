//! The XDP program. Whatever it cannot deliver in full, it passes to the tc program untouched.

use aya_ebpf::{
    bindings::{
        BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    helpers::generated::{bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_get_buff_len},
    macros::xdp,
    programs::XdpContext,
};
use aya_log_ebpf::debug;
use egmp_common::{
    PortSet,
    counters::{DropReason, Handoff},
    decision::Verdict,
    maps::{Bridge, PortEntry, XdpReach},
    packet::{CUSTOMER_TAG, Header, Packet},
};

use crate::{
    ingress::{Arrival, count_drop, count_sent, for_each},
    maps::{DEVMAPS, PORT_SETS, PORTS, XDP_REACH, count},
    report,
    runtime::{XdpFrame, write},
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
    if arrival.bridge.features & Bridge::VLANS != 0
        && may_hide_tag(&arrival, XDP_REACH.get(0)?)
        && !Header::is_tag(header.ether_type)
    {
        return hand_off(&arrival, Handoff::HiddenTag);
    }
    match arrival.decide(&header, &frame) {
        Verdict::Forward => Some(egmp_transmit(context.ctx.cast())),
        Verdict::Drop(reason) => Some(egmp_discard(context.ctx.cast(), reason as u32)),
        _ => None,
    }
}

/// The verifier knows a global function's context by the name of its type.
#[allow(non_camel_case_types)]
#[repr(C)]
struct xdp_md {
    data: u32,
}

/// A global function, which the verifier checks apart from its caller.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_discard(context: *mut xdp_md, reason: u32) -> u32 {
    let context = &XdpContext::new(context.cast());
    if let Some(arrival) = Arrival::decided() {
        arrival.received(length(context));
        crate::meter::count(&arrival, length(context));
        arrival.dropped(reason as usize);
        debug!(
            context,
            "xdp: port {} to {:mac}: drop {}",
            arrival.port,
            arrival.frame.destination.octets(),
            reason
        );
    }
    XDP_DROP
}

/// Another.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_transmit(context: *mut xdp_md) -> u32 {
    transmit(&XdpContext::new(context.cast())).unwrap_or(XDP_PASS)
}

#[inline(always)]
pub fn length(context: &XdpContext) -> u64 {
    // SAFETY: the pointer is this program's context.
    unsafe { bpf_xdp_get_buff_len(context.ctx) }
}

#[inline(always)]
fn transmit(context: &XdpContext) -> Option<u32> {
    let (arrival, length) = (Arrival::decided()?, length(context));
    let outcome = &arrival.frame.outcome;
    let (egress, mut tag) = (outcome.ports - PortSet::only(arrival.port), 0);
    if arrival.bridge.features & Bridge::TAGS != 0 && !(egress - outcome.plain).is_empty() {
        if !(egress - (outcome.tagged[0] - outcome.plain)).is_empty() {
            return hand_off(&arrival, Handoff::MixedTags);
        }
        tag = u32::from(CUSTOMER_TAG) << 16 | u32::from(outcome.tag_for(0));
    }
    let action = redirect(context, &arrival, &outcome.ports)?;
    if tag != outcome.tag && retag(context, outcome.tag, tag).is_none() {
        arrival.received(length);
        count_drop(arrival.port, DropReason::SendFailed);
        return Some(XDP_DROP);
    }
    count_redirected(&arrival, egress, length);
    crate::meter::count(&arrival, length);
    debug!(
        context,
        "xdp: port {} to {:mac}: forward",
        arrival.port,
        arrival.frame.destination.octets()
    );
    Some(action)
}

/// Directs the frame to `ports`, less its ingress. `None` if tc must do that.
#[inline(always)]
pub fn redirect(context: &XdpContext, arrival: &Arrival, ports: &PortSet) -> Option<u32> {
    let (reach, length, frame) = (XDP_REACH.get(0)?, length(context), XdpFrame(context));
    let mut egress = *ports - PortSet::only(arrival.port);
    if !(egress - reach.ports).is_empty() {
        return hand_off(arrival, Handoff::EgressWithoutXdp);
    }
    if length > reach.max_frame || length != (context.data_end() - context.data()) as u64 {
        return hand_off(arrival, Handoff::LargeFrame);
    }
    if arrival.entry.flags & PortEntry::LOCAL_SENDER != 0
        && Header::read(&frame)?.unfinished_checksum(&frame).is_some()
    {
        return hand_off(arrival, Handoff::ChecksumOffload);
    }
    let first = egress.pop()?;
    if !egress.is_empty() {
        return broadcast(arrival, &(*ports & reach.ports))
            .or_else(|| hand_off(arrival, Handoff::NoPortSet));
    }
    // SAFETY: the helper takes plain integers.
    Some(unsafe { bpf_redirect(PORTS.get(first.into())?.ifindex, 0) as u32 })
}

#[inline(always)]
pub fn count_redirected(arrival: &Arrival, mut egress: PortSet, length: u64) {
    if let Some(first) = egress.pop() {
        count_sent(first, length);
    }
    if !egress.is_empty() {
        for_each(egress, move |port| count_sent(port, length));
    }
    arrival.received(length);
    count(arrival.port, |counters| counters.xdp_forwarded += 1);
}

/// A veth passes on a tag that its peer left to the hardware, where only tc can see it. That must
/// be feared of a peer that has not been prepared for XDP, and on a trunk it would misplace frames.
#[inline(always)]
fn may_hide_tag(arrival: &Arrival, reach: &XdpReach) -> bool {
    arrival.entry.flags & PortEntry::LOCAL_SENDER != 0
        && (arrival.bridge.trunks.contains(arrival.port) || !reach.ports.contains(arrival.port))
}

/// Replaces the frame's outer tag. Zero stands for none.
#[inline(always)]
fn retag(context: &XdpContext, old: u32, new: u32) -> Option<()> {
    let (start, rest): ([u8; 8], [u8; 8]) =
        (XdpFrame(context).bytes(0)?, XdpFrame(context).bytes(4)?);
    let shift = 4 * (i32::from(old != 0) - i32::from(new != 0));
    // SAFETY: the pointer is this program's context, and frame pointers are read again afterwards.
    if shift != 0 && unsafe { bpf_xdp_adjust_head(context.ctx, shift) } != 0 {
        return None;
    }
    if new != 0 {
        write(context, 8, u64::from(new).to_be_bytes())?;
    }
    write(context, 0, start)?;
    write(context, 4, rest)
}

#[inline(always)]
fn broadcast(arrival: &Arrival, ports: &PortSet) -> Option<u32> {
    let Some(entry) = PORT_SETS.get_ptr_mut(ports) else {
        report::missing_port_set(arrival.port, ports);
        return None;
    };
    // SAFETY: the memory stays a `SlotEntry` until the program ends. Another CPU may write the
    // stamp too, but it is one aligned store, and either writer's value is right.
    let slot = unsafe {
        if (*entry).used != arrival.frame.tick {
            (*entry).used = arrival.frame.tick;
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
