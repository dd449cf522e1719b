//! VLMP against scripted neighbours. Port 0 has a red host, port 1 a blue one, and 2 and 3 lead to switches.

use egmp::wire::vlmp::embed_vid;
use egmp_common::Mac;

use crate::{
    common::{frames::*, vlan_frames::*},
    network::{Network, ms},
    vlans::switch,
};

const ALL: Mac = Mac::BROADCAST;
const PEER: Mac = station(200);
const FAR: Mac = station(100);
const BACKBONE: &str = "vlmp = 'backbone'";
const NOBODY: [usize; 0] = [];

fn edge(second: &str, third: &str, rest: &str) -> Network {
    switch(&["vlans = ['red']", "vlans = ['blue']", second, third], rest)
}

impl Network {
    fn join(&mut self, port: usize, list: &[&str]) {
        self.send(port, &vlmp(PEER, JOIN, &description(0, list)));
    }

    /// The milliseconds after `mark` at which the switch made this call on a segment.
    fn calls(&self, mark: usize, segment: usize, procedure: u32, arguments: &[u8]) -> Vec<u128> {
        let own = self.log[mark..].iter().filter(|sent| {
            sent.segment == segment
                && sent.frame[6] == 6
                && is_vlmp(&sent.frame, procedure, arguments)
        });
        own.map(|sent| (sent.at - self.log[mark].at).as_millis()).collect()
    }

    /// The reply to a call, from its status on.
    fn reply(&mut self, port: usize, procedure: u32, arguments: &[u8]) -> Option<Vec<u8>> {
        let mark = self.log.len();
        self.send(port, &vlmp(PEER, procedure, arguments));
        let is_reply =
            |frame: &&Vec<u8>| frame[..6] == VLMP.octets() && frame[14..22] == words(&[9, 1]);
        self.log[mark..]
            .iter()
            .map(|sent| &sent.frame)
            .find(is_reply)
            .map(|frame| frame[34..].to_vec())
    }

    #[track_caller]
    fn assert_answer(&mut self, port: usize, address: Mac, due: &[&str]) {
        let reply = self.reply(port, VLANS, &padded(address)).expect("a reply");
        assert!(
            reply.starts_with(&[words(&[0]), info(address, due)].concat()),
            "{}",
            String::from_utf8_lossy(&reply)
        );
    }
}

#[test]
fn at_start_it_invalidates_twice_asks_and_joins_on_backbones_only() {
    let network = edge(BACKBONE, "vlmp = 'backbone'\nvlans = ['blue']", "[vlan.red]\n[vlan.blue]");
    assert_eq!(network.calls(0, 2, ON_UPDATE, &info(ALL, &[])), [0, 30]);
    assert_eq!(network.calls(0, 2, LEAVE, &description(1_000_000, &[])), [0]);
    assert_eq!(network.calls(0, 2, JOIN, &description(0, &["blue", "red"])), [0, 30, 330]);
    assert_eq!(network.calls(0, 3, JOIN, &description(0, &["blue"])), [0, 30, 330]);
    assert!(network.log.iter().all(|sent| sent.segment > 1 || sent.frame[..6] != VLMP.octets()));
}

#[test]
fn a_join_opens_the_port_and_a_leave_or_silence_closes_it() {
    let mut network = edge(BACKBONE, BACKBONE, "");
    let reach = |network: &mut Network| network.send(0, &data(ALL, station(1)));
    assert_eq!(reach(&mut network), NOBODY);
    let mark = network.log.len();
    assert!(
        network.reply(2, JOIN, &description(0, &["red"])).is_some_and(|reply| reply[..4] == [0; 4])
    );
    assert_eq!(reach(&mut network), [2]);
    assert!(network.log[mark..].iter().any(|sent| is_vlmp(&sent.frame, MEMBERSHIP, &name("red"))
        && sent.frame.windows(6).any(|bytes| bytes == station(1).octets())));

    for is_overridden in [true, false] {
        let mark = network.log.len();
        network.send(2, &vlmp(PEER, LEAVE, &description(0, &["red"])));
        network.run(ms(210));
        assert_eq!(
            (network.calls(mark, 2, LEAVE, &description(50_000, &["red"])), reach(&mut network)),
            (vec![112, 175], vec![2])
        );
        if is_overridden {
            network.join(2, &["red"]);
        }
        network.run(ms(100));
        assert_eq!(reach(&mut network).len(), usize::from(is_overridden));
    }
    network.join(2, &["red"]);
    network.run(ms(350_000));
    assert_eq!(reach(&mut network), [2]);
    network.run(ms(10_000));
    assert_eq!(
        reach(&mut network),
        NOBODY,
        "the silent interrogator is replaced after two periods"
    );
}

#[test]
fn a_leave_all_is_answered_unless_a_third_switch_has_joined() {
    let mut network = edge(BACKBONE, "", "");
    for (joiner, due) in [(PEER, &["blue", "red"][..]), (station(201), &["blue"])] {
        let mark = network.log.len();
        network.inject(2, vlmp(PEER, LEAVE, &description(1_000_000, &[])));
        network.inject(2, vlmp(joiner, JOIN, &description(0, &["red", "defaultVLAN"])));
        network.run(ms(900));
        let due = if joiner == PEER { [&["defaultVLAN"], due].concat() } else { due.to_vec() };
        assert_eq!(network.calls(mark, 2, JOIN, &description(0, &due)).len(), 1, "{due:?}");
    }
}

#[test]
fn the_designated_switch_is_the_interrogator() {
    let mut network = Network::new(1);
    for (index, priority) in [8192, 4096].into_iter().enumerate() {
        network.add_switch(
            &[0, 1 + index],
            |port| [BACKBONE, ""][port].into(),
            &format!("[stp]\npriority = {priority}"),
        );
    }
    network.run(ms(20_000));
    let mark = network.log.len();
    network.run(ms(900_000));
    let askers = network.log[mark..]
        .iter()
        .filter(|sent| is_vlmp(&sent.frame, LEAVE, &[]))
        .map(|sent| sent.frame[10]);
    assert_eq!(Vec::from_iter(askers), [1; 5]);
}

#[test]
fn a_stranger_is_held_dropped_or_flooded_while_the_switch_asks() {
    for (choice, at_once, later) in
        [("hold", &[][..], &[0][..]), ("drop", &[], &[]), ("flood", &[0, 1, 3], &[])]
    {
        let mut network = edge(&format!("{BACKBONE}\nunknown-source = '{choice}'"), BACKBONE, "");
        let (mark, frame) = (network.log.len(), data(ALL, FAR));
        assert_eq!(network.send(2, &frame), at_once);
        assert_eq!(network.calls(mark, 2, VLANS, &padded(FAR)), [0]);
        assert_eq!(
            network.copies(2, &vlmp_reply(PEER, 1, &info(FAR, &["red", "green"])), &frame),
            later
        );
        assert_eq!(network.send(2, &frame), [0]);
    }
}

#[test]
fn an_unanswered_address_is_not_asked_for_again_at_once() {
    let mut network = edge(BACKBONE, BACKBONE, "");
    let mark = network.log.len();
    assert!((0..300).all(|_| network.send(2, &data(ALL, FAR)).is_empty()));
    assert_eq!(network.calls(mark, 2, VLANS, &padded(FAR)), [0, 20, 80, 1205, 1225, 1285]);
}

#[test]
fn what_a_neighbour_said_is_updated_invalidated_and_aged() {
    let mut network = edge(BACKBONE, BACKBONE, "");
    let mut after = |from, procedure, arguments: Vec<u8>, wait| {
        network.send(2, &vlmp(from, procedure, &arguments));
        network.run(ms(wait));
        network.probe(2, ALL, FAR)
    };
    let told = || membership("red", &[FAR]);
    assert_eq!(after(PEER, MEMBERSHIP, told(), 0), [0, 2]);
    assert_eq!(after(PEER, MEMBERSHIP, membership("blue", &[station(5), FAR]), 0), [0, 1, 2]);
    assert_eq!(after(PEER, ON_UPDATE, info(FAR, &["blue"]), 0), [1, 2]);
    assert_eq!(
        after(station(201), ON_UPDATE, info(ALL, &[]), 0),
        [1, 2],
        "another switch's restart"
    );
    for address in [FAR, ALL] {
        assert_eq!(after(PEER, ON_UPDATE, info(address, &[]), 0), [2]);
        assert_eq!(after(PEER, MEMBERSHIP, told(), 100_000), [0, 2]);
    }
    assert_eq!(after(PEER, PING, vec![], 40_000), [2]);
}

#[test]
fn stations_are_told_of_periodically_and_a_move_twice() {
    let mut network = edge(BACKBONE, BACKBONE, "");
    network.join(2, &["red", "blue"]);
    network.run(ms(100));
    let mark = network.log.len();
    network.send(0, &data(ALL, station(1)));
    network.run(ms(70_000));
    let names_it = |frame: &[u8]| {
        is_vlmp(frame, MEMBERSHIP, &name("red"))
            && frame.windows(6).any(|bytes| bytes == station(1).octets())
    };
    assert_eq!(
        Vec::from_iter(
            network.log[mark..]
                .iter()
                .filter(|sent| names_it(&sent.frame))
                .map(|sent| sent.segment)
        ),
        [2; 3]
    );
    for (port, vlan) in [(1, "blue"), (0, "red")] {
        let mark = network.log.len();
        network.send(port, &data(ALL, station(1)));
        network.run(ms(100));
        assert_eq!(network.calls(mark, 2, ON_UPDATE, &info(station(1), &[vlan])), [0, 30]);
    }
}

#[test]
fn queries_are_answered_from_the_cache_but_not_towards_the_station() {
    let mut network =
        edge(BACKBONE, "vlmp = 'backbone'\nexports = ['red']", "[vlan.red]\nvid = 300");
    network.send(1, &data(ALL, station(1)));
    network.send(2, &vlmp(PEER, ON_UPDATE, &info(FAR, &["red", "blue"])));
    network.assert_answer(2, station(1), &["blue"]);
    network.assert_answer(3, station(1), &[]);
    network.assert_answer(3, FAR, &["red"]);
    network.assert_answer(2, Mac::ZERO, &["defaultVLAN", "blue", "red"]);
    network.assert_answer(0, Mac::ZERO, &["red"]);
    network.assert_answer(0, station(1), &[]);
    assert_eq!(embed_vid(300).to_string(), "03:00:00:00:01:2c");
    network.assert_answer(2, embed_vid(300), &["red"]);
    assert_eq!(
        [FAR, station(77)].map(|address| network.reply(2, VLANS, &padded(address))),
        [None, None]
    );
}

#[test]
fn transit_and_export_can_be_limited() {
    for (port, rest, due) in [
        (BACKBONE, "", [true, true]),
        (BACKBONE, "[vlmp]\ntransit = false", [false, true]),
        (BACKBONE, "[vlmp]\ntransit = ['green']", [true, true]),
        (BACKBONE, "[vlan.red]\nlocal = true", [true, false]),
        (BACKBONE, "[limits]\nvlans = 3", [false, true]),
        ("vlmp = 'backbone'\nvlans = ['green']", "", [true, false]),
    ] {
        let mut network = edge(BACKBONE, port, rest);
        [2, 3].iter().for_each(|&port| network.join(port, &["green", "red"]));
        let passes = ["green", "red"].map(|vlan| {
            network.send(2, &vlmp(PEER, ON_UPDATE, &info(FAR, &[vlan])));
            network.send(2, &data(ALL, FAR)).contains(&3)
        });
        assert_eq!(passes, due, "{port} {rest}");
        network.run(ms(400_000));
        assert!(network.switch(0).vlans().iter().all(|vlan| !vlan.transit));
    }
}

#[test]
fn a_host_cannot_talk_its_way_into_a_vlan_unless_its_port_is_auto() {
    for (mode, due) in [("endstation", [vec![], vec![1]]), ("auto", [vec![2], vec![0]])] {
        let mut network = edge(&format!("vlmp = '{mode}'\nvlans = ['blue']"), "", "");
        assert_eq!(network.send(2, &data(ALL, FAR)), [1]);
        network.join(2, &["red"]);
        network.send(2, &vlmp(PEER, ON_UPDATE, &info(FAR, &["red"])));
        assert_eq!(
            [network.send(0, &data(ALL, station(1))), network.send(2, &data(ALL, FAR))],
            due
        );
    }
}

#[test]
fn a_mixed_port_asks_both_ways_and_the_endstation_wins() {
    let mut network = edge("vlmp = 'mixed'\nvlans = ['blue']", "", "");
    let own_join = |from| {
        ethernet(
            ENDSTATIONS,
            from,
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[from])),
        )
    };
    let said_red = |address| vlmp_reply(PEER, 1, &info(address, &["red"]));
    for (number, answers, due) in [(1, "", 1), (2, "e", 1), (3, "v", 0), (4, "ev", 1), (5, "ve", 1)]
    {
        let (mark, from) = (network.log.len(), station(number));
        assert_eq!(network.send(2, &data(ALL, from)), NOBODY);
        assert!(
            network.heard(2, mark).any(|(_, heard)| heard.to == ENDSTATIONS
                && heard.names(CLIENT, LEAVE, UNFILTERED, from))
        );
        answers.chars().for_each(|answer| {
            network.inject(2, if answer == 'e' { own_join(from) } else { said_red(from) })
        });
        network.run(ms(300));
        assert_eq!(
            network.log[mark + 1..].iter().filter(|sent| sent.frame == data(ALL, from)).count(),
            1,
            "the held frame"
        );
        assert_eq!(network.send(2, &data(ALL, from)), [due], "{answers}");
    }
}

#[test]
fn bad_calls_get_their_error_and_change_nothing() {
    let mut network = edge(BACKBONE, BACKBONE, "");
    let long = "x".repeat(129);
    for (procedure, arguments, status) in [
        (3, vec![], 3),
        (JOIN, description(0, &["red", "a b"]), 4),
        (JOIN, description(0, &[&long]), 4),
        (JOIN, words(&[0, u32::MAX]), 4),
    ] {
        assert_eq!(network.reply(2, procedure, &arguments).unwrap()[..4], words(&[status]));
    }
    assert_eq!(
        network.reply(2, MEMBERSHIP, &[name("red"), words(&[7]), padded(FAR)].concat()),
        None
    );
    assert_eq!(
        (network.switch(0).vlmp().counters(2).malformed, network.send(0, &data(ALL, station(1)))),
        (5, vec![])
    );
}

#[test]
fn an_endstation_that_moves_behind_a_switch_takes_its_new_vlan() {
    let mut network = edge("vlmp = 'mixed'\nvlans = ['blue']", "", "");
    network.send(
        2,
        &ethernet(
            ENDSTATIONS,
            FAR,
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[FAR])),
        ),
    );
    assert_eq!(network.send(2, &data(ALL, FAR)), [1]);
    network.send(2, &vlmp(PEER, ON_UPDATE, &info(FAR, &["red"])));
    assert_eq!(network.send(2, &data(ALL, FAR)), [0]);
}

#[test]
fn a_station_that_found_the_directory_full_is_learned_once_there_is_room() {
    let mut network = edge(BACKBONE, "", "[limits]\nmacs = 2");
    for (port, number) in [(1, 1), (1, 2), (0, 3)] {
        network.send(port, &data(ALL, station(number)));
    }
    network.set_cable(1, false);
    network.send(0, &data(ALL, station(3)));
    network.assert_answer(2, station(3), &["red"]);
}

#[test]
fn a_far_frame_whose_subnet_cannot_be_told_stays_in_the_default_vlan_too() {
    for (rest, source) in [("", [192, 168, 0, 5]), ("[vlan.'ip/10.1.0.0']", [0; 4])] {
        let mut network = edge(BACKBONE, "", rest);
        network.join(2, &["ip/10.1.0.0"]);
        network.send(2, &vlmp(PEER, ON_UPDATE, &info(FAR, &["ip/10.1.0.0", "defaultVLAN"])));
        let mut frame = udp(ALL, FAR, [255; 4]);
        frame[26..30].copy_from_slice(&source);
        assert_eq!(network.send(2, &frame), [3]);
    }
}
