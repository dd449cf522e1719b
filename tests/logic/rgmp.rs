//! RGMP's two sides.

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp::{
    datapath::multicast_routes,
    protocol::rgmp::{RouterSide, Settings},
    wire::rgmp::Message,
};

use crate::{
    common::{frames::*, ip_frames::*},
    network::{Network, ms},
    one_switch::OneSwitch,
    snooping::snooping,
};

const V4: Ip = Ip::V4;

impl OneSwitch {
    /// Sends an RGMP message from the router with this number on port 1, and checks that it goes no further.
    fn rgmp(&mut self, router: u32, kind: u8, group: u16) {
        let group = if group == 0 { V4.none() } else { V4.group(group) };
        assert_eq!(self.feed(1, rgmp(station(router), kind, group)), [0; 0]);
    }

    /// Which of groups 1 to 3 reach port 1.
    fn routed(&mut self) -> Vec<u16> {
        (1..=3).filter(|&group| self.gets(V4.source(9), V4.group(group)).contains(&1)).collect()
    }
}

#[test]
fn hello_join_leave_and_bye() {
    for snoops in [true, false] {
        let mut switch =
            snooping(["router = 'always'", "", ""], &format!("[snooping]\nenabled = {snoops}"));
        for (kind, group, due) in [
            (RGMP_JOIN, 1, &[1, 2, 3][..]),
            (RGMP_HELLO, 0, &[]),
            (RGMP_JOIN, 1, &[1]),
            (RGMP_JOIN, 2, &[1, 2]),
            (RGMP_HELLO, 0, &[1, 2]),
            (0xfb, 2, &[1, 2]),
            (RGMP_LEAVE, 1, &[2]),
            (RGMP_BYE, 0, &[1, 2, 3]),
            (RGMP_HELLO, 0, &[]),
        ] {
            switch.rgmp(1, kind, group);
            assert_eq!(switch.routed(), due, "after {kind:#x}");
        }
        assert_eq!(switch.network.switch(0).domain().rgmp.counters(1).ignored, 2);
        assert!(switch.members(Ip::V6).contains(&1), "RGMP constrains IPv4 only");
    }
}

#[test]
fn some_groups_always_reach_an_rgmp_port() {
    let mut switch = snooping(["mode = 'normal'", "", ""], "");
    switch.rgmp(1, RGMP_HELLO, 0);
    for (group, due) in [
        ("224.0.0.77", true),
        ("224.0.1.39", true),
        ("224.0.1.40", true),
        ("224.0.1.41", false),
        ("225.0.1.39", false),
    ] {
        switch.feed(1, rgmp(station(1), RGMP_LEAVE, address(group)));
        assert_eq!(switch.gets(V4.source(9), address(group)).contains(&1), due, "{group}");
    }
}

#[test]
fn both_timers_run_for_five_intervals() {
    for expire_joins in [true, false] {
        let mut switch = snooping(
            ["router = 'always'", "", ""],
            &format!(
                "[rgmp]\nhello-interval = '10s'\njoin-interval = '1s'\nexpire-joins = {expire_joins}"
            ),
        );
        switch.rgmp(1, RGMP_HELLO, 0);
        switch.rgmp(1, RGMP_JOIN, 1);
        for (wait, due) in [
            (4990, vec![1]),
            (20, if expire_joins { vec![] } else { vec![1] }),
            (44_900, if expire_joins { vec![] } else { vec![1] }),
            (100, vec![1, 2, 3]),
        ] {
            switch.wait(wait);
            assert_eq!(switch.routed(), due);
        }
        assert_eq!(switch.network.switch(0).fabric().size(), (0, 0));
    }
}

#[test]
fn a_group_stays_while_either_snooping_or_rgmp_wants_it() {
    let mut switch = snooping([""; 3], "");
    switch.rgmp(1, RGMP_HELLO, 0);
    for group in [1, 2] {
        switch.rgmp(1, RGMP_JOIN, group);
        switch.feed(1, V4.older_report(station(1), V4.group(group)));
    }
    switch.rgmp(1, RGMP_LEAVE, 1);
    switch.feed(1, V4.older_leave(station(1), V4.group(2)));
    switch.wait(3000);
    assert_eq!(
        (switch.routed(), switch.feed(2, V4.older_report(station(2), V4.group(3)))),
        (vec![1, 2], vec![1])
    );
}

#[test]
fn two_routers_on_a_port_raise_an_alert_and_may_be_flooded() {
    for flood in [false, true] {
        let mut switch = snooping([""; 3], &format!("[rgmp]\nflood-on-conflict = {flood}"));
        for router in [1, 2] {
            switch.rgmp(router, RGMP_HELLO, 0);
        }
        let conflict = |switch: &OneSwitch| switch.network.switch(0).domain().rgmp.conflict(1);
        assert_eq!(
            (conflict(&switch), switch.routed().len()),
            (Some(vec![V4.source(1), V4.source(2)]), if flood { 3 } else { 0 })
        );
        switch.wait(200_000);
        switch.rgmp(1, RGMP_HELLO, 0);
        switch.wait(101_000);
        assert_eq!((conflict(&switch), switch.routed()), (None, vec![]));
    }
}

#[test]
fn bad_messages_rules_and_a_disabled_protocol() {
    let mut switch = snooping(
        [""; 3],
        &format!("[[rule]]\naction = 'deny'\ngroups = ['{}']", mac_of(V4.group(2))),
    );
    switch.rgmp(1, RGMP_HELLO, 0);
    let mut damaged = rgmp(station(1), RGMP_JOIN, V4.group(1));
    damaged[41] ^= 2;
    let short =
        packet(station(1), V4.source(1), address("224.0.0.25"), 2, &[RGMP_BYE, 0, 0, 0], 2, false);
    for frame in [damaged, short, rgmp(station(1), RGMP_JOIN, V4.source(1))] {
        switch.feed(1, frame);
    }
    switch.rgmp(1, RGMP_JOIN, 2);
    let counters = switch.network.switch(0).domain().rgmp.counters(1);
    assert_eq!(
        (
            [
                counters.faults.bad_checksum,
                counters.faults.truncated,
                counters.faults.invalid,
                counters.refused
            ],
            switch.routed()
        ),
        ([1; 4], vec![])
    );

    assert_eq!(
        snooping([""; 3], "[rgmp]\nenabled = false")
            .feed(1, rgmp(station(1), RGMP_HELLO, V4.none())),
        [0, 2, 3]
    );
}

/// ```text
/// 0 -- [upstream] -- 1 -- [downstream] -- 2 (hosts), 3 (a router, later)
/// ```
#[test]
fn a_switch_speaks_rgmp_upstream_for_its_members() {
    let mut network = Network::new(1);
    network.add_switch(
        &[0, 1],
        |_| "mode = 'normal'\nrouter = 'always'\ngmrp = 'off'".into(),
        "[egmp]\nenabled = false",
    );
    network.add_switch(&[1, 2, 3], |port| format!("rgmp-upstream = {}", port == 0), "");
    let reach = |network: &mut Network, wait: u64, group: &str| {
        network.run(ms(wait));
        network.probe_frame(0, &datagram(station(100), V4.source(9), address(group)))
    };
    assert_eq!(reach(&mut network, 2000, "239.1.0.1"), [0]);
    network.inject(2, V4.older_report(station(2), V4.group(1)));
    network.inject(
        2,
        ethernet(
            ENDSTATIONS,
            station(2),
            EGMP_TYPE,
            &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[mac_of(V4.group(2))])),
        ),
    );
    assert_eq!(
        ["239.1.0.1", "238.1.0.1", "230.129.0.2"].map(|group| reach(&mut network, 10, group).len()),
        [3, 1, 3]
    );
    network.inject(2, V4.older_leave(station(2), V4.group(1)));
    assert_eq!(reach(&mut network, 2100, "239.1.0.1"), [0]);

    network.inject(3, V4.pim_hello(station(3), 10));
    assert_eq!(
        (reach(&mut network, 10, "239.1.0.1"), reach(&mut network, 10_000, "239.1.0.1")),
        (vec![0, 1, 3], vec![0])
    );
    assert_eq!(reach(&mut network, 0, "230.129.0.2"), [0, 1, 2]);
}

/// Runs a router until `end`, and returns its messages with their times in milliseconds.
fn run(router: &mut RouterSide, start: Instant, from: u64, end: u64) -> Vec<(u128, Message)> {
    let (mut now, mut messages) = (Some(start + ms(from)), Vec::new());
    while let Some(at) = now.filter(|&at| at <= start + ms(end)) {
        messages
            .extend(router.poll(at).into_iter().map(|message| ((at - start).as_millis(), message)));
        now = router.deadline();
    }
    messages
}

#[test]
fn a_router_says_hello_joins_leaves_and_says_bye() {
    use Message::*;
    let (start, group) = (Instant::now(), Ipv4Addr::new(239, 1, 1, 1));
    let mut router =
        RouterSide::new(Settings { join_interval: Duration::from_secs(40), ..Settings::default() });
    for group in [
        group,
        Ipv4Addr::new(224, 0, 0, 5),
        Ipv4Addr::new(224, 0, 1, 39),
        Ipv4Addr::new(224, 0, 1, 40),
    ] {
        router.want(group, true);
    }
    router.set_enabled(start, true);
    let join = Join(group);
    assert_eq!(
        run(&mut router, start, 0, 70_000),
        [
            (0, Hello),
            (0, join),
            (200, Hello),
            (200, join),
            (40_200, join),
            (60_200, Hello),
            (60_200, join)
        ]
    );
    router.want(group, false);
    assert_eq!(
        run(&mut router, start, 70_000, 110_000),
        [(70_000, Leave(group)), (70_200, Leave(group))]
    );
    router.set_enabled(start + ms(110_000), false);
    assert_eq!(run(&mut router, start, 110_000, 900_000), [(110_000, Bye); 2]);
}

#[test]
fn a_long_list_of_joins_is_paced() {
    let (start, mut router) = (Instant::now(), RouterSide::new(Settings::default()));
    (0..1000).for_each(|number| router.want(Ipv4Addr::from_bits(0xef00_0000 + number), true));
    router.set_enabled(start, true);
    let messages = run(&mut router, start, 0, 199);
    assert_eq!(
        (messages.len(), messages[64].0, messages[65].0, messages[1000].0),
        (1001, 0, 5, 75)
    );
}

#[test]
fn leaves_that_data_triggers_are_limited_and_may_spare_aliases() {
    let (start, mut router) = (Instant::now(), RouterSide::new(Settings::default()));
    let [wanted, alias] = [239, 238].map(|first| Ipv4Addr::new(first, 1, 1, 1));
    router.want(wanted, true);
    router.set_enabled(start, true);
    run(&mut router, start, 0, 1000);
    let mut leaves = |at: u64, groups: &[Ipv4Addr], spare| {
        groups.iter().for_each(|&group| router.saw(start + ms(at), group, spare));
        router.poll(start + ms(at))
    };
    assert_eq!(leaves(1000, &[wanted, alias, Ipv4Addr::new(224, 0, 1, 39)], true), []);
    assert_eq!(leaves(1000, &[wanted, alias, alias], false), [Message::Leave(alias)]);
    assert_eq!([1999, 2000].map(|at| leaves(at, &[alias], false).len()), [0, 1]);
    assert_eq!(
        leaves(
            5000,
            &(0..100).map(|last| Ipv4Addr::new(239, 9, 9, last)).collect::<Vec<_>>(),
            false
        )
        .len(),
        10
    );
}

#[test]
fn the_kernels_routes_name_the_groups_to_join() {
    let interfaces = "Interface      BytesIn  PktsIn  BytesOut PktsOut Flags Local    Remote\n 0 eth0 0 0 0 0 00008 00000002 00000000\n 1 eth1 0 0 0 0 00008 00000003 00000000\n10 eth2 0 0 0 0 00008 00000004 00000000\n";
    let routes = "Group    Origin   Iif     Pkts    Bytes    Wrong Oifs\n\
        010101EF 010200C0 1          5      500        0  0:1   10:1  \n\
        020101EF 00000000 0          0        0        0  1:1  \n\
        030101EF 010200C0 1          5      500        0\n\
        040101EF 010200C0 -1         0        0        0\n\
        050101EF 010200C0 0          5      500        0 10:1  \n";
    let last_bytes = |name| {
        multicast_routes::parse(interfaces, routes, name)
            .iter()
            .map(|group| group.to_bits() - 0xef01_0100)
            .collect::<Vec<_>>()
    };
    assert_eq!(["eth1", "eth2", "eth9"].map(last_bytes), [vec![1, 2], vec![1, 5], vec![]]);
}

#[test]
fn a_port_with_no_room_for_the_always_forwarded_groups_is_flooded() {
    let mut switch = snooping([""; 3], "[limits]\ngroups = 1");
    switch.rgmp(1, RGMP_HELLO, 0);
    assert_eq!(switch.gets(V4.source(9), address("224.0.1.40")), [1]);
}
