//! The switch's answers on its control socket.

use std::{collections::BTreeMap, time::Instant};

use anyhow::{Context, Result, bail};
use egmp_common::{
    PortId,
    counters::{DropReason, Handoff},
};

use super::control::{Answer, PortChange, Request};
use crate::{
    config::Static,
    datapath::{
        KernelMaps,
        ports::{PREPARE_VETH, Ports},
    },
    forwarding::Filter,
    protocol::{rstp::GUARD_TIME, vlmp::PortPlan},
    switch::Switch,
    view::{MacView, PortStats, PortView, StatsView, TableStats},
};

pub fn handle(request: Request, switch: &mut Switch<KernelMaps>, ports: &Ports) -> Result<Answer> {
    let port_named = |name: &str| {
        switch
            .config()
            .port_named(name)
            .with_context(|| format!("{name:?} is not a port of this switch"))
    };
    let ids = ports.iter().map(|(id, _)| id);
    match request {
        Request::Ports => {
            Ok(Answer::of(ids.map(|id| port_view(id, switch, ports)).collect::<Result<Vec<_>>>()?))
        }
        Request::Macs => macs(switch, ports),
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
        Request::SetVlan(name, spec) => {
            let mut plan = switch.config().plan();
            if let Some(spec) = spec {
                plan.vlans.insert(name, spec);
            } else {
                let user = switch.config().ports.iter().find(|port| {
                    port.vlan.untagged().chain(&port.vlan.tagged).any(|other| *other == name)
                });
                if let Some(port) = user {
                    bail!("{} is still in {name}", port.name);
                }
                plan.vlans
                    .remove(&name)
                    .with_context(|| format!("{name} is not configured on this switch"))?;
            }
            switch.set_plan(Instant::now(), plan).map(Answer::of)
        }
        Request::SetPortVlans(port, PortChange { reset, vlans, tagged, mode }) => {
            let (index, mut plan) = (usize::from(port_named(&port)?), switch.config().plan());
            let old = if reset { PortPlan::default() } else { plan.ports[index].clone() };
            plan.ports[index] = PortPlan {
                vlans: vlans.or(old.vlans),
                tagged: tagged.unwrap_or(old.tagged),
                mode: mode.unwrap_or(old.mode),
                ..old
            };
            switch.set_plan(Instant::now(), plan).map(Answer::of)
        }
        Request::Stp => Ok(Answer::of(switch.spanning_tree(Instant::now()))),
        Request::Stats => {
            let (maps, (groups, sources)) = (switch.maps(), switch.fabric().size());
            Ok(Answer::of(StatsView {
                queriers: switch.queriers(),
                ports: ids.map(|id| port_stats(id, switch, ports)).collect::<Result<_>>()?,
                tables: TableStats {
                    groups,
                    sources,
                    port_sets: maps.port_sets(),
                    write_errors: maps.write_errors(),
                },
            }))
        }
        Request::AddStatic { port, vlan, group, action, exclude, sources } => {
            let membership = Static::new(
                group,
                action,
                &Filter { exclude, listed: sources.into_iter().collect() },
            )?;
            switch.add_static(port_named(&port)?, vlan, &membership).map(Answer::of)
        }
        Request::RemoveStatic { port, vlan, group } => {
            switch.remove_static(port_named(&port)?, vlan, group).map(Answer::of)
        }
        _ => {
            bail!("this socket belongs to a switch, not to an agent")
        }
    }
}

fn port_view(id: PortId, switch: &Switch<KernelMaps>, ports: &Ports) -> Result<PortView> {
    let port = ports.get(id);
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

fn macs(switch: &Switch<KernelMaps>, ports: &Ports) -> Result<Answer> {
    let stations = switch.maps().stations.try_clone()?;
    let bridge = *switch.fabric().bridge();
    let vlans: BTreeMap<_, _> =
        switch.domains().map(|(vlan, domain)| (vlan, domain.name.clone())).collect();
    let names: Vec<_> = ports.iter().map(|(_, port)| port.name.clone()).collect();
    Ok(Answer::later(move || {
        let live = stations.list().into_iter().filter(|(key, (entry, _))| {
            bridge.is_current(entry) && vlans.contains_key(&key.vlan())
        });
        let mut rows: Vec<_> = live
            .map(|(key, (entry, age))| MacView {
                address: key.address(),
                port: names[usize::from(entry.port as PortId)].clone(),
                vlan: vlans[&key.vlan()].clone(),
                age_seconds: age.as_secs(),
            })
            .collect();
        rows.sort_by_key(|row| row.address);
        rows
    }))
}

fn port_stats(id: PortId, switch: &Switch<KernelMaps>, ports: &Ports) -> Result<PortStats> {
    let counters = switch.maps().counters(id)?;
    Ok(PortStats {
        name: ports.get(id).name.clone(),
        rx_frames: counters.rx_frames,
        rx_bytes: counters.rx_bytes,
        tx_frames: counters.tx_frames,
        tx_bytes: counters.tx_bytes,
        xdp_forwarded: counters.xdp_forwarded,
        control_frames: counters.control_frames,
        not_learned: counters.not_learned,
        control_send_errors: ports.get(id).send_errors,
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
        membership: switch.counters(id),
        stp: switch.tree().counters(id),
        vlmp: switch.vlmp().counters(id),
    })
}
