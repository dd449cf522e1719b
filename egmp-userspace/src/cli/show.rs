//! `egmp show`.

use std::path::Path;

use anyhow::Result;

use serde::{Serialize, de::DeserializeOwned};

use super::{
    print,
    table::{render, word},
};
use crate::{
    daemon::control::{Request, ask},
    view::{FilterView, GroupView, MacView, PortView, RouterView, StatsView, TreeView, VlanView},
};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Subject {
    /// Each port's state, and what keeps it from full speed
    Ports,
    /// The learned addresses
    Macs,
    /// The memberships
    Groups,
    /// The VLANs and their ports
    Vlans,
    /// The multicast routers, and how each was found
    Routers,
    /// The multicast routes, with the router's neighbours and rendezvous points
    Routes,
    /// The static entries that are not memberships
    Filters,
    /// The spanning tree
    Stp,
    /// Frames by port, and drops by reason
    Stats,
}

pub fn run(subject: Subject, json: bool, socket: &Path) -> Result<()> {
    fn show<T: Serialize + DeserializeOwned>(
        view: T,
        json: bool,
        table: fn(T) -> String,
    ) -> Result<()> {
        print(&if json { serde_json::to_string_pretty(&view)? } else { table(view) })
    }
    match subject {
        Subject::Ports => show(ask(socket, &Request::Ports)?, json, ports),
        Subject::Macs => show(ask(socket, &Request::Macs)?, json, macs),
        Subject::Groups => show(ask(socket, &Request::Groups)?, json, groups),
        Subject::Routers => show(ask(socket, &Request::Routers)?, json, routers),
        Subject::Routes => show(ask(socket, &Request::Routes)?, json, super::routes::tables),
        Subject::Filters => show(ask(socket, &Request::Filters)?, json, filters),
        Subject::Vlans => show(ask(socket, &Request::Vlans)?, json, vlans),
        Subject::Stp => show(ask(socket, &Request::Stp)?, json, stp),
        Subject::Stats => show(ask(socket, &Request::Stats)?, json, stats),
    }
}

fn ports(ports: Vec<PortView>) -> String {
    let rows = ports.iter().map(|port| {
        let egmp = port.egmp.as_ref();
        let switches = egmp.and_then(|egmp| {
            Some(format!("{} ({})", egmp.neighbours.len(), word(&egmp.inter_switch?)))
        });
        [
            port.name.clone(),
            word(&port.state),
            word(&port.role),
            word(&port.datapath),
            word(&port.mode),
            word(&port.mtu),
            word(&port.address),
            word(&egmp.map(|egmp| if egmp.interrogator { "yes" } else { "no" })),
            word(&switches),
        ]
    });
    let table = render(
        ["PORT", "STATE", "ROLE", "DATAPATH", "MODE", "MTU", "ADDRESS", "INTERROGATOR", "SWITCHES"],
        rows,
    );
    let warnings: String = ports
        .iter()
        .filter_map(|port| Some(format!("\n{}: {}", port.name, port.warning.as_ref()?)))
        .collect();
    if warnings.is_empty() { table } else { format!("{table}\n{warnings}") }
}

fn macs(macs: Vec<MacView>) -> String {
    render(
        ["VLAN", "ADDRESS", "PORT", "AGE"],
        macs.into_iter().map(|mac| {
            [mac.vlan.into(), mac.address.to_string(), mac.port, format!("{}s", mac.age_seconds)]
        }),
    )
}

pub fn expiry(seconds: Option<u64>) -> String {
    word(&seconds.map(|seconds| format!("{seconds}s")))
}

pub fn groups(groups: Vec<GroupView>) -> String {
    let rows = groups.into_iter().map(|row| {
        let state = if row.leaving { "leaving" } else { "joined" };
        let protocol = word(&row.protocol)
            + &row.version.map(|version| format!("v{version}")).unwrap_or_default();
        [
            row.vlan.into(),
            row.selection.group.to_string(),
            row.port,
            protocol,
            row.priority.to_string(),
            state.into(),
            expiry(row.expires_seconds),
            row.selection.describe(),
        ]
    });
    render(["VLAN", "GROUP", "PORT", "PROTOCOL", "PRIORITY", "STATE", "EXPIRES", "SOURCES"], rows)
}

fn routers(routers: Vec<RouterView>) -> String {
    let rows = routers.into_iter().map(|row| {
        [
            row.vlan.into(),
            row.port,
            word(&row.family),
            word(&row.address),
            word(&row.found_by),
            expiry(row.expires_seconds),
        ]
    });
    render(["VLAN", "PORT", "FAMILY", "ADDRESS", "FOUND BY", "EXPIRES"], rows)
}

fn filters(filters: Vec<FilterView>) -> String {
    let rows = filters.into_iter().map(|row| {
        [row.vlan.into(), word(&row.address), row.port, word(&row.action), word(&row.protocol)]
    });
    render(["VLAN", "ADDRESS", "PORT", "ACTION", "PROTOCOL"], rows)
}

fn vlans(vlans: Vec<VlanView>) -> String {
    let rows = vlans.into_iter().map(|vlan| {
        let note = |port: &String| match (vlan.tagged.contains(port), vlan.joined.contains(port)) {
            (true, _) => format!("{port} (tagged)"),
            (_, true) => format!("{port} (joined)"),
            _ => port.clone(),
        };
        let ports = Vec::from_iter(vlan.ports.iter().map(note)).join(", ");
        let origin = if vlan.transit { "transit" } else { "configured" };
        [
            vlan.name.into(),
            word(&vlan.vid),
            origin.into(),
            vlan.local_stations.to_string(),
            vlan.remote_stations.to_string(),
            ports,
        ]
    });
    render(["NAME", "VID", "ORIGIN", "LOCAL", "REMOTE", "PORTS"], rows)
}

fn stp(tree: TreeView) -> String {
    if !tree.enabled {
        return "The spanning tree is off, and BPDUs flood.".into();
    }
    let rows = tree.ports.into_iter().map(|port| {
        let notes = [
            ("edge", port.edge),
            ("shared", !port.point_to_point),
            ("legacy STP", !port.rapid),
            ("shut by BPDU guard", port.guarded),
        ];
        let notes: Vec<_> =
            notes.into_iter().filter_map(|(note, holds)| holds.then_some(note)).collect();
        [
            port.name,
            word(&port.role),
            word(&port.state),
            port.cost.to_string(),
            port.priority.to_string(),
            word(&port.designated_bridge),
            notes.join(", "),
        ]
    });
    let way = tree
        .root_port
        .map_or("this switch".into(), |port| format!("by {port}, at cost {}", tree.root_cost));
    let last = tree
        .last_change_seconds
        .map(|seconds| format!(", the last {seconds}s ago"))
        .unwrap_or_default();
    format!(
        "bridge {}\nroot   {} ({way})\n{} topology changes{last}\n\n{}",
        tree.bridge,
        tree.root,
        tree.topology_changes,
        render(["PORT", "ROLE", "STATE", "COST", "PRIORITY", "DESIGNATED BRIDGE", "NOTES"], rows)
    )
}

/// Those of a structure's counters that are not zero, as `name value` pairs.
pub fn nonzero(counters: &impl Serialize) -> String {
    let counters = serde_json::to_value(counters).unwrap_or_default();
    let pairs = counters
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, count)| count.as_u64().is_some_and(|count| count > 0));
    pairs.map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>().join(", ")
}

fn stats(stats: StatsView) -> String {
    let rows = stats.traffic().map(|(name, port)| {
        let dropped = port.drops.values().sum();
        let [a, b, c, d, e, f, g] = [
            port.rx_frames,
            port.rx_bytes,
            port.tx_frames,
            port.tx_bytes,
            port.xdp_forwarded,
            port.control_frames,
            dropped,
        ]
        .map(|count| count.to_string());
        [name.clone(), a, b, c, d, e, f, g]
    });
    let mut text = render(
        ["PORT", "RX FRAMES", "RX BYTES", "TX FRAMES", "TX BYTES", "BY XDP", "CONTROL", "DROPPED"],
        rows,
    ) + "\n";
    for (name, port) in stats.traffic() {
        let faults = serde_json::json!({"not_learned": port.not_learned, "control_send_errors": port.control_send_errors});
        let mut lines = vec![
            ("drops", nonzero(&port.drops)),
            ("passed to tc", nonzero(&port.passed_to_tc)),
            ("faults", nonzero(&faults)),
        ];
        if let Some(port) = stats.ports.iter().find(|port| port.name == *name) {
            lines.extend([
                ("egmp", nonzero(&port.membership.egmp)),
                ("snooping", nonzero(&port.membership.snooping)),
                ("rgmp", nonzero(&port.membership.rgmp)),
                ("gmrp", nonzero(&port.membership.gmrp)),
                ("stp", nonzero(&port.stp)),
                ("vlmp", nonzero(&port.vlmp)),
            ]);
        }
        for (title, counters) in lines.into_iter().filter(|(_, counters)| !counters.is_empty()) {
            text += &format!("\n{name} {title}: {counters}");
        }
    }
    for querier in &stats.queriers {
        let who = querier
            .other
            .map_or(if querier.querying { "this switch" } else { "none" }.into(), |other| {
                other.to_string()
            });
        text += &format!(
            "\n{} querier{}: {who}; groups {}",
            word(&querier.family),
            if stats.queriers.len() > 2 { format!(" in {}", querier.vlan) } else { String::new() },
            if querier.filtering { "are filtered" } else { "flood" }
        );
    }
    let tables = nonzero(&stats.tables);
    text + "\ntables: " + if tables.is_empty() { "empty" } else { &tables }
}
