//! Reading what the eBPF programs report.

use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::{MapData, RingBuf};
use egmp_common::{
    Mac, PortId, PortSet,
    maps::{EventHeader, Vlan},
};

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
    /// A frame from a source whose VLANs are not known.
    Stranger {
        port: PortId,
        frame: Vec<u8>,
    },
    /// With no VLAN, the frame was in several.
    Unwanted {
        port: PortId,
        vlan: Option<Vlan>,
        group: Mac,
    },
    Learned {
        port: PortId,
        vlan: Vlan,
        address: Mac,
        epoch: u16,
    },
    /// A frame from a routed interface, and why it was copied.
    Routed {
        port: PortId,
        reports: u16,
        frame: Vec<u8>,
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
    let (&[kind, port, low, high, tag @ ..], body) =
        record.split_first_chunk::<{ size_of::<EventHeader>() }>()?;
    let (vlan, tag) = (Vlan::from_ne_bytes([low, high]), u32::from_ne_bytes(tag));
    let mut words = body.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word));
    let frame = || crate::wire::ethernet::with_tag(body, tag);
    match kind {
        EventHeader::CONTROL => Some(Event::Control { port, frame: frame() }),
        EventHeader::UNKNOWN => Some(Event::Unknown { port, frame: frame() }),
        EventHeader::STRANGER => Some(Event::Stranger { port, frame: frame() }),
        EventHeader::ROUTED => Some(Event::Routed { port, reports: vlan, frame: frame() }),
        EventHeader::UNWANTED => Some(Event::Unwanted {
            port,
            vlan: (vlan != EventHeader::SEVERAL).then_some(vlan),
            group: Mac::from_bits(words.next()?),
        }),
        EventHeader::LEARNED => words.next().map(|word| Event::Learned {
            port,
            vlan,
            address: Mac::from_bits(word),
            epoch: (word >> 48) as u16,
        }),
        EventHeader::PORT_SET => Some(Event::MissingPortSet(PortSet {
            words: [words.next()?, words.next()?, words.next()?, words.next()?],
        })),
        _ => None,
    }
}
