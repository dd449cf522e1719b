//! What the switch needs of IP: group addresses and checksums.

use std::net::IpAddr;

use egmp_common::{
    Mac,
    packet::{Header, fold},
};

/// The MAC address that an IP group maps to (RFC 1112 §6.4, RFC 2464 §7).
pub fn group_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            Mac::new([0x01, 0x00, 0x5e, b & 0x7f, c, d])
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            Mac::new([0x33, 0x33, a, b, c, d])
        }
    }
}

/// The Internet checksum of RFC 1071. Only the last part may have an odd length.
pub fn checksum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    !fold(words.map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0))).sum())
}

/// Finishes a TCP or UDP checksum that the frame's sender left to the hardware.
pub fn finish_checksum(frame: &mut [u8]) {
    let Some(place) = Header::read(&*frame).and_then(|header| header.unfinished_checksum(&*frame))
    else {
        return;
    };
    let Some(sum) =
        frame.get(place.start..place.start + place.length).map(|data| checksum(&[data]))
    else {
        return;
    };
    // A finished checksum that merely looked unfinished comes out the same again.
    let sum = if sum == 0 { 0xffff } else { sum };
    frame[place.field..place.field + 2].copy_from_slice(&sum.to_be_bytes());
}
