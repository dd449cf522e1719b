//! ESL's messages, against bytes written from the draft.

use std::fs::File;

use egmp::wire::{
    esl::{GroupSet, Message, Source},
    ip::Fault,
};
use pcap_file::pcap::PcapReader;

use crate::{
    common::{frames::station, ip_frames::*},
    internet::*,
    network::ms,
    tshark::captures,
};

fn summed(parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = parts.concat();
    let sum = checksum(&bytes);
    bytes[2..4].copy_from_slice(&sum);
    bytes
}

const LISTS: &[u8] = &[0, 0, 0, 0, 0, 4, 4, 1, 224, 1, 1, 1, 0, 1, 0, 0, 24, 131, 108, 1, 0];

/// §3.5.4.
#[test]
fn the_drafts_three_examples() {
    let (group, source) = ([224, 1, 1, 1].into(), "131.108.1.0/24".parse().unwrap());
    let inner = datagram(station(1), address("131.108.1.1"), address("224.1.1.1"))[14..46].to_vec();
    for (message, bytes) in [
        (
            Message::Register { group, source, packet: inner.clone() },
            summed(&[&[0x14, 1, 0, 0], LISTS, &inner]),
        ),
        (
            Message::JoinPrune(vec![GroupSet {
                group,
                joins: vec![Source::Prefix(source)],
                prunes: vec![],
            }]),
            summed(&[&[0x14, 2, 0, 0], LISTS]),
        ),
        (
            Message::Reachable { group, rp: [131, 108, 10, 2].into(), sources: vec![source] },
            summed(&[&[
                0x14, 3, 0, 0, 224, 1, 1, 1, 131, 108, 10, 2, 0, 0, 0, 1, 24, 131, 108, 1, 0,
            ]]),
        ),
    ] {
        assert_eq!((message.encode(), Message::decode(&bytes)), (bytes, Ok(message)));
    }
}

#[test]
fn each_fault_is_named() {
    let join = |at: usize, value| {
        let mut bytes = [&[0x14, 2, 0, 0], LISTS].concat();
        bytes[at] = value;
        Message::decode(&summed(&[&bytes])).err()
    };
    assert_eq!(
        [join(1, 4), join(4, 0x10), join(10, 5), join(12, 10), join(20, 33), join(21, 224)],
        [Some(Fault::Invalid); 6]
    );
    assert_eq!(
        [join(11, 2), join(17, 2), join(8, 9)],
        [Some(Fault::Truncated), Some(Fault::Truncated), None]
    );
    assert_eq!(Message::decode(&[0x14, 0, 0, 0, 0, 0, 0, 0]), Err(Fault::BadChecksum));
}

#[test]
fn long_lists_are_split_with_their_joins_first() {
    let sources = |from: u32| {
        Vec::from_iter((from..from + 400).map(|number| {
            Source::Prefix(std::net::Ipv4Addr::from_bits(0x0a00_0000 + number).into())
        }))
    };
    let mut sets = vec![GroupSet { group: GROUP, joins: sources(0), prunes: sources(1000) }];
    sets.extend((0..300).map(|_| GroupSet {
        group: GROUP,
        joins: vec![],
        prunes: sources(0)[..1].into(),
    }));
    let (mut joins, mut prunes) = (Vec::new(), Vec::new());
    for message in Message::pack(sets, 1500) {
        let Ok(Message::JoinPrune(sets)) = Message::decode(&message.encode()) else { panic!() };
        assert!(message.encode().len() <= 1480 && (prunes.is_empty() || sets[0].joins.is_empty()));
        sets.into_iter().for_each(|set| _ = (joins.extend(set.joins), prunes.extend(set.prunes)));
    }
    assert_eq!((joins, prunes.len()), (sources(0), 700));
}

#[test]
fn pim_version_1_creates_no_state() {
    let mut bodies = vec![summed(&[&[0x14, 0, 0, 0, 0x10, 0, 0, 0, 0x20, 0, 0, 105]])];
    for file in captures().into_iter().flat_map(|folder| folder.read_dir().unwrap()) {
        let Ok(mut reader) = PcapReader::new(File::open(file.unwrap().path()).unwrap()) else {
            continue;
        };
        while let Some(Ok(packet)) = reader.next_packet() {
            let payload = egmp::wire::ip::Packet::decode(0x0800, &packet.data[14..])
                .ok()
                .filter(|packet| packet.protocol == 2);
            bodies.extend(
                payload.map(|packet| packet.payload.to_vec()).filter(|body| body[0] == 0x14),
            );
        }
    }
    assert!(captures().is_none() || bodies.len() > 1);
    let mut internet = Internet::new(&[&[1, 2]], &[at(1, 0)], |_| String::new());
    for mut body in bodies.clone() {
        internet.routers[0].as_mut().unwrap().receive_register(internet.now, &body);
        body[2..4].fill(0);
        for to in [at(1, 0).into(), address("224.0.0.2")] {
            internet.transmit(1, None, packet(station(9), host(1).into(), to, 2, &body, 2, false));
        }
    }
    internet.run(ms(10));
    let view = internet.router(0).view(internet.now);
    assert!(view.routes.is_empty() && view.interfaces[0].neighbours.is_empty());
    assert_eq!(view.interfaces[0].esl.faults.invalid, 2 * bodies.len() as u64);
}
