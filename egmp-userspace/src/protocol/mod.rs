//! One state machine for each protocol. None has a socket or a clock: frames, the time and
//! randomness are arguments, and frames to send and table changes are results.

pub mod egmp;
pub mod esl;
pub mod garp;
pub mod gmrp;
mod rate;
pub mod rgmp;
pub mod rstp;
pub mod snooping;
pub mod station;
mod timers;
pub mod vlmp;

use std::{net::IpAddr, time::Instant};

use egmp_common::PortId;
use serde::{Deserialize, Serialize};

pub use self::{rate::TokenBucket, timers::Timers};
use crate::wire::ip::Fault;

/// Frames to send, each with its port.
pub type Outbox = Vec<(PortId, Vec<u8>)>;

/// The IP messages that could not be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, derive_more::Add)]
pub struct Faults {
    pub truncated: u64,
    pub bad_checksum: u64,
    pub invalid: u64,
}

impl Faults {
    pub fn count(&mut self, fault: Fault) {
        *match fault {
            Fault::Truncated => &mut self.truncated,
            Fault::BadChecksum => &mut self.bad_checksum,
            Fault::Invalid => &mut self.invalid,
        } += 1;
    }
}

/// How a multicast router was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Discovery {
    Config,
    Query,
    Pim,
    Mrd,
    Rgmp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Router {
    pub port: PortId,
    pub family: crate::forwarding::Family,
    pub found_by: Discovery,
    pub address: Option<IpAddr>,
    pub expires: Option<Instant>,
}

pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// Sets a port's item in a list by port number, which must reach at least to the port before it.
fn put<T>(items: &mut Vec<T>, port: PortId, item: T) {
    match items.get_mut(usize::from(port)) {
        Some(old) => *old = item,
        None => items.push(item),
    }
}
