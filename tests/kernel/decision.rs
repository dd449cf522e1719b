//! Random tables and random frames: both programs must do what the model says.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use egmp::{
    config::Config,
    datapath::events::Event,
    forwarding::{Action, Class, Family, Filter, Origin, Prefix, Rule, Rules},
};
use egmp_common::{Mac, PortId, PortSet, maps::Policy};
use proptest::{prelude::*, sample::select, test_runner::TestRunner};

use crate::{
    common::{
        frames::*,
        ip_frames::{self, Ip, datagram, mac_of},
        seeded,
    },
    model::{Model, Traits},
    rig::{PORTS, Rig, XDP_DROP, XDP_PASS, XDP_REDIRECT, in_namespace},
};

/// Pairs of these share a MAC address. The first floods, and the last is for neighbour discovery.
const IP_GROUPS: [&str; 6] =
    ["224.0.0.7", "225.0.0.7", "ff0e::5:1", "ff05::5:1", "ff0e::ff00:1", "ff02::1:ff00:1"];

fn family(group: IpAddr) -> Ip {
    if group.is_ipv4() { Ip::V4 } else { Ip::V6 }
}

#[derive(Clone, Debug)]
enum Step {
    Member(PortId, Origin, Mac, Filter),
    All(PortId, Origin, Class, Option<BTreeSet<Mac>>),
    Link(PortId, bool),
    IpMember(PortId, IpAddr, bool, Vec<u8>),
    Routers(Family, Vec<PortId>, bool),
    Frame(PortId, Mac, Mac),
    /// The ingress, the sender, the IP source's number, the group, and whether it is tagged.
    Datagram(PortId, Mac, u8, IpAddr, bool),
}

fn step() -> impl Strategy<Value = Step> {
    let port = || select(PORTS.to_vec());
    let origin = || select(vec![Origin::Static, Origin::Egmp]);
    let source = || (1..5u32).prop_map(station);
    let ip_group = || select(IP_GROUPS.map(ip_frames::address).to_vec());
    let mapped = [1, 2, 5].map(|index| mac_of(ip_frames::address(IP_GROUPS[index])));
    let address = || {
        select(vec![
            group(1),
            group(2),
            group(3),
            mapped[0],
            mapped[1],
            mapped[2],
            station(1),
            station(2),
            station(9),
        ])
    };
    let filter = (any::<bool>(), prop::collection::btree_set(source(), 0..3))
        .prop_map(|(exclude, listed)| Filter { exclude, listed });
    let all = (
        port(),
        origin(),
        select(Class::BOTH.to_vec()),
        prop::option::weighted(0.3, prop::collection::btree_set(address(), 0..6)),
    );
    let destination = prop_oneof![9 => address(), 1 => Just(Mac::BROADCAST)];
    prop_oneof![
        3 => (port(), origin(), address(), prop_oneof![filter, Just(Filter::NONE)]).prop_map(|(a, b, c, d)| Step::Member(a, b, c, d)),
        1 => all.prop_map(|(port, origin, class, except)| {
            Step::All(port, origin, class, except.map(|except| except.into_iter().filter(|&address| Class::of(address) == class).collect()))
        }),
        1 => (port(), prop::bool::weighted(0.8)).prop_map(|(port, up)| Step::Link(port, up)),
        5 => (port(), source(), destination).prop_map(|(a, b, c)| Step::Frame(a, b, c)),
        5 => (port(), source(), 1..4u8, ip_group(), prop::bool::weighted(0.2)).prop_map(|(a, b, c, d, e)| Step::Datagram(a, b, c, d, e)),
        2 => (port(), ip_group(), any::<bool>(), prop::collection::vec(1..4u8, 0..3)).prop_map(|(a, b, c, d)| Step::IpMember(a, b, c, d)),
        1 => (select(Family::BOTH.to_vec()), prop::collection::vec(port(), 0..2), any::<bool>()).prop_map(|(a, b, c)| Step::Routers(a, b, c)),
    ]
}

fn traits() -> impl Strategy<Value = Traits> {
    (0..5u8, any::<bool>(), prop::bool::weighted(0.1), any::<bool>(), any::<bool>()).prop_map(
        |(mode, sniffing, locating, denied, snooped)| Traits {
            auto: mode < 2,
            broadcast: mode == 2,
            sniffing,
            locating,
            denied,
            snooped,
        },
    )
}

/// Checks one frame on both paths. Returns 1 if XDP replicated it by a devmap.
fn run(
    rig: &mut Rig,
    port: PortId,
    frame: &[u8],
    due: Vec<PortId>,
) -> Result<usize, TestCaseError> {
    let due: PortSet = due.into_iter().collect();
    let (action, sent) = rig.run(true, port, frame);
    match action {
        XDP_PASS => prop_assert!(sent.is_empty()),
        _ => prop_assert_eq!(
            (action, sent),
            (if due.is_empty() { XDP_DROP } else { XDP_REDIRECT }, due)
        ),
    }
    prop_assert_eq!(rig.run(false, port, frame).1, due);
    while let Some(event) = rig.events.take() {
        if let Event::MissingPortSet(ports) = event {
            rig.maps().cache_port_set(ports);
        }
    }
    Ok(usize::from(sent.len() > 1))
}

/// Returns how many frames XDP replicated by a devmap.
fn check(traits: [Traits; 8], steps: Vec<Step>) -> Result<usize, TestCaseError> {
    let with = |has: fn(&Traits) -> bool| {
        PORTS
            .into_iter()
            .zip(&traits)
            .filter(|(_, traits)| has(traits))
            .map(|(port, _)| port)
            .collect::<PortSet>()
    };
    let mut model = Model {
        ports: PORTS.into_iter().zip(traits).collect(),
        restricted: group(2),
        tagged: false,
        down: BTreeSet::new(),
        stations: BTreeMap::new(),
        members: BTreeMap::new(),
        ip_members: BTreeMap::new(),
        routers: Default::default(),
        join_alls: BTreeMap::new(),
    };
    // Group 3 lies in the denied range too, but a longer prefix allows it.
    let rule = |action, prefix: &str| Rule {
        action,
        ports: with(|port| port.denied),
        stations: None,
        groups: vec![prefix.parse::<Prefix>().unwrap()],
    };
    let rules = Rules(vec![
        rule(Action::Allow, "03:00:00:00:00:03"),
        rule(Action::Deny, "03:00:00:00:00:02/47"),
    ]);
    let policy = Policy {
        unregistered: with(|port| port.auto),
        discovery: with(|port| port.auto),
        every_group: with(|port| port.broadcast),
        sniffing: with(|port| port.sniffing),
        locating: with(|port| port.locating),
        ..Policy::default()
    };
    let mut rig = Rig::new(&PORTS, &Config { rules, ..Config::default() }, policy);
    rig.table.set_snooped(with(|port| port.snooped));
    let mut replicated = 0;
    for step in steps {
        model.tagged = matches!(step, Step::Datagram(.., true));
        match step {
            Step::Member(port, origin, group, filter) => {
                rig.table.set_member(port, origin, group, &filter);
                model.members.insert((group, port, origin), filter);
            }
            Step::All(port, origin, class, except) => {
                rig.table.set_all(port, origin, class, except.as_ref());
                model.join_alls.remove(&(class, port, origin));
                model.join_alls.extend(except.map(|except| ((class, port, origin), except)));
            }
            Step::Link(port, up) => {
                rig.set_link(port, up);
                if up {
                    model.down.remove(&port)
                } else {
                    model.down.insert(port)
                };
            }
            Step::IpMember(port, group, exclude, sources) => {
                let filter = Filter {
                    exclude,
                    listed: sources
                        .into_iter()
                        .map(|source| family(group).source(source))
                        .collect(),
                };
                rig.table.set_member(port, Origin::Igmp, group, &filter);
                model.ip_members.insert((group, port), filter);
            }
            Step::Routers(family, ports, settled) => {
                rig.table.set_routers(family, ports.iter().copied().collect(), settled);
                model.routers[family as usize] = (ports, settled);
            }
            Step::Frame(port, from, to) => {
                let due = model.forward(
                    port,
                    from,
                    to,
                    None,
                    to == Mac::BROADCAST || to == mac_of(ip_frames::address(IP_GROUPS[0])),
                );
                replicated += run(&mut rig, port, &data(to, from), due)?;
            }
            Step::Datagram(port, from, source, group, tagged) => {
                let source = family(group).source(source);
                let mut frame = datagram(from, source, group);
                if tagged {
                    frame.splice(12..12, [0x81, 0, 0, 5]);
                }
                let due = model.forward(
                    port,
                    from,
                    mac_of(group),
                    (!tagged).then_some((source, group)),
                    group.to_string() == IP_GROUPS[0],
                );
                replicated += run(&mut rig, port, &frame, due)?;
            }
        }
    }
    Ok(replicated)
}

#[test]
fn both_programs_agree_with_the_model() {
    in_namespace(&PORTS, || {
        let replicated = std::cell::Cell::new(0);
        let cases = (prop::array::uniform8(traits()), prop::collection::vec(step(), 1..600));
        let config = ProptestConfig { max_shrink_time: 20_000, ..seeded(48) };
        let case = |(traits, steps)| {
            check(traits, steps).map(|count| replicated.set(replicated.get() + count))
        };
        TestRunner::new(config).run(&cases, case).unwrap();
        assert!(replicated.get() > 100, "XDP left nearly everything to tc");
    });
}
