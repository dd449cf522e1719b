//! Ethernet framing.

use egmp_common::{
    Mac, PortId, PortSet,
    decision::Outcome,
    packet::{CUSTOMER_TAG, Header},
};

/// The shortest frame, without its check sequence.
const MIN_FRAME: usize = 60;
const ADDRESSES: usize = 12;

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

/// The frame with these four bytes as its outer tag. Zero adds none.
pub fn with_tag(frame: &[u8], tag: u32) -> Vec<u8> {
    match frame.split_at_checked(ADDRESSES) {
        Some((addresses, rest)) if tag != 0 => [addresses, &tag.to_be_bytes(), rest].concat(),
        _ => frame.to_vec(),
    }
}

/// The frame with an 802.1Q tag that has this priority and id.
pub fn with_vid(frame: &[u8], control: u16) -> Vec<u8> {
    with_tag(frame, u32::from(CUSTOMER_TAG) << 16 | u32::from(control))
}

pub fn without_tag(frame: &[u8]) -> Vec<u8> {
    [frame.get(..ADDRESSES).unwrap_or(frame), frame.get(ADDRESSES + 4..).unwrap_or_default()]
        .concat()
}

/// The copies of a frame that a decision calls for, each with its port and its tag.
pub fn copies(frame: &[u8], outcome: &Outcome) -> Vec<(PortId, Vec<u8>)> {
    let plain = if outcome.tag == 0 { frame.to_vec() } else { without_tag(frame) };
    let copy = |port: PortId| {
        let mut tagged = outcome.tagged.iter().take(outcome.vlans.as_slice().len());
        let claim = tagged.position(|&ports: &PortSet| (ports - outcome.plain).contains(port));
        (
            port,
            claim.map_or_else(|| plain.clone(), |index| with_vid(&plain, outcome.tag_for(index))),
        )
    };
    outcome.ports.iter().map(copy).collect()
}
