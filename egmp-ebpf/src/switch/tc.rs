//! The tc program, which can deliver any frame to any port.

use aya_ebpf::{
    bindings::{TC_ACT_OK, TC_ACT_SHOT},
    helpers::generated::{bpf_clone_redirect, bpf_redirect},
    programs::TcContext,
};
use aya_log_ebpf::debug;
use egmp_common::{
    PortId, PortSet, counters::DropReason, decision::Verdict, maps::EventHeader, packet::Header,
};

use crate::{
    ingress::{Arrival, count_drop, count_sent, for_each},
    maps::{PORTS, count},
    report,
    runtime::TcFrame,
};

crate::classifier!(egmp_tc, forward);

#[inline(always)]
fn forward(context: TcContext) -> i32 {
    // SAFETY: the pointer is this program's context.
    let ifindex = unsafe { (*context.skb.skb).ifindex };
    let Some(mut arrival) = Arrival::on(ifindex) else {
        return TC_ACT_OK;
    };
    let length = u64::from(context.len());
    let frame = TcFrame(&context);
    let Some(header) = Header::read(&frame) else {
        arrival.received(length);
        count_drop(arrival.port, DropReason::Truncated);
        return TC_ACT_SHOT;
    };

    let mut ports = PortSet::EMPTY;
    let verdict = arrival.decide(&header, &frame, &mut ports);
    arrival.received(length);
    let to = header.destination.octets();
    match verdict {
        Verdict::Forward => {}
        Verdict::Locate => {
            report::unknown(&context, &arrival, header.destination);
            if (ports - PortSet::only(arrival.port)).is_empty() {
                count_drop(arrival.port, DropReason::Locating);
            }
        }
        Verdict::Control | Verdict::Copy => {
            count(arrival.port, |counters| counters.control_frames += 1);
            if !report::frame(&context, EventHeader::CONTROL, arrival.port) {
                count_drop(arrival.port, DropReason::ControlQueueFull);
            }
            if verdict == Verdict::Control {
                return TC_ACT_SHOT;
            }
        }
        Verdict::LinkLocal => {
            count(arrival.port, |counters| counters.control_frames += 1);
            return TC_ACT_OK;
        }
        Verdict::Drop(reason) => {
            arrival.dropped(&header, reason);
            debug!(&context, "tc: port {} to {:mac}: drop {}", arrival.port, to, reason as u8);
            return TC_ACT_SHOT;
        }
    }
    debug!(&context, "tc: port {} to {:mac}: forward", arrival.port, to);
    replicate(&context, ports - PortSet::only(arrival.port))
}

/// Sends a clone to all ports but one, which gets the frame itself.
#[inline(always)]
fn replicate(context: &TcContext, mut ports: PortSet) -> i32 {
    let Some(last) = ports.pop() else {
        return TC_ACT_SHOT;
    };
    let skb = context.skb.skb;
    let length = u64::from(context.len());
    // A segmentation offload frame is cut to size on its way out.
    // SAFETY: the pointer is this program's context.
    let on_wire = if unsafe { (*skb).gso_size } == 0 { length } else { 0 };

    if !ports.is_empty() {
        for_each(ports, move |port| {
            let Some(ifindex) = egress(port, on_wire) else {
                return;
            };
            // SAFETY: the pointer is this program's context, and no frame pointer is used later.
            if unsafe { bpf_clone_redirect(skb, ifindex, 0) } == 0 {
                count_sent(port, length);
            } else {
                count_drop(port, DropReason::SendFailed);
            }
        });
    }
    let Some(ifindex) = egress(last, on_wire) else {
        return TC_ACT_SHOT;
    };
    count_sent(last, length);
    // SAFETY: the helper takes plain integers.
    unsafe { bpf_redirect(ifindex, 0) as i32 }
}

/// The port's interface, if a frame of this length fits it.
#[inline(always)]
fn egress(port: PortId, length: u64) -> Option<u32> {
    let entry = PORTS.get(port.into())?;
    if length > u64::from(entry.max_frame) {
        count_drop(port, DropReason::TooBig);
        return None;
    }
    Some(entry.ifindex)
}
