//! The one PIM message that a switch reads: the Hello (RFC 7761 §4.9.2).

use std::time::Duration;

use egmp_common::packet::Packet as _;

use super::ip::{Fault, Packet};

const HOLDTIME: u16 = 1;

/// For how long a Hello says that its router is there.
pub fn hello_holdtime(packet: &Packet<'_>) -> Result<Duration, Fault> {
    let mut options = packet.payload.get(4..).ok_or(Fault::Truncated)?;
    if packet.checksum_of(packet.payload) != 0 {
        return Err(Fault::BadChecksum);
    }
    let mut seconds = 105;
    while let (Some(kind), Some(length)) = (options.u16_at(0), options.u16_at(2)) {
        let option = options.split_off(..4 + usize::from(length)).ok_or(Fault::Truncated)?;
        if kind == HOLDTIME {
            seconds = option.u16_at(4).ok_or(Fault::Truncated)?;
        }
    }
    Ok(Duration::from_secs(seconds.into()))
}
