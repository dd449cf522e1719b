//! GARP's PDU (IEEE 802.1D-1998 §12.11), for any application.

use egmp_common::Mac;

use super::ethernet;

const PROTOCOL: [u8; 2] = [0, 1];
const END: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    JoinEmpty = 1,
    JoinIn,
    LeaveEmpty,
    LeaveIn,
    Empty,
}

/// What an application registers.
pub trait Attribute: Copy + Ord {
    /// Where the application's PDUs go.
    const ADDRESS: Mac;
    /// Its attribute types.
    const KINDS: &[u8];

    fn kind(self) -> u8;
    fn value(self) -> Vec<u8>;
    fn read(kind: u8, value: &[u8]) -> Option<Self>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<A> {
    /// For every attribute of one type.
    LeaveAll(u8),
    About(A, Event),
}

/// Reads what follows the LLC header. Unknown types, events and values are passed over (§12.11.3.3),
/// and the PDU's end stands for its end marks.
pub fn decode<A: Attribute>(body: &[u8]) -> Option<Vec<Message<A>>> {
    use Event::*;
    let (mut rest, mut messages) = (body.strip_prefix(&PROTOCOL)?, Vec::new());
    while let Some(&kind @ 1..) = rest.split_off_first() {
        while let Some(&length @ 1..) = rest.split_off_first() {
            let (&event, value) = rest.split_off(..usize::from(length) - 1)?.split_first()?;
            messages.extend(match usize::from(event).checked_sub(1) {
                None => A::KINDS.contains(&kind).then_some(Message::LeaveAll(kind)),
                Some(index) => A::read(kind, value)
                    .zip([JoinEmpty, JoinIn, LeaveEmpty, LeaveIn, Empty].get(index))
                    .map(|(attribute, &event)| Message::About(attribute, event)),
            });
        }
    }
    Some(messages)
}

/// Packs messages, in their order, into as many frames as they need.
pub fn frames<A: Attribute>(from: Mac, mtu: usize, messages: &[Message<A>]) -> Vec<Vec<u8>> {
    // The LLC header, a change of type, and the two last end marks.
    let room = mtu.clamp(68, 1500) - 3 - 2 - 2;
    let mut bodies: Vec<(Vec<u8>, u8)> = Vec::new();
    for &message in messages {
        let (kind, event, value) = match message {
            Message::LeaveAll(kind) => (kind, 0, Vec::new()),
            Message::About(attribute, event) => (attribute.kind(), event as u8, attribute.value()),
        };
        let attribute = [&[2 + value.len() as u8, event][..], &value].concat();
        match bodies.last_mut().filter(|(body, _)| body.len() + attribute.len() <= room) {
            Some((body, open)) => {
                if std::mem::replace(open, kind) != kind {
                    body.extend([END, kind]);
                }
                body.extend(attribute);
            }
            None => bodies.push(([&PROTOCOL[..], &[kind], &attribute].concat(), kind)),
        }
    }
    let frame = |(body, _): (Vec<u8>, _)| {
        ethernet::llc_frame(A::ADDRESS, from, &[&body[..], &[END, END]].concat())
    };
    bodies.into_iter().map(frame).collect()
}
