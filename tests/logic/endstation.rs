//! The endstation agent, against a scripted interrogator and against a real switch.

use std::time::Duration;

use egmp::{
    forwarding::{Class, Filter},
    protocol::egmp::{EndstationOptions, Interface, Item, Key, Status},
};
use egmp_common::Mac;

use crate::{
    common::frames::*,
    network::{LATENCY, Network, Node, ms},
    one_switch::OneSwitch,
};

const G: Mac = group(1);
const PLAIN: EndstationOptions = EndstationOptions { router: false, prune: false };
const PRUNING: EndstationOptions = EndstationOptions { router: false, prune: true };

fn want(network: &mut Network, host: usize, group: Mac, sources: Filter) {
    network.with_agent(host, |agent| agent.join(Item::group(group, sources)));
}

fn status(network: &Network, host: usize, group: Mac) -> Status {
    network
        .agent(host)
        .memberships()
        .into_iter()
        .find(|(item, ..)| item.key() == Key::Group(group))
        .unwrap()
        .1
}

fn calls(
    network: &Network,
    segment: usize,
    mark: usize,
    procedure: u32,
    group: Mac,
) -> Vec<(std::time::Instant, Heard)> {
    network
        .heard(segment, mark)
        .filter(|(_, heard)| heard.names(SERVER, procedure, UNFILTERED, group))
        .collect()
}

fn from_interrogator(network: &mut Network, arguments: &[u8]) {
    network.inject(
        0,
        ethernet(ENDSTATIONS, station(99), EGMP_TYPE, &call(1, CLIENT, LEAVE, arguments)),
    );
}

#[test]
fn a_join_is_sent_six_times_and_only_its_own_reply_counts() {
    let mut network = Network::new(1);
    let host = network.add_host(0, station(1), PLAIN);
    assert_eq!(network.heard(0, 0).next().unwrap().1.xid(), 1);
    let start = network.now;
    want(&mut network, host, G, Filter::ALL);
    let xid = calls(&network, 0, 0, JOIN, G)[0].1.xid();
    let reply = |to, xid| ethernet(to, station(99), EGMP_TYPE, &words(&[xid, 1, 0, 0, 0, 0]));
    network.inject(0, reply(station(1), xid + 1));
    network.inject(0, reply(station(2), xid));
    network.run(ms(119));
    assert_eq!(status(&network, host, G), Status::Pending);
    network.run(ms(5000));
    let sent: Vec<_> = calls(&network, 0, 0, JOIN, G)
        .iter()
        .map(|(at, heard)| (*at - start, heard.xid()))
        .collect();
    assert_eq!(sent, [0, 20, 40, 60, 80, 100].map(|at| (ms(at), xid)));
    assert_eq!(status(&network, host, G), Status::Unanswered);

    // A leave-all teaches the retransmission interval, and a reply ends the retransmissions.
    let mark = network.log.len();
    from_interrogator(&mut network, &delayed(ALL_MULTICAST, 300_000, &[]));
    network.run(ms(600));
    let sent = calls(&network, 0, mark, JOIN, G);
    assert_eq!(sent[1].0 - sent[0].0, ms(300));
    network.inject(0, reply(station(1), sent[0].1.xid()));
    network.run(ms(5000));
    assert_eq!(
        (status(&network, host, G), calls(&network, 0, mark, JOIN, G).len()),
        (Status::Granted, sent.len())
    );
}

#[test]
fn a_retransmission_does_not_revive_a_group_that_was_left() {
    let mut network = Network::new(1);
    let host = network.add_host(0, station(1), PLAIN);
    want(&mut network, host, G, Filter::ALL);
    network.with_agent(host, |agent| agent.leave(Key::Group(G)));
    network.run(ms(500));
    assert_eq!(
        (calls(&network, 0, 0, JOIN, G).len(), calls(&network, 0, 0, LEAVE, G).len()),
        (1, 1)
    );
}

#[test]
fn rejoins_are_random_within_the_delay_and_suppress_each_other() {
    let mut switch = OneSwitch::plain();
    for number in 0..5 {
        let host = switch.network.add_host(1, station(10 + number), PLAIN);
        want(&mut switch.network, host, G, Filter::ALL);
    }
    let mut answerers = std::collections::BTreeSet::new();
    for _ in 0..20 {
        let (asked, _) = switch.await_leave_all(1);
        let mark = switch.network.log.len();
        switch.wait(2000);
        let joins = calls(&switch.network, 1, mark, JOIN, G);
        assert_eq!(joins.len(), 1);
        assert!(joins[0].0 - asked < Duration::from_secs(1));
        answerers.insert(joins[0].1.from);
        assert_eq!(switch.reach(G), [1]);
    }
    assert_eq!(answerers.len(), 5);
}

#[test]
fn a_narrower_join_suppresses_nothing() {
    let mut switch = OneSwitch::plain();
    let sources = [station(101), station(102)];
    for (number, source) in (10..).zip(sources) {
        let host = switch.network.add_host(1, station(number), PLAIN);
        want(&mut switch.network, host, G, Filter::only([source]));
    }
    switch.await_leave_all(1);
    switch.wait(2000);
    assert_eq!(switch.queries(1), []);
    assert_eq!(
        [sources[0], sources[1], station(103)].map(|source| switch.reach_from(source, G).len()),
        [1, 1, 0]
    );
}

#[test]
fn only_the_last_joiner_sends_a_leave() {
    let mut switch = OneSwitch::plain();
    for number in 0..3 {
        let host = switch.network.add_host(1, station(10 + number), PLAIN);
        want(&mut switch.network, host, G, Filter::ALL);
        switch.wait(1);
    }
    for (host, leaves, reach) in [(0, 0, vec![1]), (2, 1, vec![1]), (1, 1, vec![])] {
        let mark = switch.network.log.len();
        switch.network.with_agent(host, |agent| agent.leave(Key::Group(G)));
        switch.wait(30);
        assert_eq!(
            (calls(&switch.network, 1, mark, LEAVE, G).len(), switch.reach(G)),
            (leaves, reach),
            "host {host}"
        );
    }
}

#[test]
fn the_leave_delay_is_learned_from_the_interrogator() {
    let mut switch = OneSwitch::new([""; 3], "[egmp]\nleave-delay = '1ms'");
    let host = switch.network.add_host(1, station(10), PLAIN);
    want(&mut switch.network, host, G, Filter::ALL);
    switch.join(1, UNFILTERED, &[group(2)]);
    switch.leave(1, UNFILTERED, &[group(2)]);
    switch.wait(10);
    switch.queries(1);
    for _ in 0..20 {
        switch.leave(1, UNFILTERED, &[G]);
        switch.wait(10);
    }
    assert_eq!(
        (switch.queries(1), switch.reach(G)),
        (vec![], vec![1]),
        "each objection came before the query"
    );
}

#[test]
fn unicast_addresses_are_announced_defended_and_left() {
    let mut switch = OneSwitch::plain();
    let host = switch.network.add_host(1, station(10), PLAIN);
    let interface = Interface {
        up: true,
        address: station(10),
        mtu: 1500,
        listens_to: [station(11), G].into(),
        all_multicast: true,
    };
    switch.network.with_agent(host, |agent| agent.set_interface(interface));
    switch.wait(1);
    assert!(
        switch
            .network
            .agent(host)
            .memberships()
            .into_iter()
            .all(|(_, status, _)| status == Status::Granted)
    );
    assert_eq!([station(10), station(11), G, group(2)].map(|to| switch.reach(to)), [[1]; 4]);

    let (mark, asked) = (switch.network.log.len(), switch.network.now);
    switch.network.inject(
        1,
        ethernet(
            ENDSTATIONS,
            station(99),
            EGMP_TYPE,
            &call(1, CLIENT, LEAVE, &delayed(UNFILTERED, 12_000, &[station(11)])),
        ),
    );
    switch.wait(20);
    let answers = calls(&switch.network, 1, mark, JOIN, station(11));
    assert_eq!(
        answers.iter().map(|(at, heard)| (*at - asked, heard.from)).collect::<Vec<_>>(),
        [(LATENCY, station(11))]
    );

    switch.network.with_agent(host, |agent| agent.leave_everything());
    switch.network.hosts[host].agent = None;
    switch.wait(50);
    assert!(switch.network.switch(0).groups(switch.network.now).is_empty());
}

#[test]
fn a_filter_can_be_changed_without_a_gap() {
    let mut switch = OneSwitch::plain();
    let host = switch.network.add_host(1, station(10), PLAIN);
    let [a, b, kept] = [101, 102, 103].map(station);
    for sources in [
        Filter::ALL,
        Filter::only([a, kept]),
        Filter::except([a]),
        Filter::only([kept]),
        Filter::except([b]),
    ] {
        want(&mut switch.network, host, G, sources.clone());
        for _ in 0..30 {
            switch.wait(1);
            assert_eq!(switch.reach_from(kept, G), [1]);
        }
        for source in [a, b, station(104)] {
            assert_eq!(
                switch.reach_from(source, G) == [1],
                sources.admits(source),
                "{source} in {sources:?}"
            );
        }
    }
}

#[test]
fn long_lists_are_split_across_frames() {
    for mtu in [1500, 576] {
        let mut switch = OneSwitch::plain();
        let host = switch.network.add_host(1, station(10), PLAIN);
        let (groups, sources) = ((1000..2000).map(group), (1000..1400).map(station));
        let mark = switch.network.log.len();
        switch.network.with_agent(host, |agent| {
            agent.set_interface(Interface {
                up: true,
                address: station(10),
                mtu,
                listens_to: groups.clone().collect(),
                all_multicast: false,
            });
            agent.join(Item::group(group(1), Filter::only(sources.clone())));
            agent.join(Item::group(group(2), Filter::except(sources.clone())));
        });
        assert_eq!(
            switch.network.log[mark..].iter().map(|sent| (sent.frame.len() - 14).div_ceil(8)).max(),
            Some(mtu.div_ceil(8))
        );
        for wait in [100, 200_000] {
            switch.wait(wait);
            assert!(groups.clone().all(|group| switch.reach(group) == [1]));
            assert!(sources.clone().all(|source| switch.reach_from(source, group(1)) == [1]
                && switch.reach_from(source, group(2)).is_empty()));
            assert_eq!((switch.reach(group(1)), switch.reach(group(2))), (vec![], vec![1]));
        }
        switch.network.with_agent(host, |agent| {
            agent.join(Item::All {
                class: Class::Multicast,
                except: (3000..3400).map(group).collect(),
            })
        });
        switch.wait(100);
        assert!(
            (3000..3400).all(|number| switch.reach(group(number)).is_empty())
                && switch.reach(group(5)) == [1]
        );
        switch.network.with_agent(host, |agent| agent.leave(Key::All(Class::Multicast)));
        switch.wait(100);
        assert!(
            groups.clone().all(|group| switch.reach(group) == [1])
                && switch.reach(group(5)).is_empty()
        );
    }
}

#[test]
fn a_router_prunes_what_is_not_ip_once_and_retries_each_round() {
    let mut switch = OneSwitch::plain();
    let ip = Mac::new([0x01, 0, 0x5e, 1, 2, 3]);
    switch.network.add_host(1, station(10), EndstationOptions { router: true, prune: false });
    let member = switch.network.add_host(1, station(11), PLAIN);
    want(&mut switch.network, member, G, Filter::ALL);
    let mark = switch.network.log.len();
    for (to, reach) in [(ip, vec![0, 1]), (group(2), vec![0]), (G, vec![0, 1])] {
        assert_eq!(switch.network.stream_for(ms(500), 0, to, station(100)), reach, "{to}");
    }
    assert_eq!(calls(&switch.network, 1, mark, LEAVE, G).len(), 1);

    switch.network.hosts[member].agent = None;
    switch.await_leave_all(1);
    switch.wait(2000);
    assert_eq!([ip, group(2), G].map(|to| switch.reach(to).len()), [1, 0, 0]);
}

#[test]
fn a_pruning_host_sends_only_while_there_is_a_member() {
    let mut switch = OneSwitch::plain();
    let camera = station(10);
    switch.network.add_host(0, camera, PRUNING);
    let (near, far) = (
        switch.network.add_host(0, station(11), PLAIN),
        switch.network.add_host(2, station(12), PLAIN),
    );
    switch.wait(100);
    assert_eq!(switch.network.probe(0, G, camera), [0; 0], "not even a first frame leaves");
    for (member, sources, carried) in [
        (far, Filter::ALL, vec![0, 2]),
        (near, Filter::ALL, vec![0]),
        (far, Filter::except([camera]), vec![]),
    ] {
        want(&mut switch.network, member, G, sources);
        for wait in [1, 400_000] {
            switch.wait(wait);
            assert_eq!(switch.network.probe(0, G, camera), carried);
        }
        switch.network.with_agent(member, |agent| agent.leave(Key::Group(G)));
        switch.wait(100);
        assert_eq!(switch.network.probe(0, G, camera), [0; 0]);
    }
}

#[test]
fn a_pruning_host_fails_open() {
    let camera = station(10);
    let mut alone = Network::new(1);
    alone.add_host(0, camera, PRUNING);
    alone.run(ms(5000));
    assert_eq!(alone.probe(0, G, camera), [0], "with no switch");

    let mut switch = OneSwitch::new(["mode = 'broadcast'", "", ""], "");
    switch.network.add_host(1, camera, PRUNING);
    assert_eq!(
        switch.network.stream_for(ms(200_000), 1, G, camera),
        [1],
        "on a port with stations that speak no EGMP"
    );

    let mut switch = OneSwitch::plain();
    switch.network.add_host(0, camera, PRUNING);
    switch.wait(100);
    assert_eq!(switch.network.probe(0, G, camera), [0; 0]);
    switch.network.switches[0].switch = None;
    switch.wait(541_000);
    assert_eq!(switch.network.probe(0, G, camera), [0], "after the switch has died");
}

#[test]
fn a_pruning_host_serves_ports_that_take_unnamed_groups() {
    let mut switch = OneSwitch::new(["mode = 'auto'", "", ""], "");
    let camera = station(10);
    switch.network.add_host(0, camera, PRUNING);
    assert_eq!(switch.network.stream_for(ms(200), 0, G, camera), [0, 1]);
    switch.join(2, INCLUDE, &[G, station(77)]);
    assert_eq!(switch.network.stream_for(ms(200), 0, G, camera), [0; 0]);
    switch.leave(2, UNFILTERED, &[G]);
    assert_eq!(switch.network.stream_for(ms(200), 0, G, camera), [0, 1]);
}

#[test]
fn a_unicast_join_from_afar_silences_no_member() {
    let mut switch = OneSwitch::plain();
    let host = switch.network.add_host(1, station(10), PLAIN);
    want(&mut switch.network, host, G, Filter::ALL);
    switch.leave(1, UNFILTERED, &[G]);
    for _ in 0..500 {
        switch.network.inject(
            2,
            ethernet(
                station(10),
                station(2),
                EGMP_TYPE,
                &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[G])),
            ),
        );
        switch.network.run(LATENCY * 2);
    }
    assert!(switch.reach(G) == [1] && switch.network.agent(host).counters().egmp.malformed > 0);
}

#[test]
fn a_member_that_is_declined_more_still_defends_what_it_has() {
    let mut switch = OneSwitch::new([""; 3], "[limits]\nsources = 1");
    let host = switch.network.add_host(1, station(10), PLAIN);
    for sources in [101..102, 101..103] {
        want(&mut switch.network, host, G, Filter::only(sources.map(station)));
        switch.wait(1);
    }
    switch.leave(1, UNFILTERED, &[G]);
    switch.wait(100);
    assert_eq!(
        (status(&switch.network, host, G), switch.reach_from(station(101), G)),
        (Status::TableFull, vec![1])
    );
}

#[test]
fn a_pruning_host_that_misses_a_neighbours_join_hears_its_repeat() {
    let mut switch = OneSwitch::plain();
    let (camera, member) = (
        switch.network.add_host(0, station(10), PRUNING),
        switch.network.add_host(0, station(11), PLAIN),
    );
    switch.wait(100);
    let mark = switch.network.log.len();
    switch.network.loss =
        Box::new(move |number, tap, _| number == mark && tap.0 == Node::Host(camera));
    want(&mut switch.network, member, G, Filter::ALL);
    switch.wait(1);
    assert_eq!(switch.network.probe(0, G, station(10)), [0]);
}

#[test]
fn a_full_list_of_prunes_causes_no_churn() {
    let mut switch = OneSwitch::plain();
    let router =
        switch.network.add_host(1, station(10), EndstationOptions { router: true, prune: false });
    let see_all = |switch: &mut OneSwitch| {
        switch.network.with_agent(router, |agent| {
            (0..4100).for_each(|number| agent.saw_multicast(group(number)))
        })
    };
    see_all(&mut switch);
    switch.wait(500);
    let mark = switch.network.log.len();
    see_all(&mut switch);
    assert_eq!(
        (switch.network.log.len(), switch.reach(group(4095)), switch.reach(group(4096))),
        (mark, vec![], vec![1])
    );
}
