//! Which addresses an interface listens to.

use std::{collections::BTreeSet, fs, io};

use egmp_common::Mac;
use ipnet::Ipv4Net;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    neighbour::{NeighbourAttribute, NeighbourFlags, NeighbourMessage},
};
use socket2::SockFilter;

use super::{link::Links, packet::PacketSocket};
use crate::wire::esl::is_routable;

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

/// An interface's addresses, each with its subnet's length. The primary one is first.
pub fn ipv4_addresses(interface: &str) -> Vec<Ipv4Net> {
    let own = nix::ifaddrs::getifaddrs()
        .into_iter()
        .flatten()
        .filter(|entry| entry.interface_name.split(':').next() == Some(interface));
    own.filter_map(|entry| {
        Ipv4Net::with_netmask(
            entry.address?.as_sockaddr_in()?.ip(),
            entry.netmask?.as_sockaddr_in()?.ip(),
        )
        .ok()
    })
    .collect()
}

/// The interfaces on which the host listens to an IPv4 group that is not link-local.
pub fn listening_interfaces() -> BTreeSet<u32> {
    let (table, mut ifindex) = (fs::read("/proc/thread-self/net/igmp").unwrap_or_default(), None);
    let listens = |line: &str| {
        let first = line.split_whitespace().next()?;
        if !line.starts_with('\t') {
            ifindex = first.parse().ok();
            return None;
        }
        ifindex.filter(|_| {
            u32::from_str_radix(first, 16)
                .is_ok_and(|group| is_routable(group.to_ne_bytes().into()))
        })
    };
    String::from_utf8_lossy(&table).lines().filter_map(listens).collect()
}

/// One step of a classic BPF filter. A jump says how many steps to skip if it holds, and if not.
pub(super) enum Step {
    /// Notes the length of the IPv4 header that the packet starts with, and reads past that.
    IpHeaderLength,
    HalfAfter(u32),
    Word(u32),
    Half(u32),
    And(u32),
    IfEqual(u32, u8, u8),
    IfAnySet(u32, u8, u8),
    Keep(u32),
}

pub(super) fn program(steps: &[Step]) -> Vec<SockFilter> {
    let instruction = |step: &Step| match *step {
        Step::IpHeaderLength => SockFilter::new(0xb1, 0, 0, 0),
        Step::HalfAfter(at) => SockFilter::new(0x48, 0, 0, at),
        Step::Word(at) => SockFilter::new(0x20, 0, 0, at),
        Step::Half(at) => SockFilter::new(0x28, 0, 0, at),
        Step::And(mask) => SockFilter::new(0x54, 0, 0, mask),
        Step::IfEqual(value, yes, no) => SockFilter::new(0x15, yes, no, value),
        Step::IfAnySet(mask, yes, no) => SockFilter::new(0x45, yes, no, mask),
        Step::Keep(length) => SockFilter::new(0x06, 0, 0, length),
    };
    steps.iter().map(instruction).collect()
}

/// A socket for the frames that pass a filter. Its queue is short and is read now and then, so a
/// fast stream costs little.
fn sampler(ifindex: u32, steps: &[Step]) -> io::Result<PacketSocket> {
    let socket = PacketSocket::open()?;
    socket.filter(&program(steps))?;
    socket.bind(ifindex, PacketSocket::EVERY_TYPE, 32 << 10)?;
    Ok(socket)
}

/// Samples the multicast that is neither IP nor broadcast.
pub fn sample_other_multicast(ifindex: u32) -> io::Result<PacketSocket> {
    use Step::*;
    sampler(
        ifindex,
        &[
            Half(0),
            IfAnySet(0x0100, 0, 6),
            IfEqual(0x3333, 5, 0),
            Word(0),
            IfEqual(0xffff_ffff, 3, 0),
            And(0xffff_ff80),
            IfEqual(0x0100_5e00, 1, 0),
            Keep(14),
            Keep(0),
        ],
    )
}

/// Samples IPv4 multicast other than IGMP, up to the end of its destination address.
pub fn sample_ipv4_multicast(ifindex: u32) -> io::Result<PacketSocket> {
    use Step::*;
    sampler(
        ifindex,
        &[
            Half(12),
            IfEqual(0x0800, 0, 7),
            Half(22),
            And(0xff),
            IfEqual(2, 4, 0),
            Word(30),
            And(0xf000_0000),
            IfEqual(0xe000_0000, 0, 1),
            Keep(34),
            Keep(0),
        ],
    )
}
