//! The GARP Multicast Registration Protocol (IEEE 802.1D-1998 clause 10).

mod station;
mod switch;

use egmp_common::{Mac, decision::GMRP_ADDRESS, packet::Header};
use serde::{Deserialize, Serialize};

pub use self::{station::GmrpStation, switch::SwitchSide};
use super::garp::Timing;
use crate::wire::{
    ethernet,
    garp::{self, Event, Message},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attribute {
    Group(Mac),
    ForwardAll,
    ForwardUnregistered,
}

const GROUP: u8 = 1;
const SERVICE: u8 = 2;

impl garp::Attribute for Attribute {
    const ADDRESS: Mac = GMRP_ADDRESS;
    const KINDS: &[u8] = &[GROUP, SERVICE];

    fn kind(self) -> u8 {
        if matches!(self, Self::Group(_)) { GROUP } else { SERVICE }
    }

    fn value(self) -> Vec<u8> {
        match self {
            Self::Group(group) => group.octets().into(),
            Self::ForwardAll => vec![0],
            Self::ForwardUnregistered => vec![1],
        }
    }

    fn read(kind: u8, value: &[u8]) -> Option<Self> {
        match (kind, value) {
            (GROUP, _) => Some(Mac::new(value.try_into().ok()?))
                .filter(|group| group.is_multicast())
                .map(Self::Group),
            (SERVICE, [0]) => Some(Self::ForwardAll),
            (SERVICE, [1]) => Some(Self::ForwardUnregistered),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub timing: Timing,
}

impl Default for Settings {
    fn default() -> Self {
        Self { enabled: true, timing: Timing::default() }
    }
}

/// What a port declares.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Declaring {
    /// GMRP's own registrations, and other protocols' memberships once a participant is heard.
    #[default]
    Auto,
    /// Every membership.
    Always,
    /// Nothing, and nothing is registered.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, derive_more::Add)]
pub struct Counters {
    /// Messages heard, each about one attribute.
    pub joins: u64,
    pub leaves: u64,
    pub leave_alls: u64,
    /// PDUs that did not parse.
    pub malformed: u64,
    pub refused: u64,
    pub table_full: u64,
    /// Messages passed over, for lack of room or because LeaveAlls came too fast.
    pub throttled: u64,
    pub sent: u64,
}

impl Counters {
    /// Reads a frame's messages, and counts them.
    fn read(&mut self, header: &Header, payload: &[u8]) -> Option<Vec<Message<Attribute>>> {
        let messages = ethernet::llc_body(header, payload).and_then(garp::decode);
        self.malformed += u64::from(messages.is_none());
        for message in messages.iter().flatten() {
            match message {
                Message::LeaveAll(_) => self.leave_alls += 1,
                Message::About(_, Event::JoinIn | Event::JoinEmpty) => self.joins += 1,
                Message::About(_, Event::LeaveIn | Event::LeaveEmpty) => self.leaves += 1,
                Message::About(_, Event::Empty) => {}
            }
        }
        messages
    }
}
