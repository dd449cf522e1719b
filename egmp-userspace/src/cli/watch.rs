//! `egmp monitor` and `egmp top`.

use std::{
    collections::BTreeMap,
    io::IsTerminal,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use super::{
    print,
    table::{render, word},
};
use crate::{
    config::parse_time,
    daemon::control::{Request, ask},
    view::{
        StatsView,
        diagnosis::{Event, Events, GroupCount},
    },
};

pub fn monitor(json: bool, socket: &Path) -> Result<()> {
    let mut next = ask::<Events>(socket, &Request::Events(None))?.next;
    let time = humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string();
    let mut events = vec![Event { time, event: "start".into(), ..Event::default() }];
    loop {
        for event in events {
            let Event { time, event: kind, port, vlan, address, protocol, detail } = event.clone();
            let parts = [
                address,
                port.map(|port| format!("on {port}")),
                vlan.map(|vlan| format!("in {vlan}")),
                protocol.map(|protocol| format!("by {protocol}")),
            ];
            let line = parts
                .into_iter()
                .flatten()
                .fold(format!("{time} {kind}"), |line, part| format!("{line} {part}"));
            print(&if json {
                serde_json::to_string(&event)?
            } else {
                line + &detail.map(|detail| format!(": {detail}")).unwrap_or_default()
            })?;
        }
        thread::sleep(Duration::from_millis(50));
        Events { events, next } = ask(socket, &Request::Events(Some(next)))?;
    }
}

#[derive(clap::Args)]
pub struct TopArguments {
    /// The time between updates, up to 10s
    #[arg(long, default_value = "1s", value_parser = interval)]
    interval: Duration,
    /// Stop after this many updates
    #[arg(long)]
    count: Option<u64>,
}

fn interval(text: &str) -> Result<Duration> {
    let interval = parse_time(text).context("it must be a time with its unit, such as 500ms")?;
    anyhow::ensure!(
        (Duration::from_millis(50)..=Duration::from_secs(10)).contains(&interval),
        "it must be from 50ms to 10s"
    );
    Ok(interval)
}

struct Sample {
    at: Instant,
    /// Frames and bytes in, frames and bytes out, and drops.
    ports: Vec<(String, [u64; 5])>,
    /// By VLAN and group: frames and bytes.
    groups: BTreeMap<[String; 2], [u64; 2]>,
}

impl Sample {
    fn take(socket: &Path) -> Result<Self> {
        let (groups, stats): (Vec<GroupCount>, StatsView) =
            (ask(socket, &Request::GroupCounts)?, ask(socket, &Request::Stats)?);
        let ports = stats.traffic().map(|(name, port)| {
            (
                name.clone(),
                [
                    port.rx_frames,
                    port.rx_bytes,
                    port.tx_frames,
                    port.tx_bytes,
                    port.drops.values().sum(),
                ],
            )
        });
        let groups = groups.into_iter().map(|row| {
            (
                [row.vlan.map_or("(routed)".into(), String::from), word(&row.group)],
                [row.frames, row.bytes],
            )
        });
        Ok(Self { at: Instant::now(), ports: ports.collect(), groups: groups.collect() })
    }
}

fn growth<const N: usize>(new: &[u64; N], old: Option<&[u64; N]>) -> [u64; N] {
    std::array::from_fn(|index| new[index].saturating_sub(old.map_or(0, |old| old[index])))
}

pub fn top(arguments: TopArguments, socket: &Path) -> Result<()> {
    let mut old = Sample::take(socket)?;
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        thread::sleep(arguments.interval);
        let new = Sample::take(socket)?;
        let seconds = (new.at - old.at).as_secs_f64();
        let rate = |count: u64| match count as f64 / seconds {
            rate @ ..1e3 => format!("{rate:.0}"),
            rate @ ..1e6 => format!("{:.1}k", rate / 1e3),
            rate @ ..1e9 => format!("{:.1}M", rate / 1e6),
            rate => format!("{:.1}G", rate / 1e9),
        };
        let mut ports = Vec::from_iter(new.ports.iter().map(|(name, counts)| {
            (
                name,
                growth(counts, old.ports.iter().find(|port| port.0 == *name).map(|port| &port.1)),
            )
        }));
        let mut groups = Vec::from_iter(
            new.groups
                .iter()
                .map(|(key, counts)| (key, growth(counts, old.groups.get(key))))
                .filter(|(_, counts)| counts[0] > 0),
        );
        ports.sort_by_key(|(_, counts)| std::cmp::Reverse(counts[1] + counts[3]));
        groups.sort_by_key(|(_, counts)| std::cmp::Reverse(counts[1]));

        // The busiest rows share the screen.
        let is_screen = std::io::stdout().is_terminal();
        let height = terminal_size::terminal_size()
            .filter(|_| is_screen)
            .map_or(usize::MAX, |(_, height)| usize::from(height.0).saturating_sub(4));
        ports.truncate((height / 2).max(height.saturating_sub(groups.len())));
        groups.truncate(height - ports.len());
        let ports = ports.into_iter().map(|(name, [a, b, c, d, e])| {
            [name.clone(), rate(a), rate(8 * b), rate(c), rate(8 * d), rate(e)]
        });
        let groups = groups.into_iter().map(|([vlan, group], [frames, bytes])| {
            [vlan.clone(), group.clone(), rate(frames), rate(8 * bytes)]
        });
        let (ports, groups) = (
            render(["PORT", "RX FRAME/S", "RX BIT/S", "TX FRAME/S", "TX BIT/S", "DROP/S"], ports),
            render(["VLAN", "GROUP", "RX FRAME/S", "RX BIT/S"], groups),
        );
        print(&if is_screen {
            format!("\x1b[H\x1b[2J{ports}\n\n{groups}")
        } else {
            format!("{ports}\n\n{groups}\n")
        })?;
        old = new;
    }
    Ok(())
}
