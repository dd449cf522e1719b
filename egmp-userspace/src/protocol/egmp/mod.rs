//! The Ethernet Group Membership Protocol (Cheriton, Deering and Duda, 1995). Section numbers in
//! this module are the draft's.
//!
//! Two machines do nearly everything. A `Registrar` holds what a LAN segment has asked for, and a
//! `Client` asks for what its owner wants. A switch has one of each for the endstation address and
//! for the inter-switch address, on every port. An endstation has a client, and a registrar too if
//! it prunes.

mod client;
mod endstation;
mod interest;
mod interrogator;
mod item;
mod link;
mod locate;

mod port;
mod proxy;
mod pruner;
mod registrar;
mod roll;
mod server;

use std::time::Duration;

use egmp_common::{Mac, decision::is_link_local};
use serde::{Deserialize, Serialize};

pub use self::{
    client::Status,
    endstation::{Endstation, EndstationOptions, Interface},
    item::{Item, Key},
    link::{Link, Route},
    pruner::Verdict,
    server::Server,
};
use super::earliest;
use crate::wire::egmp::{ENDSTATION_ADDRESS, ETHER_TYPE, INTER_SWITCH_ADDRESS};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub ether_type: u16,
    pub endstation_address: Mac,
    pub inter_switch_address: Mac,
    pub leave_delay: Duration,
    pub leave_all_delay: Duration,
    pub leave_all_period: Duration,
    /// The interrogator's leaves that must go unanswered before delivery stops (§4.4.5).
    pub leave_count: u8,
    /// How often a join is repeated for the other switches on a segment (§4.4.2).
    pub join_repeats: u8,
    /// Whether `leave_all_delay` is only the upper bound of a delay that adapts (§4.5).
    pub adaptive_leave_all_delay: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            ether_type: ETHER_TYPE,
            endstation_address: ENDSTATION_ADDRESS,
            inter_switch_address: INTER_SWITCH_ADDRESS,
            leave_delay: Duration::from_millis(12),
            leave_all_delay: Duration::from_secs(1),
            leave_all_period: Duration::from_secs(180),
            leave_count: 1,
            join_repeats: 1,
            adaptive_leave_all_delay: false,
        }
    }
}

impl Settings {
    /// Whether a membership of `address` cannot change where its frames go.
    pub fn is_reserved(&self, address: Mac) -> bool {
        [self.endstation_address, self.inter_switch_address, Mac::BROADCAST].contains(&address)
            || is_link_local(address)
    }
}

/// How a port asks neighbouring switches for multicast (§6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum InterSwitch {
    /// By naming each group, and by broadcast-and-prune while another port takes unnamed groups.
    #[default]
    Specific,
    BroadcastAndPrune,
    /// Not at all, and their calls are ignored.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    pub mode: crate::forwarding::PortMode,
    /// The port has one endstation, so its leave needs no second step.
    pub fast_leave: bool,
    /// Stations may join unicast addresses other than their own.
    pub allow_sniffing: bool,
    /// Ask for an unknown unicast address, and do not flood its frames here.
    pub locate_unicast: bool,
    pub inter_switch: InterSwitch,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, derive_more::Add)]
pub struct Counters {
    pub pings: u64,
    pub joins: u64,
    pub leaves: u64,
    pub replies: u64,
    /// Frames to an EGMP address that did not parse.
    pub malformed: u64,
    /// Joins that policy forbids.
    pub refused: u64,
    /// Joins, and leaves of single sources, for which there was no room.
    pub table_full: u64,
    /// Error replies held back by the rate limit.
    pub errors_unsent: u64,
    /// Leave-alls ignored because too many came for the size of the table.
    pub throttled: u64,
    /// This side's joins that a switch refused or had no room for.
    pub joins_declined: u64,
    /// Frames to an unknown address that were given up when no station answered.
    pub not_located: u64,
    pub sent: u64,
}

/// The time that a switch waits beyond the delay it advertises, for queues and processing (§4.5).
fn slack(delay: Duration) -> Duration {
    (delay / 10).max(Duration::from_millis(2))
}
