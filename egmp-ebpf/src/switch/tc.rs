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
    ingress::{Arrival, count_drop, count_sent, for_each},
    maps::{DECISIONS, PORTS, count},
    report,
    runtime::{TcFrame, repeat},
};

crate::classifier!(egmp_tc, forward);

#[inline(always)]
fn forward(context: TcContext) -> i32 {
    // SAFETY: the pointer is this program's context.
    let ifindex = unsafe { (*context.skb.skb).ifindex };
    let Some(mut arrival) = Arrival::on(ifindex) else {
        return TC_ACT_OK;
    };
    let frame = TcFrame(&context);
    let verdict = match Header::read(&frame) {
        Some(header) => arrival.decide(&header, &frame),
        None => Verdict::Drop(DropReason::Truncated),
    };
    egmp_act(context.skb.skb.cast(), verdict.code())
}

/// A global function, which the verifier checks apart from its caller.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_act(skb: *mut __sk_buff, verdict: u32) -> i32 {
    let (context, Some(arrival)) = (TcContext::new(skb.cast()), Arrival::decided()) else {
        return TC_ACT_SHOT;
    };
    arrival.received(context.len().into());
    crate::meter::count(&arrival, context.len().into());
    let to = arrival.frame.destination.octets();
    let is = |other: Verdict| verdict == other.code();
    if let Some(reason) = verdict.checked_sub(Verdict::FIRST_DROP) {
        arrival.dropped(reason as usize);
        debug!(&context, "tc: port {} to {:mac}: drop {}", arrival.port, to, reason);
        return TC_ACT_SHOT;
    }
    let (kind, unsent) = if is(Verdict::Forward) {
        (0, DropReason::NoMember)
    } else if is(Verdict::Locate) {
        (EventHeader::UNKNOWN, DropReason::Locating)
    } else if is(Verdict::Stranger) {
        (EventHeader::STRANGER, DropReason::UnknownSource)
    } else if is(Verdict::LinkLocal) {
        count(arrival.port, |counters| counters.control_frames += 1);
        return TC_ACT_OK;
    } else {
        (EventHeader::CONTROL, DropReason::NoMember)
    };
    if kind != 0 {
        report::frame(&context, &arrival, kind);
    }
    let outcome = &mut arrival.frame.outcome;
    outcome.ports = outcome.ports - PortSet::only(arrival.port);
    if kind == EventHeader::CONTROL {
        count(arrival.port, |counters| counters.control_frames += 1);
    } else if outcome.ports.is_empty() {
        count_drop(arrival.port, unsent);
    }
    if outcome.ports.is_empty() {
        return TC_ACT_SHOT;
    }
    debug!(&context, "tc: port {} to {:mac}: forward", arrival.port, to);
    core::hint::black_box(&raw mut *outcome);
    egmp_replicate(skb)
}

/// The verifier knows a global function's context by the name of its type.
#[allow(non_camel_case_types)]
#[repr(C)]
struct __sk_buff {
    len: u32,
}

/// Another global function.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn egmp_replicate(skb: *mut __sk_buff) -> i32 {
    // SAFETY: the caller's reference to this CPU's workspace is not used again.
    let outcome = DECISIONS.get_ptr_mut(0).map(|frame| unsafe { &mut (*frame).outcome });
    outcome.map_or(TC_ACT_SHOT, |outcome| replicate(&TcContext::new(skb.cast()), outcome))
}

/// Sends a clone to all ports but one, which gets the frame itself.
#[inline(always)]
fn replicate(context: &TcContext, outcome: &mut Outcome) -> i32 {
    let skb = context.skb.skb;
    // SAFETY: the pointer is this program's context, and no frame pointer is used later.
    if outcome.tag != 0 && unsafe { bpf_skb_vlan_pop(skb) } != 0 {
        return TC_ACT_SHOT;
    }
    if !(outcome.ports - outcome.plain).is_empty() {
        repeat(outcome.vlans.count.min(MAX_OVERLAP as u32), |index| {
            send_tagged(context, outcome, index % MAX_OVERLAP);
            false
        });
    }
    let Some(last) = outcome.ports.pop() else {
        return TC_ACT_SHOT;
    };
    clone_to(context, outcome.ports);
    let Some(ifindex) = egress(context, last) else {
        return TC_ACT_SHOT;
    };
    count_sent(last, context.len().into());
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(ifindex, 0) as i32 }
}

/// Sends one VLAN's tagged copies, and takes their ports out of those that remain.
#[inline(always)]
fn send_tagged(context: &TcContext, outcome: &mut Outcome, index: usize) {
    let (skb, ports) = (context.skb.skb, (outcome.tagged[index] & outcome.ports) - outcome.plain);
    if ports.is_empty() {
        return;
    }
    outcome.ports = outcome.ports - ports;
    // SAFETY: the pointer is this program's context, and no frame pointer is used later.
    let is_pushed =
        unsafe { bpf_skb_vlan_push(skb, CUSTOMER_TAG.to_be(), outcome.tag_for(index)) } == 0;
    if is_pushed {
        clone_to(context, ports);
    }
    // SAFETY: as above.
    if !is_pushed || unsafe { bpf_skb_vlan_pop(skb) } != 0 {
        // The frame's tag is now in doubt, so no further copy may go out.
        outcome.ports = PortSet::EMPTY;
    }
}

#[inline(always)]
fn clone_to(context: &TcContext, ports: PortSet) {
    if ports.is_empty() {
        return;
    }
    let skb = context.skb.skb;
    for_each(ports, move |port| {
        let context = TcContext::new(skb);
        let Some(ifindex) = egress(&context, port) else {
            return;
        };
        // SAFETY: the pointer is this program's context, and no frame pointer is used later.
        if unsafe { bpf_clone_redirect(skb, ifindex, 0) } == 0 {
            count_sent(port, context.len().into());
        } else {
            count_drop(port, DropReason::SendFailed);
        }
    });
}

/// The port's interface, if the frame fits it. A segmentation offload frame is cut to size on its way out.
#[inline(always)]
pub fn egress(context: &TcContext, port: PortId) -> Option<u32> {
    let entry = PORTS.get(port.into())?;
    // SAFETY: the pointer is this program's context.
    if context.len() > entry.max_frame && unsafe { (*context.skb.skb).gso_size } == 0 {
        count_drop(port, DropReason::TooBig);
        return None;
    }
    Some(entry.ifindex)
}
