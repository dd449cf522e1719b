//! BPDUs and GARP: the codecs, and a switch.

use egmp::{
    protocol::gmrp::Attribute,
    wire::{bpdu::Bpdu, ethernet, garp},
};

use super::{rig, script};
use crate::common::{
    bridge_frames::*,
    frames::{group, station},
    vlan_frames::tagged,
};

pub fn run(input: &[u8]) {
    play(input).finish();
}

fn body(frame: &[u8]) -> &[u8] {
    let (header, payload) = ethernet::split(frame).unwrap();
    ethernet::llc_body(&header, payload).unwrap()
}

pub fn play(input: &[u8]) -> rig::Rig {
    rig::play(input, |header, payload| {
        let Some(bytes) = ethernet::llc_body(header, payload) else { return };
        if let Some(bpdu) = Bpdu::decode(bytes) {
            assert_eq!(Bpdu::decode(body(&bpdu.frame(header.source))), Some(bpdu));
        }
        if let Some(messages) = garp::decode::<Attribute>(bytes) {
            let frames = garp::frames(header.source, 68, &messages);
            assert!(frames.iter().all(|frame| frame.len() <= 14 + 68));
            let again = frames.iter().flat_map(|frame| garp::decode(body(frame)).unwrap());
            assert_eq!(Vec::from_iter(again), messages);
        }
    })
}

pub fn frames() -> Vec<(u8, Vec<u8>)> {
    vec![
        (0, gmrp(station(1), JOIN_IN, &group(1).octets())),
        (1, gmrp(station(2), JOIN_EMPTY, FORWARD_ALL)),
        (2, tagged(&gmrp(station(5), JOIN_IN, FORWARD_UNREGISTERED), 10)),
        (0, gmrp(station(1), EMPTY, &group(2).octets())),
        (1, gmrp(station(2), LEAVE_ALL, &[])),
        (0, gmrp(station(1), LEAVE_IN, &group(1).octets())),
        (3, bpdu(station(3), 0x10, 2, 0x0e)),
        (4, bpdu(station(3), 0x10, 2, 0x3d)),
        (0, bpdu(station(1), 0xf0, 2, 0x78)),
        (1, tagged(&bpdu(station(2), 0, 0, 0x81), 0xe000)),
        (2, llc(BRIDGES, station(5), &[0, 0, 0, 0x80])),
        (5, bpdu(station(6), 0x90, 2, 0x0c)),
        (3 | script::FLAP, gmrp(station(3), LEAVE_EMPTY, FORWARD_ALL)),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    script::seeds(&frames())
}
