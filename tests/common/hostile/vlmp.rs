//! VLMP: the codec, and a switch.

use egmp::wire::vlmp::{Message, embed_vid};
use egmp_common::Mac;

use super::{rig, script};
use crate::common::{frames::*, vlan_frames::*};

pub fn run(input: &[u8]) {
    play(input).finish();
}

pub fn play(input: &[u8]) -> rig::Rig {
    rig::play(input, |_, payload| {
        let Ok(message) = Message::decode(payload) else { return };
        assert_eq!(Message::decode(&message.encode()), Ok(message));
    })
}

pub fn frames() -> Vec<(u8, Vec<u8>)> {
    let (left, right) = (station(3), station(4));
    let join = call(7, SERVER, JOIN, &descriptor(UNFILTERED, &[group(1)]));
    vec![
        (3, vlmp(left, PING, &[])),
        (3, vlmp(left, JOIN, &description(0, &["defaultVLAN", "red", "green", "ip/10.0.0.0/8"]))),
        (4, vlmp(right, JOIN, &description(0, &["green", "blue", "ipx/sales", "at"]))),
        (3, vlmp(left, MEMBERSHIP, &membership("green", &[station(20), embed_vid(30)]))),
        (3, ethernet(ENDSTATIONS, station(20), EGMP_TYPE, &join)),
        (3, data(Mac::BROADCAST, station(21))),
        (3, vlmp_reply(left, 1, &info(station(21), &["red"]))),
        (4, udp(Mac::BROADCAST, station(22), [198, 51, 100, 1])),
        (0, data(Mac::BROADCAST, station(7))),
        (4, vlmp(right, VLANS, &padded(station(7)))),
        (0, vlmp(station(1), VLANS, &padded(Mac::ZERO))),
        (2, tagged(&data(station(21), station(5)), 10)),
        (3, vlmp(left, ON_UPDATE, &info(station(20), &["green", "red"]))),
        (3, vlmp(left, ON_UPDATE, &info(Mac::BROADCAST, &[]))),
        (4, vlmp(right, LEAVE, &description(0, &["green"]))),
        (3 | script::FLAP, vlmp(left, LEAVE, &description(1_000_000, &[]))),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    script::seeds(&frames())
}
