//! The keys and values of the BPF maps. None has padding, so their bytes are their value.

use crate::{MAX_PORTS, Mac, PortId, PortSet};

/// The version of the maps that one daemon reads of another's. Raise it when their layout or the
/// daemon's record changes, and keep a reader for each version that has been released.
pub const LAYOUT: u32 = 1;

/// A VLAN's number within its switch. It is not the VLAN's 802.1Q id.
pub type Vlan = u16;

/// The inputs of the forwarding decision that hold for all VLANs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Bridge {
    /// Ports whose link is up, those that also learn, and those that also receive and send.
    pub up: PortSet,
    pub learning: PortSet,
    pub forwarding: PortSet,
    /// Ports on which some VLAN is tagged.
    pub trunks: PortSet,
    /// EGMP's endstation and inter-switch addresses, and VLMP's address.
    pub control: [Mac; 3],
    /// The nanoseconds that each frame for the daemon takes from its port's allowance.
    pub control_interval: u64,
    /// For each [`Protocol`](crate::vlan::Protocol), the VLAN that claims its frames, or zero.
    pub by_protocol: [Vlan; 8],
    /// EGMP's EtherType.
    pub ether_type: u32,
    pub features: u32,
    /// The [`tick`] until which a daemon is known to run, or zero for always.
    pub lease: u32,
    pub reserved: u32,
    /// A learned address holds only while its port has the same epoch. A flush is thus one write.
    pub epochs: [u16; MAX_PORTS],
}

impl Bridge {
    /// BPDUs go to the daemon, and do not flood.
    pub const SPANNING_TREE: u32 = 1;
    /// The restrictions map is not empty.
    pub const RESTRICTIONS: u32 = 2;
    /// Not every frame is in the default VLAN, or other switches ask where stations belong.
    pub const VLANS: u32 = 4;
    /// Some VLAN has an id, so 802.1Q tags are read.
    pub const TAGS: u32 = 8;
    /// Some VLAN lists MAC addresses, and some VLAN is a subnet.
    pub const MAC_VLANS: u32 = 16;
    pub const SUBNETS: u32 = 32;
    /// Frames are counted by group.
    pub const METER: u32 = 64;

    /// Whether no daemon is there to hear BPDUs and reports. They then pass, as through a hub.
    #[inline(always)]
    pub fn is_unattended(&self, tick: u32) -> bool {
        self.lease != 0 && tick.wrapping_sub(self.lease).cast_signed() > 0
    }

    /// The port of a learned address, unless that has been flushed or does not forward.
    #[inline(always)]
    pub fn home(&self, station: &StationEntry) -> PortSet {
        if self.is_current(station) {
            PortSet::only(station.port as PortId) & self.forwarding
        } else {
            PortSet::EMPTY
        }
    }

    /// Whether a learned address has not been flushed.
    #[inline(always)]
    pub fn is_current(&self, station: &StationEntry) -> bool {
        self.epochs[usize::from(station.port as PortId)] == station.epoch
    }
}

impl Default for Bridge {
    fn default() -> Self {
        let none = PortSet::EMPTY;
        Self {
            up: none,
            learning: none,
            forwarding: none,
            trunks: none,
            control: [Mac::ZERO; 3],
            control_interval: 0,
            by_protocol: [0; 8],
            ether_type: 0,
            features: 0,
            lease: 0,
            reserved: 0,
            epochs: [0; MAX_PORTS],
        }
    }
}

/// One VLAN's inputs of the forwarding decision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Policy {
    /// Its ports that are part of the spanning tree.
    pub ports: PortSet,
    /// Ports in `broadcast` mode.
    pub every_group: PortSet,
    /// Ports in `auto` mode, which get the groups that have no member, other than IP groups.
    pub unregistered: PortSet,
    /// Ports that joined all multicast, less each group's [`GroupEntry::pruned`].
    pub all_multicast: PortSet,
    /// Ports that joined all unicast, less each address's [`GroupEntry::pruned`].
    pub all_unicast: PortSet,
    /// Ports on which a unicast membership attracts frames. Elsewhere it only filters them.
    pub sniffing: PortSet,
    /// Ports that are asked for an unknown address, and not flooded.
    pub locating: PortSet,
    /// Ports whose unwanted multicast the daemon wants to hear of.
    pub pruning: PortSet,
    /// For IPv4 and IPv6: ports with a multicast router, which get every group.
    pub routers: [PortSet; 2],
    /// For IPv4 and IPv6: ports whose members are not known, which get every group that has no
    /// member by MAC address.
    pub unsnooped: [PortSet; 2],
    /// Ports that get IPv6 discovery traffic unasked.
    pub discovery: PortSet,
    pub shape: Shape,
    /// Which look-ups are needed at all.
    pub features: u64,
}

/// How a VLAN is tagged, and which frames it carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Shape {
    /// The ports that send its frames tagged, and those that take its tag.
    pub tagged: PortSet,
    pub admits_tag: PortSet,
    pub vid: u32,
    /// A bit for each [`Protocol`](crate::vlan::Protocol) that it carries, or zero for all.
    pub protocols: u32,
    /// The IPv4 sources that it carries.
    pub subnet: u32,
    pub mask: u32,
}

/// The most VLANs that one frame can be in.
pub const MAX_OVERLAP: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct VlanList {
    pub count: u32,
    pub vlans: [Vlan; MAX_OVERLAP],
}

impl VlanList {
    #[inline(always)]
    pub fn push(&mut self, vlan: Vlan) {
        if let Some(slot) = self.vlans.get_mut(self.count as usize) {
            *slot = vlan;
            self.count += 1;
        }
    }

    pub fn as_slice(&self) -> &[Vlan] {
        self.vlans.get(..self.count as usize).unwrap_or_default()
    }
}

impl FromIterator<Vlan> for VlanList {
    fn from_iter<I: IntoIterator<Item = Vlan>>(vlans: I) -> Self {
        let mut list = Self::default();
        vlans.into_iter().for_each(|vlan| list.push(vlan));
        list
    }
}

/// How a port finds the VLANs of an untagged frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct PortVlans {
    pub list: VlanList,
    pub flags: u32,
    /// The last four bytes of the addresses that the port speaks from in other VLANs than the default.
    pub alias: u32,
}

impl PortVlans {
    /// The default VLAN holds what no other does.
    pub const DEFAULTS: u32 = 1;
    /// Untagged frames are not taken.
    pub const TAGGED_ONLY: u32 = 2;
    /// Sources may lie behind other switches, and need a [`MemberEntry`].
    pub const ASKS: u32 = 4;
    /// A frame from a source without one is flooded.
    pub const FLOODS: u32 = 8;
}

/// A station's VLANs. Its key has [`Self::TOLD`] or [`Self::CONFIGURED`] in place of a VLAN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct MemberEntry {
    pub list: VlanList,
    /// The port on which a neighbour has said so.
    pub port: u16,
    /// Not zero if the station is on that link itself, so that the port's own rules hold.
    pub is_local: u16,
}

impl MemberEntry {
    pub const TOLD: Vlan = 0;
    pub const CONFIGURED: Vlan = 1;
}

impl Policy {
    /// Some unicast address has a [`GroupEntry`].
    pub const UNICAST_ENTRIES: u64 = 1;
    /// Some address has a [`FilterEntry`].
    pub const FILTERS: u64 = 2;
    /// Some multicast MAC address has a [`GroupEntry`].
    pub const MULTICAST_ENTRIES: u64 = 4;
    /// Some IP group has a [`GroupEntry`].
    pub const IP_ENTRIES: u64 = 8;
}

/// What XDP can deliver. Frames that need more go on to the tc program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct XdpReach {
    /// Ports whose driver transmits XDP frames.
    pub ports: PortSet,
    /// The longest frame that fits all of them.
    pub max_frame: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct PortEntry {
    pub address: Mac,
    pub ifindex: u32,
    /// The longest frame that the port may send, header and one tag included.
    pub max_frame: u32,
    pub flags: u64,
}

impl PortEntry {
    /// Frames arrive from a local stack, which may have left their checksum to the hardware.
    pub const LOCAL_SENDER: u64 = 1;
    /// It is a router's interface, and not a port of the switch.
    pub const ROUTED: u64 = 2;
}

/// A station's address in the low 48 bits, and its VLAN above them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct StationKey(u64);

impl StationKey {
    #[inline(always)]
    pub const fn new(vlan: Vlan, address: Mac) -> Self {
        Self(address.bits() | (vlan as u64) << 48)
    }

    pub const fn vlan(self) -> Vlan {
        (self.0 >> 48) as Vlan
    }

    pub const fn address(self) -> Mac {
        Mac::from_bits(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct StationEntry {
    /// The port, and perhaps [`Self::MOVED`].
    pub port: u16,
    /// See [`Bridge::epochs`].
    pub epoch: u16,
    /// The [`tick`] of the station's last frame.
    pub seen: u32,
}

impl StationEntry {
    /// The address has since been seen elsewhere, so the daemon must hear of its next frame here.
    pub const MOVED: u16 = 0x100;
}

/// The length of a [`tick`], as a power of two in nanoseconds: 268 ms.
pub const TICK_SHIFT: u32 = 28;

/// Coarse monotonic time. A stamp is written only when it changes, so that a steady stream
/// does not bounce a cache line between CPUs.
#[inline(always)]
pub const fn tick(nanoseconds: u64) -> u32 {
    (nanoseconds >> TICK_SHIFT) as u32
}

/// A destination with members: a MAC or IP address, its bytes in the order of the wire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct GroupKey {
    pub address: [u32; 4],
    pub vlan: u16,
    /// 0 for a MAC address, else [`Self::IPV4`] or [`Self::IPV6`].
    pub family: u16,
}

impl GroupKey {
    pub const IPV4: u16 = 4;
    pub const IPV6: u16 = 6;

    #[inline(always)]
    pub const fn mac(vlan: Vlan, group: Mac) -> Self {
        Self { address: widen(group), vlan, family: 0 }
    }
}

#[inline(always)]
const fn widen(address: Mac) -> [u32; 4] {
    [address.bits() as u32, (address.bits() >> 32) as u32, 0, 0]
}

/// The kernel finds this field by its type's name, and then allows `BPF_F_LOCK` updates, which
/// write a value in place. A plain update swaps the element, and a look-up that races with the
/// swap can miss both the old and the new one. The programs never take the lock: each port's
/// bit is either old or new, and both are right.
#[allow(non_camel_case_types)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct bpf_spin_lock {
    val: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct GroupEntry {
    pub lock: bpf_spin_lock,
    pub flags: u32,
    /// Members that take the sources they did not list.
    pub any_source: PortSet,
    /// Ports whose join-all leaves this destination out.
    pub pruned: PortSet,
    /// All members, whatever their sources.
    pub members: PortSet,
}

impl GroupEntry {
    /// `members` is not empty.
    pub const REGISTERED: u32 = 1;
    /// Some member lists a source.
    pub const HAS_SOURCES: u32 = 2;
    /// Some member is not just a neighbouring switch's proxy, which may stand for an IP member.
    pub const NAMED_HERE: u32 = 4;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct SourceKey {
    pub group: GroupKey,
    pub source: [u32; 4],
}

impl SourceKey {
    #[inline(always)]
    pub const fn mac(vlan: Vlan, group: Mac, source: Mac) -> Self {
        Self { group: GroupKey::mac(vlan, group), source: widen(source) }
    }
}

/// The members that list one source. Storing only the exceptions means that a join without a
/// source list writes one entry, however many sources other members list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct SourceEntry {
    pub lock: bpf_spin_lock,
    pub reserved: u32,
    pub included: PortSet,
    pub excluded: PortSet,
}

/// The ports that a static entry always sends an address to, and those that it keeps it from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct FilterEntry {
    pub lock: bpf_spin_lock,
    pub reserved: u32,
    pub forward: PortSet,
    pub filter: PortSet,
}

/// The most addresses with a [`FilterEntry`].
pub const MAX_FILTERS: usize = 4096;

/// The devmap that holds one set of ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct SlotEntry {
    pub slot: u32,
    /// The [`tick`] of the last frame that used it.
    pub used: u32,
}

/// The size of the array of devmaps.
pub const MAX_SLOTS: usize = 16384;

/// What precedes each record in the ring buffer to the daemon.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct EventHeader {
    pub kind: u8,
    pub port: PortId,
    /// [`Self::SEVERAL`] if the frame was in more than one.
    pub vlan: Vlan,
    /// A tag that the kernel had taken out of the frame, or zero.
    pub tag: u32,
}

impl EventHeader {
    /// A control frame follows.
    pub const CONTROL: u8 = 1;
    /// A [`PortSet`] that has no devmap follows.
    pub const PORT_SET: u8 = 2;
    /// The [`Mac`] of a group that no port wanted follows.
    pub const UNWANTED: u8 = 3;
    /// A frame to an unknown address follows.
    pub const UNKNOWN: u8 = 4;
    /// A frame from a source whose VLANs are not known follows.
    pub const STRANGER: u8 = 5;
    /// The [`Mac`] of a station that is new on this port and in this VLAN follows, with the port's
    /// epoch in its top bits.
    pub const LEARNED: u8 = 6;

    /// A frame from a routed interface follows. In place of a VLAN stand its
    /// [`report`](crate::routing::report) bits.
    pub const ROUTED: u8 = 7;

    pub const SEVERAL: Vlan = Vlan::MAX;

    #[inline(always)]
    pub const fn new(kind: u8, port: PortId) -> Self {
        Self { kind, port, vlan: 0, tag: 0 }
    }
}

/// The most bytes of a frame that the daemon is given.
pub const MAX_EVENT_FRAME: usize = 9216;

#[cfg(feature = "user")]
macro_rules! plain_data {
    ($($name:ty),*) => {$(
        // SAFETY: the type is `repr(C)` or transparent, made of integers, and has no padding.
        unsafe impl aya::Pod for $name {}
    )*};
}

#[cfg(feature = "user")]
plain_data!(
    Mac,
    PortSet,
    Bridge,
    MemberEntry,
    PortVlans,
    FilterEntry,
    Policy,
    XdpReach,
    PortEntry,
    StationKey,
    StationEntry,
    GroupKey,
    GroupEntry,
    SourceKey,
    SourceEntry,
    SlotEntry,
    crate::routing::RouteKey,
    crate::routing::RouteEntry,
    crate::routing::RouteCounters,
    crate::routing::InterfaceEntry,
    crate::counters::Meter,
    crate::counters::PortCounters
);
