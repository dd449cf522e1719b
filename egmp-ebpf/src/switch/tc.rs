//! The tc program, which can deliver any frame to any port.

use aya_ebpf::{
    bindings::{TC_ACT_OK, TC_ACT_SHOT},
    helpers::generated::{bpf_clone_redirect, bpf_redirect, bpf_skb_vlan_pop, bpf_skb_vlan_push},
    programs::TcContext,
};
use aya_log_ebpf::debug;
use egmp_common::{
    PortId, PortSet,
    counters::DropReason,
    decision::{Outcome, Verdict},
    maps::{EventHeader, MAX_OVERLAP},
    packet::{CUSTOMER_TAG, Header},
};

use crate::{
    flow::{self, Flow, PLANNED, action},
    ingress::{Arrival, count_drop, count_sent, for_each},
    maps::{DECISIONS, PORTS, count},
    report,
    runtime::{TcFrame, repeat},
};

/// The verifier knows a global function's context by the name of its type.
#[allow(non_camel_case_types)]
#[repr(C)]
struct __sk_buff {
    len: u32,
}

crate::classifier!(egmp_tc, forward);

#[inline(always)]
fn ifindex(context: &TcContext) -> u32 {
    // SAFETY: the pointer is this program's context.
    unsafe { (*context.skb.skb).ifindex }
}

#[inline(always)]
fn forward(context: TcContext) -> i32 {
    let skb = context.skb.skb.cast();
    let slot = egmp_find_skb(skb);
    if slot & PLANNED == 0 {
        let Some(mut arrival) = Arrival::on(ifindex(&context)) else { return TC_ACT_OK };
        let frame = TcFrame(&context);
        let verdict = match Header::read(&frame) {
            Some(header) => arrival.decide(&header, &frame),
            None => Verdict::Drop(DropReason::Truncated),
        };
        if egmp_plan_skb(skb, verdict.code(), slot) == 0 {
            return TC_ACT_SHOT;
        }
    }
    egmp_send_skb(skb, slot)
}

/// This and the other `egmp_` functions are global, so the verifier checks them apart from their callers.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_find_skb(skb: *mut __sk_buff) -> u32 {
    let context = TcContext::new(skb.cast());
    flow::find(ifindex(&context), false, &TcFrame(&context))
}

/// Tells the daemon what it needs to know, sends the tagged copies, and plans the rest. Returns
/// zero if there is no plan.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_plan_skb(skb: *mut __sk_buff, verdict: u32, slot: u32) -> u32 {
    let Some(arrival) = Arrival::decided() else { return 0 };
    let (context, Some(flow)) = (TcContext::new(skb.cast()), Flow::at(slot)) else { return 0 };
    flow.begin(&arrival);
    if let Some(reason) = verdict.checked_sub(Verdict::FIRST_DROP) {
        flow.plan_drop(reason);
        arrival.report_drop(reason as usize);
        return 1;
    }
    let is = |other: Verdict| verdict == other.code();
    let kind = match () {
        () if is(Verdict::Locate) => EventHeader::UNKNOWN,
        () if is(Verdict::Stranger) => EventHeader::STRANGER,
        () => EventHeader::CONTROL,
    };
    if !is(Verdict::Forward) {
        flow.is_kept = 0;
        count(arrival.port, |counters| {
            counters.control_frames += u64::from(kind == EventHeader::CONTROL)
        });
        if is(Verdict::LinkLocal) {
            return 1;
        }
        report::frame(&context, &arrival, kind);
    }
    let outcome = &mut arrival.frame.outcome;
    (outcome.ports, flow.action) = (outcome.ports - PortSet::only(arrival.port), action::SEND);
    if outcome.ports.is_empty() && kind != EventHeader::CONTROL {
        flow.plan_drop(if is(Verdict::Locate) {
            DropReason::Locating
        } else {
            DropReason::UnknownSource
        } as u32);
        return 1;
    }
    core::hint::black_box(&raw mut *outcome);
    egmp_plan_copies(skb, slot)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_plan_copies(skb: *mut __sk_buff, slot: u32) -> u32 {
    let (context, Some(frame), Some(flow)) =
        (TcContext::new(skb.cast()), DECISIONS.get_ptr_mut(0), Flow::at(slot))
    else {
        return 0;
    };
    // SAFETY: the caller's reference to this CPU's workspace is not used again.
    let (outcome, ingress) = unsafe { (&mut (*frame).outcome, (*frame).ingress) };
    if (outcome.ports - outcome.plain).is_empty() {
        flow.old_tag = outcome.tag;
    } else {
        flow.is_kept = 0;
        if outcome.tag != 0 && !pop_tag(&context, ingress) {
            return 1;
        }
        repeat(outcome.vlans.count.min(MAX_OVERLAP as u32), |index| {
            send_tagged(&context, ingress, outcome, index % MAX_OVERLAP);
            false
        });
    }
    flow.list(outcome.ports);
    1
}

/// Returns `has_worked`, which is a helper's success. A failure counts as a drop on `port`.
#[inline(always)]
pub fn checked(port: PortId, has_worked: bool) -> bool {
    if !has_worked {
        count_drop(port, DropReason::SendFailed);
    }
    has_worked
}

#[inline(always)]
fn pop_tag(context: &TcContext, ingress: PortId) -> bool {
    // SAFETY: the pointer is this program's context, and no frame pointer is used later.
    checked(ingress, unsafe { bpf_skb_vlan_pop(context.skb.skb) } == 0)
}

/// Sends a clone to all of the plan's ports but one, which gets the frame itself.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_send_skb(skb: *mut __sk_buff, slot: u32) -> i32 {
    let (context, Some(flow)) = (TcContext::new(skb.cast()), Flow::at(slot)) else {
        return TC_ACT_SHOT;
    };
    let (port, to) = (flow.ingress, || {
        Header::read(&TcFrame(&context)).map_or([0; 6], |header| header.destination.octets())
    });
    flow.settle(context.len().into(), false);
    if flow.action == action::PASS {
        return TC_ACT_OK;
    } else if flow.action == action::DROP {
        debug!(&context, "tc: port {} to {:mac}: drop {}", port, to(), flow.target);
        return TC_ACT_SHOT;
    } else if flow.count == 0 || (flow.old_tag != 0 && !pop_tag(&context, port)) {
        return TC_ACT_SHOT;
    }
    debug!(&context, "tc: port {} to {:mac}: forward", port, to());
    let skb = context.skb.skb;
    flow.for_the_rest(move |port| clone_to(&TcContext::new(skb), port));
    redirect_to(&context, flow.ports[0])
}

/// Sends one VLAN's tagged copies, and takes their ports out of those that remain.
#[inline(always)]
fn send_tagged(context: &TcContext, ingress: PortId, outcome: &mut Outcome, index: usize) {
    let (skb, ports) = (context.skb.skb, (outcome.tagged[index] & outcome.ports) - outcome.plain);
    if ports.is_empty() {
        return;
    }
    outcome.ports = outcome.ports - ports;
    // SAFETY: the pointer is this program's context, and no frame pointer is used later.
    let is_pushed =
        unsafe { bpf_skb_vlan_push(skb, CUSTOMER_TAG.to_be(), outcome.tag_for(index)) } == 0;
    if checked(ingress, is_pushed) {
        for_each(ports, move |port| clone_to(&TcContext::new(skb), port));
    }
    if !is_pushed || !pop_tag(context, ingress) {
        // The frame's tag is now in doubt, so no further copy may go out.
        outcome.ports = PortSet::EMPTY;
    }
}

#[inline(always)]
pub fn clone_to(context: &TcContext, port: PortId) {
    let Some(ifindex) = egress(context, port) else { return };
    // SAFETY: the pointer is this program's context, and no frame pointer is used later.
    if checked(port, unsafe { bpf_clone_redirect(context.skb.skb, ifindex, 0) } == 0) {
        count_sent(port, context.len().into());
    }
}

/// Returns the action that sends the frame itself. The kernel does so after the program has
/// ended, so a refusal cannot be counted.
#[inline(always)]
pub fn redirect_to(context: &TcContext, port: PortId) -> i32 {
    let Some(ifindex) = egress(context, port) else { return TC_ACT_SHOT };
    count_sent(port, context.len().into());
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(ifindex, 0) as i32 }
}

/// The port's interface, if the frame fits it. A segmentation offload frame is cut to size on its way out.
#[inline(always)]
fn egress(context: &TcContext, port: PortId) -> Option<u32> {
    let entry = PORTS.get(port.into())?;
    // SAFETY: the pointer is this program's context.
    if context.len() > entry.max_frame && unsafe { (*context.skb.skb).gso_size } == 0 {
        count_drop(port, DropReason::TooBig);
        return None;
    }
    Some(entry.ifindex)
}
