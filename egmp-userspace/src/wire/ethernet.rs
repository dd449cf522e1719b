//! Ethernet framing.

use egmp_common::{Mac, packet::Header};

/// The shortest frame, without its check sequence.
const MIN_FRAME: usize = 60;

/// Builds a frame, padded with zeros to the minimum length.
pub fn frame(destination: Mac, source: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(MIN_FRAME.max(Header::LEN + payload.len()));
    frame.extend(destination.octets());
    frame.extend(source.octets());
    frame.extend(ether_type.to_be_bytes());
    frame.extend(payload);
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}

/// Splits a frame into its header and payload.
pub fn split(frame: &[u8]) -> Option<(Header, &[u8])> {
    Some((Header::read(frame)?, frame.get(Header::LEN..)?))
}

/// The LLC header that the spanning tree and GARP share.
const BRIDGE_LLC: [u8; 3] = [0x42, 0x42, 0x03];

/// Builds an 802.3 frame for a bridge protocol.
pub fn llc_frame(destination: Mac, source: Mac, body: &[u8]) -> Vec<u8> {
    let payload = [&BRIDGE_LLC, body].concat();
    frame(destination, source, payload.len() as u16, &payload)
}

/// What follows the LLC header of a bridge protocol's frame, less its padding.
pub fn llc_body<'a>(header: &Header, payload: &'a [u8]) -> Option<&'a [u8]> {
    let length = Some(usize::from(header.ether_type)).filter(|&length| length <= 1500)?;
    payload.get(..length)?.strip_prefix(&BRIDGE_LLC)
}
