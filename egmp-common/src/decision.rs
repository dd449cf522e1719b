//! The forwarding decision: which ports get a frame. XDP, tc and the simulations all call it.

use crate::{
    Mac, PortId, PortSet,
    counters::DropReason,
    delivery::{deliver, home},
    maps::{
        Bridge, FilterEntry, GroupEntry, GroupKey, MAX_OVERLAP, MemberEntry, Policy, PortVlans,
        SourceEntry, SourceKey, StationEntry, StationKey, Vlan, VlanList,
    },
    packet::{CUSTOMER_TAG, Header, Packet, Payload},
    traffic::{Traffic, classify},
    vlan::{Protocol, find_vlans, protocol},
};

/// What the decision needs of the maps. Look-ups return references because `None` is then a null
/// pointer: the unset value in any other `None` may be copied about, which the verifier rejects.
pub trait Tables {
    fn policy(&self, vlan: Vlan) -> Option<&Policy>;
    fn filter(&self, key: StationKey) -> Option<&FilterEntry>;
    fn station(&self, key: StationKey) -> Option<&StationEntry>;
    fn group(&self, key: &GroupKey) -> Option<&GroupEntry>;
    fn source(&self, key: &SourceKey) -> Option<&SourceEntry>;
    /// The ports that get `group` only through a membership of their own.
    fn restricted(&self, group: Mac) -> Option<&PortSet>;
    fn port_vlans(&self, port: PortId) -> Option<&PortVlans>;
    fn member(&self, key: StationKey) -> Option<&MemberEntry>;
    /// The VLAN with this id, and that of the longest subnet with this address.
    fn by_vid(&self, vid: u16) -> Option<&Vlan>;
    fn by_subnet(&self, address: u32) -> Option<&Vlan>;
    /// Learns the frame's source in one VLAN.
    fn learn(&self, _bridge: &Bridge, _vlan: Vlan, _frame: &mut Decision) {}

    /// The two stages that no longer read the frame. eBPF makes each a function of its own, which
    /// the verifier checks once and not for each way through the frame's headers.
    fn find_vlans(&self, bridge: &Bridge, frame: &mut Decision) -> u32
    where
        Self: Sized,
    {
        find_vlans(self, bridge, frame).code()
    }

    fn visit_vlans(&self, bridge: &Bridge, frame: &mut Decision)
    where
        Self: Sized,
    {
        visit_vlans(self, bridge, frame);
    }

    /// Calls `round` with each number below `count`.
    fn repeat(&self, count: u32, round: impl FnMut(usize)) {
        (0..count as usize).for_each(round);
    }
}

/// The port that a frame came in on, and when.
#[derive(Clone, Copy)]
pub struct Ingress {
    pub port: PortId,
    pub address: Mac,
    pub tick: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send it to the chosen ports, of which there is at least one besides the ingress.
    Forward,
    /// As `Forward`, though there may be no port, and have the daemon ask for the destination.
    Locate,
    /// As `Forward`, though there may be no port, and give the daemon a copy.
    Copy,
    /// As `Forward`, though there is usually no port, and have the daemon ask for the source's VLANs.
    Stranger,
    /// Give it to the daemon.
    Control,
    /// Leave it to the host's stack, where LLDP or LACP may want it.
    LinkLocal,
    Drop(DropReason),
}

impl Verdict {
    /// The codes from this one up are drops, in the order of their reasons.
    pub const FIRST_DROP: u32 = 6;

    /// As the return value of a program.
    #[inline(always)]
    pub fn code(self) -> u32 {
        match self {
            Self::Forward => 0,
            Self::Locate => 1,
            Self::Copy => 2,
            Self::Stranger => 3,
            Self::Control => 4,
            Self::LinkLocal => 5,
            Self::Drop(reason) => Self::FIRST_DROP + reason as u32,
        }
    }

    pub fn from_code(code: u32) -> Option<Self> {
        let plain = [
            Self::Forward,
            Self::Locate,
            Self::Copy,
            Self::Stranger,
            Self::Control,
            Self::LinkLocal,
        ];
        plain
            .into_iter()
            .chain(DropReason::ALL.iter().copied().map(Self::Drop))
            .find(|verdict| verdict.code() == code)
    }
}

/// Where a frame goes, and with which tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Outcome {
    /// They may include the ingress port, which the caller must skip. That way every sender to a
    /// group yields the same set, and they share one devmap.
    pub ports: PortSet,
    /// Those of them that get the frame with no tag of this switch's.
    pub plain: PortSet,
    pub vlans: VlanList,
    /// The tag that the frame came with and that the switch has read, or zero.
    pub tag: u32,
    /// For each of the VLANs: the ports that want the frame under its tag, and its id. They are
    /// set only while some VLAN has an id. The first VLAN to claim a port has it.
    pub tagged: [PortSet; MAX_OVERLAP],
    pub vids: [u16; MAX_OVERLAP],
}

impl Outcome {
    /// The tag for a VLAN's copies, which keeps the frame's priority.
    #[inline(always)]
    pub fn tag_for(&self, index: usize) -> u16 {
        self.tag as u16 & 0xf000 | self.vids[index % MAX_OVERLAP]
    }
}

/// What was found out on the way to a verdict.
pub mod note {
    /// The frame goes to every port of its VLANs.
    pub const FLOODS: u32 = 1;
    /// Its destination is known in one of its VLANs, so the others do not flood it.
    pub const KNOWN: u32 = 2;
    pub const LOCATE: u32 = 4;
    pub const FILTERED: u32 = 8;
    pub const SOURCE_FILTERED: u32 = 16;
    pub const SAME_PORT: u32 = 32;
    /// It still has a tag, which the far end of a trunk would take for its VLAN's.
    pub const INNER_TAG: u32 = 64;
    /// It is an EGMP or GMRP message, which speaks for all of its sender's VLANs.
    pub const CALL: u32 = 128;
    /// Its source is learned, but it goes nowhere.
    pub const STAYS: u32 = 256;
    /// Another switch has told this one its VLANs.
    pub const REMOTE: u32 = 512;
    pub const DEFAULT_VLAN: u32 = 1024;
    /// It is in a VLAN of its protocol or its subnet, which keeps it out of the default VLAN.
    pub const CLAIMED: u32 = 2048;
    pub const NOT_LEARNED: u32 = 4096;
}

/// A decision's workspace. It is too large for an eBPF stack, so the caller provides it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Decision {
    pub destination: Mac,
    pub source: Mac,
    /// The ports that forward, less the ingress.
    pub others: PortSet,
    pub key: SourceKey,
    pub notes: u32,
    pub tick: u32,
    /// Its type, under any tag that has been read, and its IPv4 source. Set only where there are VLANs.
    pub ether_type: u32,
    pub sender: u32,
    pub protocol: Protocol,
    pub ingress: PortId,
    pub traffic: Traffic,
    pub outcome: Outcome,
}

/// Where BPDUs go. It is the first of the 16 addresses that stay on their link.
pub const BRIDGE_GROUP: Mac = Mac::new([0x01, 0x80, 0xc2, 0, 0, 0]);
pub const GMRP_ADDRESS: Mac = Mac::new([0x01, 0x80, 0xc2, 0, 0, 0x20]);
const RGMP_ADDRESS: Mac = Mac::new([0x01, 0x00, 0x5e, 0, 0, 25]);
pub const VLMP_ADDRESS: Mac = Mac::new([0x03, 0x56, 0x4c, 0x4d, 0x50, 0]);

/// Whether `destination` is for protocols between neighbours, so that no membership applies to it.
#[inline(always)]
pub fn is_link_local(destination: Mac) -> bool {
    destination.prefix(44) == BRIDGE_GROUP
        || destination == GMRP_ADDRESS
        || destination == VLMP_ADDRESS
}

/// Learns from a frame and decides its fate. `frame.outcome` then says where it goes.
#[inline(always)]
pub fn decide(
    tables: &impl Tables,
    bridge: &Bridge,
    ingress: Ingress,
    header: &Header,
    packet: &(impl Packet + ?Sized),
    frame: &mut Decision,
) -> Verdict {
    let (destination, port) = (header.destination, ingress.port);
    (frame.destination, frame.source, frame.ingress, frame.tick, frame.notes) =
        (destination, header.source, port, ingress.tick, 0);
    frame.outcome.ports = PortSet::EMPTY;
    frame.outcome.vlans.count = 0;
    if !header.source.is_station() {
        return Verdict::Drop(DropReason::BadSource);
    }
    if destination.prefix(44) == BRIDGE_GROUP {
        if destination != BRIDGE_GROUP {
            return Verdict::LinkLocal;
        }
        if bridge.features & Bridge::SPANNING_TREE != 0
            && !(bridge.forwarding.contains(port) && bridge.is_unattended(ingress.tick))
        {
            return Verdict::Control;
        }
        // All VLANs share one tree, so a BPDU goes to every port.
        (frame.outcome.ports, frame.outcome.plain, frame.outcome.tag) =
            (bridge.forwarding, bridge.forwarding, 0);
        return if (bridge.forwarding - PortSet::only(port)).is_empty() {
            Verdict::Drop(DropReason::NoMember)
        } else {
            Verdict::Forward
        };
    }
    if !bridge.learning.contains(port) {
        return Verdict::Drop(if bridge.up.contains(port) {
            DropReason::Blocked
        } else {
            DropReason::PortDown
        });
    }
    if destination == bridge.control[2] {
        return Verdict::Control;
    }
    frame.others = bridge.forwarding - PortSet::only(port);
    let payload = read_tag(bridge, header, packet, frame);
    if destination == bridge.control[0]
        || destination == bridge.control[1]
        || destination == GMRP_ADDRESS
        || (destination == ingress.address && u32::from(payload.ether_type) == bridge.ether_type)
    {
        frame.notes |= note::CALL;
    }
    frame.traffic = classify(destination, payload, packet, &mut frame.key);
    if frame.traffic == Traffic::Membership
        && destination != RGMP_ADDRESS
        && bridge.is_unattended(ingress.tick)
    {
        // Routers go on hearing their members, and so go on sending.
        (frame.traffic, frame.notes) = (Traffic::Other, frame.notes | note::FLOODS);
    }
    if frame.traffic == Traffic::Hello || header.always_floods(packet) {
        frame.notes |= note::FLOODS;
    }

    if bridge.features & Bridge::VLANS == 0 {
        (frame.outcome.vlans.count, frame.outcome.vlans.vlans[0]) = (1, 0);
    } else {
        (frame.protocol, frame.sender) = protocol(payload, packet);
        frame.ether_type = payload.ether_type.into();
        let code = tables.find_vlans(bridge, frame);
        if code != Verdict::Forward.code() {
            return match code {
                _ if !bridge.forwarding.contains(port) => Verdict::Drop(DropReason::Blocked),
                code if code == Verdict::Stranger.code() => Verdict::Stranger,
                code if code == Verdict::Drop(DropReason::BadTag).code() => {
                    Verdict::Drop(DropReason::BadTag)
                }
                _ => Verdict::Drop(DropReason::NoVlan),
            };
        }
    }
    let is_control = frame.notes & note::CALL != 0 || frame.traffic == Traffic::Membership;
    if is_control || destination == ingress.address || !bridge.forwarding.contains(port) {
        frame.notes |= note::STAYS;
    }
    tables.visit_vlans(bridge, frame);
    conclude(bridge, ingress.address, frame)
}

#[inline(always)]
fn read_tag(
    bridge: &Bridge,
    header: &Header,
    packet: &(impl Packet + ?Sized),
    frame: &mut Decision,
) -> Payload {
    let mut payload =
        Payload { ether_type: header.ether_type, offset: Header::LEN, is_tagged: false };
    let mut hidden = packet.hidden_tag();
    frame.outcome.tag = 0;
    if bridge.features & Bridge::TAGS != 0 {
        if hidden >> 16 == u32::from(CUSTOMER_TAG) {
            frame.outcome.tag = core::mem::take(&mut hidden);
        } else if hidden == 0
            && header.ether_type == CUSTOMER_TAG
            && let Some(rest) = packet.u32_at(Header::LEN)
        {
            frame.outcome.tag = u32::from(CUSTOMER_TAG) << 16 | rest >> 16;
            (payload.ether_type, payload.offset) = (rest as u16, Header::LEN + 4);
        }
    }
    payload.is_tagged = hidden != 0 || Header::is_tag(payload.ether_type);
    if payload.is_tagged {
        // As it is where the kernel has not taken the tag out.
        payload.ether_type = CUSTOMER_TAG;
        frame.notes |= note::INNER_TAG;
    }
    payload
}

/// Learns the source in each of the frame's VLANs, and unites the ports that they deliver it to.
#[inline(always)]
pub fn visit_vlans(tables: &impl Tables, bridge: &Bridge, frame: &mut Decision) {
    let count = frame.outcome.vlans.count;
    if count > 1 && !frame.destination.is_multicast() {
        tables.repeat(count, |index| {
            let vlan = frame.outcome.vlans.vlans[index % MAX_OVERLAP];
            if tables
                .policy(vlan)
                .is_some_and(|policy| !home(tables, bridge, vlan, policy, frame).is_empty())
            {
                frame.notes |= note::KNOWN;
            }
        });
    }
    frame.outcome.plain = PortSet::EMPTY;
    tables.repeat(count, |index| {
        let vlan = frame.outcome.vlans.vlans[index % MAX_OVERLAP];
        tables.learn(bridge, vlan, frame);
        let Some(policy) = tables.policy(vlan).filter(|_| frame.notes & note::STAYS == 0) else {
            return;
        };
        let mut ports = deliver(tables, bridge, vlan, policy, frame) & bridge.forwarding;
        if bridge.features & Bridge::TAGS != 0 {
            let tagged = ports & policy.shape.tagged;
            ports = ports - if frame.notes & note::INNER_TAG != 0 { bridge.trunks } else { tagged };
            (frame.outcome.tagged[index % MAX_OVERLAP], frame.outcome.vids[index % MAX_OVERLAP]) =
                (tagged, policy.shape.vid as u16);
            frame.outcome.ports = frame.outcome.ports | tagged;
        }
        frame.outcome.plain = frame.outcome.plain | ports;
        frame.outcome.ports = frame.outcome.ports | ports;
    });
}

#[inline(always)]
fn conclude(bridge: &Bridge, address: Mac, frame: &Decision) -> Verdict {
    let has = |note| frame.notes & note != 0;
    if has(note::STAYS) {
        return if !bridge.forwarding.contains(frame.ingress) {
            Verdict::Drop(DropReason::Blocked)
        } else if frame.destination == address && !has(note::CALL) {
            Verdict::Drop(DropReason::ToSwitch)
        } else {
            Verdict::Control
        };
    }
    if frame.traffic == Traffic::Hello {
        Verdict::Copy
    } else if has(note::LOCATE) {
        Verdict::Locate
    } else if !(frame.outcome.ports & frame.others).is_empty() {
        Verdict::Forward
    } else if has(note::FILTERED) {
        Verdict::Drop(DropReason::Filtered)
    } else if has(note::SAME_PORT) {
        Verdict::Drop(DropReason::SamePort)
    } else if has(note::SOURCE_FILTERED) {
        Verdict::Drop(DropReason::SourceFiltered)
    } else {
        Verdict::Drop(DropReason::NoMember)
    }
}
