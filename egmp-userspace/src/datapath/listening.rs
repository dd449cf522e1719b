//! Which addresses an interface listens to.

use std::{collections::BTreeSet, fs, io};

use egmp_common::Mac;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage},
};
use socket2::SockFilter;

use super::{link::Links, packet::PacketSocket};

/// The kernel's multicast list for an interface. It sends no notice when that changes.
pub fn multicast_list(ifindex: u32) -> io::Result<BTreeSet<Mac>> {
    let table = fs::read("/proc/thread-self/net/dev_mcast")?;
    let entry = |line: &str| {
        let mut fields = line.split_whitespace();
        (fields.next()?.parse() == Ok(ifindex)).then_some(())?;
        let digits = fields.next_back().filter(|digits| digits.len() == 12)?;
        Some(Mac::from_bits((u64::from_str_radix(digits, 16).ok()? << 16).swap_bytes()))
    };
    Ok(String::from_utf8_lossy(&table).lines().filter_map(entry).collect())
}

/// The unicast addresses that an interface accepts besides its own, such as those of macvlans.
pub fn unicast_list(links: &mut Links, ifindex: u32) -> io::Result<BTreeSet<Mac>> {
    let mut request = NeighbourMessage::default();
    request.header.family = AddressFamily::Bridge;
    let mut addresses = BTreeSet::new();
    for answer in links.0.request(RouteNetlinkMessage::GetNeighbour(request), NLM_F_DUMP)? {
        if let RouteNetlinkMessage::NewNeighbour(entry) = answer
            && entry.header.ifindex == ifindex
            && entry.header.flags.contains(NeighbourFlags::Own)
        {
            addresses.extend(entry.attributes.into_iter().filter_map(
                |attribute| match attribute {
                    NeighbourAttribute::LinkLayerAddress(bytes) => {
                        bytes.try_into().ok().map(Mac::new)
                    }
                    _ => None,
                },
            ));
        }
    }
    addresses.retain(|address| address.is_station());
    Ok(addresses)
}

/// A socket that samples the multicast on an interface that is neither IP nor broadcast. Its
/// queue is short and is read now and then, so a fast stream costs little.
pub fn sample_other_multicast(ifindex: u32) -> io::Result<PacketSocket> {
    const LOAD_WORD: u16 = 0x20;
    const LOAD_HALF: u16 = 0x28;
    const AND: u16 = 0x54;
    const IF_EQUAL: u16 = 0x15;
    const IF_ANY_SET: u16 = 0x45;
    const RETURN: u16 = 0x06;
    let socket = PacketSocket::open()?;
    // Each jump's two numbers say how many steps to skip if it holds, and if it does not.
    socket.filter(&[
        SockFilter::new(LOAD_HALF, 0, 0, 0),
        SockFilter::new(IF_ANY_SET, 0, 6, 0x0100),
        SockFilter::new(IF_EQUAL, 5, 0, 0x3333),
        SockFilter::new(LOAD_WORD, 0, 0, 0),
        SockFilter::new(IF_EQUAL, 3, 0, 0xffff_ffff),
        SockFilter::new(AND, 0, 0, 0xffff_ff80),
        SockFilter::new(IF_EQUAL, 1, 0, 0x0100_5e00),
        SockFilter::new(RETURN, 0, 0, 14),
        SockFilter::new(RETURN, 0, 0, 0),
    ])?;
    socket.bind(ifindex, PacketSocket::EVERY_TYPE, 32 << 10)?;
    Ok(socket)
}
