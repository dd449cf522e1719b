//! GARP and GMRP, and the filtering database. The examples are those of the IEEE 802.1D teaching slides.

use std::time::Instant;

use egmp::{
    forwarding::{Class, Filter},
    protocol::{
        egmp::{EndstationOptions, Item, Key},
        garp::{Applicant, Kind, Participant, Timing},
        gmrp::{Attribute, GmrpStation},
    },
    wire::garp::{Event, Message},
};
use egmp_common::Mac;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    common::{bridge_frames::*, frames::*, ip_frames::*},
    network::{Network, ms},
    one_switch::OneSwitch,
    random_trees::seeds,
};

const G: Mac = group(1);
const KINDS: [Kind; 3] = [Kind::Full, Kind::ApplicantOnly, Kind::Simple];
const NO_EGMP: &str = "[egmp]\nenabled = false";

impl Network {
    pub fn add_gmrp_host(&mut self, segment: usize, number: u32, kind: Kind, prune: bool) -> usize {
        let (index, seed) = (self.plug(segment, station(number)), self.next_seed());
        self.start_agent(
            index,
            Box::new(GmrpStation::new(
                Timing::default(),
                kind,
                EndstationOptions { router: false, prune },
                seed,
            )),
        );
        index
    }

    fn want(&mut self, host: usize, group: Mac, wanted: bool) {
        self.with_agent(host, |agent| {
            if wanted {
                agent.join(Item::group(group, Filter::ALL))
            } else {
                _ = agent.leave(Key::Group(group))
            }
        });
    }

    /// The senders and events of the messages about `value` on a segment, since the log had `mark` entries.
    fn said(&self, segment: usize, mark: usize, value: &[u8]) -> Vec<(u8, u8)> {
        let frames = self.log[mark..].iter().filter(|sent| sent.segment == segment);
        let about = |frame: &[u8]| {
            let sender = if frame[6] == 6 { 0 } else { frame[11] };
            gmrp_messages(frame)
                .into_iter()
                .filter(|message| message.1 == value)
                .map(move |(event, _)| (sender, event))
        };
        frames.flat_map(|sent| about(&sent.frame)).collect()
    }

    /// Runs, and checks at every instant that `G` from segment 0 reaches a segment.
    #[track_caller]
    fn flows_for(&mut self, milliseconds: u64, segment: usize) {
        let end = self.now + ms(milliseconds);
        while self.next_instant(end) {
            assert!(self.probe(0, G, station(100)).contains(&segment));
        }
    }
}

/// A switch, and three stations on its segment 1.
fn shared(seed: u64, kind: Kind) -> Network {
    let mut network = Network::new(seed);
    network.add_normal_switch(&[0, 1], "");
    (1..=3).for_each(|number| _ = network.add_gmrp_host(1, number, kind, false));
    network.run(ms(1500));
    network
}

#[test]
fn the_applicant_follows_the_standards_table() {
    use Applicant::*;
    let states = [Va, Aa, Qa, La, Vp, Ap, Qp, Vo, Ao, Qo, Lo];
    let row = |change: &dyn Fn(Applicant) -> Applicant| {
        states.map(|state| format!("{:?}", change(state))).join(" ")
    };
    for (event, due) in [
        (Event::JoinIn, "Aa Qa Qa La Ap Qp Qp Ao Qo Qo Ao"),
        (Event::JoinEmpty, "Va Va Va Vo Vp Vp Vp Vo Vo Vo Vo"),
        (Event::Empty, "Va Va Va La Vp Vp Vp Vo Vo Vo Vo"),
        (Event::LeaveIn, "Va Va Vp La Vp Vp Vp Lo Lo Lo Vo"),
        (Event::LeaveEmpty, "Vp Vp Vp Vo Vp Vp Vp Lo Lo Lo Vo"),
    ] {
        assert_eq!(row(&|state| state.hear(event)), due, "{event:?}");
    }
    assert_eq!(row(&Applicant::join), "Va Aa Qa Va Vp Ap Qp Vp Ap Qp Vp");
    assert_eq!(row(&Applicant::leave), "La La La La Vo Ao Qo Vo Ao Qo Lo");
    assert_eq!(row(&|state| state.transmit(Event::JoinIn).0), "Aa Qa Qa Vo Aa Qa Qp Vo Ao Qo Vo");
}

#[test]
fn registration_example_two_joins_serve_every_station() {
    for seed in 0..20 {
        let mut network = shared(seed, Kind::ApplicantOnly);
        let mark = network.log.len();
        [0, 1].into_iter().for_each(|host| network.want(host, G, true));
        network.run(ms(400));
        network.want(2, G, true);
        network.run(ms(1000));
        let said = network.said(1, mark, &G.octets());
        assert!(matches!(said[..], [(1 | 2, JOIN_IN), (1 | 2, JOIN_IN)]), "seed {seed}: {said:?}");
        assert_eq!(network.probe(0, G, station(100)), [0, 1]);
    }
}

#[test]
fn deregistration_examples_the_stream_stops_only_with_its_last_member() {
    for (seed, kind) in (0..10).flat_map(|seed| KINDS.map(|kind| (seed, kind))) {
        let mut network = shared(seed, kind);
        for host in 0..3 {
            network.want(host, G, true);
            network.run(ms(500));
        }
        let mark = network.log.len();
        network.want(0, G, false);
        network.flows_for(2000, 1);
        let said = network.said(1, mark, &G.octets());
        assert!(
            said[0] == (1, LEAVE_EMPTY)
                && said.iter().filter(|said| [JOIN_IN, JOIN_EMPTY].contains(&said.1)).count() >= 2,
            "{said:?}"
        );

        [1, 2].into_iter().for_each(|host| network.want(host, G, false));
        network.flows_for(599, 1);
        network.run(ms(202));
        assert_eq!(network.probe(0, G, station(100)), [0], "seed {seed}, {kind:?}");
    }
}

#[test]
fn leave_all_example_the_living_stay_and_the_dead_are_collected() {
    for kind in KINDS {
        let mut network = shared(1, kind);
        network.want(0, G, true);
        network.want(1, group(2), true);
        network.run(ms(500));
        network.hosts[1].agent = None;
        assert_eq!(network.probe(0, group(2), station(100)), [0, 1]);
        network.flows_for(15_600, 1);
        assert_eq!(network.probe(0, group(2), station(100)), [0]);
        let mark = network.log.len();
        network.flows_for(150_000, 1);
        assert!(
            (10..=15).contains(&(network.said(1, mark, &[]).len() / 2)),
            "one LeaveAll in 10 to 15 s"
        );
    }
}

#[test]
fn two_bridges_example_a_join_empty_makes_the_other_declare() {
    let (mut now, attribute) = (Instant::now(), Attribute::Group(G));
    let [mut a, mut b] =
        [1, 2].map(|seed| Participant::new(Kind::Full, Timing::default(), 10, seed));
    let mut talk = |from: &mut Participant<Attribute>, to: &mut Participant<Attribute>| {
        let mut said = from.poll(now);
        for _ in 0..3 {
            now += ms(200);
            said.extend(from.poll(now));
        }
        said.iter().for_each(|&message| assert!(to.hear(now, message, |_| true)));
        said
    };
    a.declare(attribute, true);
    b.declare(attribute, true);
    assert_eq!(talk(&mut a, &mut b), [Message::About(attribute, Event::JoinEmpty); 2]);
    assert_eq!(talk(&mut b, &mut a), [Message::About(attribute, Event::JoinIn); 2]);
    assert_eq!([a, b].map(|participant| participant.registered().count()), [1, 1]);
}

#[test]
fn no_single_lost_pdu_interrupts_a_member() {
    for kind in KINDS {
        for lost in 0..25 {
            let mut network = shared(lost as u64, kind);
            (0..2).for_each(|host| network.want(host, G, true));
            network.run(ms(1000));
            let first = network.log.len();
            network.loss = Box::new(move |number, _, _| number == first + lost);
            network.want(0, G, false);
            network.flows_for(45_000, 1);
        }
    }
}

#[test]
fn the_three_default_behaviours_and_static_entries() {
    let entry = |what: &str, action: &str| {
        format!("static = [{{ group = '{what}', action = '{action}' }}]")
    };
    let in_mode = |mode: &str, what, action| format!("mode = '{mode}'\n{}", entry(what, action));
    let g = G.octets();
    // Whether port 1 gets G, which port 2 has registered, and a group that nobody has.
    for (settings, declares, due) in [
        (String::new(), None, [false, false]),
        ("mode = 'auto'".into(), None, [false, true]),
        ("mode = 'broadcast'".into(), None, [true, true]),
        (String::new(), Some(&g[..]), [true, false]),
        (String::new(), Some(FORWARD_ALL), [true, true]),
        (String::new(), Some(FORWARD_UNREGISTERED), [false, true]),
        ("mode = 'ignore-join-all'".into(), Some(FORWARD_ALL), [false, false]),
        ("gmrp = 'off'".into(), Some(&g), [false, false]),
        (entry("03:00:00:00:00:01", "filter"), Some(&g), [false, false]),
        (entry("03:00:00:00:00:01", "filter"), Some(FORWARD_ALL), [false, true]),
        (entry("03:00:00:00:00:01", "dynamic"), Some(&g), [true, false]),
        (entry("all-groups", "forward"), None, [true, true]),
        (entry("all-groups", "filter"), Some(FORWARD_ALL), [false, false]),
        (entry("all-groups", "filter"), Some(&g), [true, false]),
        (in_mode("broadcast", "all-groups", "dynamic"), None, [false, false]),
        (entry("unregistered-groups", "forward"), None, [false, true]),
        (entry("unregistered-groups", "filter"), Some(FORWARD_UNREGISTERED), [false, false]),
        (in_mode("auto", "unregistered-groups", "dynamic"), None, [false, false]),
        (
            in_mode("auto", "unregistered-groups", "dynamic"),
            Some(FORWARD_UNREGISTERED),
            [false, true],
        ),
    ] {
        let mut switch = OneSwitch::new([&settings, "", ""], "");
        switch.feed(2, gmrp(station(2), JOIN_IN, &g));
        if let Some(value) = declares {
            assert!(
                switch.feed(1, gmrp(station(1), JOIN_EMPTY, value)).is_empty(),
                "never relayed"
            );
        }
        assert_eq!(
            [G, group(2)].map(|to| switch.reach(to).contains(&1)),
            due,
            "{settings} {declares:?}"
        );
    }
}

#[test]
fn rules_and_limits_bind_gmrp_and_bad_pdus_change_nothing() {
    let mut switch = OneSwitch::new(
        [""; 3],
        "[limits]\ngroups-per-port = 1\n[[rule]]\naction = 'deny'\nports = ['p2']\ngroups = ['03:00:00:00:00:01']",
    );
    let join = gmrp(station(1), JOIN_IN, &G.octets());
    for length in [0, 4, 7, 10, 13, 200] {
        let mut short = join.clone();
        short[13] = length;
        switch.feed(3, short);
    }
    for (port, value) in
        [(1, &G.octets()[..]), (1, &group(2).octets()), (2, &G.octets()), (2, FORWARD_ALL)]
    {
        switch.feed(port, gmrp(station(1), JOIN_IN, value));
    }
    assert_eq!([G, group(2)].map(|to| switch.reach(to)), [[1], [2]]);
    let counters = |port| switch.network.switch(0).domain().gmrp.counters(port);
    assert_eq!((counters(1).table_full, counters(2).refused, counters(3).malformed), (1, 1, 6));
}

#[test]
fn registrations_propagate_and_other_memberships_go_to_participants() {
    let mut switch = OneSwitch::new(["", "", "mode = 'auto'"], "");
    let (mark, ip) = (switch.network.log.len(), Ip::V4);
    switch.feed(1, gmrp(station(1), JOIN_IN, &G.octets()));
    switch.join(2, UNFILTERED, &[group(2)]);
    switch.feed(3, ip.older_report(station(3), ip.group(1)));
    switch.wait(900);
    let declared_on = |switch: &OneSwitch, event, value: &[u8]| {
        Vec::from_iter(
            (0..4).filter(|&port| switch.network.said(port, mark, value).contains(&(0, event))),
        )
    };
    assert_eq!(declared_on(&switch, JOIN_EMPTY, &G.octets()), [0, 2, 3]);
    for value in [&group(2).octets()[..], &mac_of(ip.group(1)).octets(), FORWARD_UNREGISTERED] {
        assert_eq!(declared_on(&switch, JOIN_EMPTY, value), [1]);
    }
    switch.feed(1, gmrp(station(1), LEAVE_IN, &G.octets()));
    switch.wait(900);
    assert_eq!(declared_on(&switch, LEAVE_EMPTY, &G.octets()), [0, 2, 3]);
    assert_eq!(declared_on(&switch, EMPTY, &G.octets()), [1]);
}

/// Random trees whose switches speak EGMP, GMRP or both, with hosts of either kind.
#[test]
fn translation_reaches_every_member_and_nothing_outlives_them() {
    for seed in seeds(40) {
        let (mut random, mut network) = (SmallRng::seed_from_u64(seed), Network::new(seed));
        let (mut segments, mut speaks_egmp) = (1, vec![false]);
        for _ in 0..random.random_range(2..7) {
            let egmp = random.random_bool(0.6);
            network.add_normal_switch(
                &[random.random_range(0..segments), segments, segments + 1],
                if egmp { "" } else { NO_EGMP },
            );
            speaks_egmp.extend([egmp; 2]);
            segments += 2;
            network.run(ms(random.random_range(0..3000)));
        }
        for number in 1..6 {
            let segment = random.random_range(0..segments);
            let is_leaf = network.switches.iter().all(|node| node.segments[0] != segment);
            if speaks_egmp[segment] && is_leaf && random.random_bool(0.5) {
                network.add_host(segment, station(number), EndstationOptions::default());
            } else {
                network.add_gmrp_host(segment, number, KINDS[random.random_range(0..3)], false);
            }
        }
        network.run(ms(2000));
        (0..5).for_each(|host| network.want(host, G, true));
        for first in 0..=5 {
            network.run(ms(if first == 5 { 20_000 } else { 7000 }));
            for source in 0..segments {
                let carried = network.probe(source, G, station(100));
                assert!(
                    network.hosts[first..].iter().all(|host| carried.contains(&host.segment)),
                    "seed {seed}: {source} reached {carried:?}"
                );
                assert!(
                    first < 5 || carried == [source],
                    "seed {seed}: {source} still reaches {carried:?}"
                );
            }
            if first < 5 {
                network.want(first, G, false);
            }
        }
    }
}

#[test]
fn a_source_prunes_until_someone_wants_its_stream_and_fails_open() {
    let mut network = Network::new(1);
    network.add_normal_switch(&[0, 1], "");
    network.run(ms(1000));
    let (_, member) = (
        network.add_gmrp_host(0, 1, Kind::Full, true),
        network.add_gmrp_host(1, 2, Kind::Simple, false),
    );
    let after = |network: &mut Network, wait| {
        network.run(ms(wait));
        network.probe(0, G, station(1))
    };
    assert_eq!((after(&mut network, 1000), after(&mut network, 16_000)), (vec![0], vec![]));
    for item in [Item::group(G, Filter::ALL), Item::all(Class::Multicast)] {
        network.with_agent(member, |agent| agent.join(item.clone()));
        assert_eq!(after(&mut network, 500), [0, 1]);
        assert!((0..600).all(|_| after(&mut network, 100) == [0, 1]));
        network.with_agent(member, |agent| agent.leave(item.key()));
        assert!(after(&mut network, 2000).is_empty());
    }
    network.switches[0].switch = None;
    network.run(ms(41_000));
    network.add_gmrp_host(0, 3, Kind::Full, false);
    assert!((0..200).all(|_| after(&mut network, 1000) == [0]), "another host is no bridge");
}
