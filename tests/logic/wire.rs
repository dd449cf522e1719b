//! The codecs, against fixed bytes.

use std::time::Duration;

use egmp::wire::{
    egmp::{Call, Descriptor as Typed, Entry, Error, Message, Procedure, Program, Tag},
    ip,
    rpc::{self, Outcome},
};
use egmp_common::Mac;
use proptest::prelude::*;

use crate::common::{frames::*, seeded};

fn descriptors(arguments: &[u8]) -> Result<Vec<Typed>, Error> {
    Message::decode(&call(1, SERVER, JOIN, arguments)).map(|message| match message {
        Message::Call(call) => call.descriptors,
        Message::Reply { .. } => panic!("not a call"),
    })
}

#[test]
fn a_call_both_ways() {
    let bytes = words(&[
        9,
        0,
        2,
        0x1333_3334,
        1,
        2,
        0,
        0,
        2,
        12_000,
        16,
        0x0300_0000,
        0x0001_0005,
        0x0200_0000,
        0x0002_0000,
        5,
        0,
        0,
    ]);
    let entries = vec![Entry { address: group(1), priority: 5 }, station(2).into()];
    let descriptors = vec![
        Typed { tag: Tag::IncludedSources, delay: Duration::from_millis(12), entries },
        Typed { tag: Tag::AllUnicast, delay: Duration::ZERO, entries: vec![] },
    ];
    let call = Call { xid: 9, program: Program::Client, procedure: Procedure::Leave, descriptors };
    assert_eq!(call.encode(), bytes);
    assert_eq!(Message::decode(&bytes), Ok(Message::Call(call)));
}

#[test]
fn every_reply_both_ways() {
    for (outcome, body) in [
        (Outcome::Success, &[0, 0, 0, 0][..]),
        (Outcome::ProgramUnavailable, &[0, 0, 0, 1]),
        (Outcome::ProgramMismatch { low: 1, high: 3 }, &[0, 0, 0, 2, 1, 3]),
        (Outcome::ProcedureUnavailable, &[0, 0, 0, 3]),
        (Outcome::GarbageArguments, &[0, 0, 0, 4]),
        (Outcome::SystemError, &[0, 0, 0, 5]),
        (Outcome::RpcMismatch { low: 2, high: 4 }, &[1, 0, 2, 4]),
        (Outcome::AuthError(5), &[1, 1, 5]),
    ] {
        let bytes = words(&[&[7, 1], body].concat());
        assert_eq!(rpc::encode_reply(7, outcome), bytes);
        assert_eq!(Message::decode(&bytes), Ok(Message::Reply { xid: 7, outcome }));
        assert_eq!(Message::decode(&bytes[..bytes.len() - 1]), Err(Error::Unanswerable));
    }
    assert_eq!(Message::decode(&words(&[7, 1, 2, 0, 0, 0])), Err(Error::Unanswerable));
}

#[test]
fn both_pairs_of_program_numbers_are_understood() {
    for (number, program) in [(0x1f33_3334, Program::Server), (0x1f33_3333, Program::Client)] {
        let expected = Call { xid: 1, program, procedure: Procedure::Ping, descriptors: vec![] };
        assert_eq!(Message::decode(&call(1, number, PING, &[])), Ok(Message::Call(expected)));
    }
}

#[test]
fn a_verifier_padding_and_an_odd_count_change_nothing() {
    let (first, second) = (descriptor(UNFILTERED, &[group(1)]), descriptor(ALL_MULTICAST, &[]));
    let plain = descriptors(&[first.clone(), second.clone()].concat());
    assert_eq!(plain.as_ref().map(Vec::len), Ok(2));
    assert_eq!(
        descriptors(&[words(&[0, 0]), first.clone(), second.clone(), vec![0; 3]].concat()),
        plain
    );
    assert_eq!(
        descriptors(&[&words(&[1, 0, 11]), &first[12..], &[9, 9, 9, 0], &second].concat()),
        plain
    );
    assert_eq!(descriptors(&[0; 14]), Ok(vec![]));
}

#[test]
fn a_full_frame_holds_182_entries_and_any_cut_in_it_is_garbage() {
    let full = descriptor(UNFILTERED, &(0..182).map(group).collect::<Vec<_>>());
    assert_eq!((32 + full.len(), descriptors(&full).unwrap()[0].entries.len()), (1500, 182));
    for length in 0..full.len() {
        assert_eq!(
            descriptors(&full[..length]),
            Err(Error::BadCall { xid: 1, outcome: Outcome::GarbageArguments }),
            "{length}"
        );
    }
}

#[test]
fn mac_addresses_in_three_spellings() {
    for text in ["01:00:5e:0a:0B:ff", "01-00-5E-0A-0B-FF", "0100.5e0a.0bff"] {
        assert_eq!(text.parse::<Mac>().unwrap().to_string(), "01:00:5e:0a:0b:ff");
    }
    for text in [
        "",
        "01:00:5e:0a:0b",
        "01:00:5e:0a:0b:ff:00",
        "+1:00:5e:0a:0b:ff",
        "01:00-5e:0a:0b:ff",
        "239.1.1.1",
        "é:00:5e:0a:0b:ff",
    ] {
        assert!(text.parse::<Mac>().is_err(), "{text}");
    }
    assert_eq!(ip::group_mac("239.129.2.3".parse().unwrap()).to_string(), "01:00:5e:01:02:03");
    assert_eq!(ip::group_mac("ff05::1:3".parse().unwrap()).to_string(), "33:33:00:01:00:03");
}

#[test]
fn an_unfinished_checksum_is_finished_and_a_finished_one_is_kept() {
    let mut frame = udp(station(1), station(2), [192, 0, 2, 2]);
    // The pseudo-header: c000 + 0201 + c000 + 0202 + 0011 + 0008. With the UDP header it is 8437.
    frame[40..42].copy_from_slice(&[0x84, 0x1d]);
    for _ in 0..2 {
        ip::finish_checksum(&mut frame);
        assert_eq!(frame[40..42], [0x7b, 0xc8]);
    }
}

proptest! {
    #![proptest_config(seeded(5000))]

    #[test]
    fn whatever_decodes_survives_a_round_trip(tail in prop::collection::vec(prop_oneof![3 => 0..17u32, 1 => any::<u32>()], 0..12), cut in 0..4usize) {
        let bytes = call(1, SERVER, JOIN, &words(&tail));
        match Message::decode(&bytes[..bytes.len() - cut]) {
            Ok(Message::Call(call)) => prop_assert_eq!(Message::decode(&[call.encode(), vec![0; 4]].concat()), Ok(Message::Call(call))),
            other => prop_assert_eq!(other, Err(Error::BadCall { xid: 1, outcome: Outcome::GarbageArguments })),
        }
    }
}
