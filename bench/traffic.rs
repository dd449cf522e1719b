//! Frames to send, and the CPUs to send them on.

use std::net::Ipv4Addr;

use anyhow::Result;
use egmp::wire::{ethernet, ip};
use egmp_common::Mac;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

pub const SOURCE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// The Ethernet, IPv4 and UDP headers.
pub const HEADERS: usize = 42;

fn ipv4(from: Mac, group: Ipv4Addr, ttl: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let mut header = [
        &[0x45, 0, high, low, 0, 0, 0x40, 0, ttl, protocol, 0, 0][..],
        &SOURCE.octets(),
        &group.octets(),
    ]
    .concat();
    let checksum = ip::checksum(&[&header]);
    header[10..12].copy_from_slice(&checksum.to_be_bytes());
    ethernet::frame(ip::group_mac(group.into()), from, 0x0800, &[&header, payload].concat())
}

/// A UDP datagram in a frame of `size` bytes.
pub fn datagram(from: Mac, group: Ipv4Addr, size: usize) -> Vec<u8> {
    let mut udp = vec![0; size - HEADERS + 8];
    let length = (udp.len() as u16).to_be_bytes();
    udp[..6].copy_from_slice(&[0x13, 0x88, 0x13, 0x88, length[0], length[1]]);
    let checksum = ip::checksum(&[&SOURCE.octets(), &group.octets(), &[0, 17], &length, &udp]);
    udp[6..8].copy_from_slice(&checksum.to_be_bytes());
    ipv4(from, group, 64, 17, &udp)
}

/// An IGMPv3 report that joins or leaves a group.
pub fn igmp_report(from: Mac, group: Ipv4Addr, join: bool) -> Vec<u8> {
    let mut report =
        [&[0x22, 0, 0, 0, 0, 0, 0, 1, if join { 4 } else { 3 }, 0, 0, 0][..], &group.octets()]
            .concat();
    let checksum = ip::checksum(&[&report]);
    report[2..4].copy_from_slice(&checksum.to_be_bytes());
    ipv4(from, Ipv4Addr::new(224, 0, 0, 22), 1, 2, &report)
}

pub fn allowed_cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
}

/// Keeps a thread on one CPU. Thread 0 is the caller.
pub fn pin(thread: i32, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(thread), &set)?)
}
