//! ESL messages, built byte by byte without the product's codec.

use super::{
    frames::station,
    ip_frames::{address, packet},
};

/// The first byte of a source that stands for all, by way of a rendezvous point.
pub const WILDCARD: u8 = 0x80 | 32;

/// The wildcard bit and the mask's length, and the address.
pub type Source = (u8, [u8; 4]);

fn sources(list: &[Source]) -> Vec<u8> {
    list.iter().flat_map(|(first, address)| [&[*first][..], address].concat()).collect()
}

fn group_set(group: [u8; 4], joins: &[Source], prunes: &[Source]) -> Vec<u8> {
    let counts = [joins, prunes].map(|list| (list.len() as u16).to_be_bytes()).concat();
    [group.into(), counts, sources(joins), sources(prunes)].concat()
}

pub fn query() -> Vec<u8> {
    vec![0x14, 0, 0, 0, 0, 0, 0, 0]
}

pub fn register(group: [u8; 4], source: [u8; 4], data: &[u8]) -> Vec<u8> {
    [&[0x14, 1, 0, 0, 0, 0, 0, 0, 0, 4, 4, 1][..], &group_set(group, &[(32, source)], &[]), data]
        .concat()
}

pub fn join_prune(sets: &[([u8; 4], &[Source], &[Source])]) -> Vec<u8> {
    let header = [0x14, 2, 0, 0, 0, 0, 0, 0, 0, 4, 4, sets.len() as u8];
    let sets = sets.iter().flat_map(|&(group, joins, prunes)| group_set(group, joins, prunes));
    header.into_iter().chain(sets).collect()
}

pub fn reachable(group: [u8; 4], rp: [u8; 4], list: &[Source]) -> Vec<u8> {
    [&[0x14, 3, 0, 0][..], &group, &rp, &(list.len() as u32).to_be_bytes(), &sources(list)].concat()
}

/// A message in its frame, with its checksum.
pub fn esl(from: &str, to: &str, message: &[u8]) -> Vec<u8> {
    let message = [&message[..2], &[0, 0], &message[4..]].concat();
    packet(station(9), address(from), address(to), 2, &message, 2, false)
}
