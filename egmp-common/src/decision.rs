//! The forwarding decision: which ports get a frame. XDP, tc and the simulations all call it.

use crate::{
    Mac, PortId, PortSet,
    counters::DropReason,
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, Policy, SourceEntry, SourceKey, StationEntry,
        StationKey, Vlan,
    },
    packet::{Header, Packet},
    traffic::{Traffic, classify},
};

/// The look-ups that the decision needs. They return references because `None` is then a null
/// pointer: the unset value in any other `None` may be copied about, which the verifier rejects.
pub trait Tables {
    fn policy(&self, vlan: Vlan) -> Option<&Policy>;
    fn filter(&self, key: StationKey) -> Option<&FilterEntry>;
    fn station(&self, key: StationKey) -> Option<&StationEntry>;
    fn group(&self, key: &GroupKey) -> Option<&GroupEntry>;
    fn source(&self, key: &SourceKey) -> Option<&SourceEntry>;
    /// The ports that get `group` only through a membership of their own.
    fn restricted(&self, group: Mac) -> Option<&PortSet>;
}

/// The port that a frame came in on.
#[derive(Clone, Copy)]
pub struct Ingress {
    pub port: PortId,
    pub address: Mac,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send it to the chosen ports, of which there is at least one besides the ingress.
    Forward,
    /// As `Forward`, though there may be no port, and have the daemon ask for the destination.
    Locate,
    /// As `Forward`, though there may be no port, and give the daemon a copy.
    Copy,
    /// Give it to the daemon.
    Control,
    /// Leave it to the host's stack, where LLDP or LACP may want it.
    LinkLocal,
    Drop(DropReason),
}

/// Where BPDUs go. It is the first of the 16 addresses that stay on their link.
pub const BRIDGE_GROUP: Mac = Mac::new([0x01, 0x80, 0xc2, 0, 0, 0]);
pub const GMRP_ADDRESS: Mac = Mac::new([0x01, 0x80, 0xc2, 0, 0, 0x20]);
const VLMP: Mac = Mac::new([0x03, 0x56, 0x4c, 0x4d, 0x50, 0]);

/// Whether `destination` is for protocols between neighbours, so that no membership applies to it.
#[inline(always)]
pub fn is_link_local(destination: Mac) -> bool {
    destination.prefix(44) == BRIDGE_GROUP || destination == GMRP_ADDRESS || destination == VLMP
}

/// Whether the frame's source may be learned.
#[inline(always)]
pub fn teaches(bridge: &Bridge, port: PortId, header: &Header) -> bool {
    header.source.is_station()
        && bridge.learning.contains(port)
        && !is_link_local(header.destination)
}

/// Decides a frame's fate, and for `Forward`, `Locate` and `Copy` writes its egress ports to `ports`.
///
/// `ports` may hold the ingress port, which the caller must skip. That way every sender to a
/// group yields the same set, and they share one devmap.
#[inline(always)]
pub fn decide(
    tables: &impl Tables,
    bridge: &Bridge,
    ingress: Ingress,
    header: &Header,
    packet: &(impl Packet + ?Sized),
    ports: &mut PortSet,
) -> Verdict {
    let destination = header.destination;
    if !header.source.is_station() {
        return Verdict::Drop(DropReason::BadSource);
    }
    if destination == BRIDGE_GROUP {
        if bridge.features & Bridge::SPANNING_TREE != 0 {
            return Verdict::Control;
        }
    } else if destination.prefix(44) == BRIDGE_GROUP || destination == VLMP {
        return Verdict::LinkLocal;
    }
    if !bridge.forwarding.contains(ingress.port) {
        return Verdict::Drop(if bridge.up.contains(ingress.port) {
            DropReason::Blocked
        } else {
            DropReason::PortDown
        });
    }
    if destination == ingress.address {
        return if u32::from(header.ether_type) == bridge.ether_type {
            Verdict::Control
        } else {
            Verdict::Drop(DropReason::ToSwitch)
        };
    }
    if destination == bridge.control[0]
        || destination == bridge.control[1]
        || destination == GMRP_ADDRESS
    {
        return Verdict::Control;
    }
    let Some(policy) = tables.policy(0) else { return Verdict::Drop(DropReason::NoMember) };
    let verdict = if destination.is_multicast() {
        multicast(tables, bridge, policy, ingress.port, header, packet, ports)
    } else {
        unicast(tables, bridge, policy, ingress.port, header, ports)
    };
    if policy.features & Policy::FILTERS != 0
        && verdict != Verdict::Control
        && let Some(entry) = tables.filter(StationKey::new(0, destination))
    {
        *ports = (*ports | (entry.forward & policy.ports & bridge.forwarding)) - entry.filter;
        return match (verdict, reaches_another(*ports, ingress.port)) {
            (Verdict::Drop(_), true) => Verdict::Forward,
            (Verdict::Forward, false) => Verdict::Drop(DropReason::Filtered),
            _ => verdict,
        };
    }
    verdict
}

#[inline(always)]
fn multicast(
    tables: &impl Tables,
    bridge: &Bridge,
    policy: &Policy,
    ingress: PortId,
    header: &Header,
    packet: &(impl Packet + ?Sized),
    ports: &mut PortSet,
) -> Verdict {
    let destination = header.destination;
    let mut key = SourceKey::default();
    let traffic = classify(header, packet, &mut key);
    if traffic == Traffic::Membership {
        return Verdict::Control;
    }
    if traffic == Traffic::Hello {
        *ports = policy.ports & bridge.forwarding;
        return Verdict::Copy;
    }
    if destination == BRIDGE_GROUP || header.always_floods(packet) {
        *ports = policy.ports & bridge.forwarding;
        return settle(bridge, ingress, [None; 2], ports, DropReason::NoMember);
    }

    let (mut by_mac, mut by_ip) = (None, None);
    if policy.features & Policy::MULTICAST_ENTRIES != 0 {
        by_mac = tables.group(&GroupKey::mac(0, destination));
    }
    *ports = unasked(policy, by_mac, traffic, key.group.family == GroupKey::IPV6);
    if bridge.features & Bridge::RESTRICTIONS != 0
        && let Some(restricted) = tables.restricted(destination)
    {
        *ports = *ports - *restricted;
    }
    if traffic.is_snooped() && policy.features & Policy::IP_ENTRIES != 0 {
        by_ip = tables.group(&key.group);
    }
    if let Some(entry) = by_ip {
        *ports = *ports | members_for(tables, entry, &key);
    }
    if let Some(entry) = by_mac {
        *ports =
            *ports | members_for(tables, entry, &SourceKey::mac(0, destination, header.source));
    }
    *ports = *ports & policy.ports & bridge.forwarding;
    settle(bridge, ingress, [by_mac, by_ip], ports, DropReason::NoMember)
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

#[inline(always)]
fn unicast(
    tables: &impl Tables,
    bridge: &Bridge,
    policy: &Policy,
    ingress: PortId,
    header: &Header,
    ports: &mut PortSet,
) -> Verdict {
    let home = tables
        .station(StationKey::new(0, header.destination))
        .map_or(PortSet::EMPTY, |station| bridge.home(station));
    let (is_known, is_back) = (!home.is_empty(), !(home & PortSet::only(ingress)).is_empty());
    *ports = if is_known { home } else { policy.ports - policy.locating };

    let mut entry = None;
    if policy.features & Policy::UNICAST_ENTRIES != 0 {
        entry = tables.group(&GroupKey::mac(0, header.destination));
    }
    if let Some(entry) = entry {
        // A station's membership of its own address only ever narrows what its port gets.
        // Otherwise one forged frame would buy a lasting copy of a victim's traffic.
        let admitting =
            members_for(tables, entry, &SourceKey::mac(0, header.destination, header.source));
        *ports = *ports - (entry.members - admitting);
        *ports = *ports | (admitting & policy.sniffing) | (policy.all_unicast - entry.pruned);
    } else {
        *ports = *ports | policy.all_unicast;
    }
    *ports = *ports & policy.ports & bridge.forwarding;

    if !is_known && reaches_another(policy.locating & bridge.forwarding, ingress) {
        Verdict::Locate
    } else if is_back {
        settle(bridge, ingress, [None; 2], ports, DropReason::SamePort)
    } else {
        settle(bridge, ingress, [entry, None], ports, DropReason::NoMember)
    }
}

#[inline(always)]
fn reaches_another(ports: PortSet, ingress: PortId) -> bool {
    !(ports - PortSet::only(ingress)).is_empty()
}

#[inline(always)]
fn settle(
    bridge: &Bridge,
    ingress: PortId,
    [by_mac, by_ip]: [Option<&GroupEntry>; 2],
    ports: &PortSet,
    otherwise: DropReason,
) -> Verdict {
    let has_others =
        |entry: &GroupEntry| reaches_another(entry.members & bridge.forwarding, ingress);
    if reaches_another(*ports, ingress) {
        Verdict::Forward
    } else if by_mac.is_some_and(has_others) || by_ip.is_some_and(has_others) {
        Verdict::Drop(DropReason::SourceFiltered)
    } else {
        Verdict::Drop(otherwise)
    }
}
