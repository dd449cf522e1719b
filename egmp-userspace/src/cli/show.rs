//! `egmp show`.

use std::{collections::BTreeSet, path::Path};

use anyhow::Result;
use egmp_common::Mac;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    print,
    table::{render, word},
};
use crate::{
    daemon::control::{Request, ask},
    view::{FilterMode, GroupView, MacView, PortView, Selection, StatsView},
};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Subject {
    /// Each port's state, and what keeps it from full speed
    Ports,
    /// The learned addresses
    Macs,
    /// The memberships
    Groups,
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
            word(&port.datapath),
            word(&port.mode),
            word(&port.mtu),
            word(&port.address),
            word(&egmp.map(|egmp| if egmp.interrogator { "yes" } else { "no" })),
            word(&switches),
        ]
    });
    let table = render(
        ["PORT", "STATE", "DATAPATH", "MODE", "MTU", "ADDRESS", "INTERROGATOR", "SWITCHES"],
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
        ["ADDRESS", "PORT", "AGE"],
        macs.into_iter()
            .map(|mac| [mac.address.to_string(), mac.port, format!("{}s", mac.age_seconds)]),
    )
}

pub fn groups(groups: Vec<GroupView>) -> String {
    let rows = groups.into_iter().map(|row| {
        let state = if row.leaving { "leaving" } else { "joined" };
        [
            row.selection.group.to_string(),
            row.port,
            word(&row.protocol),
            row.priority.to_string(),
            state.into(),
            describe(&row.selection),
        ]
    });
    render(["GROUP", "PORT", "PROTOCOL", "PRIORITY", "STATE", "SOURCES"], rows)
}

/// A membership's sources, or a join-all's exclusions, in words.
pub fn describe(selection: &Selection) -> String {
    let list = |addresses: &BTreeSet<Mac>| {
        addresses.iter().map(Mac::to_string).collect::<Vec<_>>().join(", ")
    };
    match selection.filter {
        _ if !selection.except.is_empty() => {
            format!("all, but nothing to {}", list(&selection.except))
        }
        FilterMode::Include => format!("only {}", list(&selection.sources)),
        FilterMode::Exclude if selection.sources.is_empty() => "all".into(),
        FilterMode::Exclude => format!("all but {}", list(&selection.sources)),
    }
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
    let rows = stats.ports.iter().map(|port| {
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
        [port.name.clone(), a, b, c, d, e, f, g]
    });
    let mut text = render(
        ["PORT", "RX FRAMES", "RX BYTES", "TX FRAMES", "TX BYTES", "BY XDP", "CONTROL", "DROPPED"],
        rows,
    ) + "\n";
    for port in &stats.ports {
        let faults = serde_json::json!({"not_learned": port.not_learned, "control_send_errors": port.control_send_errors});
        for (title, counters) in [
            ("drops", nonzero(&port.drops)),
            ("passed to tc", nonzero(&port.passed_to_tc)),
            ("faults", nonzero(&faults)),
            ("egmp", nonzero(&port.egmp)),
        ] {
            if !counters.is_empty() {
                text += &format!("\n{} {title}: {counters}", port.name);
            }
        }
    }
    let tables = nonzero(&stats.tables);
    text + "\ntables: " + if tables.is_empty() { "empty" } else { &tables }
}
