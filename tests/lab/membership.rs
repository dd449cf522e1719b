//! EGMP's switch side, with hosts that speak it by hand.
//!
//! ```text
//! host 0 -- p0 [switch] p1 -- host 1, p2 -- host 2 ...
//! ```

use std::time::Instant;

use egmp_common::Mac;
use nix::sys::signal::Signal;
use serde_json::json;

use crate::{common::frames::*, harness::*};

const G: Mac = group(1);
const NOBODY: [usize; 0] = [];

on_both_paths!(
    joins_filters_and_leaves,
    an_override_keeps_the_stream,
    silent_members_are_collected,
    the_port_modes_and_join_all,
    unicast_filters_and_sniffing,
    static_memberships,
    rules_bind_joins_and_flooding,
    changing_members_never_disturb_a_steady_one,
);

fn joins_filters_and_leaves(path: &str) {
    let lab = Lab::new(path, 5, &normal_ports(5));
    assert_eq!((lab.hosts[0].ask(PING, &[]), lab.reach(0, G)), (SUCCESS, vec![]));
    lab.hosts[2].join(UNFILTERED, &[G]);
    lab.hosts[3].join(INCLUDE, &[G, station(1)]);
    lab.hosts[4].join(EXCLUDE, &[G, station(1)]);
    assert_eq!(
        (lab.reach(0, G), lab.reach(1, G), lab.reach(2, G), lab.reach(0, group(2))),
        (vec![2, 3], vec![2, 4], vec![4], vec![])
    );
    let row = json!({"group": "03:00:00:00:00:01", "port": "p3", "vlan": "defaultVLAN", "protocol": "egmp", "filter": "include",
        "sources": ["02:00:00:00:00:01"], "except": [], "priority": 0, "leaving": false, "version": null, "expires_seconds": null});
    assert_eq!(lab.switch.show("groups")[1], row);

    lab.hosts[2].leave(UNFILTERED, &[G]);
    lab.hosts[3].leave(INCLUDE, &[G, station(1)]);
    let query = lab.hosts[2].hear(|heard| heard.names(CLIENT, LEAVE, UNFILTERED, G));
    assert_eq!((query.to, query.descriptors()[0].delay), (ENDSTATIONS, 12_000));
    until("the leaves", || lab.switch.members(G) == ["p4"]);
    assert_eq!((lab.reach(0, G), lab.reach(1, G)), (vec![], vec![4]));
    assert_eq!(lab.switch.counter(0, "/drops/source_filtered"), 5);
}

fn an_override_keeps_the_stream(path: &str) {
    let lab = Lab::new(path, 2, &(normal_ports(2) + PATIENT));
    lab.hosts[1].join(UNFILTERED, &[G, group(2)]);
    lab.hosts[1].leave(UNFILTERED, &[G, group(2)]);
    lab.hosts[1].hear(|heard| heard.names(CLIENT, LEAVE, UNFILTERED, G));
    lab.hosts[1].join(UNFILTERED, &[G]);
    until("the other group to go", || lab.switch.members(group(2)).is_empty());
    assert_eq!((lab.reach(0, G), lab.reach(0, group(2))), (vec![1], vec![]));
}

fn silent_members_are_collected(path: &str) {
    let lab = Lab::new(path, 3, &(normal_ports(3) + PATIENT + "leave-all-period = '2s'"));
    lab.hosts[1].join(UNFILTERED, &[G]);
    lab.hosts[2].join(UNFILTERED, &[G]);
    // Host 1 misses the leave-all, and answers only the query that follows.
    lab.hosts[1].hear(|heard| heard.names(CLIENT, LEAVE, UNFILTERED, G));
    lab.hosts[1].join(UNFILTERED, &[G]);
    until("host 2 to be collected", || lab.switch.members(G) == ["p1"]);
    assert_eq!(lab.reach(0, G), [1]);
}

fn the_port_modes_and_join_all(path: &str) {
    let modes =
        ["normal", "auto", "normal", "ignore-join-all", "broadcast"].into_iter().enumerate();
    let config: String = modes
        .map(|(port, mode)| format!("[port.p{port}]\nmode = '{mode}'\nfast-leave = true\n"))
        .collect();
    let lab = Lab::new(path, 5, &(config + PATIENT));
    lab.await_filtering();
    let low = Mac::new([1, 0, 0x5e, 0, 0, 251]);
    assert_eq!(lab.reach_of(0, &udp(low, station(1), [224, 0, 0, 251])), [1, 2, 3, 4]);
    assert_eq!(
        (lab.reach_of(0, &udp(low, station(1), [239, 0, 0, 251])), lab.reach(0, G)),
        (vec![4], vec![1, 4])
    );

    lab.hosts[2].join(ALL_MULTICAST, &[group(2)]);
    assert_eq!(lab.hosts[3].ask(JOIN, &descriptor(ALL_MULTICAST, &[])), FORBIDDEN);
    assert_eq!((lab.reach(0, G), lab.reach(0, group(2))), (vec![1, 2, 4], vec![1, 4]));
    lab.hosts[3].join(UNFILTERED, &[G]);
    assert_eq!(lab.reach(0, G), [2, 3, 4]);

    // The ping's reply shows that the leave before it has been handled.
    lab.hosts[2].leave(UNFILTERED, &[G]);
    lab.hosts[2].ask(PING, &[]);
    assert_eq!((lab.reach(0, G), lab.reach(0, group(3))), (vec![3, 4], vec![1, 2, 4]));
}

fn unicast_filters_and_sniffing(path: &str) {
    let lab = Lab::new(path, 4, &(normal_ports(4) + "allow-sniffing = true"));
    let target = station(3);
    lab.hosts[2].join(EXCLUDE, &[target, station(1)]);
    assert_eq!((lab.reach(0, target), lab.reach(1, target)), (vec![], vec![2]));
    assert_eq!(lab.hosts[0].ask(JOIN, &descriptor(UNFILTERED, &[target])), FORBIDDEN);
    assert_eq!(lab.hosts[0].ask(JOIN, &descriptor(ALL_UNICAST, &[])), FORBIDDEN);
    lab.hosts[3].join(UNFILTERED, &[target]);
    assert_eq!((lab.reach(1, target), lab.reach(1, station(1))), (vec![2, 3], vec![0]));
    lab.hosts[3].join(ALL_UNICAST, &[station(2)]);
    assert_eq!((lab.reach(1, station(1)), lab.reach(0, station(2))), (vec![0, 3], vec![1]));
}

fn static_memberships(path: &str) {
    let config = format!(
        "{}[[port.p3.static]]\ngroup = '{G}'\ninclude = ['{}']",
        normal_ports(4),
        station(1)
    );
    let lab = Lab::new(path, 4, &config);
    lab.switch.cli(&format!("static add p2 {G} --exclude {},{}", station(1), station(9)));
    assert_eq!((lab.reach(0, G), lab.reach(1, G)), (vec![3], vec![2]));
    lab.hosts[3].join(UNFILTERED, &[G]);
    assert_eq!(lab.reach(1, G), [2, 3]);
    lab.hosts[3].leave(UNFILTERED, &[G]);
    lab.switch.cli(&format!("static remove p2 {G}"));
    until("the leave", || lab.switch.members(G) == ["p3"]);
    assert_eq!((lab.reach(0, G), lab.reach(1, G)), (vec![3], vec![]));
}

fn rules_bind_joins_and_flooding(path: &str) {
    let config = "[port.p0]\n[port.p1]\n[port.p2]\nmode = 'broadcast'\n[[rule]]\naction = 'deny'\nports = ['p1', 'p2']\ngroups = ['03:00:00:00:00:00/47']";
    let lab = Lab::new(path, 4, config);
    assert_eq!(lab.hosts[1].ask(JOIN, &descriptor(UNFILTERED, &[G])), FORBIDDEN);
    lab.hosts[1].join(ALL_MULTICAST, &[]);
    assert_eq!((lab.reach(0, G), lab.reach(0, group(2))), (vec![3], vec![1, 2, 3]));
}

fn changing_members_never_disturb_a_steady_one(path: &str) {
    let config: String = (0..8)
        .map(|port| format!("[port.p{port}]\nmode = 'normal'\nfast-leave = true\n"))
        .collect();
    let lab = Lab::new(path, 8, &config);
    lab.hosts[1].join(UNFILTERED, &[G]);
    let mut order = Vec::new();
    for round in 0..600usize {
        // A Gray code walks hosts 2 to 6 through every set of members.
        let bit = (round + 1).trailing_zeros() as usize % 5;
        let joins = ((round + 1) ^ (round + 1) >> 1) >> bit & 1 == 1;
        lab.hosts[2 + bit].tell(if joins { JOIN } else { LEAVE }, &descriptor(UNFILTERED, &[G]));
        for number in round * 5..round * 5 + 5 {
            lab.hosts[0].send(&ethernet(G, station(1), DATA_TYPE, &number.to_be_bytes())).unwrap();
        }
        for _ in 0..5 {
            let number = |frame: &[u8]| {
                (frame[..6] == G.octets())
                    .then(|| usize::from_be_bytes(frame[14..22].try_into().unwrap()))
            };
            order.push(lab.hosts[1].receive(number).unwrap());
        }
    }
    order.sort();
    assert_eq!(order, (0..3000).collect::<Vec<_>>());
    while let Some(frame) = lab.hosts[7].socket.receive_until(Instant::now()).unwrap() {
        assert_ne!(frame[..6], G.octets(), "the bystander got the stream");
    }
}

#[test]
fn an_objection_that_waited_in_the_queue_still_counts() {
    let mut lab = Lab::new("tc", 2, &(normal_ports(2) + PATIENT));
    lab.hosts[1].join(UNFILTERED, &[G, group(2)]);
    lab.hosts[1].leave(UNFILTERED, &[G, group(2)]);
    lab.hosts[1].hear(|heard| heard.names(CLIENT, LEAVE, UNFILTERED, G));
    let asked = Instant::now();
    lab.switch.process.daemon.signal(Signal::SIGSTOP).unwrap();
    (0..200).for_each(|_| _ = lab.hosts[1].tell(PING, &[]));
    // Only a narrower membership would be left if the timer ran before the queue was read.
    lab.hosts[1].tell(JOIN, &descriptor(INCLUDE, &[G, station(1)]));
    until("the query's time to run out", || asked.elapsed().as_millis() > 1200);
    lab.switch.process.daemon.signal(Signal::SIGCONT).unwrap();
    until("the other group to go", || {
        assert_eq!(lab.reach(0, G), [1]);
        lab.switch.members(group(2)).is_empty()
    });
    assert_eq!(lab.reach(0, G), [1]);
}

#[test]
fn errors_are_answered_and_garbage_is_counted() {
    let lab = Lab::new("xdp", 2, &(normal_ports(2) + "[limits]\ngroups = 1"));
    let host = &lab.hosts[1];
    assert_eq!(host.ask(9, &[]), [0, 0, 0, 3]);
    assert_eq!(
        host.ask(JOIN, &[descriptor(UNFILTERED, &[G]), words(&[1, 0, 4000])].concat()),
        GARBAGE
    );
    assert_eq!(host.ask(JOIN, &descriptor(UNFILTERED, &[G, group(2)])), TABLE_FULL);
    let whole = ethernet(
        ENDSTATIONS,
        host.address,
        EGMP_TYPE,
        &call(1, SERVER, JOIN, &descriptor(UNFILTERED, &[G])),
    );
    (14..whole.len()).for_each(|length| host.send(&whole[..length]).unwrap());
    assert_eq!((host.ask(PING, &[]), lab.reach(0, G)), (SUCCESS, NOBODY.into()));
    assert_eq!(lab.switch.counter(1, "/egmp/malformed"), 2 + 52);
}

#[test]
fn a_hundred_thousand_groups_are_held() {
    let lab = Lab::new("xdp", 3, &normal_ports(3));
    let groups: Vec<_> = (0..100_000).map(group).collect();
    groups.chunks(182).for_each(|groups| lab.hosts[1].join(UNFILTERED, groups));
    assert_eq!(
        [0, 50_000, 99_999, 100_000].map(|number| lab.reach(0, group(number)).len()),
        [1, 1, 1, 0]
    );
    assert_eq!(lab.switch.cli("show groups").lines().count(), 100_001);
}
