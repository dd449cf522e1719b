//! Bridge protocol data units (IEEE 802.1D-2004 clause 9).

use std::{fmt, time::Duration};

use egmp_common::{Mac, decision::BRIDGE_GROUP};
use serde::{Deserialize, Serialize};

use super::ethernet;

/// Lower is better, in this and in [`Vector`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BridgeId {
    pub priority: u16,
    pub address: Mac,
}

impl fmt::Display for BridgeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:04x}.{}", self.priority, self.address)
    }
}

/// A way to the root (§17.5): its cost, and the bridge and port that offer it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Vector {
    pub root: BridgeId,
    pub cost: u32,
    pub bridge: BridgeId,
    pub port: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Times {
    pub message_age: Duration,
    pub max_age: Duration,
    pub hello: Duration,
    pub forward_delay: Duration,
}

/// The flags of §9.3.3. A legacy BPDU has only the first and the last.
pub mod flag {
    pub const CHANGE: u8 = 0x01;
    pub const PROPOSAL: u8 = 0x02;
    pub const ALTERNATE: u8 = 0x04;
    pub const ROOT: u8 = 0x08;
    /// Also the mask of the role.
    pub const DESIGNATED: u8 = 0x0c;
    pub const LEARNING: u8 = 0x10;
    pub const FORWARDING: u8 = 0x20;
    pub const AGREEMENT: u8 = 0x40;
    pub const CHANGE_ACK: u8 = 0x80;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bpdu {
    /// A legacy topology change notification.
    Notification,
    /// A rapid BPDU, or a legacy configuration BPDU, which is read as from a designated port.
    Offer { rapid: bool, flags: u8, vector: Vector, times: Times },
}

impl Bpdu {
    /// Reads what follows the LLC header (§9.3.4). An MSTP BPDU starts as a rapid one does.
    pub fn decode(body: &[u8]) -> Option<Self> {
        let rapid = match *body {
            [0, 0, _, 0x80, ..] => return Some(Self::Notification),
            [0, 0, _, 0, ..] if body.len() >= 35 => false,
            [0, 0, 2..=255, 2, ..] if body.len() >= 36 => true,
            _ => return None,
        };
        let half = |at: usize| u16::from_be_bytes([body[at], body[at + 1]]);
        let id = |at: usize| BridgeId {
            priority: half(at),
            address: Mac::new(std::array::from_fn(|index| body[at + 2 + index])),
        };
        let time = |at| Duration::from_secs(half(at).into()) / 256;
        let cost = u32::from(half(13)) << 16 | u32::from(half(15));
        let vector = Vector { root: id(5), cost, bridge: id(17), port: half(25) };
        let times = Times {
            message_age: time(27),
            max_age: time(29),
            hello: time(31),
            forward_delay: time(33),
        };
        let flags = if rapid {
            body[4] & !flag::CHANGE_ACK
        } else {
            body[4] & (flag::CHANGE | flag::CHANGE_ACK) | flag::DESIGNATED
        };
        (rapid || times.message_age < times.max_age).then_some(Self::Offer {
            rapid,
            flags,
            vector,
            times,
        })
    }

    pub fn frame(&self, from: Mac) -> Vec<u8> {
        let &Self::Offer { rapid, flags, vector, times } = self else {
            return ethernet::llc_frame(BRIDGE_GROUP, from, &[0, 0, 0, 0x80]);
        };
        let id = |id: BridgeId| [&id.priority.to_be_bytes()[..], &id.address.octets()].concat();
        let mut body = if rapid {
            vec![0, 0, 2, 2, flags]
        } else {
            vec![0, 0, 0, 0, flags & (flag::CHANGE | flag::CHANGE_ACK)]
        };
        body.extend(id(vector.root));
        body.extend(vector.cost.to_be_bytes());
        body.extend(id(vector.bridge));
        body.extend(vector.port.to_be_bytes());
        for time in [times.message_age, times.max_age, times.hello, times.forward_delay] {
            body.extend(u16::try_from((time * 256).as_secs()).unwrap_or(u16::MAX).to_be_bytes());
        }
        body.extend(rapid.then_some(0));
        ethernet::llc_frame(BRIDGE_GROUP, from, &body)
    }
}
