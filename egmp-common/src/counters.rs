//! The per-CPU counters of each port.

macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($(#[$about:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $type {
            $($(#[$about])* $variant,)*
        }

        impl $type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

named! {
    /// Why a frame, or one copy of it, was not sent.
    DropReason {
        /// Shorter than an Ethernet header.
        Truncated = "truncated",
        /// From a multicast or all-zero address.
        BadSource = "bad_source",
        /// The ingress port is down.
        PortDown = "port_down",
        /// The spanning tree keeps the ingress port from forwarding.
        Blocked = "blocked",
        /// Static entries keep it from every port that it would go to.
        Filtered = "filtered",
        /// It has a tag that its port does not take.
        BadTag = "bad_tag",
        /// Its source is in no VLAN that carries it.
        NoVlan = "no_vlan",
        /// It came from another switch, and its source's VLANs are not known yet.
        UnknownSource = "unknown_source",
        /// No other port wants the destination.
        NoMember = "no_member",
        /// Other ports want the destination, but not from this source.
        SourceFiltered = "source_filtered",
        /// The destination lives on the ingress port.
        SamePort = "same_port",
        /// Addressed to the port itself, and not a control frame.
        ToSwitch = "to_switch",
        /// The destination is unknown, and every other port is asked instead of flooded.
        Locating = "locating",
        /// A control frame found the queue to the daemon full.
        ControlQueueFull = "control_queue_full",
        /// A frame for the daemon exceeded its port's rate.
        RateLimited = "rate_limited",
        /// A routable packet matched no route.
        NoRoute = "no_route",
        /// It did not come in on its route's incoming interface.
        WrongInterface = "wrong_interface",
        /// Its time to live allows no further hop.
        TtlExpired = "ttl_expired",
        /// Longer than this egress port's MTU.
        TooBig = "too_big",
        /// The kernel refused a copy for this egress port.
        SendFailed = "send_failed",
    }
}

named! {
    /// Why XDP left a data frame to the tc program.
    Handoff {
        /// An egress port cannot transmit XDP frames.
        EgressWithoutXdp = "egress_without_xdp",
        /// The set of egress ports has no devmap yet.
        NoPortSet = "no_port_set",
        /// It spans several buffers, or exceeds some port's MTU.
        LargeFrame = "large_frame",
        /// Its sender left the checksum to the hardware, which an XDP frame cannot express.
        ChecksumOffload = "checksum_offload",
        /// Its copies need different tags.
        MixedTags = "mixed_tags",
        /// It looks untagged, but its sender may have left a tag to the hardware.
        HiddenTag = "hidden_tag",
    }
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct PortCounters {
    pub rx_frames: u64,
    pub rx_bytes: u64,
    pub tx_frames: u64,
    pub tx_bytes: u64,
    /// Received frames that XDP redirected.
    pub xdp_forwarded: u64,
    /// Received frames given to the daemon or the host's stack.
    pub control_frames: u64,
    /// Frames whose source found the address table full.
    pub not_learned: u64,
    pub drops: [u64; DropReason::ALL.len()],
    pub handoffs: [u64; Handoff::ALL.len()],
}

/// What has come in for one group.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Meter {
    pub frames: u64,
    pub bytes: u64,
}

/// The most groups that are counted at once.
pub const MAX_METERS: usize = 16384;
