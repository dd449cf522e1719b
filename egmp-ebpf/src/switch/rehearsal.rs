//! A program that decides a frame's fate and does nothing about it. The daemon runs it on frames of
//! its own choosing, with the port's number as their mark.

use aya_ebpf::programs::TcContext;
use egmp_common::{
    PortId, PortSet,
    counters::DropReason,
    decision::{self, Ingress, Verdict},
    maps::tick,
    packet::Header,
    routing::report::{CONTROL, NEW_SOURCE, REGISTER},
};

use crate::{
    ingress::now,
    maps::{BRIDGE, Maps, PORTS, REHEARSAL},
    runtime::TcFrame,
};

crate::classifier!(egmp_rehearse, run);

#[inline(always)]
fn run(context: TcContext) -> i32 {
    rehearse(&context).unwrap_or(Verdict::Drop(DropReason::Truncated).code()) as i32
}

#[inline(always)]
fn rehearse(context: &TcContext) -> Option<u32> {
    // SAFETY: the pointer is this program's context.
    let port = unsafe { (*context.skb.skb).mark } as PortId;
    let ingress = Ingress { port, address: PORTS.get(port.into())?.address, tick: tick(now()) };
    // SAFETY: only the daemon's one thread runs this program.
    let frame = unsafe { &mut *REHEARSAL.get_ptr_mut(0)? };
    let packet = TcFrame(context);
    Some(
        decision::decide(
            &Maps::<false>,
            BRIDGE.get(0)?,
            ingress,
            &Header::read(&packet)?,
            &packet,
            frame,
        )
        .code(),
    )
}

crate::classifier!(egmp_try_route, run_router);

#[inline(always)]
fn run_router(context: TcContext) -> i32 {
    rehearse_route(&context).unwrap_or(Verdict::LinkLocal.code()) as i32
}

#[inline(always)]
fn rehearse_route(context: &TcContext) -> Option<u32> {
    // SAFETY: as in `rehearse`.
    let (port, frame) =
        unsafe { ((*context.skb.skb).mark as PortId, &mut *REHEARSAL.get_ptr_mut(0)?) };
    frame.outcome.ports = PortSet::EMPTY;
    let ruling = crate::router::rule(port, &TcFrame(context))?;
    frame.outcome.ports = ruling.ports;
    Some(match ruling.refusal {
        Some(reason) => Verdict::Drop(reason).code(),
        None if ruling.reports & (CONTROL | NEW_SOURCE | REGISTER) != 0 => Verdict::Copy.code(),
        None => Verdict::Forward.code(),
    })
}
