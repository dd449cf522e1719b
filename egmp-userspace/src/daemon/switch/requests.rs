//! The switch's answers on its control socket.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use egmp_common::{
    PortId,
    counters::{DropReason, Handoff},
    decision::Verdict,
    maps::Bridge,
};

use super::plane::Plane;
use crate::{
    daemon::control::{Answer, Request},
    datapath::{
        KernelMaps,
        ports::{PREPARE_VETH, Port},
    },
    forwarding::{AnyAddress, Maps},
    protocol::rstp::GUARD_TIME,
    switch::Switch,
    view::{
        InterfaceStats, MacView, PortStats, PortView, StatsView, TableStats, Traffic,
        diagnosis::{Explanation, GroupCount},
    },
};

/// How long frames go on being counted by group after the last request for the counts.
const METERING_TIME: Duration = Duration::from_secs(15);

/// Answers a request that changes no setting.
pub fn answer(request: Request, plane: &mut Plane) -> Result<Answer> {
    let switch = &plane.switch;
    match request {
        Request::Ports => Ok(Answer::of(port_views(plane)?)),
        Request::Macs => macs(switch),
        Request::Groups => {
            let mut groups = switch.groups(Instant::now());
            Ok(Answer::later(move || {
                groups.sort_by(|a, b| {
                    (&a.vlan, a.selection.group, &a.port, a.protocol).cmp(&(
                        &b.vlan,
                        b.selection.group,
                        &b.port,
                        b.protocol,
                    ))
                });
                groups
            }))
        }
        Request::Routers => Ok(Answer::of(switch.routers(Instant::now()))),
        Request::Filters => Ok(Answer::of(switch.filters())),
        Request::Vlans => Ok(Answer::of(switch.vlans())),
        Request::Stp => Ok(Answer::of(switch.spanning_tree(Instant::now()))),
        Request::Routes => Ok(Answer::of(
            plane
                .routing
                .as_ref()
                .map(|routing| routing.view(&plane.ports, &plane.base))
                .unwrap_or_default(),
        )),
        Request::Stats => stats(plane).map(Answer::of),
        Request::Explain(port, frame) => explain(plane, &port, &frame).map(Answer::of),
        Request::GroupCounts => Ok(Answer::of(group_counts(plane))),
        _ => bail!("this socket belongs to a switch, not to an agent"),
    }
}

pub fn port_views(plane: &Plane) -> Result<Vec<PortView>> {
    plane
        .ports
        .iter()
        .filter(|(_, port)| !port.is_routed)
        .map(|(id, port)| port_view(id, &plane.switch, port))
        .collect()
}

fn port_view(id: PortId, switch: &Switch<KernelMaps>, port: &Port) -> Result<PortView> {
    let counters = switch.maps().counters(id)?;
    // Once in 65,536 frames a finished checksum looks unfinished, which is no cause for a warning.
    let unfinished =
        counters.handoffs[Handoff::ChecksumOffload as usize] > counters.rx_frames / 1000;
    let checksums = unfinished.then(|| format!("frames have come with unfinished checksums, and took the slower tc path: {PREPARE_VETH}"));
    Ok(PortView {
        name: port.name.clone(),
        datapath: port.path(switch.config().datapath),
        state: switch.tree().state(id),
        role: switch.tree().role(id),
        mode: switch.config().ports[usize::from(id)].settings.mode,
        ifindex: port.link.as_ref().map(|link| link.ifindex),
        address: port.link.as_ref().map(|link| link.address),
        mtu: port.link.as_ref().map(|link| link.mtu),
        xdp_transmit: port.xdp_transmit,
        egmp: switch.egmp_view(id),
        vlmp: switch.config().ports[usize::from(id)].vlan.mode,
        warning: port
            .warning()
            .or(guard_warning(switch, id))
            .or(rgmp_conflict(switch, id))
            .or(checksums),
    })
}

pub fn guard_warning(switch: &Switch<KernelMaps>, id: PortId) -> Option<String> {
    switch.tree().is_guarded(id).then(|| format!("a BPDU arrived, so bpdu-guard has shut the port: remove the bridge, then wait {} s or take the link down and up", GUARD_TIME.as_secs()))
}

/// The alert of RFC 3488 §3.2, while it applies.
pub fn rgmp_conflict(switch: &Switch<KernelMaps>, id: PortId) -> Option<String> {
    let routers: Vec<_> = switch
        .domains()
        .find_map(|(_, domain)| domain.rgmp.conflict(id))?
        .iter()
        .map(ToString::to_string)
        .collect();
    let effect = if switch.config().rgmp.flood_on_conflict {
        "it gets all IPv4 multicast"
    } else {
        "one's leave can cut off the other"
    };
    Some(format!(
        "several RGMP routers share this port ({}), so {effect}: give each its own port",
        routers.join(", ")
    ))
}

fn macs(switch: &Switch<KernelMaps>) -> Result<Answer> {
    let stations = switch.maps().stations.try_clone()?;
    let bridge = *switch.fabric().bridge();
    let vlans: BTreeMap<_, _> =
        switch.domains().map(|(vlan, domain)| (vlan, domain.name.clone())).collect();
    let names: Vec<_> = switch.config().ports.iter().map(|port| port.name.clone()).collect();
    Ok(Answer::later(move || {
        let live = stations.list().into_iter().filter(|(_, (entry, _))| bridge.is_current(entry));
        let mut rows = Vec::from_iter(live.filter_map(|(key, (entry, age))| {
            Some(MacView {
                address: key.address(),
                port: names.get(usize::from(entry.port as PortId))?.clone(),
                vlan: vlans.get(&key.vlan())?.clone(),
                age_seconds: age.as_secs(),
            })
        }));
        rows.sort_by_key(|row| row.address);
        rows
    }))
}

fn stats(plane: &Plane) -> Result<StatsView> {
    let (switch, routing) = (&plane.switch, plane.routing.as_ref());
    let (maps, (groups, sources)) = (switch.maps(), switch.fabric().size());
    let tables = TableStats {
        groups,
        sources,
        routes: routing.map_or(0, |routing| routing.router.size()),
        port_sets: maps.port_sets(),
        write_errors: maps.write_errors()
            + routing.map_or(0, |routing| routing.router.forwarder.write_errors),
    };
    let mut stats = StatsView {
        ports: Vec::new(),
        interfaces: Vec::new(),
        tables,
        queriers: switch.queriers(),
    };
    for (id, port) in plane.ports.iter() {
        let mut counters = maps.counters(id)?;
        counters.drops[DropReason::ControlQueueFull as usize] +=
            plane.queues.overflows.get(&id).unwrap_or(&0);
        let traffic = Traffic {
            rx_frames: counters.rx_frames,
            rx_bytes: counters.rx_bytes,
            tx_frames: counters.tx_frames,
            tx_bytes: counters.tx_bytes,
            xdp_forwarded: counters.xdp_forwarded,
            control_frames: counters.control_frames,
            not_learned: counters.not_learned,
            control_send_errors: port.send_errors,
            drops: DropReason::ALL
                .iter()
                .map(|reason| reason.name().to_owned())
                .zip(counters.drops)
                .collect(),
            passed_to_tc: Handoff::ALL
                .iter()
                .map(|reason| reason.name().to_owned())
                .zip(counters.handoffs)
                .collect(),
        };
        let name = port.name.clone();
        if port.is_routed {
            stats.interfaces.insert(0, InterfaceStats { name, traffic });
        } else {
            stats.ports.push(PortStats {
                name,
                traffic,
                membership: switch.counters(id),
                stp: switch.tree().counters(id),
                vlmp: switch.vlmp().counters(id),
            });
        }
    }
    Ok(stats)
}

fn explain(plane: &mut Plane, name: &str, frame: &[u8]) -> Result<Explanation> {
    let id = plane
        .ports
        .named(name)
        .with_context(|| format!("{name:?} is not a port or a routed interface of this switch"))?;
    let (verdict, outcome) = plane
        .switch
        .maps_mut()
        .rehearse(id, frame)
        .context("the data path does not take that frame")?;
    let explanation =
        match plane
            .routing
            .as_ref()
            .filter(|_| plane.ports.get(id).is_some_and(|port| port.is_routed))
        {
            Some(_) if plane.ports.get(id).and_then(Port::running).is_none() => Some(
                Explanation::new(Verdict::Drop(DropReason::PortDown), None, Vec::new(), Vec::new()),
            ),
            Some(routing) => Some(routing.router.explain(id, frame, verdict, outcome.ports)),
            None => plane.switch.explain(id, frame, verdict, &outcome),
        };
    explanation.context("the frame has no whole header")
}

fn group_counts(plane: &mut Plane) -> Vec<GroupCount> {
    plane.metering = Some(Instant::now() + METERING_TIME);
    plane.switch.fabric_mut().edit(|bridge| bridge.features |= Bridge::METER);
    let names =
        BTreeMap::from_iter(plane.switch.domains().map(|(vlan, domain)| (vlan, &domain.name)));
    let switched = plane.switch.maps().meters().into_iter().filter_map(|(key, meter)| {
        Some(GroupCount {
            vlan: Some((*names.get(&key.vlan)?).clone()),
            group: AnyAddress::from_key(key.family, key.address),
            frames: meter.frames,
            bytes: meter.bytes,
        })
    });
    switched.chain(plane.routing.iter().flat_map(|routing| routing.router.group_counts())).collect()
}
