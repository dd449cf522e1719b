//! IGMP, MLD, router discovery, PIM Hellos and RGMP: the codecs, and a switch.

use egmp::wire::{
    ethernet,
    ip::Packet,
    membership::{Message, Query, Version},
    pim, rgmp,
};

use super::{rig, script};
use crate::common::{frames::station, ip_frames::*, vlan_frames::tagged};

pub fn run(input: &[u8]) {
    play(input).finish();
}

fn packet_in(frame: &[u8]) -> Packet<'_> {
    let (header, payload) = ethernet::split(frame).unwrap();
    Packet::decode(header.ether_type, payload).unwrap()
}

pub fn play(input: &[u8]) -> rig::Rig {
    rig::play(input, |header, payload| {
        let Ok(packet) = Packet::decode(header.ether_type, payload) else { return };
        if let Ok(holdtime) = pim::hello_holdtime(&packet) {
            assert!(holdtime.as_secs() <= u16::MAX.into());
        }
        if let Ok(Some(message)) = rgmp::Message::decode(&packet) {
            let frame = message.frame(header.source, [192, 0, 2, 1].into());
            assert_eq!(rgmp::Message::decode(&packet_in(&frame)), Ok(Some(message)));
        }
        // The switch sends no query that leaves no time to answer, and none without a robustness.
        if let Ok(Message::Query(query @ Query { version, max_response, robustness, .. })) =
            Message::decode(&packet)
            && !max_response.is_zero()
            && (version != Version::Three || robustness != 0)
            && query.sources.len() <= Query::most_sources(packet.family(), 1500)
        {
            let frame = query.frame(header.source, packet.source);
            assert_eq!(Message::decode(&packet_in(&frame)), Ok(Message::Query(query)));
        }
    })
}

pub fn frames(ip: Ip) -> Vec<(u8, Vec<u8>)> {
    let (host, router, sources) = (station(1), station(9), [ip.source(1), ip.source(2)]);
    let (first, second) = (ip.group(1), ip.group(2));
    let mut frames = vec![
        (0, ip.report(host, &[(TO_EX, first, &sources[..1]), (ALLOW, second, &sources)])),
        (2, tagged(&ip.report(station(2), &[(IS_IN, first, &sources), (IS_EX, second, &[])]), 10)),
        (0, ip.older_report(station(5), second)),
        (4, ip.query(router, ip.local(router), 100, Some(125))),
        (4, ip.pim_hello(router, 105)),
        (2, ip.mrd(router, Some(20))),
        (2, datagram(station(8), ip.source(1), first)),
        (0, ip.report(host, &[(TO_IN, first, &[]), (BLOCK, second, &sources)])),
        (0, ip.older_leave(station(5), second)),
        (0, ip.query(router, ip.local(router), 10, None)),
        (2 | script::FLAP, ip.mrd(router, None)),
    ];
    if ip == Ip::V4 {
        let messages = [
            (RGMP_HELLO, ip.none()),
            (RGMP_JOIN, first),
            (RGMP_LEAVE, first),
            (RGMP_BYE, ip.none()),
        ];
        frames.extend(messages.map(|(kind, group)| (4, rgmp(router, kind, group))));
    }
    frames
}

pub fn seeds() -> Vec<Vec<u8>> {
    Ip::BOTH.into_iter().flat_map(|ip| script::seeds(&frames(ip))).collect()
}
