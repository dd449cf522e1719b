//! Describing IP packets: IGMP, MLD, router discovery, RGMP, PIM Hellos and ESL.

use std::net::IpAddr;

use egmp_common::packet::{IPV4, Packet as _};
use serde_json::{Value, json};

use super::content::{Content, listed};
use crate::{
    forwarding::Family,
    wire::{
        esl::{self, GroupSet, Source},
        ip::{self, Fault, ICMPV6, IGMP, PIM, Packet},
        membership::{Message, Record, RecordKind, Version},
        pim, rgmp,
    },
};

pub fn describe(ether_type: u16, bytes: &[u8]) -> Content {
    let (family, name) =
        if ether_type == IPV4 { (Family::Ipv4, "ipv4") } else { (Family::Ipv6, "ipv6") };
    let Some((from, to, protocol)) = outline(family, bytes) else {
        return malformed(name, Fault::Truncated);
    };
    let is_fragment = family == Family::Ipv4 && bytes.u16_at(6).is_some_and(|at| at & 0x3fff != 0);
    let content = match (family, protocol) {
        _ if is_fragment => Some(Content::new(name, "fragment").with("ip_protocol", protocol)),
        (Family::Ipv4, IGMP) | (Family::Ipv6, ICMPV6) | (_, PIM) => {
            Packet::decode(ether_type, bytes)
                .map_or_else(|fault| Some(malformed(name, fault)), |packet| control(&packet))
        }
        // Data is not checked: its checksums and lengths are often left to the hardware.
        _ => None,
    };
    content
        .unwrap_or_else(|| Content::of(name).with("ip_protocol", protocol))
        .worded("ip_from", from, "")
        .worded("ip_to", to, &format!("{from} > {to}"))
}

/// The addresses and the protocol, with nothing checked.
fn outline(family: Family, bytes: &[u8]) -> Option<(IpAddr, IpAddr, u8)> {
    let (from, to, protocol) = match family {
        Family::Ipv4 => (12, 16, 9),
        // The hop-by-hop options name what follows them.
        Family::Ipv6 => (8, 24, if *bytes.get(6)? == 0 { 40 } else { 6 }),
    };
    let address = |at| ip::address(family, bytes.get(at..)?).ok();
    Some((address(from)?, address(to)?, *bytes.get(protocol)?))
}

fn malformed(protocol: &'static str, fault: Fault) -> Content {
    Content::malformed(
        protocol,
        match fault {
            Fault::Truncated => "truncated",
            Fault::BadChecksum => "bad-checksum",
            Fault::Invalid => "invalid",
        },
    )
}

fn control(packet: &Packet<'_>) -> Option<Content> {
    type Describe = fn(&'static str, &Packet<'_>) -> Result<Content, Fault>;
    let (protocol, describe): (_, Describe) = match (packet.protocol, packet.payload) {
        (PIM, [0x20, ..]) => ("pim", hello),
        (PIM, _) | (IGMP, [0x14, _, _, _, 0x10..=0x1f, ..]) => return Some(Content::of("pim")),
        (IGMP, _) if rgmp::Message::is_in(packet) => ("rgmp", rgmp),
        (IGMP, payload) if esl::Message::is_in(payload) => ("esl", esl),
        (IGMP, [0x30..=0x32, ..]) | (ICMPV6, [151..=153, ..]) => ("mrd", membership),
        (IGMP, _) => ("igmp", membership),
        (ICMPV6, [130..=132 | 143, ..]) => ("mld", membership),
        _ => return None,
    };
    Some(describe(protocol, packet).unwrap_or_else(|fault| malformed(protocol, fault)))
}

fn hello(protocol: &'static str, packet: &Packet<'_>) -> Result<Content, Fault> {
    Ok(Content::new(protocol, "hello").with_time("holdtime", pim::hello_holdtime(packet)?))
}

fn rgmp(protocol: &'static str, packet: &Packet<'_>) -> Result<Content, Fault> {
    Ok(match rgmp::Message::decode(packet)? {
        Some(rgmp::Message::Hello) => Content::new(protocol, "hello"),
        Some(rgmp::Message::Bye) => Content::new(protocol, "bye"),
        Some(rgmp::Message::Join(group)) => Content::new(protocol, "join").with("group", group),
        Some(rgmp::Message::Leave(group)) => Content::new(protocol, "leave").with("group", group),
        None => Content::of(protocol).with("type", packet.payload[0]),
    })
}

fn membership(protocol: &'static str, packet: &Packet<'_>) -> Result<Content, Fault> {
    let versioned = |message, version: Version| {
        Content::new(protocol, message).with("version", version.number(packet.family()))
    };
    Ok(match Message::decode(packet)? {
        Message::Query(query) => {
            let words = query.group.map_or("general".into(), |group| format!("group {group}"));
            let content = versioned("query", query.version)
                .worded("group", query.group, &words)
                .with_list("sources", &query.sources)
                .with_time("max_response", query.max_response);
            match query.version {
                Version::Three => content
                    .with("robustness", query.robustness)
                    .with_time("interval", query.interval),
                _ => content,
            }
        }
        Message::Report { version, records } => match records[..] {
            [Record { kind, group, .. }] if version != Version::Three => {
                versioned(if kind == RecordKind::ToInclude { "leave" } else { "report" }, version)
                    .with("group", group)
            }
            _ => versioned("report", version).with_parts("records", records.iter().map(record)),
        },
        Message::Advertisement { interval } => {
            Content::new(protocol, "advertisement").with_time("interval", interval)
        }
        Message::Termination => Content::new(protocol, "termination"),
        Message::Other if protocol == "mrd" => Content::new(protocol, "solicitation"),
        Message::Other => Content::of(protocol).with("type", packet.payload[0]),
    })
}

fn record(Record { kind, group, sources }: &Record) -> (Value, String) {
    let kind = match kind {
        RecordKind::IsInclude => "is-include",
        RecordKind::IsExclude => "is-exclude",
        RecordKind::ToInclude => "to-include",
        RecordKind::ToExclude => "to-exclude",
        RecordKind::Allow => "allow",
        RecordKind::Block => "block",
    };
    let words = format!("{kind} {group}{}", listed("sources", &Vec::from_iter(sources)));
    (json!({"kind": kind, "group": group, "sources": sources}), words)
}

fn esl(protocol: &'static str, packet: &Packet<'_>) -> Result<Content, Fault> {
    Ok(match esl::Message::decode(packet.payload)? {
        esl::Message::Query => Content::new(protocol, "query"),
        esl::Message::Register { group, source, packet } => Content::new(protocol, "register")
            .with("group", group)
            .with("source", source)
            .with("packet_bytes", packet.len()),
        esl::Message::JoinPrune(sets) => {
            Content::new(protocol, "join-prune").with_parts("groups", sets.iter().map(group_set))
        }
        esl::Message::Reachable { group, rp, sources } => Content::new(protocol, "rp-reachable")
            .with("group", group)
            .with("rp", rp)
            .with_list("sources", &sources),
    })
}

fn group_set(GroupSet { group, joins, prunes }: &GroupSet) -> (Value, String) {
    let [joins, prunes] = [joins, prunes].map(|sources| {
        Vec::from_iter(sources.iter().map(|source| match source {
            Source::Wildcard(rp) if rp.is_unspecified() => "*".into(),
            Source::Wildcard(rp) => format!("*@{rp}"),
            Source::Prefix(prefix) => prefix.to_string(),
        }))
    });
    let words = format!("group {group}{}{}", listed("join", &joins), listed("prune", &prunes));
    (json!({"group": group, "joins": joins, "prunes": prunes}), words)
}
