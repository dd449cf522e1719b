//! Several switches: elections, repeats, the inter-switch protocol and unicast queries.

use std::time::Duration;

use egmp::{
    forwarding::{Class, Filter},
    protocol::egmp::{EndstationOptions, InterSwitch, Item, Key},
};
use egmp_common::Mac;

use crate::{
    common::frames::*,
    network::{Network, Node, ms, port_address},
};

const G: Mac = group(1);
const SOURCE: Mac = station(100);

/// ```text
/// 0 -- [switch 0] -- 1 -- [switch 1] -- 2 -- [switch 2] -- 3 -- host 0
///                             |
///                             4 -- host 1
/// ```
fn chain(port: &str) -> Network {
    let mut network = Network::new(1);
    for segments in [&[0, 1][..], &[1, 2, 4], &[2, 3]] {
        network.add_switch(segments, |_| port.into(), "");
    }
    network.add_host(3, station(3), EndstationOptions::default());
    network.add_host(4, station(4), EndstationOptions::default());
    network.run(ms(2000));
    network
}

/// ```text
/// 0 -- [switch 0] --+-- [switch 1] -- 2
///                   1 -- host 0
/// ```
fn shared(rest: &str) -> Network {
    let mut network = Network::new(1);
    network.add_normal_switch(&[1, 0], rest);
    network.add_normal_switch(&[1, 2], rest);
    network.add_host(1, station(1), EndstationOptions::default());
    network.run(ms(5000));
    network
}

fn join(network: &mut Network, host: usize, item: Item) {
    network.with_agent(host, |agent| agent.join(item));
    network.run(ms(1));
}

fn leave(network: &mut Network, host: usize, key: Key) {
    network.with_agent(host, |agent| agent.leave(key));
    network.run(ms(200));
}

fn interrogators(network: &Network, mark: usize, tag: u32) -> Vec<Mac> {
    let leaves = network
        .heard(1, mark)
        .filter(|(_, heard)| heard.to == ENDSTATIONS && heard.has_tag(CLIENT, LEAVE, tag));
    leaves.map(|(_, heard)| heard.from).collect()
}

#[test]
fn the_lowest_address_interrogates_until_it_is_silent_for_two_periods() {
    let mut network = shared("");
    let mark = network.log.len();
    network.run(Duration::from_secs(900));
    assert_eq!(interrogators(&network, mark, ALL_MULTICAST), [port_address(0, 0); 5]);

    let last = network
        .heard(1, mark)
        .filter(|(_, heard)| heard.has_tag(CLIENT, LEAVE, ALL_MULTICAST))
        .last()
        .unwrap()
        .0;
    let mark = network.log.len();
    network.switches[0].switch = None;
    network.run(last + Duration::from_secs(359) - network.now);
    assert_eq!(interrogators(&network, mark, ALL_MULTICAST), []);
    network.run(Duration::from_secs(2));
    assert_eq!(interrogators(&network, mark, ALL_MULTICAST), [port_address(1, 0)]);

    for restarted in [0, 1] {
        network.restart_switch(restarted);
        network.run(Duration::from_secs(3));
        assert_eq!(
            [0, 1].map(|index| network
                .switch(index)
                .domain()
                .egmp
                .port_view(0)
                .unwrap()
                .interrogator),
            [true, false]
        );
    }
}

#[test]
fn a_non_interrogator_follows_a_leave_in_silence_or_takes_over() {
    let mut network = shared("");
    for (asker, alive) in [(0, true), (1, false)] {
        join(&mut network, 0, Item::group(G, Filter::ALL));
        assert_eq!(network.probe(2, G, SOURCE), [1, 2]);
        if !alive {
            network.switches[0].switch = None;
        }
        let mark = network.log.len();
        leave(&mut network, 0, Key::Group(G));
        assert_eq!(interrogators(&network, mark, UNFILTERED), [port_address(asker, 0)]);
        assert_eq!(network.probe(2, G, SOURCE), [2]);
        assert_eq!(network.switch(1).domain().egmp.port_view(0).unwrap().interrogator, !alive);
    }
}

#[test]
fn a_repeat_reaches_the_switch_that_missed_a_join() {
    for (repeats, carried) in [(0, vec![2]), (2, vec![1, 2])] {
        let mut network = shared(&format!("[egmp]\njoin-repeats = {repeats}"));
        let mark = network.log.len();
        network.loss = Box::new(move |number, tap, _| number == mark && tap.0 == Node::Switch(1));
        join(&mut network, 0, Item::group(G, Filter::ALL));
        assert_eq!(
            network
                .heard(1, mark)
                .filter(|(_, heard)| heard.names(CLIENT, JOIN, UNFILTERED, G))
                .count(),
            repeats
        );
        assert_eq!(network.probe(2, G, SOURCE), carried);
    }
}

#[test]
fn a_switch_takes_no_membership_from_a_repeat_of_its_own_join() {
    let mut network = shared("");
    network.add_normal_switch(&[1, 3], "");
    network.run(ms(5000));
    let mark = network.log.len();
    network
        .with_switch(2, |switch, _| {
            switch.add_static(1, None, &egmp::config::Static::Mac(G, Filter::ALL))
        })
        .unwrap();
    network.run(ms(100));
    assert!(
        network
            .heard(1, mark)
            .any(|(_, heard)| heard.to == SWITCHES && heard.names(CLIENT, JOIN, UNFILTERED, G))
    );
    assert_eq!(
        (network.probe(0, G, SOURCE), network.probe(3, G, SOURCE)),
        (vec![0, 1, 3], vec![3])
    );
}

#[test]
fn memberships_and_their_sources_are_carried_upstream() {
    let mut network = chain("mode = 'normal'");
    assert_eq!(network.probe(0, G, SOURCE), [0]);
    join(&mut network, 0, Item::group(G, Filter::only([SOURCE])));
    assert_eq!(
        (network.probe(0, G, SOURCE), network.probe(0, G, station(101))),
        (vec![0, 1, 2, 3], vec![0])
    );
    join(&mut network, 1, Item::group(G, Filter::except([SOURCE])));
    assert_eq!(
        (network.probe(0, G, SOURCE), network.probe(0, G, station(101))),
        (vec![0, 1, 2, 3], vec![0, 1, 4])
    );
    leave(&mut network, 0, Key::Group(G));
    assert_eq!(
        (network.probe(0, G, SOURCE), network.probe(0, G, station(101))),
        (vec![0], vec![0, 1, 4])
    );
    leave(&mut network, 1, Key::Group(G));
    assert!((0..3).all(|index| network.switch(index).maps().groups.is_empty()));
}

#[test]
fn broadcast_and_prune_floods_prunes_once_and_grafts() {
    let mut network = chain("mode = 'normal'\ninter-switch = 'broadcast-and-prune'");
    let mark = network.log.len();
    assert_eq!(network.stream(0, G, SOURCE), [0, 1, 2]);
    assert_eq!(network.stream_for(ms(400_000), 0, G, SOURCE), [0]);
    assert_eq!(
        network
            .heard(1, mark)
            .filter(|(_, heard)| heard.names(SERVER, LEAVE, UNFILTERED, G))
            .count(),
        1
    );
    assert!(network.heard(1, mark).any(|(_, heard)| heard.names(SERVER, JOIN, ALL_MULTICAST, G)));

    join(&mut network, 0, Item::group(G, Filter::only([SOURCE])));
    assert_eq!(
        (network.probe(0, G, SOURCE), network.probe(0, G, station(101))),
        (vec![0, 1, 2, 3], vec![0])
    );
    leave(&mut network, 0, Key::Group(G));
    assert_eq!(network.probe(0, G, SOURCE), [0]);
}

#[test]
fn a_join_all_changes_the_mode_upstream_and_back_without_a_gap() {
    let mut network = chain("mode = 'normal'");
    let modes = |network: &Network| {
        [1, 2].map(|index| {
            network.switch(index).domain().egmp.port_view(0).unwrap().inter_switch.unwrap()
        })
    };
    let groups: Vec<_> = (1..400).map(group).collect();
    network.with_agent(1, |agent| {
        groups.iter().for_each(|&group| agent.join(Item::group(group, Filter::ALL)))
    });
    assert_eq!(modes(&network), [InterSwitch::Specific; 2]);

    join(&mut network, 0, Item::all(Class::Multicast));
    assert_eq!(modes(&network), [InterSwitch::BroadcastAndPrune; 2]);
    assert_eq!(network.probe(0, group(999), SOURCE), [0, 1, 2, 3]);

    network.with_agent(0, |agent| agent.leave(Key::All(Class::Multicast)));
    let end = network.now + ms(300);
    while network.step(end) {
        assert!(
            [groups[0], groups[398]]
                .iter()
                .all(|&group| network.probe(0, group, SOURCE).contains(&4))
        );
    }
    assert_eq!(
        (modes(&network), network.probe(0, group(999), SOURCE)),
        ([InterSwitch::Specific; 2], vec![0])
    );
}

#[test]
fn with_no_configuration_a_group_floods_only_while_it_has_no_member_anywhere() {
    let mut network = chain("");
    assert_eq!(network.stream_for(ms(200), 0, G, SOURCE), [0, 1, 2, 3, 4]);
    join(&mut network, 1, Item::group(G, Filter::ALL));
    assert_eq!(network.stream_for(ms(200), 0, G, SOURCE), [0, 1, 4]);
    leave(&mut network, 1, Key::Group(G));
    assert_eq!(network.stream(0, G, SOURCE), [0, 1, 2, 3, 4]);
}

#[test]
fn a_restarted_switch_is_told_again_at_once_and_a_dead_one_is_collected() {
    let mut network = chain("mode = 'normal'");
    join(&mut network, 0, Item::group(G, Filter::ALL));
    network.restart_switch(1);
    network.run(ms(15));
    assert_eq!(network.probe(0, G, SOURCE), [0, 1, 2, 3]);
    network.switches[2].switch = None;
    network.run(Duration::from_secs(183));
    assert_eq!(network.probe(0, G, SOURCE), [0]);
    network.run(Duration::from_secs(400));
    assert_eq!(network.switch(1).domain().egmp.port_view(1).unwrap().inter_switch, None);
}

#[test]
fn a_port_with_inter_switch_off_neither_asks_nor_listens() {
    let mut network = chain("mode = 'normal'\ninter-switch = 'off'\ngmrp = 'off'");
    join(&mut network, 0, Item::group(G, Filter::ALL));
    assert_eq!(network.heard(2, 0).filter(|(_, heard)| heard.to == SWITCHES).count(), 0);
    network.inject(
        2,
        ethernet(
            SWITCHES,
            station(9),
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[G])),
        ),
    );
    network.run(ms(1));
    assert_eq!(network.probe(1, G, SOURCE), [1]);
}

#[test]
fn an_unknown_address_is_located_across_switches_and_never_flooded() {
    let mut network = chain("mode = 'normal'\nlocate-unicast = true");
    let carriers = |network: &mut Network, to: Mac| {
        let mark = network.log.len();
        network.inject(0, data(to, SOURCE));
        network.run(ms(500));
        network.log[mark..]
            .iter()
            .filter(|sent| sent.frame == data(to, SOURCE))
            .map(|sent| sent.segment)
            .collect::<Vec<_>>()
    };
    network.with_switch(2, |switch, _| {
        egmp::forwarding::Maps::set_station(
            &mut *switch.maps_mut(),
            egmp_common::maps::StationKey::new(0, station(3)),
            None,
        )
    });
    assert_eq!(carriers(&mut network, station(3)), [0, 1, 2, 3], "the held frame arrives");
    assert_eq!(network.probe(0, station(3), SOURCE), [0, 1, 2, 3]);
    assert_eq!(carriers(&mut network, station(77)), [0]);
    assert_eq!(network.switch(0).domain().egmp.counters(0).not_located, 1);

    // An answer to no question moves no address.
    network.inject(
        4,
        ethernet(
            SWITCHES,
            station(9),
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[station(3)])),
        ),
    );
    network.run(ms(1));
    assert_eq!(network.probe(0, station(3), SOURCE), [0, 1, 2, 3]);
}

#[test]
fn a_port_cannot_answer_its_own_question() {
    let mut network = chain("mode = 'normal'");
    for procedure in [LEAVE, JOIN] {
        network.inject(
            4,
            ethernet(
                SWITCHES,
                station(9),
                EGMP_TYPE,
                &call(1, SERVER, procedure, &descriptor(UNFILTERED, &[station(77)])),
            ),
        );
        network.run(ms(1));
    }
    assert_eq!(network.probe(0, station(77), SOURCE), [0, 1, 2, 3, 4]);
}

#[test]
fn allowed_groups_do_not_wait_behind_denied_ones_on_a_trunk() {
    let mut network = Network::new(1);
    let denied: Vec<_> =
        (0..1000).step_by(2).map(|number| format!("'{}'", group(number))).collect();
    network.add_normal_switch(
        &[0, 1],
        &format!("[[rule]]\naction = 'deny'\ngroups = [{}]", denied.join(",")),
    );
    network.add_normal_switch(&[1, 2], "");
    network.run(ms(100));
    network
        .with_switch(1, |switch, _| {
            (0..1000).try_for_each(|number| {
                switch.add_static(1, None, &egmp::config::Static::Mac(group(number), Filter::ALL))
            })
        })
        .unwrap();
    network.run(ms(1));
    assert!((0..1000).all(|number| network.probe(0, group(number), SOURCE).contains(&2) == (number % 2 == 1)));
}
