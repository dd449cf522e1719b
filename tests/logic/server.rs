//! The switch's side of EGMP, against scripted stations.

use std::time::Duration;

use egmp_common::Mac;
use proptest::prelude::*;

use crate::{
    common::{frames::*, seeded},
    network::{ms, port_address},
    one_switch::OneSwitch,
};

const G: Mac = group(1);
const H: Mac = group(2);
const A: Mac = station(101);
const B: Mac = station(102);
const C: Mac = station(103);
const NOBODY: [usize; 0] = [];

#[test]
fn a_join_reaches_only_its_port() {
    let mut switch = OneSwitch::plain();
    assert_eq!(switch.reach(G), NOBODY);
    switch.join(1, UNFILTERED, &[G, H]);
    switch.join(3, UNFILTERED, &[H]);
    assert_eq!(
        (switch.reach(G), switch.reach(H), switch.reach(group(3))),
        (vec![1], vec![1, 3], vec![])
    );
}

#[test]
fn one_call_carries_several_descriptors() {
    let mut switch = OneSwitch::plain();
    let arguments = [
        descriptor(INCLUDE, &[G, A]),
        descriptor(EXCLUDE, &[H, A]),
        words(&[0]),
        descriptor(UNFILTERED, &[group(3)]),
    ];
    assert_eq!(switch.join_as(1, station(1), &arguments.concat()), SUCCESS);
    assert_eq!(
        [(A, G), (B, G), (A, H), (B, H)].map(|(from, to)| switch.reach_from(from, to).len()),
        [1, 0, 0, 1]
    );
    assert_eq!(switch.reach(group(3)), NOBODY, "a null descriptor ends the list");
}

#[test]
fn source_lists_unite_on_a_port() {
    let mut switch = OneSwitch::plain();
    let admitted =
        |switch: &mut OneSwitch| [A, B, C].map(|source| switch.reach_from(source, G) == [1]);
    switch.join(1, INCLUDE, &[G, A]);
    assert_eq!(admitted(&mut switch), [true, false, false]);
    switch.join(1, EXCLUDE, &[G, A, B]);
    assert_eq!(admitted(&mut switch), [true, false, true]);
    switch.join(1, EXCLUDE, &[G, C]);
    assert_eq!(admitted(&mut switch), [true, true, true]);
}

#[test]
fn a_leave_takes_two_steps() {
    let mut switch = OneSwitch::plain();
    switch.join(1, UNFILTERED, &[G, H]);
    switch.leave(1, UNFILTERED, &[G]);
    let left = switch.network.now;
    switch.wait(25);
    assert_eq!(
        switch.queries(1),
        [(left + ms(12), Descriptor { tag: UNFILTERED, delay: 12_000, addresses: vec![G] })]
    );
    assert_eq!(switch.reach(G), [1]);
    switch.wait(1);
    assert_eq!((switch.reach(G), switch.reach(H)), (vec![], vec![1]));
}

#[test]
fn a_join_overrides_either_step() {
    for (after, queries) in [(5, 0), (23, 1)] {
        let mut switch = OneSwitch::plain();
        switch.join(1, UNFILTERED, &[G]);
        switch.leave(1, UNFILTERED, &[G]);
        switch.wait(after);
        assert_eq!(switch.join_as(1, A, &descriptor(UNFILTERED, &[G])), SUCCESS);
        switch.wait(1000);
        assert_eq!((switch.reach(G), switch.queries(1).len()), (vec![1], queries));
    }
}

#[test]
fn a_partial_override_shrinks_the_scheduled_leave() {
    let mut switch = OneSwitch::plain();
    switch.join(1, UNFILTERED, &[G]);
    switch.leave(1, INCLUDE, &[G, A, B]);
    switch.join(1, INCLUDE, &[G, A]);
    switch.wait(30);
    assert_eq!(
        switch.queries(1)[0].1,
        Descriptor { tag: INCLUDE, delay: 12_000, addresses: vec![G, B] }
    );
    assert_eq!([A, B, C].map(|source| switch.reach_from(source, G).len()), [1, 0, 1]);

    switch.leave(1, EXCLUDE, &[G, C]);
    switch.wait(30);
    assert_eq!([A, B, C].map(|source| switch.reach_from(source, G).len()), [0, 0, 1]);
}

#[test]
fn a_second_leave_gets_both_steps_and_a_repeat_delays_nothing() {
    let mut switch = OneSwitch::plain();
    switch.join(1, UNFILTERED, &[G]);
    switch.leave(1, INCLUDE, &[G, A]);
    switch.wait(20);
    switch.leave(1, INCLUDE, &[G, B]);
    switch.wait(20);
    assert_eq!(switch.reach_from(B, G), [1]);
    switch.leave(1, INCLUDE, &[G, B]);
    switch.wait(7);
    assert_eq!(switch.reach_from(B, G), NOBODY);
}

#[test]
fn the_leave_count_is_configurable() {
    let mut switch = OneSwitch::new([""; 3], "[egmp]\nleave-count = 3\nleave-delay = '100ms'");
    switch.join(1, UNFILTERED, &[G]);
    switch.leave(1, UNFILTERED, &[G]);
    switch.wait(400);
    assert_eq!((switch.queries(1).len(), switch.reach(G)), (3, vec![1]));
    switch.wait(20);
    assert_eq!(switch.reach(G), NOBODY);
}

#[test]
fn fast_leave_skips_the_second_step_on_its_port_only() {
    let mut switch = OneSwitch::new(["fast-leave = true", "", ""], "");
    for port in [1, 2] {
        switch.join(port, UNFILTERED, &[G]);
        switch.leave(port, UNFILTERED, &[G]);
    }
    assert_eq!(switch.reach(G), [2]);
    switch.wait(100);
    assert_eq!(switch.queries(1), []);
}

#[test]
fn the_leave_all_collects_only_what_nobody_rejoins() {
    let mut switch = OneSwitch::new(["fast-leave = true", "", ""], "");
    switch.join(1, UNFILTERED, &[G, H, group(3), group(4)]);
    switch.join(1, ALL_MULTICAST, &[G, H, group(3), group(4)]);
    let (first, leave_all) = switch.await_leave_all(1);
    assert_eq!(leave_all, Descriptor { tag: ALL_MULTICAST, delay: 1_000_000, addresses: vec![] });
    switch.wait(999);
    switch.join(1, UNFILTERED, &[G]);
    switch.join(1, INCLUDE, &[H, A]);

    // The rejoin of group 4 was lost. The query gives it a second chance, fast leave or not.
    switch.wait(120);
    let asked: Vec<_> =
        switch.queries(1).into_iter().map(|(_, query)| (query.tag, query.addresses)).collect();
    assert!(
        asked.contains(&(EXCLUDE, vec![H, A]))
            && asked.contains(&(UNFILTERED, vec![group(3), group(4)])),
        "{asked:?}"
    );
    switch.join(1, UNFILTERED, &[group(4)]);
    switch.wait(100);
    assert_eq!(
        [G, H, group(3), group(4), group(5)].map(|to| switch.reach(to).len()),
        [1, 0, 0, 1, 0]
    );
    assert_eq!(switch.reach_from(A, H), [1]);
    assert_eq!(switch.await_leave_all(1).0 - first, Duration::from_secs(180));
}

#[test]
fn a_join_right_after_the_start_survives_until_the_first_period() {
    let mut switch = OneSwitch::plain();
    switch.network.restart_switch(0);
    switch.join(1, UNFILTERED, &[G]);
    switch.wait(179_000);
    assert_eq!(switch.reach(G), [1]);
    switch.wait(3000);
    assert_eq!(switch.reach(G), NOBODY);
}

#[test]
fn join_all_takes_exclusions_prunes_and_grafts() {
    let mut switch = OneSwitch::plain();
    let others = group(9);
    switch.join(1, ALL_MULTICAST, &[G, H]);
    assert_eq!([G, H, others].map(|to| switch.reach(to).len()), [0, 0, 1]);
    switch.join(1, ALL_MULTICAST, &[G, others]);
    assert_eq!([G, H, others].map(|to| switch.reach(to).len()), [0, 1, 1]);

    switch.leave(1, UNFILTERED, &[H]);
    switch.leave(1, INCLUDE, &[others, A]);
    switch.wait(30);
    assert_eq!(
        (switch.reach(H), switch.reach_from(A, others), switch.reach_from(B, others)),
        (vec![], vec![], vec![1])
    );
    switch.join(1, UNFILTERED, &[H]);
    assert_eq!(switch.reach(H), [1]);
}

#[test]
fn a_join_all_overrides_a_prune() {
    let mut switch = OneSwitch::plain();
    switch.join(1, ALL_MULTICAST, &[]);
    switch.leave(1, UNFILTERED, &[G]);
    switch.join(1, ALL_MULTICAST, &[]);
    switch.wait(100);
    assert_eq!((switch.reach(G), switch.queries(1)), (vec![1], vec![]));
}

#[test]
fn the_exclusions_in_a_round_are_a_prune_retried() {
    let mut switch = OneSwitch::plain();
    switch.join(1, ALL_MULTICAST, &[]);
    switch.await_leave_all(1);
    switch.join(1, ALL_MULTICAST, &[G]);
    assert_eq!(switch.reach(G), [1]);
    switch.wait(2000);
    assert_eq!((switch.reach(G), switch.reach(H)), (vec![], vec![1]));
}

#[test]
fn a_leave_all_spares_its_list_without_a_gap() {
    let mut switch = OneSwitch::plain();
    switch.join(1, ALL_MULTICAST, &[]);
    switch.join(1, UNFILTERED, &[H]);
    switch.leave(1, ALL_MULTICAST, &[G]);
    for _ in 0..50 {
        switch.wait(1);
        assert_eq!(switch.reach(G), [1]);
    }
    assert_eq!((switch.reach(H), switch.reach(group(9))), (vec![], vec![]));
}

#[test]
fn the_four_port_modes() {
    let mut switch =
        OneSwitch::new(["mode = 'auto'", "mode = 'ignore-join-all'", "mode = 'broadcast'"], "");
    assert_eq!(switch.reach(G), [1, 3]);
    assert_eq!(switch.try_join(2, ALL_MULTICAST, &[]), FORBIDDEN);
    let mixed = [descriptor(ALL_MULTICAST, &[]), descriptor(UNFILTERED, &[G])].concat();
    assert_eq!(switch.join_as(2, station(2), &mixed), FORBIDDEN);
    assert_eq!((switch.reach(G), switch.reach(H)), (vec![2, 3], vec![1, 3]));

    switch.join(3, INCLUDE, &[H, A]);
    switch.leave(3, UNFILTERED, &[G]);
    switch.leave(2, UNFILTERED, &[G]);
    switch.wait(100);
    assert_eq!((switch.reach(G), switch.reach(H)), (vec![1, 3], vec![1, 3]));
}

#[test]
fn every_port_gets_a_periodic_join_all_for_pruning_endstations() {
    let mut switch = OneSwitch::new(["mode = 'broadcast'", "", ""], "");
    switch.await_leave_all(2);
    let mark = switch.network.log.len();
    switch.join(2, UNFILTERED, &[G]);
    switch.wait(1000);
    for (port, except) in [(1, vec![]), (2, vec![G])] {
        let joins = switch
            .network
            .heard(port, mark)
            .filter(|(_, heard)| heard.to == ENDSTATIONS && heard.is_call(CLIENT, JOIN));
        let joins: Vec<_> = joins.flat_map(|(_, heard)| heard.descriptors()).collect();
        assert_eq!(joins, [Descriptor { tag: ALL_MULTICAST, delay: 0, addresses: except }]);
    }
}

#[test]
fn another_switchs_join_all_to_endstations_is_no_membership() {
    let mut switch = OneSwitch::plain();
    assert_eq!(switch.raw(1, A, &call(1, CLIENT, JOIN, &descriptor(ALL_MULTICAST, &[]))), None);
    assert_eq!(switch.raw(1, A, &call(2, CLIENT, JOIN, &delayed(UNFILTERED, 12_000, &[H]))), None);
    assert_eq!(switch.raw(1, A, &call(3, CLIENT, JOIN, &descriptor(UNFILTERED, &[G]))), None);
    assert_eq!(
        [G, H, group(9)].map(|to| switch.reach(to).len()),
        [1, 0, 0],
        "only the repeat counts"
    );
}

#[test]
fn sniffing_needs_permission() {
    let mut switch = OneSwitch::new(["", "", "allow-sniffing = true"], "");
    let victim = station(1);
    switch.join(1, UNFILTERED, &[victim]);
    assert_eq!(switch.try_join(2, UNFILTERED, &[victim]), FORBIDDEN);
    assert_eq!(switch.try_join(2, ALL_UNICAST, &[]), FORBIDDEN);
    assert_eq!(switch.reach(victim), [1]);

    switch.join(3, INCLUDE, &[victim, A]);
    assert_eq!((switch.reach_from(A, victim), switch.reach_from(B, victim)), (vec![1, 3], vec![1]));
    switch.join(3, ALL_UNICAST, &[victim]);
    assert_eq!((switch.reach_from(B, victim), switch.reach(station(2))), (vec![1], vec![2, 3]));
    switch.leave(3, ALL_UNICAST, &[]);
    switch.wait(50);
    assert_eq!((switch.reach_from(A, victim), switch.reach(station(2))), (vec![1], vec![2]));
}

#[test]
fn forging_an_address_once_buys_no_lasting_copy() {
    let mut switch = OneSwitch::plain();
    assert_eq!(switch.join_as(2, station(1), &descriptor(EXCLUDE, &[station(1), A])), SUCCESS);
    switch.network.probe(1, Mac::BROADCAST, station(1));
    assert_eq!(
        (switch.reach_from(A, station(1)), switch.reach_from(B, station(1))),
        (vec![1], vec![1])
    );
}

#[test]
fn a_station_filters_and_leaves_its_own_address() {
    let mut switch = OneSwitch::plain();
    switch.join(1, EXCLUDE, &[station(1), A]);
    switch.leave(2, INCLUDE, &[station(2), A]);
    switch.wait(30);
    for port in [1, 2] {
        let own = station(port as u32);
        assert_eq!((switch.reach_from(A, own), switch.reach_from(B, own)), (vec![], vec![port]));
    }
    switch.leave(1, UNFILTERED, &[station(1)]);
    switch.wait(30);
    assert_eq!(switch.reach(station(1)), [1, 2, 3], "the address is unknown again");
}

#[test]
fn a_full_table_refuses_new_state_and_keeps_the_old() {
    let mut switch =
        OneSwitch::new([""; 3], "[limits]\ngroups = 3\ngroups-per-port = 2\nsources = 1");
    switch.join(1, UNFILTERED, &[G, H]);
    switch.leave(1, UNFILTERED, &[G]);
    assert_eq!(switch.try_join(1, UNFILTERED, &[G, group(3)]), TABLE_FULL);
    switch.wait(100);
    assert_eq!((switch.reach(G), switch.reach(group(3))), (vec![1], vec![]));

    assert_eq!(switch.try_join(2, INCLUDE, &[G, A, B]), TABLE_FULL);
    switch.join(2, INCLUDE, &[group(3), A]);
    assert_eq!(switch.try_join(3, UNFILTERED, &[group(4)]), TABLE_FULL);
    assert_eq!(switch.try_join(3, ALL_MULTICAST, &[group(4)]), TABLE_FULL);
    switch.join(3, UNFILTERED, &[G]);

    // A leave that would need a new source entry is ignored, and counted.
    switch.leave(1, INCLUDE, &[G, B]);
    switch.wait(100);
    assert_eq!(switch.reach_from(B, G), [1, 3]);
    assert_eq!(switch.network.switch(0).domain().egmp.counters(1).table_full, 2);

    switch.leave(1, UNFILTERED, &[H]);
    switch.wait(100);
    switch.join(3, UNFILTERED, &[group(4)]);
}

#[test]
fn every_rpc_error_has_its_reply() {
    let mut switch = OneSwitch::plain();
    let join = descriptor(UNFILTERED, &[G]);
    for (header, reply) in [
        ([1, 0, 3, SERVER, 1, JOIN, 0, 0], &[1, 0, 2, 2][..]),
        ([2, 0, 2, 0x2000_0000, 1, JOIN, 0, 0], &[0, 0, 0, 1, 0]),
        ([3, 0, 2, SERVER, 2, JOIN, 0, 0], &[0, 0, 0, 2, 1, 1]),
        ([4, 0, 2, SERVER, 1, 3, 0, 0], &[0, 0, 0, 3, 0]),
        ([5, 0, 2, SERVER, 1, JOIN, 1, 0], &[1, 1, 2, 0]),
        ([6, 0, 2, SERVER, 1, JOIN, 0, 4], &[1, 1, 1, 0]),
    ] {
        assert_eq!(
            &switch.raw(1, A, &[words(&header), join.clone()].concat()).unwrap()[..reply.len()],
            reply
        );
    }
    for tail in
        [words(&[6, 0, 0]), words(&[1, 0, 800]), words(&[1, 0, u32::MAX]), words(&[1, 0, 0, 1, 0])]
    {
        assert_eq!(switch.join_as(1, A, &[join.clone(), tail].concat()), GARBAGE);
    }
    assert_eq!(switch.reach(G), NOBODY, "a call that does not parse changes nothing");
    assert_eq!(switch.raw(1, A, &call(9, CLIENT, 3, &[])), None);
    assert_eq!(switch.raw(1, A, &call(9, SERVER, PING, &[])).unwrap()[..4], SUCCESS);
    assert_eq!(switch.network.switch(0).domain().egmp.counters(1).malformed, 11);
}

#[test]
fn error_replies_are_rate_limited_for_each_port() {
    let mut switch = OneSwitch::plain();
    let bad = call(1, SERVER, 9, &[]);
    let answered = (0..1000).filter(|_| switch.raw(1, A, &bad).is_some()).count();
    assert!((64..80).contains(&answered), "{answered}");
    assert!(switch.raw(2, B, &bad).is_some());
    switch.join(1, UNFILTERED, &[G]);
    assert_eq!(
        switch.network.switch(0).domain().egmp.counters(1).errors_unsent as usize,
        1000 - answered
    );
}

#[test]
fn priorities_are_kept_and_a_link_loss_clears_only_what_was_learned() {
    let mut switch = OneSwitch::new(["static = [{ group = '03:00:00:00:00:02' }]", "", ""], "");
    assert_eq!(
        switch.join_as(1, A, &words(&[UNFILTERED, 0, 8, 0x0300_0000, 0x0001_0007])),
        SUCCESS
    );
    let priorities = |switch: &OneSwitch| {
        switch.network.switch(0).groups(switch.network.now).iter().map(|row| row.priority).max()
    };
    assert_eq!(priorities(&switch), Some(7));

    switch.leave(1, UNFILTERED, &[H]);
    switch.network.with_switch(0, |switch, now| switch.set_link(now, 1, None));
    assert_eq!(switch.reach(H), NOBODY);
    switch.network.with_switch(0, |switch, now| {
        switch.set_link(now, 1, crate::network::carrier(station(50)))
    });
    assert_eq!((switch.reach(G), switch.reach(H), priorities(&switch)), (vec![], vec![1], Some(0)));
}

#[test]
fn a_forged_interrogator_cannot_hurry_a_leave() {
    let mut switch = OneSwitch::plain();
    switch.join(1, UNFILTERED, &[G]);
    switch.leave(1, UNFILTERED, &[G]);
    switch.raw(1, A, &call(1, CLIENT, LEAVE, &delayed(UNFILTERED, 1, &[G])));
    switch.wait(12);
    assert_eq!(switch.reach(G), [1]);
}

#[test]
fn the_leave_all_delay_adapts() {
    let mut switch = OneSwitch::new([""; 3], "[egmp]\nadaptive-leave-all-delay = true");
    let mut round = |joins| {
        let delay = switch.await_leave_all(1).1.delay;
        (0..joins).for_each(|_| switch.join(1, UNFILTERED, &[G]));
        delay
    };
    assert_eq!(
        [1, 1, 1, 2, 2, 1].map(&mut round),
        [750_000, 562_500, 421_875, 316_406, 632_812, 1_000_000]
    );
    assert_eq!((0..30).map(|_| round(1)).last(), Some(24_000));
}

#[test]
fn the_ether_type_and_addresses_are_configurable_and_egmp_can_be_off() {
    let mut switch = OneSwitch::new(
        [""; 3],
        "[egmp]\nether-type = 0x9000\nendstation-address = '03:00:00:00:00:63'",
    );
    assert_eq!(switch.raw(1, A, &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[H]))), None);
    switch.network.inject(
        1,
        ethernet(group(99), A, 0x9000, &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[G]))),
    );
    switch.wait(1);
    assert_eq!((switch.reach(G), switch.reach(H)), (vec![1], vec![]));

    let mut switch = OneSwitch::new([""; 3], "[egmp]\nenabled = false");
    assert_eq!(switch.raw(1, A, &call(1, SERVER, PING, &[])), None);
    assert_eq!(switch.network.log.iter().filter_map(|sent| Heard::read(&sent.frame)).count(), 1);
}

fn any_call() -> impl Strategy<Value = (usize, Vec<u8>, u64)> {
    let address = prop_oneof![
        (0..6u32).prop_map(group),
        (0..6u32).prop_map(station),
        Just(SWITCHES),
        Just(Mac::BROADCAST),
        Just(Mac::ZERO)
    ];
    let delay = prop::sample::select(vec![0, 0, 0, 1, 12_000, u32::MAX]);
    let one = (0..7u32, delay, prop::collection::vec(address, 0..5))
        .prop_map(|(tag, delay, addresses)| delayed(tag, delay, &addresses));
    let header = (
        prop::sample::select(vec![ENDSTATIONS, SWITCHES]),
        0..6u32,
        prop::sample::select(vec![SERVER, SERVER, CLIENT]),
        0..3u32,
    );
    (0..4usize, header, prop::collection::vec(one, 0..4), 0..20u64).prop_map(
        |(port, (to, from, program, procedure), descriptors, pause)| {
            (
                port,
                ethernet(
                    to,
                    station(from),
                    EGMP_TYPE,
                    &call(1, program, procedure, &descriptors.concat()),
                ),
                pause,
            )
        },
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_calls_stay_within_the_limits_and_are_collected(calls in prop::collection::vec(any_call(), 1..120)) {
        let ports = ["allow-sniffing = true\nlocate-unicast = true", "fast-leave = true", "mode = 'auto'"];
        let mut switch = OneSwitch::new(ports, "[limits]\ngroups = 6\nsources = 8");
        for (port, frame, pause) in calls {
            switch.network.inject(port, frame);
            switch.wait(pause);
            let maps = switch.network.switch(0).maps();
            prop_assert!(maps.groups.len() <= 6 && maps.sources.len() <= 8);
        }
        switch.wait(1_000_000);
        let (fabric, table) = (switch.network.switch(0).fabric(), &switch.network.switch(0).domain().table);
        prop_assert_eq!((fabric.size(), table.join_alls().count(), table.policy().features), ((0, 0), 0, 0));
        prop_assert!(fabric.maps.groups.is_empty() && fabric.maps.sources.is_empty());
    }
}

#[test]
fn only_a_ping_may_be_unicast_to_the_switch() {
    let mut switch = OneSwitch::plain();
    switch.join(1, UNFILTERED, &[G]);
    let mark = switch.network.log.len();
    for (procedure, group) in [(LEAVE, G), (JOIN, H), (PING, G)] {
        let payload = call(procedure, SERVER, procedure, &descriptor(UNFILTERED, &[group]));
        switch.network.inject(1, ethernet(port_address(0, 1), A, EGMP_TYPE, &payload));
    }
    switch.wait(100);
    let replies: Vec<_> = switch.network.heard(1, mark + 3).map(|(_, heard)| heard.xid()).collect();
    assert_eq!((switch.reach(G), switch.reach(H), replies), (vec![1], vec![], vec![PING]));
}

#[test]
fn a_flood_of_leave_alls_is_throttled_by_the_work_it_causes() {
    let mut switch = OneSwitch::plain();
    let groups: Vec<_> = (0..20_000).map(group).collect();
    groups.chunks(182).for_each(|groups| switch.join(1, UNFILTERED, groups));
    switch.raw(1, A, &call(1, SERVER, LEAVE, &descriptor(ALL_MULTICAST, &[]).repeat(122)));
    assert_eq!(switch.network.switch(0).domain().egmp.counters(1).throttled, 122 - 53);
}
