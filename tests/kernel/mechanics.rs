//! What the programs do besides choosing ports.

use egmp::{
    config::Config,
    datapath::events::Event,
    forwarding::{Control, Filter, Origin, Subject},
    lab::wait_until,
};
use egmp_common::{
    Mac, PortId, PortSet,
    counters::{DropReason, Handoff},
    decision::{BRIDGE_GROUP, GMRP_ADDRESS, VLMP_ADDRESS},
    maps::{Policy, PortEntry},
};

use crate::{
    common::frames::*,
    rig::{
        PORTS, Rig, TC_OK, TC_SHOT, XDP_DROP, XDP_PASS, XDP_REDIRECT, in_namespace, port_address,
    },
};

const SOURCE: Mac = station(1);

fn with_rig(config: &str, policy: Policy, test: impl FnOnce(&mut Rig) + Send) {
    in_namespace(&PORTS, || test(&mut Rig::new(&PORTS, &Config::parse(config).unwrap(), policy)));
}

fn join(rig: &mut Rig, group: Mac, ports: impl IntoIterator<Item = PortId>) {
    ports
        .into_iter()
        .for_each(|port| rig.table.set_member(port, Origin::Static, group, &Filter::ALL));
}

#[test]
fn control_frames_reach_the_daemon_and_no_port() {
    with_rig("", Policy { every_group: PORTS.into_iter().collect(), ..Policy::default() }, |rig| {
        for (to, length) in [
            (BRIDGE_GROUP, 46),
            (GMRP_ADDRESS, 46),
            (VLMP_ADDRESS, 46),
            (ENDSTATIONS, 46),
            (SWITCHES, 1500),
            (port_address(64), 200),
        ] {
            let frame = ethernet(to, SOURCE, EGMP_TYPE, &vec![7; length]);
            assert_eq!(
                (rig.run(true, 64, &frame), rig.run(false, 64, &frame)),
                ((XDP_PASS, PortSet::EMPTY), (TC_SHOT, PortSet::EMPTY))
            );
            assert_eq!(
                (rig.events.take(), rig.events.take()),
                (Some(Event::Control { port: 64, frame }), None)
            );
        }
        for to in ["01:80:c2:00:00:01", "01:80:c2:00:00:0f"] {
            let frame = data(to.parse().unwrap(), SOURCE);
            assert_eq!(
                [true, false].map(|xdp| rig.run(xdp, 64, &frame)),
                [(XDP_PASS, PortSet::EMPTY), (TC_OK, PortSet::EMPTY)]
            );
        }
        assert_eq!((rig.counters(64).control_frames, rig.counters(64).rx_frames), (8, 8));
        for frame in [
            data("01:80:c2:00:00:10".parse().unwrap(), SOURCE),
            ethernet(group(1), SOURCE, EGMP_TYPE, &[]),
        ] {
            assert_eq!(rig.run(false, 64, &frame).1.len(), 7);
        }
    });
}

#[test]
fn only_the_all_nodes_group_of_ipv6_floods() {
    with_rig("", Policy::default(), |rig| {
        for (group, copies) in [("ff02::1", 7), ("ff05::1", 0), ("ff02::7:0:1", 0)] {
            let header = [
                &[0x60, 0, 0, 0, 0, 0, 59, 1][..],
                &[0; 16],
                &group.parse::<std::net::Ipv6Addr>().unwrap().octets(),
            ]
            .concat();
            let frame = ethernet(Mac::new([0x33, 0x33, 0, 0, 0, 1]), SOURCE, 0x86dd, &header);
            rig.maps().cache_port_set(PORTS.into_iter().collect());
            assert_eq!(
                [true, false].map(|xdp| rig.run(xdp, 0, &frame).1.len()),
                [copies; 2],
                "{group}"
            );
        }
    });
}

#[test]
fn each_drop_has_its_reason() {
    with_rig("", Policy::default(), |rig| {
        rig.table.set_member(1, Origin::Static, group(2), &Filter::except([SOURCE]));
        rig.set_link(63, false);
        for (port, frame, reason) in [
            (0, data(group(1), group(2)), DropReason::BadSource),
            (1, data(group(1), Mac::ZERO), DropReason::BadSource),
            (63, data(Mac::BROADCAST, station(7)), DropReason::PortDown),
            (0, data(group(1), SOURCE), DropReason::NoMember),
            (0, data(group(2), SOURCE), DropReason::SourceFiltered),
            (0, data(SOURCE, station(2)), DropReason::SamePort),
            (0, data(port_address(0), SOURCE), DropReason::ToSwitch),
        ] {
            assert_eq!(rig.run(true, port, &frame), (XDP_DROP, PortSet::EMPTY));
            assert_eq!(rig.run(false, port, &frame).1, PortSet::EMPTY);
            assert_eq!(rig.counters(port).drops[reason as usize], 2, "{reason:?}");
        }
        assert_eq!(
            rig.maps().stations.list().into_keys().map(|key| key.address()).collect::<Vec<_>>(),
            [SOURCE, station(2)]
        );
    });
}

#[test]
fn a_full_control_queue_is_counted() {
    with_rig("", Policy::default(), |rig| {
        let frame = ethernet(ENDSTATIONS, SOURCE, EGMP_TYPE, &[0; 1500]);
        (0..3000).for_each(|_| _ = rig.run(false, 0, &frame));
        let queued = std::iter::from_fn(|| rig.events.take()).count() as u64;
        let lost = rig.counters(0).drops[DropReason::ControlQueueFull as usize];
        assert!(lost > 0 && queued > 2500 && queued + lost == 3000, "{queued} and {lost}");
    });
}

#[test]
fn xdp_hands_over_whatever_it_cannot_deliver_in_full() {
    with_rig("", Policy::default(), |rig| {
        let both: PortSet = [1, 255].into_iter().collect();
        join(rig, group(1), both.iter());
        let plain = udp(group(1), SOURCE, [239, 0, 0, 1]);
        assert_eq!(rig.run(true, 0, &plain), (XDP_REDIRECT, both));
        let passes = |rig: &mut Rig, frame: &[u8], reason: Handoff, due: PortSet| {
            assert_eq!(
                (rig.run(true, 0, frame), rig.run(false, 0, frame).1),
                ((XDP_PASS, PortSet::EMPTY), due),
                "{reason:?}"
            );
            assert_eq!(rig.counters(0).handoffs[reason as usize], 1, "{reason:?}");
        };

        // The sum of the pseudo-header alone.
        let mut unfinished = plain.clone();
        unfinished[40..42].copy_from_slice(&[0xb1, 0x1c]);
        passes(rig, &unfinished, Handoff::ChecksumOffload, both);

        let entry = PortEntry { max_frame: 1000, ..rig.entry(255) };
        rig.maps().set_port(255, Some((entry, true))).unwrap();
        passes(
            rig,
            &ethernet(group(1), SOURCE, DATA_TYPE, &[0; 987]),
            Handoff::LargeFrame,
            PortSet::only(1),
        );
        assert_eq!(rig.counters(255).drops[DropReason::TooBig as usize], 1);

        rig.maps().set_port(255, Some((entry, false))).unwrap();
        passes(rig, &plain, Handoff::EgressWithoutXdp, both);
        rig.maps().set_port(255, Some((entry, true))).unwrap();
        passes(rig, &plain, Handoff::NoPortSet, both);
        assert_eq!(rig.events.take(), Some(Event::MissingPortSet(both)));
        assert_eq!(rig.counters(0).rx_frames, 5, "a frame that is handed over is received once");
    });
}

#[test]
fn a_full_address_table_floods_and_counts() {
    with_rig("limits.macs = 2", Policy::default(), |rig| {
        for (port, number) in [(0, 1), (1, 2), (63, 3)] {
            rig.run(false, port, &data(Mac::BROADCAST, station(number)));
        }
        assert_eq!([2, 3].map(|to| rig.run(false, 0, &data(station(to), SOURCE)).1.len()), [1, 7]);
        assert_eq!([0, 1, 63].map(|port| rig.counters(port).not_learned), [0, 0, 1]);
    });
}

#[test]
fn unwanted_traffic_is_reported_at_a_bounded_rate() {
    with_rig("", Policy { pruning: PortSet::only(0), ..Policy::default() }, |rig| {
        rig.run(true, 1, &data(group(1), station(2)));
        assert_eq!(rig.events.take(), None);
        let started = std::time::Instant::now();
        (0..5000).for_each(|_| _ = rig.run(true, 0, &data(group(1), SOURCE)));
        let periods = started.elapsed().as_millis() as usize / 67 + 2;
        let reports: Vec<_> = std::iter::from_fn(|| rig.events.take()).collect();
        assert!(
            reports.iter().all(
                |report| *report == Event::Unwanted { port: 0, vlan: Some(0), group: group(1) }
            )
        );
        assert!(
            (1..=periods * aya::util::nr_cpus().unwrap()).contains(&reports.len()),
            "{} reports",
            reports.len()
        );
    });
}

#[test]
fn more_port_sets_than_devmaps_are_delivered_and_idle_ones_make_way() {
    let ports: Vec<PortId> = (0..20).collect();
    in_namespace(&ports, || {
        let mut rig = Rig::new(&ports, &Config::default(), Policy::default());
        let sets =
            (0..1u64 << 20).filter(|bits| bits & 1 == 0 && (2..=4).contains(&bits.count_ones()));
        let sets: Vec<_> = sets.map(|bits| PortSet { words: [bits, 0, 0, 0] }).take(4300).collect();
        assert_eq!(sets.len(), 4300);
        for (number, &set) in (0..).zip(&sets) {
            join(&mut rig, group(number), set.iter());
            let frame = data(group(number), SOURCE);
            let in_xdp = || {
                rig.maps().cache_port_set(set);
                let (action, sent) = rig.run(true, 0, &frame);
                assert_eq!(
                    if action == XDP_PASS { rig.run(false, 0, &frame).1 } else { sent },
                    set
                );
                action == XDP_REDIRECT
            };
            wait_until("the set to get a devmap", in_xdp).unwrap();
        }
        assert!(rig.maps().port_sets() <= 4096);
    });
}

/// Field case 15.
#[test]
fn port_states_hold_in_both_directions() {
    with_rig("", Policy::default(), |rig| {
        let all: PortSet = PORTS.into_iter().collect();
        let (discarding, learning) = (PortSet::only(1), PortSet::only(63));
        rig.fabric.borrow_mut().set_states(all, all - discarding, all - discarding - learning);
        let open = all - discarding - learning - PortSet::only(0);
        rig.maps().cache_port_set(open | PortSet::only(0));
        for xdp in [true, false] {
            for port in [1, 63] {
                assert!(
                    rig.run(xdp, port, &data(Mac::BROADCAST, station(port.into()))).1.is_empty()
                );
                assert!(
                    rig.run(
                        xdp,
                        port,
                        &ethernet(ENDSTATIONS, station(port.into()), EGMP_TYPE, &[])
                    )
                    .1
                    .is_empty()
                );
            }
            for to in [Mac::BROADCAST, station(1), station(63)] {
                assert_eq!(rig.run(xdp, 0, &data(to, station(100))).1, open);
            }
        }
        assert_eq!(
            [1, 63].map(|port| rig.counters(port).drops[DropReason::Blocked as usize]),
            [4, 4]
        );
        let bpdu = data(BRIDGE_GROUP, station(1));
        rig.run(false, 1, &bpdu);
        assert_eq!(
            (rig.events.take(), rig.events.take()),
            (Some(Event::Control { port: 1, frame: bpdu }), None)
        );

        rig.fabric.borrow_mut().set_states(all, all, all);
        let reach = |rig: &mut Rig, to| rig.run(false, 0, &data(station(to), station(100))).1.len();
        assert_eq!([reach(rig, 1), reach(rig, 63)], [7, 1], "only the learning port has learned");
        rig.fabric.borrow_mut().flush(learning);
        assert_eq!(reach(rig, 63), 7);
    });
}

#[test]
fn static_entries_forward_and_filter() {
    with_rig("", Policy::default(), |rig| {
        join(rig, group(1), [1, 63]);
        rig.run(false, 63, &data(Mac::BROADCAST, station(2)));
        for (port, address, control) in [
            (63, group(1), Control::Filter),
            (63, station(2), Control::Filter),
            (64, station(2), Control::Forward),
        ] {
            assert!(rig.table.set_control(port, Subject::Address(address), Some(control)));
        }
        for xdp in [true, false] {
            assert_eq!(
                [group(1), station(2)].map(|to| rig.run(xdp, 0, &data(to, SOURCE)).1),
                [1, 64].map(PortSet::only)
            );
            assert!(rig.run(xdp, 1, &data(group(1), station(3))).1.is_empty());
        }
        assert_eq!(rig.counters(1).drops[DropReason::Filtered as usize], 2);
    });
}

#[test]
fn a_remembered_flow_follows_every_change_and_stands_for_no_other() {
    use crate::common::ip_frames::*;
    with_rig("", Policy::default(), |rig| {
        for (xdp, ip) in [true, false].into_iter().flat_map(|xdp| Ip::BOTH.map(|ip| (xdp, ip))) {
            let twice = |rig: &mut Rig, port, frame: &[u8]| {
                let [first, second] =
                    [(); 2].map(|()| Vec::from_iter(rig.run(xdp, port, frame).1.iter()));
                assert_eq!(first, second);
                first
            };
            let (group, stream) =
                (ip.group(1), |source| datagram(SOURCE, ip.source(source), ip.group(1)));
            for (filter, due) in [
                (Filter::only([ip.source(1)]), [1, 0]),
                (Filter::except([ip.source(1)]), [0, 1]),
                (Filter::NONE, [0, 0]),
            ] {
                rig.table.set_member(63, Origin::Static, group, &filter);
                assert_eq!([1, 2].map(|source| twice(rig, 0, &stream(source)).len()), due);
            }
            // The programs themselves move a station.
            for home in [1, 64, 1] {
                twice(rig, home, &data(SOURCE, station(2)));
                assert_eq!(twice(rig, 0, &data(station(2), SOURCE)), [home]);
            }
            rig.set_link(0, false);
            assert_eq!(twice(rig, 0, &data(station(2), SOURCE)), [0; 0]);
            rig.set_link(0, true);
        }
    });
}
