//! Finding the VLANs that a frame is in.

use crate::{
    Mac,
    counters::DropReason,
    decision::{Decision, Tables, Verdict, note},
    maps::{Bridge, MAX_OVERLAP, MemberEntry, PortVlans, StationKey, Vlan, VlanList},
    packet::{IPV4, IPV6, Packet, Payload},
    traffic::Traffic,
};

pub const DEFAULT_VLAN: Vlan = 0;

/// What a VLAN's name can limit it to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Protocol {
    #[default]
    Other,
    /// With ARP.
    Ipv4,
    Ipv6,
    Ipx,
    AppleTalk,
}

/// The address from which a port speaks in a VLAN other than the default, to switches that tell
/// VLANs by source address (EGMP §6.7).
pub fn alias(port: Mac, vlan: Vlan) -> Mac {
    let [high, low] = vlan.to_be_bytes();
    let [a, b, c, d] = alias_bits(port).to_le_bytes();
    Mac::new([high << 2 | 2, low, a, b, c, d])
}

/// What all of a port's aliases have in common.
pub fn alias_bits(port: Mac) -> u32 {
    (port.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// The frame's protocol, and its IPv4 source if it has one.
#[inline(always)]
pub(crate) fn protocol(payload: Payload, packet: &(impl Packet + ?Sized)) -> (Protocol, u32) {
    const ARP: u16 = 0x0806;
    let word = |at| packet.u32_at(payload.offset + at).unwrap_or(0);
    let ether_type = match payload.ether_type {
        // An 802.3 frame: Novell's raw form, its service access point, or SNAP.
        0..=1500 => match word(0) >> 16 {
            0xffff | 0xe0e0 => return (Protocol::Ipx, 0),
            0xaaaa => word(4) as u16,
            _ => 0,
        },
        IPV4 => return (Protocol::Ipv4, word(12)),
        ARP => return (Protocol::Ipv4, word(14)),
        other => other,
    };
    match ether_type {
        IPV6 => (Protocol::Ipv6, 0),
        0x8137 | 0x8138 => (Protocol::Ipx, 0),
        0x809b | 0x80f3 => (Protocol::AppleTalk, 0),
        _ => (Protocol::Other, 0),
    }
}

/// Adds a VLAN to the frame's, if it carries such frames. The default VLAN is only noted.
#[inline(always)]
fn add(tables: &impl Tables, vlan: Vlan, frame: &mut Decision) {
    let (protocol, source) = (frame.protocol, frame.sender);
    if vlan == DEFAULT_VLAN {
        frame.notes |= note::DEFAULT_VLAN;
    } else if let Some(policy) = tables.policy(vlan) {
        let shape = &policy.shape;
        if shape.protocols != 0 && frame.notes & note::CALL == 0 {
            // A host that has no address yet must be able to ask for one.
            if shape.protocols >> protocol as u8 & 1 == 0
                || (source != 0 && source & shape.mask != shape.subnet)
            {
                return;
            }
            // The first switch may have sent it in the default VLAN, if this one cannot tell its subnet.
            let is_unsure = frame.notes & note::REMOTE != 0
                && shape.protocols == 1 << Protocol::Ipv4 as u8
                && (source == 0 || shape.mask == 0);
            if !is_unsure {
                frame.notes |= note::CLAIMED;
            }
        }
        frame.outcome.vlans.push(vlan);
    }
}

#[inline(always)]
fn add_all(tables: &impl Tables, list: &VlanList, frame: &mut Decision) {
    tables.repeat(list.count.min(MAX_OVERLAP as u32), |index| {
        add(tables, list.vlans[index % MAX_OVERLAP], frame)
    });
}

/// Fills in the frame's VLANs. Any verdict but `Forward` is final.
#[inline(always)]
pub fn find_vlans(tables: &impl Tables, bridge: &Bridge, frame: &mut Decision) -> Verdict {
    let Some(port) = tables.port_vlans(frame.ingress) else {
        return Verdict::Drop(DropReason::NoVlan);
    };
    if frame.ether_type == bridge.ether_type
        && frame.destination.bits() >> 16 == u64::from(port.alias)
    {
        frame.notes |= note::CALL;
    }
    let vid = frame.outcome.tag as u16 & 0xfff;
    if vid != 0 {
        let Some(&vlan) = tables.by_vid(vid) else { return Verdict::Drop(DropReason::BadTag) };
        // An id that no VLAN has leads to the default VLAN, whose own id then differs.
        if !tables.policy(vlan).is_some_and(|policy| {
            policy.shape.vid == u32::from(vid) && policy.shape.admits_tag.contains(frame.ingress)
        }) {
            return Verdict::Drop(DropReason::BadTag);
        }
        frame.outcome.vlans.push(vlan);
        return Verdict::Forward;
    }
    if port.flags & PortVlans::TAGGED_ONLY != 0 {
        return Verdict::Drop(DropReason::NoVlan);
    }

    let mut list = &port.list;
    if port.flags & PortVlans::ASKS != 0 {
        let entry = tables.member(StationKey::new(MemberEntry::TOLD, frame.source));
        let Some(entry) = entry.filter(|entry| entry.port == u16::from(frame.ingress)) else {
            return stranger(tables, bridge, port, frame);
        };
        if entry.is_local == 0 {
            (list, frame.notes) = (&entry.list, frame.notes | note::REMOTE);
        }
    }
    add_all(tables, list, frame);
    if frame.notes & note::REMOTE == 0 {
        add_by_rule(tables, bridge, frame);
        if frame.outcome.vlans.count == 0 && port.flags & PortVlans::DEFAULTS != 0 {
            frame.notes |= note::DEFAULT_VLAN;
        }
    }
    // A tag that this switch cannot read may mean a VLAN to another, so only the default VLAN carries it.
    if bridge.features & Bridge::TAGS == 0
        && frame.notes & note::INNER_TAG != 0
        && frame.outcome.vlans.count > 0
    {
        return Verdict::Drop(DropReason::BadTag);
    }
    if frame.notes & (note::DEFAULT_VLAN | note::CLAIMED) == note::DEFAULT_VLAN {
        frame.outcome.vlans.push(DEFAULT_VLAN);
    }
    if frame.outcome.vlans.count == 0 {
        Verdict::Drop(DropReason::NoVlan)
    } else {
        Verdict::Forward
    }
}

/// Adds the VLANs that claim the frame by its address, its subnet or its protocol.
#[inline(always)]
fn add_by_rule(tables: &impl Tables, bridge: &Bridge, frame: &mut Decision) {
    if bridge.features & Bridge::MAC_VLANS != 0
        && let Some(entry) = tables.member(StationKey::new(MemberEntry::CONFIGURED, frame.source))
    {
        add_all(tables, &entry.list, frame);
    }
    if bridge.features & Bridge::SUBNETS != 0
        && frame.sender != 0
        && let Some(&vlan) = tables.by_subnet(frame.sender)
    {
        add(tables, vlan, frame);
    }
    let vlan = bridge.by_protocol[core::hint::black_box(frame.protocol as usize) % 8];
    if vlan != DEFAULT_VLAN {
        add(tables, vlan, frame);
    }
}

#[inline(always)]
fn stranger(
    tables: &impl Tables,
    bridge: &Bridge,
    port: &PortVlans,
    frame: &mut Decision,
) -> Verdict {
    if port.flags & PortVlans::FLOODS != 0
        && frame.notes & note::CALL == 0
        && frame.traffic != Traffic::Membership
    {
        frame.outcome.ports = frame.others - bridge.trunks;
        if frame.destination.is_multicast()
            && frame.notes & note::FLOODS == 0
            && let Some(restricted) = tables.restricted(frame.destination)
        {
            frame.outcome.ports = frame.outcome.ports - *restricted;
        }
        frame.outcome.plain = frame.outcome.ports;
    }
    Verdict::Stranger
}
