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
