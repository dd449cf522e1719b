//! `egmp explain`.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
};

use anyhow::{Result, bail, ensure};
use egmp_common::Mac;

use super::{print, table::render};
use crate::{
    daemon::control::{Request, ask},
    forwarding::AnyAddress,
    view::{MacView, diagnosis::Explanation},
    wire::{
        ethernet,
        ip::{self, Packet},
    },
};

#[derive(clap::Args)]
pub struct ExplainArguments {
    /// The port or routed interface that the frame comes in on
    port: String,
    /// An IP group, or any MAC address
    destination: AnyAddress,
    /// Its IP source and its MAC source, either or both [default: a station that was learned on the port]
    #[arg(long, value_name = "ADDRESS")]
    source: Vec<AnyAddress>,
    /// The id in its 802.1Q tag
    #[arg(long, value_parser = clap::value_parser!(u16).range(0..4096))]
    vid: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Stands for a source that is of no account.
const NOBODY: (Mac, Ipv4Addr, Ipv6Addr) = (
    Mac::new([2, 0, 0, 0xff, 0xff, 0xff]),
    Ipv4Addr::new(192, 0, 2, 254),
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0xfffe),
);

/// The type of a frame that is not IP: IEEE's second experimental one.
const OTHER: u16 = 0x88b6;

fn datagram(to: Mac, from: Mac, source: IpAddr, destination: IpAddr) -> Vec<u8> {
    const UDP: u8 = 17;
    const HOPS: u8 = 64;
    let mut frame =
        Packet { source, destination, protocol: UDP, payload: &[0, 9, 0, 9, 0, 8, 0, 0] }
            .frame_to(to, from, false);
    if destination.is_ipv4() {
        (frame[22], frame[24], frame[25]) = (HOPS, 0, 0);
        let sum = ip::checksum(&[&frame[14..34]]);
        frame[24..26].copy_from_slice(&sum.to_be_bytes());
    }
    frame
}

pub fn run(arguments: ExplainArguments, socket: &Path) -> Result<()> {
    let ExplainArguments { port, destination, source, vid, json } = arguments;
    let (by_ip, by_mac): (Vec<&AnyAddress>, Vec<_>) =
        source.iter().partition(|source| source.ip().is_some());
    ensure!(by_ip.len() <= 1 && by_mac.len() <= 1, "give at most one IP source and one MAC source");
    let from = match by_mac.first() {
        Some(source) => source.mac(),
        None => ask::<Vec<MacView>>(socket, &Request::Macs)?
            .iter()
            .filter(|row| row.port == port)
            .min_by_key(|row| row.age_seconds)
            .map_or(NOBODY.0, |row| row.address),
    };
    let (to, source) = (destination.mac(), by_ip.first().and_then(|source| source.ip()));
    let source = source.or(destination
        .ip()
        .map(|group| if group.is_ipv4() { NOBODY.1.into() } else { NOBODY.2.into() }));
    let frame = match (source, destination.ip()) {
        (_, Some(group)) if !group.is_multicast() => {
            bail!("{group} is not a group: give a station by its MAC address")
        }
        (Some(source), Some(group)) if source.is_ipv4() != group.is_ipv4() => {
            bail!("{source} cannot be a source of {group}: it is another kind of address")
        }
        (Some(source), Some(group)) => datagram(to, from, source, group),
        (Some(source), None) => datagram(to, from, source, source),
        (None, _) => ethernet::frame(to, from, OTHER, &[]),
    };
    let frame = vid.map_or(frame.clone(), |vid| ethernet::with_vid(&frame, vid));
    let answer: Explanation = ask(socket, &Request::Explain(port.clone(), frame))?;
    if json {
        return print(&serde_json::to_string_pretty(&answer)?);
    }
    let source = source.map(|source| format!("{source} at ")).unwrap_or_default();
    let notes = [
        answer.drop_reason.map(|reason| format!(", counted as {reason}")),
        answer.detail.map(|detail| format!("; {detail}")),
    ];
    let rows = answer.ports.into_iter().map(|row| {
        let gets = row.vid.map_or(if row.receives { "yes" } else { "no" }.into(), |vid| {
            format!("yes, tagged {vid}")
        });
        [row.port, gets, row.reason]
    });
    let notes: String = notes.into_iter().flatten().collect();
    print(&format!(
        "From {source}{from} on {port} to {destination}: {}{notes}\n\n{}",
        answer.verdict,
        render(["PORT", "GETS IT", "BECAUSE"], rows)
    ))
}
