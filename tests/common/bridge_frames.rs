//! BPDUs and GMRP PDUs, built and read without the product's codec.

use egmp_common::Mac;

use super::frames::ethernet;

pub const BRIDGES: Mac = Mac::new([1, 0x80, 0xc2, 0, 0, 0]);
pub const GMRP: Mac = Mac::new([1, 0x80, 0xc2, 0, 0, 0x20]);
pub const LEAVE_ALL: u8 = 0;
pub const JOIN_EMPTY: u8 = 1;
pub const JOIN_IN: u8 = 2;
pub const LEAVE_EMPTY: u8 = 3;
pub const LEAVE_IN: u8 = 4;
pub const EMPTY: u8 = 5;
pub const FORWARD_ALL: &[u8] = &[0];
pub const FORWARD_UNREGISTERED: &[u8] = &[1];

pub fn llc(to: Mac, from: Mac, body: &[u8]) -> Vec<u8> {
    ethernet(to, from, body.len() as u16 + 3, &[&[0x42, 0x42, 3], body].concat())
}

/// A BPDU from the root `from`, of version 0 or 2, with the default times.
pub fn bpdu(from: Mac, priority: u8, version: u8, flags: u8) -> Vec<u8> {
    let id = [&[priority, 0][..], &from.octets()].concat();
    let (times, tail) = ([0, 0, 20, 0, 2, 0, 15, 0], vec![0; usize::from(version / 2)]);
    llc(
        BRIDGES,
        from,
        &[&[0, 0, version, version, flags][..], &id, &[0; 4], &id, &[0x80, 1], &times, &tail]
            .concat(),
    )
}

/// One message. A value of one byte is a service requirement.
pub fn gmrp(from: Mac, event: u8, value: &[u8]) -> Vec<u8> {
    let kind = if value.len() == 1 { 2 } else { 1 };
    llc(GMRP, from, &[&[0, 1, kind, 2 + value.len() as u8, event], value, &[0, 0]].concat())
}

/// The events and values in a frame, if it is GMRP.
pub fn gmrp_messages(frame: &[u8]) -> Vec<(u8, Vec<u8>)> {
    let (mut messages, mut at) = (Vec::new(), 19);
    while frame[..6] == GMRP.octets() && frame[at] != 0 {
        at += 1;
        while frame[at] != 0 {
            let end = at + usize::from(frame[at]);
            messages.push((frame[at + 1], frame[at + 2..end].to_vec()));
            at = end;
        }
        at += 1;
    }
    messages
}
