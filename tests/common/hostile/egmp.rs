//! EGMP: the codec, and a switch.

use egmp::wire::{egmp::Message, rpc};

use super::{rig, script};
use crate::common::{
    frames::*,
    vlan_frames::{ON_UPDATE, description, info, tagged, vlmp},
};

pub fn run(input: &[u8]) {
    play(input).finish();
}

pub fn play(input: &[u8]) -> rig::Rig {
    rig::play(input, |_, payload| {
        let Ok(message) = Message::decode(payload) else { return };
        let bytes = match &message {
            // A frame's padding ends an empty list of descriptors.
            Message::Call(call) => [call.encode(), vec![0; 4]].concat(),
            Message::Reply { xid, outcome } => rpc::encode_reply(*xid, *outcome),
        };
        assert_eq!(Message::decode(&bytes), Ok(message));
    })
}

pub fn frames() -> Vec<(u8, Vec<u8>)> {
    let send = |to, from, program, procedure, arguments: &[u8]| {
        ethernet(to, station(from), EGMP_TYPE, &call(7, program, procedure, arguments))
    };
    let host = |from, procedure, tag, addresses: &[_]| {
        send(ENDSTATIONS, from, SERVER, procedure, &descriptor(tag, addresses))
    };
    let both = [descriptor(UNFILTERED, &[group(3)]), descriptor(ALL_MULTICAST, &[group(4)])];
    vec![
        (0, send(ENDSTATIONS, 1, SERVER, PING, &[])),
        (0, host(1, JOIN, UNFILTERED, &[group(1), group(2), station(1)])),
        (1, host(2, JOIN, INCLUDE, &[group(1), station(8), station(9)])),
        (2, tagged(&host(5, JOIN, EXCLUDE, &[group(2), station(8)]), 10)),
        (1, host(2, JOIN, ALL_UNICAST, &[station(1)])),
        (3, vlmp(station(3), JOIN, &description(0, &["defaultVLAN"]))),
        (3, vlmp(station(3), ON_UPDATE, &info(station(3), &["defaultVLAN"]))),
        (3, send(SWITCHES, 3, SERVER, JOIN, &both.concat())),
        (3, send(SWITCHES, 3, CLIENT, LEAVE, &delayed(ALL_MULTICAST, 1_000_000, &[]))),
        (4, host(4, JOIN, UNFILTERED, &[SWITCHES])),
        (0, data(station(99), station(1))),
        (3, data(group(9), station(3))),
        (0, send(ENDSTATIONS, 6, CLIENT, LEAVE, &delayed(UNFILTERED, 12_000, &[group(1)]))),
        (3, ethernet(SWITCHES, station(3), EGMP_TYPE, &words(&[7, 1, 1, 1, 5]))),
        (0, host(1, LEAVE, UNFILTERED, &[group(1)])),
        (1 | script::FLAP, host(2, LEAVE, INCLUDE, &[group(1), station(8)])),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    script::seeds(&frames())
}
