//! The Router-port Group Management Protocol (RFC 3488).

mod router;
mod switch;

use std::{net::Ipv4Addr, time::Duration};

use serde::{Deserialize, Serialize};

pub use self::{router::RouterSide, switch::SwitchSide};
use super::Faults;

/// The rendezvous point groups, which a router always gets and never joins (§3.1).
const ALWAYS_FORWARDED: [Ipv4Addr; 2] =
    [Ipv4Addr::new(224, 0, 1, 39), Ipv4Addr::new(224, 0, 1, 40)];

/// Whether a router may join and leave `group`.
pub fn is_joinable(group: Ipv4Addr) -> bool {
    group.is_multicast() && group.octets()[..3] != [224, 0, 0] && !ALWAYS_FORWARDED.contains(&group)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub hello_interval: Duration,
    pub join_interval: Duration,
    /// Whether a join ends when it has not been repeated for five intervals.
    pub expire_joins: bool,
    /// Whether a port with two routers gets all IPv4 multicast.
    pub flood_on_conflict: bool,
}

impl Default for Settings {
    fn default() -> Self {
        let minute = Duration::from_secs(60);
        Self {
            enabled: true,
            hello_interval: minute,
            join_interval: minute,
            expire_joins: true,
            flood_on_conflict: false,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    /// Whether messages from this port are ignored, as it may have no router.
    pub deaf: bool,
    /// Whether to act as a router towards the switch on this port (§4.1).
    pub upstream: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, derive_more::Add)]
pub struct Counters {
    pub hellos: u64,
    pub byes: u64,
    pub joins: u64,
    pub leaves: u64,
    /// Joins and leaves before a Hello, unknown types, and all from a port that may have no router.
    pub ignored: u64,
    #[serde(flatten)]
    pub faults: Faults,
    pub refused: u64,
    pub table_full: u64,
    /// Times that a second router appeared on the port.
    pub conflicts: u64,
    pub sent: u64,
}
