//! Which ports of one VLAN get a frame.

use crate::{
    PortId, PortSet,
    decision::{Decision, Tables, note},
    maps::{Bridge, GroupEntry, GroupKey, Policy, SourceKey, StationKey, Vlan},
    traffic::Traffic,
};

/// The VLAN's ports that get the frame. They may include the ingress, and ports that do not forward.
#[inline(always)]
pub(crate) fn deliver(
    tables: &impl Tables,
    bridge: &Bridge,
    vlan: Vlan,
    policy: &Policy,
    frame: &mut Decision,
) -> PortSet {
    let mut ports = if frame.notes & note::FLOODS != 0 {
        policy.ports
    } else if frame.destination.is_multicast() {
        multicast(tables, bridge, vlan, policy, frame)
    } else {
        unicast(tables, bridge, vlan, policy, frame)
    };
    if policy.features & Policy::FILTERS != 0
        && let Some(entry) = tables.filter(StationKey::new(vlan, frame.destination))
    {
        if !(ports & entry.filter & frame.others).is_empty() {
            frame.notes |= note::FILTERED;
        }
        ports = (ports | (entry.forward & policy.ports)) - entry.filter;
    }
    ports
}

#[inline(always)]
fn multicast(
    tables: &impl Tables,
    bridge: &Bridge,
    vlan: Vlan,
    policy: &Policy,
    frame: &mut Decision,
) -> PortSet {
    let mut by_mac = None;
    if policy.features & Policy::MULTICAST_ENTRIES != 0 {
        by_mac = tables.group(&GroupKey::mac(vlan, frame.destination));
    }
    let mut ports =
        unasked(policy, by_mac, frame.traffic, frame.key.group.family == GroupKey::IPV6);
    if bridge.features & Bridge::RESTRICTIONS != 0
        && let Some(restricted) = tables.restricted(frame.destination)
    {
        ports = ports - *restricted;
    }
    if let Some(entry) = by_mac {
        ports = ports
            | members_for(tables, entry, &SourceKey::mac(vlan, frame.destination, frame.source));
        note_members(entry, frame);
    }
    frame.key.group.vlan = vlan;
    if frame.traffic.is_snooped()
        && policy.features & Policy::IP_ENTRIES != 0
        && let Some(entry) = tables.group(&frame.key.group)
    {
        ports = ports | members_for(tables, entry, &frame.key);
        note_members(entry, frame);
    }
    ports & policy.ports
}

/// If the frame then goes nowhere, it was for its source.
#[inline(always)]
fn note_members(entry: &GroupEntry, frame: &mut Decision) {
    if entry.flags & GroupEntry::HAS_SOURCES != 0 && !(entry.members & frame.others).is_empty() {
        frame.notes |= note::SOURCE_FILTERED;
    }
}

/// The ports that get a multicast group without having named it. `entry` is its MAC address's.
#[inline(always)]
pub fn unasked(
    policy: &Policy,
    entry: Option<&GroupEntry>,
    traffic: Traffic,
    ipv6: bool,
) -> PortSet {
    let mut ports = policy.all_multicast;
    let mut flooded = &policy.unregistered;
    if let Some(entry) = entry {
        ports = ports - entry.pruned;
    }
    // The flag that ends the flooding. No membership speaks for the hosts under a tag.
    let mut claimed = if traffic == Traffic::Tagged { 0 } else { GroupEntry::REGISTERED };
    if traffic.is_snooped() {
        claimed = GroupEntry::NAMED_HERE;
        ports = ports | policy.routers[usize::from(ipv6)];
        flooded = &policy.unsnooped[usize::from(ipv6)];
    }
    if traffic == Traffic::Discovery {
        ports = ports | policy.discovery;
    }
    if entry.is_none_or(|entry| entry.flags & claimed == 0) {
        ports = ports | *flooded;
    }
    ports | policy.every_group
}

/// The members whose filter admits the frame's source.
#[inline(always)]
fn members_for(tables: &impl Tables, entry: &GroupEntry, key: &SourceKey) -> PortSet {
    if entry.flags & GroupEntry::HAS_SOURCES != 0
        && let Some(listed) = tables.source(key)
    {
        return (entry.any_source - listed.excluded) | listed.included;
    }
    entry.any_source
}

/// The port of the frame's destination in one VLAN, if it is known.
#[inline(always)]
pub(crate) fn home(
    tables: &impl Tables,
    bridge: &Bridge,
    vlan: Vlan,
    policy: &Policy,
    frame: &Decision,
) -> PortSet {
    let Some(station) = tables.station(StationKey::new(vlan, frame.destination)) else {
        return PortSet::EMPTY;
    };
    // A station that has just spoken in the VLAN gets its answer before the daemon has added its port.
    let belongs =
        policy.ports.contains(station.port as PortId) || frame.tick.wrapping_sub(station.seen) <= 1;
    if belongs { bridge.home(station) } else { PortSet::EMPTY }
}

#[inline(always)]
fn unicast(
    tables: &impl Tables,
    bridge: &Bridge,
    vlan: Vlan,
    policy: &Policy,
    frame: &mut Decision,
) -> PortSet {
    let mut ports = home(tables, bridge, vlan, policy, frame);
    if !ports.is_empty() {
        if (ports & frame.others).is_empty() {
            frame.notes |= note::SAME_PORT;
        }
    } else if frame.notes & note::KNOWN == 0 {
        ports = policy.ports - policy.locating;
        if !(policy.locating & policy.ports & frame.others).is_empty() {
            frame.notes |= note::LOCATE;
        }
    }
    if policy.features & Policy::UNICAST_ENTRIES != 0
        && let Some(entry) = tables.group(&GroupKey::mac(vlan, frame.destination))
    {
        // A station's membership of its own address only ever narrows what its port gets.
        // Otherwise one forged frame would buy a lasting copy of a victim's traffic.
        let admitting =
            members_for(tables, entry, &SourceKey::mac(vlan, frame.destination, frame.source));
        note_members(entry, frame);
        return (ports - (entry.members - admitting))
            | (admitting & policy.sniffing)
            | (policy.all_unicast - entry.pruned);
    }
    ports | policy.all_unicast
}
