//! The link layer of a captured frame: Ethernet or Linux's cooked headers, and VLAN tags.

use egmp_common::{
    Mac,
    packet::{Header, Packet as _},
};
use pcap_file::DataLink;

use super::content::Content;
use crate::wire::ethernet;

/// What a cooked header has in the place of an 802.3 length.
const COOKED_LLC: u16 = 4;

pub struct Link<'a> {
    pub source: Option<Mac>,
    /// A cooked header has none.
    pub destination: Option<Mac>,
    /// The outermost first.
    pub vids: Vec<u16>,
    pub ether_type: u16,
    pub payload: &'a [u8],
}

impl<'a> Link<'a> {
    /// The error is all that can be said of the frame.
    pub fn read(kind: DataLink, bytes: &'a [u8]) -> Result<Self, Content> {
        let link = match kind {
            DataLink::ETHERNET => ethernet::split(bytes).map(|(header, payload)| Self {
                source: Some(header.source),
                destination: Some(header.destination),
                vids: Vec::new(),
                ether_type: header.ether_type,
                payload,
            }),
            DataLink::LINUX_SLL => Self::cooked(bytes, 14, 5, 16),
            DataLink::LINUX_SLL2 => Self::cooked(bytes, 0, 11, 20),
            _ => return Err(Content::of("other").with("link_type", u32::from(kind))),
        };
        link.and_then(Self::untag).ok_or_else(|| Content::malformed("ethernet", "truncated"))
    }

    /// The address follows its length.
    fn cooked(bytes: &'a [u8], type_at: usize, length_at: usize, size: usize) -> Option<Self> {
        let (header, payload) = bytes.split_at_checked(size)?;
        let ether_type = match header.u16_at(type_at)? {
            COOKED_LLC => payload.len().min(1500) as u16,
            other => other,
        };
        let source = header.bytes(length_at + 1).filter(|_| header[length_at] == 6).map(Mac::new);
        Some(Self { source, destination: None, vids: Vec::new(), ether_type, payload })
    }

    fn untag(mut self) -> Option<Self> {
        while Header::is_tag(self.ether_type) {
            let tag = self.payload.split_off(..4)?;
            self.vids.push(tag.u16_at(0)? & 0xfff);
            self.ether_type = tag.u16_at(2)?;
        }
        Some(self)
    }

    /// What follows the LLC header of a bridge protocol.
    pub fn llc_body(&self) -> Option<&'a [u8]> {
        let header =
            Header { destination: Mac::ZERO, source: Mac::ZERO, ether_type: self.ether_type };
        ethernet::llc_body(&header, self.payload)
    }
}
