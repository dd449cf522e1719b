//! Restricted multicast (§4.7).

use egmp::{
    forwarding::Filter,
    protocol::egmp::{EndstationOptions, Item, Key, Status},
};
use egmp_common::Mac;

use crate::{common::frames::*, one_switch::OneSwitch};

const SECRET: Mac = group(0x100);
const PUBLIC: Mac = group(0x1ff);
const RULES: &str = "
    [[rule]]
    action = 'allow'
    groups = ['03:00:00:00:01:ff']
    [[rule]]
    action = 'allow'
    ports = ['p1']
    stations = ['02:00:00:00:00:01']
    [[rule]]
    action = 'deny'
    ports = ['p1', 'p2']
    groups = ['03:00:00:00:01:00/40']
";

#[test]
fn a_denied_port_gets_the_group_in_no_way() {
    for mode in ["auto", "normal", "ignore-join-all", "broadcast"] {
        let mut switch =
            OneSwitch::new(["", &format!("mode = '{mode}'\nallow-sniffing = true"), ""], RULES);
        assert_eq!(switch.try_join(2, UNFILTERED, &[SECRET]), FORBIDDEN);
        assert_eq!(switch.try_join(2, INCLUDE, &[SECRET, station(100)]), FORBIDDEN);
        switch.join(2, UNFILTERED, &[PUBLIC]);
        switch.try_join(2, ALL_MULTICAST, &[]);
        switch.try_join(2, ALL_UNICAST, &[]);
        for (to, program) in [(ENDSTATIONS, CLIENT), (SWITCHES, SERVER), (SWITCHES, CLIENT)] {
            for arguments in [descriptor(UNFILTERED, &[SECRET]), descriptor(ALL_MULTICAST, &[])] {
                switch.network.inject(
                    2,
                    ethernet(to, station(2), EGMP_TYPE, &call(1, program, JOIN, &arguments)),
                );
            }
        }
        // These two turn parts of a join-all into memberships by name.
        switch.leave(2, INCLUDE, &[SECRET, station(9)]);
        switch.leave(2, ALL_MULTICAST, &[group(0x101), PUBLIC]);
        assert!(
            switch
                .network
                .with_switch(0, |switch, _| switch.add_static(
                    2,
                    None,
                    &egmp::config::Static::Mac(SECRET, Filter::ALL)
                ))
                .is_err()
        );
        for _ in 0..60 {
            switch.wait(1);
            assert_eq!(
                [SECRET, group(0x101), PUBLIC].map(|to| switch.reach(to)),
                [vec![], vec![], vec![2]],
                "{mode}"
            );
        }
    }
}

#[test]
fn a_rule_tells_stations_and_ports_apart() {
    let mut switch = OneSwitch::new(["mode = 'auto'", "", "mode = 'auto'"], RULES);
    assert_eq!(switch.reach(SECRET), [3], "port 1 has denied stations, so it is not flooded");
    assert_eq!(
        switch.join_as(1, station(7), &descriptor(UNFILTERED, &[group(5), SECRET])),
        FORBIDDEN
    );
    assert!(switch.network.switch(0).groups(switch.network.now).is_empty());
    switch.join(1, UNFILTERED, &[SECRET]);
    switch.join(3, UNFILTERED, &[SECRET]);
    assert_eq!(switch.reach(SECRET), [1, 3]);

    // A denied station cannot keep the allowed one's membership alive.
    switch.leave(1, UNFILTERED, &[SECRET]);
    switch.join_as(1, station(7), &descriptor(UNFILTERED, &[SECRET]));
    switch.wait(50);
    assert_eq!(switch.reach(SECRET), [3]);
}

#[test]
fn an_agent_finds_the_refused_group_and_keeps_the_rest() {
    let mut switch = OneSwitch::new([""; 3], RULES);
    let host = switch.network.add_host(2, station(2), EndstationOptions::default());
    let groups: Vec<_> = (0..0x100).map(group).chain([SECRET]).collect();
    switch.network.with_agent(host, |agent| {
        groups.iter().for_each(|&group| agent.join(Item::group(group, Filter::ALL)))
    });
    for wait in [10, 400_000] {
        switch.wait(wait);
        let declined = switch
            .network
            .agent(host)
            .memberships()
            .into_iter()
            .filter(|(_, status, _)| *status != Status::Granted);
        assert_eq!(
            declined.map(|(item, status, _)| (item.key(), status)).collect::<Vec<_>>(),
            [(Key::Group(SECRET), Status::Refused)]
        );
        assert!(groups.iter().all(|&group| switch.reach(group).is_empty() == (group == SECRET)));
    }
}
