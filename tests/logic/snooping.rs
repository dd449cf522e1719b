//! IGMP and MLD snooping, against scripted hosts and routers. Port 0 has the sources.

use std::{net::IpAddr, time::Duration};

use egmp::protocol::{Discovery, Faults, snooping::Counters};
use egmp_common::Mac;
use proptest::prelude::*;

use crate::{
    common::{frames::*, ip_frames::*, seeded},
    network::{Network, ms},
    one_switch::OneSwitch,
};

const NOBODY: [usize; 0] = [];

/// A switch whose ports 1 to 3 are in `auto` mode, unless `ports` says otherwise.
pub fn snooping(ports: [&str; 3], rest: &str) -> OneSwitch {
    let ports = ports.map(|port| {
        if port.contains("mode") { port.to_owned() } else { format!("mode = 'auto'\n{port}") }
    });
    OneSwitch::new(ports.each_ref().map(String::as_str), rest)
}

impl OneSwitch {
    /// Sends a frame into a port, and returns the other ports that it came out of.
    pub fn feed(&mut self, port: usize, frame: Vec<u8>) -> Vec<usize> {
        let mark = self.network.log.len();
        self.network.inject(port, frame.clone());
        self.network.run(ms(1));
        self.network.log[mark + 1..]
            .iter()
            .filter(|sent| sent.frame == frame)
            .map(|sent| sent.segment)
            .collect()
    }

    fn record(&mut self, ip: Ip, port: usize, kind: u8, sources: &[u8]) {
        self.record_as(ip, port, station(port as u32), kind, sources);
    }

    fn record_as(&mut self, ip: Ip, port: usize, host: Mac, kind: u8, sources: &[u8]) {
        let sources: Vec<_> = sources.iter().map(|&source| ip.source(source)).collect();
        self.feed(port, ip.report(host, &[(kind, ip.group(1), &sources)]));
    }

    pub fn gets(&mut self, source: IpAddr, group: IpAddr) -> Vec<usize> {
        self.network.probe_frame(0, &datagram(station(100), source, group)).split_off(1)
    }

    pub fn members(&mut self, ip: Ip) -> Vec<usize> {
        self.gets(ip.source(1), ip.group(1))
    }

    /// Which of sources 1 to 4 reach port 1.
    fn sources(&mut self, ip: Ip) -> Vec<u8> {
        (1..=4).filter(|&source| self.gets(ip.source(source), ip.group(1)).contains(&1)).collect()
    }

    /// The times of the switch's own queries on a port, in milliseconds from `since`, and their bodies.
    fn own_queries(&self, ip: Ip, port: usize, mark: usize, group: IpAddr) -> Vec<(u128, Vec<u8>)> {
        let since = self.network.log[mark].at;
        let own = self.network.log[mark..].iter().filter(|sent| {
            sent.segment == port && sent.frame[6] == 6 && ip.is_query(&sent.frame, group)
        });
        own.map(|sent| ((sent.at - since).as_millis(), ip.body(&sent.frame).unwrap().to_vec()))
            .collect()
    }

    fn counters(&self, port: u8) -> Counters {
        self.network.switch(0).domain().snooper.counters(port)
    }
}

/// The rows of RFC 3376 §6.4. The port starts with INCLUDE {1,2}, or with EXCLUDE ({1}, {2}), and
/// hears a record for sources 2 and 3. Listed are the sources delivered at once, after the queries
/// have gone unanswered, and when the first state's timers have run out.
#[test]
fn every_record_in_both_modes() {
    type Sources = &'static [u8];
    let rows: [(bool, u8, [Sources; 3]); 12] = [
        (false, IS_IN, [&[1, 2, 3], &[1, 2, 3], &[2, 3]]),
        (false, ALLOW, [&[1, 2, 3], &[1, 2, 3], &[2, 3]]),
        (false, BLOCK, [&[1, 2], &[1], &[]]),
        (false, TO_IN, [&[1, 2, 3], &[2, 3], &[2, 3]]),
        (false, IS_EX, [&[1, 2, 4], &[1, 2, 4], &[1, 4]]),
        (false, TO_EX, [&[1, 2, 4], &[1, 4], &[1, 4]]),
        (true, IS_IN, [&[1, 2, 3, 4], &[1, 2, 3, 4], &[2, 3]]),
        (true, ALLOW, [&[1, 2, 3, 4], &[1, 2, 3, 4], &[2, 3]]),
        (true, BLOCK, [&[1, 3, 4], &[1, 4], &[]]),
        (true, TO_IN, [&[1, 2, 3, 4], &[2, 3], &[2, 3]]),
        (true, IS_EX, [&[1, 3, 4], &[1, 3, 4], &[1, 3, 4]]),
        (true, TO_EX, [&[1, 3, 4], &[1, 4], &[1, 4]]),
    ];
    for (ip, (exclude, kind, due)) in Ip::BOTH.into_iter().flat_map(|ip| rows.map(|row| (ip, row)))
    {
        let mut switch = snooping([""; 3], "");
        switch.record(ip, 1, if exclude { IS_EX } else { ALLOW }, &[2]);
        switch.record(ip, 1, ALLOW, &[1]);
        switch.wait(100_000);
        switch.record(ip, 1, kind, &[2, 3]);
        let seen = [0, 2000, 160_000].map(|wait| {
            switch.wait(wait);
            switch.sources(ip)
        });
        assert_eq!(seen, due, "{ip:?}, exclude {exclude}, record {kind}");
        switch.wait(100_000);
        assert_eq!(switch.network.switch(0).fabric().size(), (0, 0));
    }
}

#[test]
fn groups_that_share_a_mac_address_stay_apart() {
    let mut switch = snooping([""; 3], "");
    for (ip, joined, alias) in [
        (Ip::V4, "239.1.1.1", "238.129.1.1"),
        (Ip::V4, "225.0.0.9", "226.0.0.9"),
        (Ip::V6, "ff0e::5:1", "ff05::5:1"),
    ] {
        switch.feed(1, ip.older_report(station(1), address(joined)));
        assert_eq!(
            [joined, alias].map(|group| switch.gets(ip.source(1), address(group))),
            [vec![1], vec![]]
        );
    }
}

#[test]
fn a_leave_is_queried_on_its_own_port_and_another_host_loses_nothing() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "");
        for port in [1, 2] {
            switch.feed(port, ip.older_report(station(port as u32), ip.group(1)));
        }
        let mark = switch.network.log.len();
        switch.feed(1, ip.older_leave(station(1), ip.group(1)));
        switch.wait(1900);
        let times: Vec<_> =
            switch.own_queries(ip, 1, mark, ip.group(1)).into_iter().map(|(at, _)| at).collect();
        assert_eq!(
            (times, switch.own_queries(ip, 2, mark, ip.group(1)), switch.members(ip)),
            (vec![0, 1000], vec![], vec![1, 2])
        );
        switch.feed(1, ip.older_report(station(7), ip.group(1)));
        switch.feed(2, ip.older_leave(station(2), ip.group(1)));
        switch.wait(2000);
        assert_eq!(switch.members(ip), [1]);
    }
}

#[test]
fn a_query_for_many_sources_is_split_and_not_repeated_for_those_answered() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "");
        let all: Vec<_> = (1..=200).collect();
        switch.record(ip, 1, ALLOW, &all);
        let mark = switch.network.log.len();
        switch.record(ip, 1, BLOCK, &all);
        switch.record_as(ip, 1, station(7), IS_IN, &all[1..]);
        switch.wait(3000);
        let count = |(at, body): (u128, Vec<u8>)| (at, body[ip.pick(11, 27)]);
        let counts: Vec<_> =
            switch.own_queries(ip, 1, mark, ip.group(1)).into_iter().map(count).collect();
        assert_eq!(
            counts,
            ip.pick(vec![(0, 200), (1000, 1)], vec![(0, 89), (0, 89), (0, 22), (1000, 1)])
        );
        assert_eq!(switch.sources(ip), [2, 3, 4]);
    }
}

#[test]
fn older_hosts_hold_back_what_they_cannot_object_to() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "");
        switch.feed(1, ip.older_report(station(7), ip.group(1)));
        switch.record(ip, 1, TO_EX, &[1]);
        switch.record(ip, 1, BLOCK, &[2]);
        switch.wait(250_000);
        assert_eq!(switch.sources(ip), [1, 2, 3, 4]);
        switch.record(ip, 1, IS_EX, &[]);
        switch.wait(20_000);
        switch.record(ip, 1, BLOCK, &[2]);
        switch.wait(2000);
        assert_eq!(switch.sources(ip), [1, 3, 4], "the older host has gone");
    }
    let (ip, mut switch) = (Ip::V4, snooping(["fast-leave = true", "", ""], ""));
    switch.feed(
        1,
        ip.message(
            station(7),
            ip.local(station(7)),
            ip.group(1),
            &ip.older((0x12, 0), 0, ip.group(1)),
        ),
    );
    switch.feed(1, ip.older_leave(station(1), ip.group(1)));
    switch.record(ip, 1, TO_IN, &[]);
    switch.wait(10_000);
    assert_eq!(
        (switch.members(ip), switch.network.switch(0).groups(switch.network.now)[0].version),
        (vec![1], Some(1))
    );
}

#[test]
fn one_report_leaves_one_group_and_joins_another_with_fast_leave() {
    for ip in Ip::BOTH {
        let mut switch = snooping(["fast-leave = true", "", ""], "");
        for port in [1, 2] {
            switch.record(ip, port, TO_EX, &[]);
            switch.feed(
                port,
                ip.report(
                    station(1),
                    &[(TO_IN, ip.group(1), &[]), (9, ip.group(3), &[]), (TO_EX, ip.group(2), &[])],
                ),
            );
        }
        assert_eq!(
            [1, 2, 3].map(|group| switch.gets(ip.source(1), ip.group(group))),
            [vec![2], vec![1, 2], vec![]]
        );
    }
}

#[test]
fn with_tracking_the_last_hosts_leave_acts_at_once() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "[snooping]\ntrack-hosts = true");
        let [a, b] = [7, 8].map(station);
        switch.record_as(ip, 1, a, TO_EX, &[]);
        switch.record_as(ip, 1, b, ALLOW, &[1, 2]);
        for (host, kind, sources, due) in
            [(a, TO_IN, &[][..], &[1, 2][..]), (b, BLOCK, &[1], &[2]), (b, BLOCK, &[2], &[])]
        {
            switch.record_as(ip, 1, host, kind, sources);
            assert_eq!(switch.sources(ip), due);
        }
        for (host, kind, sources) in [(b, ALLOW, &[3][..]), (a, TO_EX, &[]), (a, TO_IN, &[])] {
            switch.record_as(ip, 1, host, kind, sources);
        }
        assert_eq!(switch.sources(ip), [3], "the other host's source outlives the leave");
        switch.record_as(ip, 1, a, TO_EX, &[]);
        switch.record_as(ip, 1, b, TO_EX, &[]);
        switch.record_as(ip, 1, a, TO_IN, &[]);
        assert_eq!(switch.members(ip), [1]);
        switch.feed(1, ip.older_report(station(9), ip.group(1)));
        switch.record_as(ip, 1, b, TO_IN, &[]);
        assert_eq!(switch.members(ip), [1], "an older host cannot be tracked");
    }
}

#[test]
fn groups_flood_for_the_first_round_and_the_querier_keeps_its_schedule() {
    for ip in Ip::BOTH {
        let mut switch = snooping(["", "", "mode = 'normal'"], "");
        let mark = switch.network.log.len();
        switch.network.restart_switch(0);
        switch.record(ip, 1, IS_EX, &[]);
        switch.wait(1090);
        assert_eq!(switch.members(ip), [1, 2], "port 2's hosts have not had their time yet");
        switch.wait(20);
        assert_eq!((switch.members(ip), switch.gets(ip.source(1), ip.group(2))), (vec![1], vec![]));
        switch.wait(300_000);
        let queries = switch.own_queries(ip, 1, mark, ip.none());
        assert_eq!(
            queries.iter().map(|&(at, _)| at).collect::<Vec<_>>(),
            [0, 300, 31_550, 156_550, 281_550]
        );
        let body = &queries[2].1;
        assert_eq!(
            (ip.pick(&body[1..2], &body[4..6]), &body[body.len() - 4..]),
            (ip.pick(&[100][..], &[0x27, 0x10]), &[2, 125, 0, 0][..])
        );
        assert_eq!(switch.own_queries(ip, 3, mark, ip.none()), []);
    }
}

#[test]
fn the_querier_yields_to_a_router_and_takes_over_without_a_gap() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "");
        let mark = switch.network.log.len();
        for _ in 0..50 {
            assert_eq!(
                switch.feed(3, ip.query(station(200), ip.local(station(200)), 2, Some(1))),
                [0, 1, 2]
            );
            switch.record(ip, 1, IS_EX, &[]);
            switch.wait(998);
        }
        assert_eq!(
            (switch.own_queries(ip, 1, mark, ip.none()), switch.members(ip)),
            (vec![], vec![1, 3])
        );

        // The router's timing would end the membership 100 ms after the takeover.
        switch.wait(2000);
        assert_eq!(switch.own_queries(ip, 1, mark, ip.none())[0].0, 51_100);
        assert_eq!(switch.members(ip), [1]);
        switch.record(ip, 1, IS_EX, &[]);
        switch.wait(250_000);
        assert_eq!(switch.members(ip), [1]);
    }
}

#[test]
fn a_querier_with_an_address_is_elected_as_a_router_would_be() {
    let (ip, mut switch) =
        (Ip::V4, snooping([""; 3], "[snooping]\nquerier-address = '192.0.2.50'"));
    for (rival, querying) in [(60, true), (40, false)] {
        switch.feed(3, ip.query(station(rival), ip.local(station(rival)), 100, None));
        assert_eq!(switch.network.switch(0).queriers()[0].querying, querying);
    }
    switch.feed(1, ip.older_report(station(1), ip.group(1)));
    let mark = switch.network.log.len();
    switch.feed(1, ip.older_leave(station(1), ip.group(1)));
    assert_eq!(
        switch.own_queries(ip, 1, mark, ip.group(1))[0].1.len(),
        8,
        "it speaks the querier's version"
    );
}

#[test]
fn with_no_querier_or_no_snooping_groups_flood() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "[snooping]\nquerier = false");
        switch.record(ip, 1, IS_EX, &[]);
        assert_eq!(switch.members(ip), [1, 2, 3]);
        switch.feed(3, ip.query(station(3), ip.local(station(3)), 10, Some(5)));
        for (wait, due) in [(1000, vec![1, 2, 3]), (200, vec![1, 3]), (10_000, vec![1, 2, 3])] {
            switch.wait(wait);
            assert_eq!(switch.members(ip), due);
        }
        assert_eq!(switch.own_queries(ip, 1, 0, ip.none()), []);

        let mut switch = snooping([""; 3], "[snooping]\nenabled = false");
        assert_eq!(switch.feed(1, ip.older_report(station(1), ip.group(1))), [0, 2, 3]);
        assert_eq!((switch.members(ip), switch.counters(1).sent), (vec![1, 2, 3], 0));
    }
}

#[test]
fn routers_are_found_four_ways_and_get_all_groups_and_all_reports() {
    let router = station(3);
    for ip in Ip::BOTH {
        for (setting, frame, found_by, seconds) in [
            ("", ip.query(router, ip.local(router), 100, None), Discovery::Query, Some(255)),
            ("", ip.pim_hello(router, 40), Discovery::Pim, Some(40)),
            ("", ip.mrd(router, Some(20)), Discovery::Mrd, Some(62)),
            ("router = 'always'", data(Mac::BROADCAST, router), Discovery::Config, None),
        ] {
            let mut switch = snooping(["", "", setting], "");
            assert_eq!(switch.feed(3, frame.clone()), [0, 1, 2]);
            assert_eq!(switch.network.switch(0).routers(switch.network.now)[0].found_by, found_by);
            assert_eq!(switch.members(ip), [3]);
            assert_eq!(
                switch.members(ip.pick(Ip::V6, Ip::V4)).len(),
                usize::from(seconds.is_none()),
                "the other family"
            );
            for report in [
                ip.older_report(station(1), ip.group(2)),
                ip.older_leave(station(1), ip.group(2)),
                ip.report(station(1), &[]),
            ] {
                assert_eq!(switch.feed(1, report), [3]);
            }
            switch.wait(seconds.unwrap_or(1000) * 1000 - 1000);
            assert_eq!(switch.members(ip), [3]);
            switch.wait(1000);
            assert_eq!(switch.members(ip).len(), usize::from(seconds.is_none()), "{found_by:?}");

            let mut switch = snooping(["", "", "router = 'never'"], "");
            switch.feed(3, frame);
            assert!(
                switch.members(ip).is_empty()
                    && switch.network.switch(0).queriers().iter().all(|querier| querier.querying)
            );
        }
    }
}

#[test]
fn a_routers_goodbye_ends_only_its_own_claim() {
    for ip in Ip::BOTH {
        let mut switch = snooping([""; 3], "");
        for (router, holdtime, due) in [(3, 105, 1), (4, 105, 1), (3, 0, 1), (4, 0, 0)] {
            switch.feed(3, ip.pim_hello(station(router), holdtime));
            assert_eq!(switch.members(ip).len(), due);
        }
        switch.feed(3, ip.mrd(station(3), Some(20)));
        let sent = switch.counters(3).sent;
        switch.feed(3, ip.mrd(station(3), None));
        assert_eq!(
            (switch.members(ip), switch.counters(3).sent),
            (vec![3], sent + 1),
            "it is solicited"
        );
        switch.wait(3000);
        assert_eq!(switch.members(ip), NOBODY);
    }
}

#[test]
fn reports_attract_nothing_on_a_normal_port_unless_it_says_so() {
    for ip in Ip::BOTH {
        let mut switch = snooping(
            ["mode = 'normal'", "mode = 'normal'\nsnooping = true", "router = 'always'"],
            "",
        );
        for port in [1, 2] {
            assert_eq!(switch.feed(port, ip.older_report(station(1), ip.group(1))), [3]);
        }
        switch.feed(1, ip.pim_hello(station(1), 105));
        assert_eq!(switch.members(ip), [2, 3]);
        switch.join(1, UNFILTERED, &[mac_of(ip.group(1))]);
        assert_eq!(switch.members(ip), [1, 2, 3], "an EGMP member adds to snooping's");
    }
}

#[test]
fn discovery_reaches_auto_ports_that_never_report() {
    let groups = [
        "ff02::1:ff12:3456",
        "ff02::2",
        "ff02::fb",
        "ff02::c",
        "ff05::c",
        "ff02::1:2",
        "ff02::1:3",
    ];
    for (setting, due) in [("", vec![1, 2]), ("[snooping]\nflood-discovery = false", vec![])] {
        let mut switch = snooping(["", "", "mode = 'normal'"], setting);
        assert!(groups.iter().all(|group| switch.gets(Ip::V6.source(1), address(group)) == due));
        assert!(
            ["ff02::1234", "ff05::fb", "ff02::2:ff00:1"]
                .iter()
                .all(|group| switch.gets(Ip::V6.source(1), address(group)).is_empty())
        );
    }
}

#[test]
fn a_full_port_costs_no_other_port_anything_and_learning_resumes() {
    let (ip, mut switch) =
        (Ip::V4, snooping([""; 3], "[limits]\ngroups-per-port = 100\nsources-per-port = 2"));
    switch.record(ip, 2, ALLOW, &[1]);
    (2..=111).for_each(|group| _ = switch.feed(1, ip.older_report(station(1), ip.group(group))));
    let reach = |switch: &mut OneSwitch| {
        [1, 101, 102].map(|group| switch.gets(ip.source(1), ip.group(group)))
    };
    assert_eq!(
        (reach(&mut switch), switch.counters(1).groups_full),
        ([vec![2], vec![1], vec![]], 10)
    );
    switch.feed(1, ip.older_leave(station(1), ip.group(101)));
    switch.wait(2000);
    switch.feed(1, ip.older_report(station(1), ip.group(102)));
    assert_eq!(reach(&mut switch), [vec![2], vec![], vec![1]]);

    switch.record(ip, 2, ALLOW, &[2, 3]);
    assert_eq!(
        (switch.gets(ip.source(9), ip.group(1)), switch.counters(2).sources_full),
        (vec![2], 1),
        "too many sources become all"
    );
}

#[test]
fn rules_bind_reports_and_routers() {
    for ip in Ip::BOTH {
        let mut switch = snooping(
            ["", "router = 'always'", ""],
            &format!(
                "[[rule]]\naction = 'deny'\nports = ['p1', 'p2']\ngroups = ['{}']",
                mac_of(ip.group(1))
            ),
        );
        for port in [1, 3] {
            switch.record(ip, port, TO_EX, &[]);
        }
        assert_eq!((switch.members(ip), switch.counters(1).refused), (vec![3], 1));
    }
}

#[test]
fn the_habits_of_real_devices_are_understood() {
    let host = station(1);
    for ip in Ip::BOTH {
        let (older, newer) =
            (ip.older((0x16, 131), 0, ip.group(1)), ip.records(&[(TO_EX, ip.group(1), &[])]));
        let mut uncovered =
            ip.message(host, ip.local(host), ip.group(1), &[&older[..], &[0; 14]].concat());
        *uncovered.last_mut().unwrap() = ip.pick(0x55, 0);
        for frame in [
            packet(host, ip.local(host), ip.group(1), ip.pick(2, 58), &older, 2, false),
            ip.message(host, ip.none(), ip.reports_go_to(), &newer),
            ip.message(host, ip.local(host), ip.reports_go_to(), &[&newer[..], &[0; 6]].concat()),
            uncovered,
        ] {
            let mut switch = snooping([""; 3], "");
            switch.feed(1, frame);
            assert_eq!(switch.members(ip), [1]);
        }
    }
}

#[test]
fn a_bad_checksum_or_a_cut_is_counted_and_changes_nothing() {
    for ip in Ip::BOTH {
        let mut switch = snooping(["", "", "router = 'always'"], "");
        let body = ip.records(&[(TO_EX, ip.group(1), &[]), (ALLOW, ip.group(1), &[ip.source(1)])]);
        let message =
            |body: &[u8]| ip.message(station(1), ip.local(station(1)), ip.reports_go_to(), body);
        for length in 4..body.len() {
            assert_eq!(switch.feed(1, message(&body[..length])), NOBODY);
        }
        let whole = message(&body);
        switch.feed(1, whole[..whole.len() - 1].to_vec());
        let query = ip.query(station(1), ip.local(station(1)), 10, Some(5));
        for (mut frame, at) in [
            (whole.clone(), whole.len() - 1),
            (whole, 28),
            (query, ip.pick(39, 67)),
            (ip.pim_hello(station(1), 99), ip.pick(42, 62)),
        ] {
            frame[at] ^= 1;
            switch.feed(1, frame);
        }
        switch.feed(
            1,
            ip.message(
                station(1),
                ip.local(station(1)),
                ip.group(1),
                &ip.older((0x16, 131), 0, ip.source(1)),
            ),
        );
        let Counters { faults, reports, .. } = switch.counters(1);
        let Faults { truncated, bad_checksum, invalid } = faults;
        assert_eq!(
            (truncated as usize, bad_checksum, invalid, reports, switch.members(ip)),
            (body.len() - 3, 4, 1, 0, vec![3])
        );
    }
}

#[test]
fn other_igmp_messages_flood_and_tagged_frames_are_not_snooped() {
    let (ip, mut switch) = (Ip::V4, snooping([""; 3], ""));
    assert_eq!(
        switch.feed(
            1,
            ip.message(
                station(1),
                ip.local(station(1)),
                address("224.0.0.4"),
                &[0x13, 1, 0, 0, 0, 0, 0, 0]
            )
        ),
        [0, 2, 3]
    );
    for mut frame in
        [ip.older_report(station(1), ip.group(1)), datagram(station(1), ip.source(1), ip.group(1))]
    {
        frame.splice(12..12, [0x81, 0, 0, 5]);
        assert_eq!(switch.feed(1, frame), [2, 3]);
    }
}

/// ```text
/// 0 -- [switch 0] -- 1 -- [switch 1] -- 2 -- [switch 2] -- 3
///                             +-- 4
/// ```
#[test]
fn a_chain_with_no_router_serves_both_directions_with_or_without_egmp() {
    for (ip, rest) in
        Ip::BOTH.into_iter().flat_map(|ip| [(ip, ""), (ip, "[egmp]\nenabled = false")])
    {
        let mut network = Network::new(1);
        for segments in [&[0, 1][..], &[1, 2, 4], &[2, 3]] {
            network.add_switch(segments, |_| String::new(), rest);
        }
        let settle = |network: &mut Network, from: usize, group: u16| {
            let frame = datagram(station(100 + from as u32), ip.source(1), ip.group(group));
            for _ in 0..400 {
                network.stream_frame(from, &frame);
                network.run(ms(10));
            }
            network.probe_frame(from, &frame)
        };
        assert_eq!(settle(&mut network, 0, 1), [0]);
        network.inject(3, ip.report(station(3), &[(TO_EX, ip.group(1), &[])]));
        network.inject(0, ip.older_report(station(1), ip.group(2)));
        assert_eq!(
            (settle(&mut network, 0, 1), settle(&mut network, 3, 2)),
            (vec![0, 1, 2, 3], vec![0, 1, 2, 3])
        );
        network.inject(3, ip.report(station(3), &[(TO_IN, ip.group(1), &[])]));
        assert_eq!(settle(&mut network, 0, 1), [0]);

        network.inject(4, ip.pim_hello(station(4), 105));
        assert_eq!(settle(&mut network, 0, 1), [0, 1, 4], "a router gets what was pruned");
    }
}

fn any_message() -> impl Strategy<Value = Vec<u8>> {
    let ip = prop::sample::select(Ip::BOTH.to_vec());
    let noise = prop::collection::vec((0..64usize, any::<u8>()), 0..3);
    (ip, 0..12u8, 0..8u16, prop::collection::vec(0..9u8, 0..6), noise).prop_map(
        |(ip, kind, group, sources, noise)| {
            let (host, group, sources) = (
                station(u32::from(group % 3)),
                ip.group(group),
                sources.iter().map(|&source| ip.source(source)).collect::<Vec<_>>(),
            );
            let frame = match kind {
                0 => ip.older_report(host, group),
                7 => ip.older_leave(host, group),
                8 => ip.query(host, ip.local(host), 10, Some(3)),
                9 => ip.mrd(host, Some(4)),
                10 | 11 => Ip::V4.message(
                    host,
                    Ip::V4.local(host),
                    address("224.0.0.25"),
                    &[0xff - sources.len() as u8 % 4, 0, 0, 0, 239, 1, 0, 1],
                ),
                _ => ip.report(host, &[(kind, group, &sources)]),
            };
            // The noise goes in before the checksum, so that it reaches the parsers.
            let Some(mut body) = ip.body(&frame).map(<[u8]>::to_vec) else { return frame };
            noise
                .into_iter()
                .filter(|&(at, _)| at < 40)
                .for_each(|(at, byte)| body.get_mut(at).into_iter().for_each(|old| *old = byte));
            body[2..4].fill(0);
            ip.message(
                host,
                ip.local(host),
                if kind >= 10 { address("224.0.0.25") } else { ip.reports_go_to() },
                &body,
            )
        },
    )
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_messages_stay_within_the_limits_and_expire(messages in prop::collection::vec((1..4usize, any_message(), 0..1500u64), 1..150)) {
        let mut switch = snooping(["fast-leave = true", "", ""], "[limits]\ngroups = 7\nsources = 9\n[snooping]\ntrack-hosts = true\nquery-interval = '8h'\n[gmrp]\nenabled = false\n[egmp]\nenabled = false");
        for (port, frame, pause) in messages {
            switch.feed(port, frame);
            switch.wait(pause);
            let maps = switch.network.switch(0).maps();
            prop_assert!(maps.groups.len() <= 7 && maps.sources.len() <= 9);
        }
        switch.network.run(Duration::from_secs(300_000));
        prop_assert_eq!(switch.network.switch(0).fabric().size(), (0, 0));
        prop_assert!(switch.network.switch(0).routers(switch.network.now).is_empty());
    }
}

/// ```text
/// 0 -- [switch 0] -- 1 -- [switch 1] -- 2
///          +-- 3
/// ```
fn two_switches(first: &str, second: &str) -> Network {
    let mut network = Network::new(1);
    for (segments, rest) in [(&[0, 1, 3][..], first), (&[1, 2], second)] {
        network.add_switch(segments, |_| String::new(), rest);
        network.run(ms(5000));
    }
    network
}

#[test]
fn a_neighbours_member_costs_hosts_that_are_not_snooped_nothing() {
    let (ip, mut network) = (Ip::V4, two_switches("[snooping]\nenabled = false", ""));
    network.inject(2, ip.older_report(station(2), ip.group(1)));
    network.run(ms(100));
    let mut frame = datagram(station(9), ip.source(1), ip.group(1));
    assert_eq!(network.probe_frame(0, &frame), [0, 1, 2, 3]);
    frame.splice(12..12, [0x81, 0, 0, 5]);
    assert_eq!(network.probe_frame(0, &frame), [0, 1, 2, 3]);
}

#[test]
fn without_egmp_a_late_or_silent_switch_serves_both_directions() {
    const OFF: &str = "[egmp]\nenabled = false\n";
    let silent = format!("{OFF}[snooping]\nquerier = false");
    for (ip, first) in Ip::BOTH.into_iter().flat_map(|ip| [(ip, OFF), (ip, &silent)]) {
        let mut network = two_switches(first, OFF);
        for (member, source) in [(0, 2), (2, 0)] {
            let group = ip.group(member as u16);
            network.inject(member, ip.older_report(station(member as u32 + 1), group));
            network.run(ms(100));
            let frame = datagram(station(9), ip.source(1), group);
            assert_eq!(network.probe_frame(source, &frame), [0, 1, 2], "{first}");
        }
    }
}

#[test]
fn a_host_that_a_forwarded_report_silences_stays_a_member() {
    let (ip, mut switch) = (Ip::V4, snooping([""; 3], ""));
    switch.feed(1, ip.older_report(station(1), ip.group(1)));
    for _ in 0..5 {
        switch.feed(1, rgmp(station(1), RGMP_HELLO, ip.none()));
        assert_eq!(switch.feed(2, ip.older_report(station(2), ip.group(1))), [1]);
        switch.wait(100_000);
    }
    assert_eq!(switch.members(ip), [1, 2]);
}

#[test]
fn a_query_that_hosts_discard_does_not_start_filtering() {
    let (ip, mut switch) = (Ip::V6, snooping([""; 3], "[snooping]\nquerier = false"));
    switch.feed(1, ip.query(station(1), ip.none(), 10, Some(125)));
    switch.wait(5000);
    assert_eq!(switch.members(ip), [1, 2, 3]);
}

#[test]
fn padding_outside_the_checksum_is_ignored_in_every_kind_of_message() {
    let (ip, mut switch) = (Ip::V4, snooping([""; 3], ""));
    for (port, mut frame) in [
        (1, ip.report(station(1), &[(TO_EX, ip.group(1), &[])])),
        (2, ip.query(station(2), ip.source(2), 10, None)),
    ] {
        let length = usize::from(frame[17]);
        frame[14 + length..].fill(0x5a);
        frame[17] = 46;
        let sum = u16::from_be_bytes([frame[24], frame[25]]) - (46 - length as u16);
        frame[24..26].copy_from_slice(&sum.to_be_bytes());
        switch.feed(port, frame);
    }
    assert_eq!(switch.members(ip), [1, 2]);
}
