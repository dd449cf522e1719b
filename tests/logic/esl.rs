//! ESL on the draft's own topologies, and on random ones.

use std::{collections::BTreeSet, net::Ipv4Addr};

use egmp::{
    protocol::esl::Link,
    wire::esl::{Message, Source},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    common::{frames::station, ip_frames::*},
    internet::*,
    network::ms,
    random_trees::seeds,
};

fn plain(_: usize) -> String {
    String::new()
}

fn registers(internet: &Internet) -> usize {
    internet.messages.iter().filter(|(.., message)| matches!(message, Message::Register { packet, .. } if !packet.is_empty())).count()
}

/// ```text
/// source 1 -- [0] -- 10 -- [1, RP] -- 11 -- [2] -- 2 member
///              +------------- 12 ------------+
/// ```
fn triangle(esl: &str) -> Internet {
    Internet::new(&[&[1, 10, 12], &[10, 11, 3], &[11, 12, 2]], &[at(3, 1)], |_| esl.into())
}

/// §3.1, with MR-n as router n - 1 and the rendezvous point as router 8.
#[test]
fn both_sources_move_from_the_shared_tree_to_their_own() {
    let links: [&[u8]; 9] = [
        &[1, 12, 19],
        &[12, 23],
        &[23, 3, 38],
        &[4, 45, 47, 49],
        &[45, 56],
        &[56, 6, 67, 68],
        &[47, 67],
        &[38, 68, 89],
        &[19, 49, 89, 9],
    ];
    let mut internet = Internet::new(&links, &[at(9, 8)], plain);
    internet.costs = [(19, 3), (49, 3), (47, 2), (89, 1)].into();
    internet.converge(0..9);
    internet.join(3);
    internet.join(6);
    assert_eq!(internet.table(7), ["* l89>l38,l68 [Wildcard]"]);
    assert_eq!(internet.table(8), ["* >l89 [Wildcard, Rp]"]);
    for (source, tree) in [(1, [1, 3, 6, 12, 23, 38, 68]), (4, [3, 4, 6, 38, 45, 56, 68])] {
        let packets = internet.stream(source, 100);
        // The second may come down both trees.
        assert!(packets[1].contains(&3) && packets[1].contains(&6));
        [3, 6]
            .iter()
            .for_each(|&link| assert_whole(&[&packets[..1], &packets[2..]].concat(), link));
        assert!(packets[0].contains(&89), "the first comes down the shared tree");
        assert_eq!(internet.keep_streaming(source, 400), tree);
    }
    assert_eq!(registers(&internet), 2);
    [3, 6].iter().for_each(|&link| internet.leave(link));
    assert_eq!(internet.keep_streaming(4, 5), [4]);
    internet.run(ms(500_000));
    assert!((0..9).all(|index| internet.router(index).forwarder.routes.is_empty()));
}

#[test]
fn the_move_follows_its_policy() {
    let threshold = "shortest-path = 'threshold'\nthreshold-packets = 5\nthreshold-time = '2s'";
    for (policy, gap, on_shared_tree) in [
        ("", 100, 1),
        (threshold, 100, 5),
        (threshold, 1000, 30),
        ("shortest-path = 'never'", 100, 30),
    ] {
        let mut internet = triangle(policy);
        internet.join(2);
        let packets = internet.stream_from(host(1), 1, 30, ms(gap));
        assert_whole(&packets, 2);
        assert_eq!(
            packets.iter().filter(|links| !links.contains(&12)).count(),
            on_shared_tree,
            "{policy}"
        );
    }
}

#[test]
fn a_late_member_gets_a_source_that_nobody_had_wanted() {
    let mut internet = triangle("");
    assert_eq!(internet.keep_streaming(1, 1000), [1]);
    assert_eq!(registers(&internet), 1);
    internet.join(2);
    assert_whole(&internet.stream(1, 10), 2);
    // The rendezvous point has been pruned off, and has restarted, and still serves a new member.
    internet.start(1);
    internet.converge([1]);
    internet.keep_streaming(1, 61);
    internet.join(3);
    assert_whole(&internet.stream(1, 10), 3);
}

#[test]
fn a_member_between_the_source_and_the_rendezvous_point_is_served() {
    let mut internet = Internet::new(&[&[1, 10], &[10, 11, 2], &[11, 3]], &[at(3, 2)], |_| {
        "shortest-path = 'never'".into()
    });
    internet.keep_streaming(1, 1000);
    internet.join(2);
    assert_whole(&internet.stream(1, 10), 2);
    assert_eq!(internet.keep_streaming(1, 1000), [1, 2, 10]);
}

#[test]
fn source_filters_are_kept_and_masks_are_learned() {
    let other = Ipv4Addr::new(10, 1, 0, 101);
    for (kind, due) in [(IS_IN, [true, false]), (IS_EX, [false, true])] {
        let mut internet = triangle("");
        internet.join_sources(2, kind, &[host(1)]);
        assert_eq!(
            [host(1), other].map(|source| internet
                .stream_from(source, 1, 5, ms(20))
                .iter()
                .any(|links| links.contains(&2))),
            due
        );
    }
    let mut internet = triangle("");
    internet.keep_streaming(1, 3);
    internet.join(2);
    [host(1), other]
        .iter()
        .for_each(|&source| assert_whole(&internet.stream_from(source, 1, 5, ms(20)), 2));
    assert_eq!(internet.table(2), ["* l11>l2 [Wildcard]", "10.1.0.0/24 l12>l2 [Spt]"]);
}

#[test]
fn a_full_table_refuses_and_leaves_members_on_the_shared_tree() {
    let mut internet =
        Internet::new(&[&[1, 10, 12], &[10, 11, 3], &[11, 12, 2]], &[at(3, 1)], |index| {
            ["", "", "source-routes = 1\ngroup-routes = 1"][index].into()
        });
    internet.join(2);
    for (last, tree) in [(100, &[1, 2, 12][..]), (101, &[1, 2, 10, 11])] {
        let packets = internet.stream_from(Ipv4Addr::new(10, 1, 0, last), 1, 10, ms(20));
        assert_whole(&packets, 2);
        assert_eq!(packets[9], tree);
    }
    internet.transmit(2, None, Ip::V4.older_report(station(9), address("239.2.2.2")));
    internet.run(ms(10));
    let totals = internet.router(2).totals();
    assert!(
        totals.group_routes_full > 0
            && totals.source_routes_full > 0
            && internet.routes(2).len() == 2,
        "{totals:?}"
    );
}

#[test]
fn a_full_rendezvous_point_still_serves_the_sources_on_its_own_links() {
    let mut internet = Internet::new(&[&[1, 3, 10], &[10, 2]], &[at(10, 0)], |index| {
        ["source-routes = 1", "shortest-path = 'never'"][index].into()
    });
    internet.join(2);
    assert_eq!(internet.stream(1, 5), [[1, 2, 10]; 5]);
    assert_eq!(internet.stream(3, 5), [[2, 3, 10]; 5]);
    assert!(internet.router(0).totals().source_routes_full > 0);
}

#[test]
fn one_lost_prune_does_not_leave_a_stream_flowing() {
    let mut internet = triangle("shortest-path = 'never'");
    internet.join(2);
    internet.stream(1, 200);
    internet.leave(2);
    internet.run(ms(10));
    internet.loses = Box::new(|| true);
    while !internet.routes(2).is_empty() {
        internet.run(ms(10));
    }
    internet.loses = Box::new(|| false);
    assert!(internet.stream(1, 1)[0].contains(&11));
    assert_eq!(internet.keep_streaming(1, 3), [1]);
}

#[test]
fn a_join_for_a_wide_prefix_does_not_hide_a_source_on_the_link() {
    let mut internet = triangle("");
    // 10.0.0.0/8, from the source's link. Router 0 has no route to 10.0.0.0.
    let join = [0x14, 2, 0, 0, 0, 0, 0, 0, 0, 4, 4, 1, 239, 1, 1, 1, 0, 1, 0, 0, 8, 10, 0, 0, 0];
    internet.transmit(
        12,
        None,
        packet(station(9), host(12).into(), at(12, 0).into(), 2, &join, 2, false),
    );
    internet.join(2);
    assert!(internet.table(0)[0].starts_with("10.0.0.0/8"));
    assert_whole(&internet.stream(1, 20), 2);
}

#[test]
fn a_source_at_the_far_end_of_a_two_address_link_is_routed() {
    let mut internet = triangle("");
    let (now, address) = (internet.now, Ipv4Addr::new(10, 1, 0, 0));
    let router = internet.routers[0].as_mut().unwrap();
    router.forwarder.own.push(address);
    let subnets = vec!["10.1.0.0/31".parse().unwrap()];
    router.set_link(
        now,
        255,
        Some(Link { mac: station(1), mtu: 1500, address, subnets, listens: false }),
    );
    router.forwarder.own.retain(|&own| own != at(1, 0));
    internet.poll(0);
    internet.join(2);
    assert_whole(&internet.stream_from(Ipv4Addr::new(10, 1, 0, 1), 1, 20, ms(20)), 2);
}

/// ```text
/// source 1 -- [0] -- 10 -- [1, RP] -- 11 -- [3] -- 13 -- [4] -- 2 member
///              +---- 20 -- [2, RP] -- 21 ----+
/// ```
#[test]
fn the_larger_rendezvous_point_wins_until_it_fails() {
    let rps = [at(3, 1), at(4, 2)];
    let mut internet = Internet::new(
        &[&[1, 10, 20], &[10, 11, 3], &[20, 21, 4], &[11, 21, 13], &[13, 2]],
        &rps,
        |_| "shortest-path = 'never'".into(),
    );
    let rp = |internet: &Internet| [3, 4].map(|index| internet.routes(index)[0].rp.unwrap());
    internet.join(2);
    let join = [0x14, 2, 0, 0, 0, 0, 0, 0, 0, 4, 4, 1, 239, 1, 1, 1, 0, 1, 0, 0, 0xa0, 10, 3, 0, 2];
    internet.transmit(
        13,
        None,
        packet(station(9), host(13).into(), at(13, 3).into(), 2, &join, 2, false),
    );
    assert_eq!(
        (internet.keep_streaming(1, 600), rp(&internet)),
        (vec![1, 2, 13, 20, 21], [rps[1]; 2])
    );
    assert_eq!(registers(&internet), 2);
    // Unicast routing does not notice.
    internet.routers[2] = None;
    assert!(!internet.keep_streaming(1, 170).contains(&2));
    assert!(internet.keep_streaming(1, 105).contains(&2) && rp(&internet) == [rps[0]; 2]);
    assert_eq!(internet.keep_streaming(1, 600), [1, 2, 10, 11, 13]);
    // A router that has just started names the larger one, and must not lead the others back to it.
    let join = [&join[..21], &rps[1].octets()].concat();
    internet.transmit(
        13,
        None,
        packet(station(9), host(13).into(), at(13, 3).into(), 2, &join, 2, false),
    );
    assert_whole(&internet.stream(1, 20), 2);
}

#[test]
fn routers_that_chose_different_rendezvous_points_converge() {
    let mut internet = Internet::new(&[&[1, 10], &[10, 11, 3], &[11, 2]], &[at(3, 1)], plain);
    internet.join(2);
    let join =
        [0x14, 2, 0, 0, 0, 0, 0, 0, 0, 4, 4, 1, 239, 1, 1, 1, 0, 1, 0, 0, 0xa0, 10, 10, 0, 1];
    internet.transmit(
        3,
        None,
        packet(station(9), host(3).into(), at(3, 1).into(), 2, &join, 2, false),
    );
    internet.run(ms(100));
    assert_eq!([0, 1, 2].map(|index| internet.routes(index)[0].rp), [Some(at(10, 0)); 3]);
}

/// §4.2, with R1 to R3 as routers 0 to 2 and the source's router as 3.
#[test]
fn a_unicast_change_moves_the_tree_with_no_loop_on_the_way() {
    let mut internet = Internet::new(
        &[&[1, 12, 13, 41], &[2, 12, 23], &[3, 13, 23, 43], &[4, 41, 43]],
        &[at(4, 3)],
        plain,
    );
    internet.costs = [(43, 5)].into();
    internet.converge(0..4);
    [1, 2, 3].iter().for_each(|&link| internet.join(link));
    assert_eq!(internet.keep_streaming(4, 5), [1, 2, 3, 4, 12, 13, 41]);
    internet.costs = [(41, 5)].into();
    for (converged, tree) in
        [(&[3, 2, 0][..], [1, 2, 3, 4, 12, 13, 43]), (&[1], [1, 2, 3, 4, 13, 23, 43])]
    {
        internet.converge(converged.iter().copied());
        internet.run(ms(20));
        assert_eq!(internet.stream(4, 10), [tree; 10]);
    }
    // With no route at all, the entry stays and sends nothing.
    internet.routers[1].as_mut().unwrap().forwarder.unicast.remove(&4);
    internet.routers[1].as_mut().unwrap().follow_unicast();
    internet.poll(1);
    assert_eq!(internet.keep_streaming(4, 2), [1, 3, 4, 13, 43]);
    assert_eq!(internet.table(1), ["* > [Wildcard, Unreachable]", "10.4.0.100/32 > [Unreachable]"]);
}

/// §5.1.
#[test]
fn only_the_designated_router_queries_registers_and_forwards() {
    let mut internet = Internet::new(&[&[1, 10], &[1, 11], &[10, 11, 2]], &[at(2, 2)], plain);
    [1, 2].iter().for_each(|&link| internet.join(link));
    for (designated, uplink) in [(1, 11), (0, 10)] {
        let marks = (internet.others.len(), internet.messages.len());
        assert_eq!(internet.keep_streaming(2, 300), [1, 2, uplink]);
        assert_whole(&internet.stream(1, 5), 2);
        let queriers = internet.others[marks.0..]
            .iter()
            .filter(|(link, frame)| *link == 1 && Ip::V4.is_query(frame, Ip::V4.none()));
        assert_eq!(
            BTreeSet::from_iter(queriers.map(|(_, frame)| frame[29])),
            [designated as u8 + 1].into()
        );
        let registrars = internet.messages[marks.1..].iter().filter(|(link, ..)| link.is_none());
        assert_eq!(
            BTreeSet::from_iter(registrars.map(|(_, from, ..)| *from)),
            [at(1, designated)].into()
        );
        internet.routers[1] = None;
        internet.converge([0, 2]);
        internet.run(ms(400_000));
    }
}

/// §5.2 and §5.4, with R1 to R4 as routers 0 to 3 on link 9, under the source's router.
#[test]
fn one_router_feeds_a_transit_link_and_a_prune_there_is_overridden() {
    for policy in ["", "shortest-path = 'never'"] {
        let mut internet = Internet::new(
            &[&[10, 9], &[11, 9], &[9, 3], &[9, 4], &[1, 10, 11]],
            &[at(1, 4)],
            |_| policy.into(),
        );
        [3, 4, 9].iter().for_each(|&link| internet.join(link));
        assert_eq!(internet.stream(1, 10), [[1, 3, 4, 9, 11]; 10]);
        internet.leave(3);
        let mark = internet.messages.len();
        let packets = internet.stream(1, 500);
        assert_whole(&packets, 4);
        let is_prune = |message: &Message| matches!(message, Message::JoinPrune(sets) if sets[0].prunes.contains(&Source::Wildcard(at(1, 4))));
        assert!(internet.messages[mark..].iter().any(|(_, from, to, message)| (*from, *to)
            == (at(9, 2), at(9, 1))
            && is_prune(message)));
        internet.leave(4);
        assert_eq!(internet.keep_streaming(1, 400), [1, 9, 11]);
        internet.leave(9);
        assert_eq!(internet.keep_streaming(1, 10), [1]);
    }
}

/// The designated router of link 9 has a way of its own, but router 0 is asked to feed the link.
#[test]
fn the_router_that_feeds_a_link_serves_its_members_too() {
    let mut internet =
        Internet::new(&[&[10, 9], &[9, 3], &[11, 9], &[1, 10, 11]], &[at(1, 3)], plain);
    internet.costs = [(11, 2)].into();
    internet.converge(0..4);
    [9, 3].iter().for_each(|&link| internet.join(link));
    assert_whole(&internet.stream(1, 50), 9);
    internet.leave(3);
    assert!(internet.stream(1, 500).iter().all(|links| links.contains(&9)));
    assert_eq!(internet.keep_streaming(1, 10), [1, 9, 11]);
}

/// §5.3: router 0 is the rendezvous point, 1 is designated on link 2, and 2 on link 1.
#[test]
fn parallel_routers_deliver_once() {
    let mut internet = Internet::new(&[&[1, 2], &[1, 2], &[1, 3]], &[at(1, 0)], plain);
    internet.join(2);
    assert_eq!(
        [internet.table(0), internet.table(1)],
        [["* >l1 [Wildcard, Rp]"], ["* l1>l2 [Wildcard]"]]
    );
    assert_eq!(internet.stream(1, 100), [[1, 2]; 100]);
    assert_eq!((registers(&internet), &internet.table(1)[1][..]), (1, "10.1.0.100/32 l1>l2 [Spt]"));
    assert!(
        [0, 2].iter().all(|&index| internet
            .table(index)
            .iter()
            .any(|row| row.starts_with("10.1.0.0/24 l1> ")))
    );
}

#[test]
fn a_packet_on_the_wrong_interface_or_of_an_unmapped_group_goes_nowhere() {
    let mut internet = triangle("");
    internet.join(2);
    internet.stream(1, 5);
    assert_eq!(internet.stream_from(host(1), 11, 3, ms(20)), [[11]; 3]);
    assert_eq!(internet.routes(2)[1].wrong_interface, 4);
    let mark = internet.messages.len();
    internet.transmit(2, None, Ip::V4.older_report(station(9), address("238.1.1.1")));
    internet.transmit(
        1,
        None,
        with_ttl(datagram(station(9), host(1).into(), address("238.1.1.1")), 9),
    );
    internet.run(ms(10));
    assert!(
        internet.messages.len() == mark
            && (0..3).flat_map(|index| internet.routes(index)).all(|route| route.group == GROUP)
    );
}

#[test]
fn rgmp_joins_what_is_routed_but_never_constrains_the_designated_router() {
    let mut internet = Internet::new(&[&[9, 2], &[1, 9]], &[at(1, 1)], |_| "rgmp = ['l9']".into());
    let said = |internet: &Internet, router: u8| {
        BTreeSet::from_iter(
            internet
                .others
                .iter()
                .filter(|(_, frame)| frame[29] == router + 1 && frame[33] == 25)
                .map(|(_, frame)| frame[34]),
        )
    };
    internet.join(2);
    assert_eq!(
        [said(&internet, 0), said(&internet, 1)],
        [[RGMP_HELLO, RGMP_JOIN].into(), [].into()]
    );
    internet.leave(2);
    internet.routers[1] = None;
    internet.run(ms(100_000));
    assert_eq!(said(&internet, 0), [RGMP_HELLO, RGMP_JOIN, RGMP_LEAVE, RGMP_BYE].into());
}

#[test]
fn a_router_that_takes_over_its_routes_loses_no_packet() {
    for index in 0..3 {
        let mut internet = triangle("");
        internet.join(2);
        internet.keep_streaming(1, 5);
        let (neighbours, routes) =
            (internet.router(index).neighbours(), internet.router(index).forwarder.routes.clone());
        let unicast = internet.router(index).forwarder.unicast.clone();
        internet.start(index);
        let (now, router) = (internet.now, internet.routers[index].as_mut().unwrap());
        router.forwarder.unicast = unicast;
        router.adopt(now, &neighbours, &routes);
        assert_whole(&internet.stream_from(host(1), 1, 2000, ms(200)), 2);
        internet.leave(2);
        assert_eq!(internet.keep_streaming(1, 5), [1]);
    }
}

/// Random meshes with point-to-point links, in which members, costs and routers come and go while
/// a fifth of the control messages is lost. Router r has the hosts' link 100 + r.
#[test]
fn after_settling_every_member_gets_every_packet_once() {
    for seed in seeds(30) {
        let mut random = SmallRng::seed_from_u64(seed);
        let count = random.random_range(3..9);
        let mut links = Vec::from_iter((0..count).map(|index| vec![100 + index as u8]));
        for link in 1..count + 3 {
            let a = if link < count { link } else { random.random_range(1..count) };
            [a, random.random_range(0..a)].iter().for_each(|&end| links[end].push(link as u8));
        }
        let rps = [(); 2]
            .map(|()| random.random_range(0..count))
            .map(|index| at(100 + index as u8, index));
        let policy = |index: usize| {
            if (seed as usize + index).is_multiple_of(3) {
                "shortest-path = 'never'".into()
            } else {
                String::new()
            }
        };
        let mut internet =
            Internet::new(&Vec::from_iter(links.iter().map(Vec::as_slice)), &rps, policy);
        let (mut dice, mut members) = (SmallRng::seed_from_u64(seed), BTreeSet::<u8>::new());
        internet.loses = Box::new(move || dice.random_bool(0.2));
        let sources = [(); 2].map(|()| 100 + random.random_range(0..count) as u8);
        for _ in 0..30 {
            let index = random.random_range(0..count);
            let link = 100 + index as u8;
            match random.random_range(0..6) {
                0 => internet.start(index),
                1 => _ = internet.costs.insert(index as u8, random.random_range(1..4)),
                _ if members.insert(link) => internet.join(link),
                _ => _ = (members.remove(&link), internet.leave(link)),
            }
            internet.converge(0..count);
            sources.iter().for_each(|&source| {
                _ = internet.keep_streaming(source, random.random_range(1..10))
            });
        }
        internet.loses = Box::new(|| false);
        (0..40).for_each(|_| {
            sources.iter().for_each(|&source| _ = internet.keep_streaming(source, 10))
        });
        for source in sources {
            for links in internet.stream(source, 3) {
                let reached = Vec::from_iter(links.into_iter().filter(|&link| link >= 100));
                assert_eq!(
                    reached,
                    Vec::from_iter(&members | &[source].into()),
                    "seed {seed}, source {source}"
                );
            }
        }
    }
}
