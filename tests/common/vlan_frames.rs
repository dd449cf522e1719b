//! VLMP calls and 802.1Q tags, built and read from docs/vlans.md without the product's codec.

use egmp_common::Mac;

use super::frames::*;

pub const VLMP: Mac = Mac::new([0x03, 0x56, 0x4c, 0x4d, 0x50, 0]);
pub const VLANS: u32 = 5;
pub const MEMBERSHIP: u32 = 6;
pub const ON_UPDATE: u32 = 7;

pub fn name(name: &str) -> Vec<u8> {
    [words(&[name.len() as u32]), name.into(), vec![0; name.len().wrapping_neg() % 4]].concat()
}

pub fn names(names: &[&str]) -> Vec<u8> {
    names.iter().flat_map(|text| name(text)).chain([0; 4]).collect()
}

pub fn padded(address: Mac) -> Vec<u8> {
    [&address.octets()[..], &[0, 0]].concat()
}

pub fn description(delay: u32, list: &[&str]) -> Vec<u8> {
    [words(&[delay]), names(list)].concat()
}

pub fn info(address: Mac, list: &[&str]) -> Vec<u8> {
    [padded(address), names(list)].concat()
}

pub fn membership(vlan: &str, addresses: &[Mac]) -> Vec<u8> {
    [
        name(vlan),
        words(&[addresses.len() as u32 * 8]),
        addresses.iter().copied().flat_map(padded).collect(),
    ]
    .concat()
}

pub fn vlmp(from: Mac, procedure: u32, arguments: &[u8]) -> Vec<u8> {
    ethernet(
        VLMP,
        from,
        EGMP_TYPE,
        &call(9, if procedure >= MEMBERSHIP { CLIENT } else { SERVER }, procedure, arguments),
    )
}

pub fn vlmp_reply(from: Mac, xid: u32, result: &[u8]) -> Vec<u8> {
    ethernet(VLMP, from, EGMP_TYPE, &[&words(&[xid, 1, 0, 0, 0, 0])[..], result].concat())
}

/// Whether a frame is this VLMP call, with these arguments.
pub fn is_vlmp(frame: &[u8], procedure: u32, arguments: &[u8]) -> bool {
    frame[..6] == VLMP.octets()
        && frame[18..22] == [0; 4]
        && frame[34..38] == procedure.to_be_bytes()
        && frame[46..].starts_with(arguments)
}

/// The frame under an 802.1Q tag with this priority and id.
pub fn tagged(frame: &[u8], control: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &control.to_be_bytes(), &frame[12..]].concat()
}
