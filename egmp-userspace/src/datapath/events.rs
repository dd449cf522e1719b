//! Reading what the eBPF programs report.

use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use egmp_common::{Mac, PortId, PortSet, maps::EventHeader};

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Control {
        port: PortId,
        frame: Vec<u8>,
    },
    /// A frame to an unknown unicast address, kept from the locating ports.
    Unknown {
        port: PortId,
        frame: Vec<u8>,
    },
    Unwanted {
        port: PortId,
        group: Mac,
    },
    MissingPortSet(PortSet),
}

pub struct Events(RingBuf<MapData>);

impl Events {
    pub(super) fn new(ring: RingBuf<MapData>) -> Self {
        Self(ring)
    }

    pub fn take(&mut self) -> Option<Event> {
        loop {
            if let Some(event) = parse(&self.0.next()?) {
                return Some(event);
            }
        }
    }
}

impl AsFd for Events {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn parse(record: &[u8]) -> Option<Event> {
    let (&[kind, port, ..], body) = record.split_first_chunk::<{ size_of::<EventHeader>() }>()?;
    let mut words = body.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
    match kind {
        EventHeader::CONTROL => Some(Event::Control { port, frame: body.to_vec() }),
        EventHeader::UNKNOWN => Some(Event::Unknown { port, frame: body.to_vec() }),
        EventHeader::UNWANTED => {
            Some(Event::Unwanted { port, group: Mac::from_bits(words.next()?) })
        }
        EventHeader::PORT_SET => Some(Event::MissingPortSet(PortSet {
            words: [words.next()?, words.next()?, words.next()?, words.next()?],
        })),
        _ => None,
    }
}
