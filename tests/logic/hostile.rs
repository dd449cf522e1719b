//! The fuzz targets, on random bytes and on damaged copies of their seeds.

#[path = "../common/hostile/mod.rs"]
pub mod targets;

use std::time::Duration;

use egmp::{
    config::{Config, text},
    daemon::control::Request,
    decode::capture::Reader,
    wire::http::Status,
};
use proptest::{prelude::*, sample::Index};

use self::targets::{bridge, capture, config, esl, http, ip, request, rig, script, vlmp};
use crate::common::{
    frames::{data, station},
    ip_frames::{Ip, TO_EX},
    seeded,
};

/// Where, in which way, and with what.
type Damage = (Index, u8, u8);

fn damage(bytes: &mut Vec<u8>, (at, way, value): Damage) {
    let at = at.index(bytes.len());
    match way {
        0 => bytes[at] = value,
        1 => bytes[at] ^= 1 << (value % 8),
        2 => bytes[at] = [0, 1, 0x7f, 0x80, 0xff, b'0', b'9', b'\n'][usize::from(value % 8)],
        3 => bytes.insert(at, value),
        4 => _ = bytes.drain(at + 1..bytes.len().min(at + 1 + usize::from(value))),
        _ => bytes.extend_from_within(at..bytes.len().min(at + usize::from(value))),
    }
}

fn inputs(seeds: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let damages = prop::collection::vec((any::<Index>(), 0..6u8, any::<u8>()), 0..6);
    let damaged = (prop::sample::select(seeds), damages).prop_map(|(mut bytes, damages)| {
        damages.into_iter().for_each(|one| damage(&mut bytes, one));
        bytes
    });
    prop_oneof![1 => prop::collection::vec(any::<u8>(), 0..200), 7 => damaged]
}

macro_rules! survives {
    ($($test:ident: $target:ident),* $(,)?) => {
        proptest! {
            #![proptest_config(seeded(400))]
            $(
                #[test]
                fn $test(input in inputs(targets::$target::seeds())) {
                    targets::$target::run(&input);
                }
            )*
        }
    };
}

survives! {
    egmp_frames: egmp,
    vlmp_frames: vlmp,
    bridge_frames: bridge,
    ip_frames: ip,
    esl_frames: esl,
    configuration_files: config,
    control_requests: request,
    capture_files: capture,
    metrics_requests: http,
}

/// A target whose seeds were all turned away at the door would find nothing.
#[test]
fn the_seeds_get_past_the_parsers() {
    let egmp = targets::egmp::play(&targets::egmp::seeds()[0]).switch;
    let vlmp = vlmp::play(&vlmp::seeds()[0]).switch;
    let bridge = bridge::play(&bridge::seeds()[0]).switch;
    let ip = ip::play(&ip::seeds()[0]).switch;
    let esl = esl::play(&esl::seeds()[0]).router.totals();
    let counts = [
        egmp.counters(0).egmp.joins,
        egmp.counters(3).egmp.joins,
        vlmp.vlmp().counters(3).memberships,
        vlmp.vlmp().counters(4).joins,
        bridge.counters(0).gmrp.joins,
        bridge.tree().counters(3).received,
        ip.counters(0).snooping.reports,
        ip.counters(4).rgmp.joins,
        esl.registers_heard,
        esl.registers_sent,
    ];
    assert!(!counts.contains(&0), "{counts:?}");

    for seed in config::seeds() {
        assert!(rig::Rig::new(&Config::parse(&text::decode(&seed).unwrap()).unwrap()).is_some());
    }
    for line in request::seeds().join(&b'\n').split(|&byte| byte == b'\n') {
        serde_json::from_slice::<Request>(line).unwrap();
    }
    for seed in capture::seeds() {
        assert!(Reader::new(&seed[..]).unwrap().map(Result::unwrap).count() > 0);
    }
    assert_eq!(
        Vec::from_iter(http::seeds().iter().map(|seed| Status::of(seed))),
        [Status::Ok, Status::Ok, Status::NotFound].map(Some)
    );
}

#[test]
fn a_daemon_that_was_held_up_still_gives_each_query_its_time() {
    let mut rig = rig::Rig::new(&rig::CONFIGS[2]).unwrap();
    let given_up = |rig: &rig::Rig| rig.switch.counters(0).egmp.not_located;
    rig.receive(0, &data(station(77), station(1)));
    rig.now += Duration::from_secs(10);
    rig.wait(Duration::from_millis(100));
    assert_eq!(given_up(&rig), 0);
    rig.wait(Duration::from_secs(10));
    assert_eq!(given_up(&rig), 1);
}

#[test]
fn a_script_mends_the_checksums_of_a_changed_frame() {
    for ip in Ip::BOTH {
        let [mut frame, expected] =
            [1, 2].map(|group| ip.report(station(1), &[(TO_EX, ip.group(group), &[])]));
        frame[ip.pick(53, 89)] = 2;
        assert_ne!(frame, expected);
        script::mend(&mut frame);
        assert_eq!(frame, expected);
    }
}

#[test]
fn a_time_that_overflows_is_a_mistake_like_any_other() {
    let parse = |time| Config::parse(&format!("ageing-time = '{time}'"));
    for time in ["18446744073709551615s 1000000000ns", "18446744073709551615s500ms500ms"] {
        assert!(parse(time).unwrap_err().to_string().starts_with("line 1: ageing-time must be"));
    }
    for time in ["90s", "1min 30s", "1.5min", "1 min29s 500ms 500ms"] {
        assert_eq!(parse(time).unwrap().ageing_time.as_millis(), 90_000, "{time}");
    }
}
