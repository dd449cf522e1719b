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
    flow::{self, Flow, PLANNED, action},
    ingress::{Arrival, count_sent},
    maps::{DEVMAPS, PORT_SETS, PORTS, XDP_REACH, count},
    report,
    runtime::{XdpFrame, write},
};

/// The verifier knows a global function's context by the name of its type.
#[allow(non_camel_case_types)]
#[repr(C)]
pub struct xdp_md {
    data: u32,
}

/// Stands for the verdict on a frame that only tc can decide on.
const UNDECIDED: u32 = u32::MAX;

#[xdp(frags)]
pub fn egmp_xdp(context: XdpContext) -> u32 {
    let slot = egmp_find_frame(context.ctx.cast());
    if slot & PLANNED == 0
        && decide(&context).is_none_or(|verdict| egmp_plan_frame(verdict, slot) == 0)
    {
        return XDP_PASS;
    }
    egmp_send_frame(context.ctx.cast(), slot)
}

/// This and the other `egmp_` functions are global, so the verifier checks them apart from their callers.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_find_frame(context: *mut xdp_md) -> u32 {
    let context = XdpContext::new(context.cast());
    flow::find(context.ingress_ifindex() as u32, true, &XdpFrame(&context))
}

#[inline(always)]
fn decide(context: &XdpContext) -> Option<u32> {
    let mut arrival = Arrival::on(context.ingress_ifindex() as u32)?;
    let frame = XdpFrame(context);
    let header = Header::read(&frame)?;
    if arrival.bridge.features & Bridge::VLANS != 0
        && may_hide_tag(&arrival, XDP_REACH.get(0)?)
        && !Header::is_tag(header.ether_type)
    {
        return Some(UNDECIDED);
    }
    Some(arrival.decide(&header, &frame).code())
}

/// Returns zero if there is no plan.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_plan_frame(verdict: u32, slot: u32) -> u32 {
    let Some(arrival) = Arrival::decided() else { return 0 };
    let Some(flow) = Flow::at(slot) else { return 0 };
    flow.begin(&arrival);
    if verdict == UNDECIDED {
        plan_hand_off(flow, Handoff::HiddenTag);
    } else if let Some(reason) = verdict.checked_sub(Verdict::FIRST_DROP) {
        flow.plan_drop(reason);
        arrival.report_drop(reason as usize);
    } else if verdict == Verdict::Forward.code() {
        let outcome = &arrival.frame.outcome;
        let egress = outcome.ports - PortSet::only(arrival.port);
        flow.old_tag = outcome.tag;
        if arrival.bridge.features & Bridge::TAGS != 0 && !(egress - outcome.plain).is_empty() {
            if !(egress - (outcome.tagged[0] - outcome.plain)).is_empty() {
                plan_hand_off(flow, Handoff::MixedTags);
                return 1;
            }
            flow.new_tag = u32::from(CUSTOMER_TAG) << 16 | u32::from(outcome.tag_for(0));
        }
        plan_redirect(flow, &arrival, &outcome.ports);
    }
    1
}

#[inline(always)]
fn plan_hand_off(flow: &mut Flow, reason: Handoff) {
    (flow.action, flow.target) = (action::HAND_OFF, reason as u32);
}

/// Plans to send the frame to `ports`, less its ingress.
#[inline(always)]
pub fn plan_redirect(flow: &mut Flow, arrival: &Arrival, ports: &PortSet) {
    let (Some(reach), egress) = (XDP_REACH.get(0), *ports - PortSet::only(arrival.port)) else {
        return;
    };
    if !(egress - reach.ports).is_empty() {
        return plan_hand_off(flow, Handoff::EgressWithoutXdp);
    }
    flow.list(egress);
    flow.max_frame = reach.max_frame as u32;
    if flow.count == 1
        && let Some(entry) = PORTS.get(flow.ports[0].into())
    {
        (flow.action, flow.target) = (action::SEND, entry.ifindex);
    } else if let Some(slot) = devmap(arrival, &(*ports & reach.ports)) {
        (flow.action, flow.target) = (action::BROADCAST, slot);
    } else {
        plan_hand_off(flow, Handoff::NoPortSet);
        flow.is_kept = 0;
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn egmp_send_frame(context: *mut xdp_md, slot: u32) -> u32 {
    Flow::at(slot).and_then(|flow| send(&XdpContext::new(context.cast()), flow)).unwrap_or(XDP_PASS)
}

#[inline(always)]
pub fn length(context: &XdpContext) -> u64 {
    // SAFETY: the pointer is this program's context.
    unsafe { bpf_xdp_get_buff_len(context.ctx) }
}

/// `None` if tc must do it.
#[inline(always)]
fn send(context: &XdpContext, flow: &mut Flow) -> Option<u32> {
    let (length, frame, port) = (length(context), XdpFrame(context), flow.ingress);
    let header = Header::read(&frame)?;
    match flow.action {
        action::PASS => return None,
        action::HAND_OFF => return hand_off(flow, flow.target as usize),
        action::DROP => {
            flow.settle(length, true);
            debug!(
                context,
                "xdp: port {} to {:mac}: drop {}",
                port,
                header.destination.octets(),
                flow.target
            );
            return Some(XDP_DROP);
        }
        _ => {}
    }
    if length > flow.max_frame.into() || length != (context.data_end() - context.data()) as u64 {
        return hand_off(flow, Handoff::LargeFrame as usize);
    }
    if flow.is_local != 0 && header.unfinished_checksum(&frame).is_some() {
        return hand_off(flow, Handoff::ChecksumOffload as usize);
    }
    let result = if flow.action == action::SEND {
        // SAFETY: the helper takes plain integers.
        unsafe { bpf_redirect(flow.target, 0) as u32 }
    } else {
        DEVMAPS
            .get(flow.target)?
            .redirect(0, u64::from(BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS))
            .ok()?
    };
    if flow.new_tag != flow.old_tag && retag(context, flow.old_tag, flow.new_tag).is_none() {
        flow.plan_drop(DropReason::SendFailed as u32);
        flow.is_kept = 0;
        flow.settle(length, true);
        return Some(XDP_DROP);
    }
    count_sent(flow.ports[0], length);
    flow.for_the_rest(move |port| count_sent(port, length));
    flow.settle(length, true);
    debug!(context, "xdp: port {} to {:mac}: forward", port, header.destination.octets());
    Some(result)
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
fn devmap(arrival: &Arrival, ports: &PortSet) -> Option<u32> {
    let Some(entry) = PORT_SETS.get_ptr_mut(ports) else {
        report::missing_port_set(arrival.port, ports);
        return None;
    };
    // SAFETY: the memory stays a `SlotEntry` until the program ends. Another CPU may write the
    // stamp too, but it is one aligned store, and either writer's value is right.
    unsafe {
        if (*entry).used != arrival.frame.tick {
            (*entry).used = arrival.frame.tick;
        }
        Some((*entry).slot)
    }
}

/// `reason` is a [`Handoff`].
#[inline(always)]
fn hand_off(flow: &Flow, reason: usize) -> Option<u32> {
    count(flow.ingress, |counters| {
        if let Some(handoffs) = counters.handoffs.get_mut(reason) {
            *handoffs += 1;
        }
    });
    None
}
