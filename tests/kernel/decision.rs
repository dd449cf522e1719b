//! Random tables and random frames: both programs must do what the model says.

use std::collections::{BTreeMap, BTreeSet};

use egmp::{
    config::Config,
    datapath::events::Event,
    forwarding::{Action, Class, Filter, Origin, Prefix, Rule, Rules},
};
use egmp_common::{Mac, PortId, PortSet, maps::Policy};
use proptest::{prelude::*, sample::select, test_runner::TestRunner};

use crate::{
    common::{frames::*, seeded},
    model::{Model, Traits},
    rig::{PORTS, Rig, XDP_DROP, XDP_PASS, XDP_REDIRECT, in_namespace},
};

/// Shared by 224.0.0.7, which floods, and 225.0.0.7, which does not.
const LOW_IP: Mac = Mac::new([0x01, 0, 0x5e, 0, 0, 7]);

#[derive(Clone, Debug)]
enum Step {
    Member(PortId, Origin, Mac, Filter),
    All(PortId, Origin, Class, Option<BTreeSet<Mac>>),
    Link(PortId, bool),
    /// The ingress, the source, the destination, whether it is link-local IP, and whether it is tagged.
    Frame(PortId, Mac, Mac, bool, bool),
}

fn step() -> impl Strategy<Value = Step> {
    let port = || select(PORTS.to_vec());
    let origin = || select(vec![Origin::Static, Origin::Egmp]);
    let source = || (1..5u32).prop_map(station);
    let address =
        || select(vec![group(1), group(2), group(3), LOW_IP, station(1), station(2), station(9)]);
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
        6 => (port(), source(), destination, any::<bool>(), any::<bool>()).prop_map(|(a, b, c, d, e)| Step::Frame(a, b, c, d, e)),
    ]
}

fn traits() -> impl Strategy<Value = Traits> {
    (0..5u8, any::<bool>(), prop::bool::weighted(0.1), any::<bool>()).prop_map(
        |(mode, sniffing, locating, denied)| Traits {
            auto: mode < 2,
            broadcast: mode == 2,
            sniffing,
            locating,
            denied,
        },
    )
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
        down: BTreeSet::new(),
        stations: BTreeMap::new(),
        members: BTreeMap::new(),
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
        every_group: with(|port| port.broadcast),
        sniffing: with(|port| port.sniffing),
        locating: with(|port| port.locating),
        ..Policy::default()
    };
    let mut rig = Rig::new(&PORTS, &Config { rules, ..Config::default() }, policy);
    let mut replicated = 0;
    for step in steps {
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
                rig.table.set_forwarding(port, up);
                if up {
                    model.down.remove(&port)
                } else {
                    model.down.insert(port)
                };
            }
            Step::Frame(port, from, to, link_local, tagged) => {
                let mut frame = udp(to, from, [if link_local { 224 } else { 225 }, 0, 0, 7]);
                if tagged {
                    frame.splice(12..12, [0x81, 0, 0, 5]);
                }
                let due: PortSet = model
                    .forward(port, from, to, to == Mac::BROADCAST || (to == LOW_IP && link_local))
                    .into_iter()
                    .collect();
                let (action, sent) = rig.run(true, port, &frame);
                match action {
                    XDP_PASS => prop_assert!(sent.is_empty()),
                    _ => prop_assert_eq!(
                        (action, sent),
                        (if due.is_empty() { XDP_DROP } else { XDP_REDIRECT }, due)
                    ),
                }
                replicated += usize::from(sent.len() > 1);
                prop_assert_eq!(rig.run(false, port, &frame).1, due);
                while let Some(event) = rig.events.take() {
                    if let Event::MissingPortSet(ports) = event {
                        rig.table.maps_mut().cache_port_set(ports);
                    }
                }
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
        let run = |(traits, steps)| {
            check(traits, steps).map(|count| replicated.set(replicated.get() + count))
        };
        TestRunner::new(config).run(&cases, run).unwrap();
        assert!(replicated.get() > 100, "XDP left nearly everything to tc");
    });
}
