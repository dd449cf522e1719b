//! Source filters and the membership table.

use std::collections::BTreeMap;

use egmp::forwarding::{
    Fabric, Filter, Limits, Maps, MemoryMaps, Origin, Prefix, Rules, Table, VlanRule,
};
use egmp_common::{
    Mac, PortId, PortSet,
    decision::{Outcome, Verdict},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, Policy, SourceEntry, SourceKey, StationEntry,
        StationKey, Vlan,
    },
};
use proptest::prelude::*;

use crate::common::{frames::*, seeded};

/// Source 4 is never listed, and stands for all the others.
const SOURCES: std::ops::Range<u32> = 1..5;

fn any_filter() -> impl Strategy<Value = Filter> {
    (any::<bool>(), prop::collection::btree_set((1..4u32).prop_map(station), 0..4))
        .prop_map(|(exclude, listed)| Filter { exclude, listed })
}

/// Maps that note where each source's frames go after every single write.
#[derive(Default)]
struct Watched {
    maps: MemoryMaps,
    history: Vec<Vec<PortSet>>,
}

impl Watched {
    fn look(&mut self) -> Vec<PortSet> {
        let reach = |source| {
            let frame = data(group(1), station(source));
            self.maps.forward(9, Mac::ZERO, &frame).unwrap().outcome.ports
        };
        let reach: Vec<_> = SOURCES.map(reach).collect();
        self.history.push(reach.clone());
        reach
    }
}

impl Maps for Watched {
    fn set_vlan_rule(&mut self, rule: VlanRule) {
        self.maps.set_vlan_rule(rule);
    }

    fn rehearse(&mut self, port: PortId, frame: &[u8]) -> Option<(Verdict, Outcome)> {
        self.maps.rehearse(port, frame)
    }

    fn set_bridge(&mut self, bridge: &Bridge) {
        self.maps.set_bridge(bridge);
    }

    fn set_policy(&mut self, vlan: Vlan, policy: &Policy) {
        self.maps.set_policy(vlan, policy);
    }

    fn set_filter(&mut self, key: StationKey, entry: Option<&FilterEntry>) {
        self.maps.set_filter(key, entry);
    }

    fn set_group(&mut self, key: GroupKey, entry: Option<&GroupEntry>) {
        self.maps.set_group(key, entry);
        self.look();
    }

    fn set_source(&mut self, key: SourceKey, entry: Option<&SourceEntry>) {
        self.maps.set_source(key, entry);
        self.look();
    }

    fn set_restriction(&mut self, groups: Prefix, ports: PortSet) {
        self.maps.set_restriction(groups, ports);
    }

    fn station(&self, key: StationKey) -> Option<StationEntry> {
        self.maps.station(key)
    }

    fn set_station(&mut self, key: StationKey, entry: Option<StationEntry>) {
        self.maps.set_station(key, entry);
    }
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn filters_behave_as_sets(a in any_filter(), b in any_filter()) {
        for source in SOURCES.map(station) {
            let (in_a, in_b) = (a.admits(source), b.admits(source));
            prop_assert_eq!([a.union(&b), a.intersection(&b), a.minus(&b)].map(|set| set.admits(source)), [in_a || in_b, in_a && in_b, in_a && !in_b]);
        }
        prop_assert_eq!(a.covers(&b), SOURCES.map(station).all(|source| a.admits(source) || !b.admits(source)));
    }

    #[test]
    fn no_write_drops_or_leaks_a_frame_on_the_way(changes in prop::collection::vec((0..2u8, any::<bool>(), any_filter()), 1..20)) {
        let ports = (0..10).collect();
        let fabric = Fabric::share(Watched::default(), Bridge { forwarding: ports, learning: ports, ..Bridge::default() }, Limits::default(), Rules::default());
        let mut table = Table::new(fabric.clone(), 0, Policy { ports, ..Policy::default() });
        let mut wanted = BTreeMap::new();
        for (port, fixed, filter) in changes {
            let origin = if fixed { Origin::Static } else { Origin::Egmp };
            let before = fabric.borrow_mut().maps.look();
            fabric.borrow_mut().maps.history.clear();
            table.set_member(port, origin, group(1), &filter);
            wanted.insert((port, origin), filter);
            let after = fabric.borrow_mut().maps.look();
            for (index, source) in SOURCES.map(station).enumerate() {
                let due: PortSet = wanted.iter().filter(|(_, filter)| filter.admits(source)).map(|(key, _)| key.0).collect();
                prop_assert_eq!(after[index], due);
                prop_assert!(fabric.borrow().maps.history.iter().all(|reach| [before[index], due].contains(&reach[index])));
            }
        }
        for (port, origin) in wanted.into_keys() {
            table.set_member(port, origin, group(1), &Filter::NONE);
        }
        prop_assert!(fabric.borrow().size() == (0, 0) && fabric.borrow().maps.maps.groups.is_empty() && fabric.borrow().maps.maps.sources.is_empty());
    }
}

#[test]
fn port_sets_span_all_256_ports() {
    let ports = [0, 63, 64, 127, 128, 191, 192, 255];
    let set: PortSet = ports.into_iter().collect();
    assert_eq!((set.iter().collect::<Vec<_>>(), set.len()), (ports.to_vec(), 8));
    assert!((0..=255).all(|port| set.contains(port) == ports.contains(&port)));
}
