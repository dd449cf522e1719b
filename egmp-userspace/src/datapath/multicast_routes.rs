//! The groups that the kernel routes through an interface.

use std::{collections::BTreeSet, fs, net::Ipv4Addr};

/// Empty on a kernel with no multicast routing.
pub fn routed_groups(interface: &str) -> BTreeSet<Ipv4Addr> {
    let read = |table: &str| {
        fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default()
    };
    parse(&read("ip_mr_vif"), &read("ip_mr_cache"), interface)
}

/// Finds the groups with a route that takes them in at `interface` and sends them on, or that sends
/// them out of it. A router needs the latter too, to notice another that does (RFC 3488 §4.3).
pub fn parse(interfaces: &str, routes: &str, interface: &str) -> BTreeSet<Ipv4Addr> {
    let numbers: Vec<_> = interfaces
        .lines()
        .skip(1)
        .filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [number, name, ..] if name == interface => Some(number),
            _ => None,
        })
        .collect();
    let group = |line: &str| {
        let [group, _source, incoming, _packets, _bytes, _wrong, ref outgoing @ ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let mut involved =
            outgoing.iter().filter_map(|entry| Some(entry.split_once(':')?.0)).chain([incoming]);
        let group = Ipv4Addr::from(u32::from_str_radix(group, 16).ok()?.to_ne_bytes());
        (!outgoing.is_empty() && involved.any(|number| numbers.contains(&number))).then_some(group)
    };
    routes.lines().skip(1).filter_map(group).collect()
}
