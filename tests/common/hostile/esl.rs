//! ESL: the codec, and a router.

use std::{net::Ipv4Addr, sync::LazyLock, time::Duration};

use egmp::{
    config::Config,
    wire::{
        esl::{GroupSet, Message, is_routable, is_unicast},
        ip::{IGMP, Packet},
    },
};
use egmp_common::{packet::Packet as _, routing::report::*};

use super::{
    router::{Rig, port},
    script,
};
use crate::common::{esl_frames::*, frames::station, ip_frames::*};

/// This router is the rendezvous point of 238/8.
static CONFIGS: LazyLock<[Config; 4]> = LazyLock::new(|| {
    [
        "",
        "group-routes = 2\nsource-routes = 3\nrgmp = ['r0']",
        "shortest-path = 'threshold'\nthreshold-packets = 2",
        "shortest-path = 'never'",
    ]
    .map(|settings| {
        let rps = "'238.0.0.0/8' = ['10.0.0.5']\n'239.0.0.0/8' = ['10.1.0.1', '10.4.0.1']";
        let text = format!("[esl]\ninterfaces = ['r0', 'r1', 'r2']\n{settings}\n[esl.rp]\n{rps}");
        Config::parse(&text).unwrap()
    })
});

/// Why the data path may have copied a data packet.
const REASONS: [u16; 8] = [
    NEW_SOURCE,
    NEW_SOURCE | REGISTER,
    NEW_SOURCE | REGISTER | FORWARDED,
    REGISTER,
    REGISTER | FORWARDED,
    SHARED | FORWARDED,
    SPT | FORWARDED,
    NEW_SOURCE | SHARED | FORWARDED,
];

pub fn run(input: &[u8]) {
    play(input).finish();
}

pub fn play(input: &[u8]) -> Rig {
    let (settings, steps) = script::read(input);
    let mut rig = Rig::new(&CONFIGS[usize::from(settings) % CONFIGS.len()]);
    for step in steps {
        let interface = step.port % 3;
        if step.flap {
            rig.router.set_link(rig.now, port(interface), None);
            rig.wait(Duration::ZERO);
            rig.router.forwarder.detour = step.spare;
            rig.plug(interface);
        }
        let packet = Packet::decode(0x0800, step.frame.get(14..).unwrap_or_default());
        packet.iter().for_each(|packet| check(packet.payload));
        match packet {
            Ok(Packet { protocol: IGMP, payload: payload @ [0x14, 1, ..], .. }) => {
                rig.router.receive_register(rig.now, payload)
            }
            _ if step.frame.get(23) == Some(&IGMP) => {
                rig.router.receive(rig.now, port(interface), CONTROL, &step.frame)
            }
            _ if !is_routed(&step.frame) => {}
            _ => {
                rig.router.forwarder.packets += 1;
                let reasons = REASONS[usize::from(step.spare)];
                rig.router.receive(rig.now, port(interface), reasons, &step.frame)
            }
        }
        rig.wait(step.pause);
    }
    rig
}

/// The data path copies no other data to the router.
fn is_routed(frame: &[u8]) -> bool {
    let address = |at| frame.bytes::<4>(at).map(Ipv4Addr::from);
    frame.u16_at(12) == Some(0x0800)
        && address(26).is_some_and(is_unicast)
        && address(30).is_some_and(is_routable)
}

fn check(payload: &[u8]) {
    let Ok(message) = Message::decode(payload) else { return };
    assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(&message));
    if let Message::JoinPrune(sets) = message {
        let count = |sets: &[GroupSet]| -> usize {
            sets.iter().map(|set| set.joins.len() + set.prunes.len()).sum()
        };
        let packed = Message::pack(sets.clone(), 68).into_iter().map(|message| {
            assert!(20 + message.encode().len() <= 68);
            if let Message::JoinPrune(sets) = message { count(&sets) } else { 0 }
        });
        assert_eq!(packed.sum::<usize>(), count(&sets));
    }
}

pub fn frames() -> Vec<(u8, Vec<u8>)> {
    let (far, own, rp, sender) = ([239, 1, 0, 1], [238, 1, 0, 1], [10, 4, 0, 1], [10, 2, 0, 7]);
    let data = |from: [u8; 4], group: [u8; 4]| datagram(station(8), from.into(), group.into());
    let member = |kind, sources: &[_]| {
        let body = Ip::V4.records(&[(kind, far.into(), sources)]);
        Ip::V4.message(station(1), address("10.0.0.20"), Ip::V4.reports_go_to(), &body)
    };
    let joins = join_prune(&[
        (far, &[(WILDCARD, rp), (16, [10, 7, 0, 0])], &[(32, sender)]),
        (own, &[(WILDCARD, [10, 0, 0, 5])], &[]),
    ]);
    let prune = join_prune(&[(far, &[], &[(WILDCARD, rp)])]);
    vec![
        (1, esl("10.0.1.9", "224.0.0.2", &query())),
        (1, esl("10.0.1.3", "224.0.0.2", &query())),
        (0, member(TO_EX, &[])),
        (2, esl("10.0.2.9", "10.0.2.5", &joins)),
        (1, esl("10.0.1.9", "224.0.0.1", &reachable(far, rp, &[(32, sender)]))),
        (1 | 5 << 5, data(sender, far)),
        (2 | 6 << 5, data(sender, far)),
        (1 << 5, data([10, 0, 0, 20], far)),
        (2, esl("10.2.0.1", "10.0.0.5", &register(own, sender, &data(sender, own)[14..46]))),
        (1, esl("10.0.1.3", "10.0.1.9", &prune)),
        (0, member(TO_IN, &[sender.into()])),
        (2 | script::FLAP | 1 << 5, esl("10.0.2.9", "10.0.2.5", &prune)),
    ]
}

pub fn seeds() -> Vec<Vec<u8>> {
    script::seeds(&frames())
}
