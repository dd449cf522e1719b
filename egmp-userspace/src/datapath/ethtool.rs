//! Reading and setting an interface's offloads, and reading its speed.

use std::{io, os::fd::AsRawFd};

use socket2::{Domain, Socket, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offload {
    TxChecksum,
    Gro,
    /// Merges frames in a way that cannot be undone when they are sent on.
    Lro,
    /// Strips a VLAN tag before XDP sees the frame, so that a redirect would lose it.
    RxVlan,
    TxVlan,
}

impl Offload {
    pub const ALL: [Self; 5] = [Self::TxChecksum, Self::Gro, Self::Lro, Self::RxVlan, Self::TxVlan];

    /// Its name for `ethtool -K`.
    pub fn name(self) -> &'static str {
        match self {
            Self::TxChecksum => "tx",
            Self::Gro => "gro",
            Self::Lro => "lro",
            Self::RxVlan => "rxvlan",
            Self::TxVlan => "txvlan",
        }
    }

    /// The command that reads it, and its bit in the answer. The next command sets it.
    fn command(self) -> (u32, u32) {
        const GET_FLAGS: u32 = 0x25;
        match self {
            Self::TxChecksum => (0x16, 1),
            Self::Gro => (0x2b, 1),
            Self::Lro => (GET_FLAGS, 1 << 15),
            Self::RxVlan => (GET_FLAGS, 1 << 8),
            Self::TxVlan => (GET_FLAGS, 1 << 7),
        }
    }

    pub fn is_on(self, interface: &str) -> io::Result<bool> {
        let (get, bit) = self.command();
        Ok(call(interface, get, 0)? & bit != 0)
    }

    pub fn set(self, interface: &str, on: bool) -> io::Result<()> {
        let (get, bit) = self.command();
        let others = call(interface, get, 0)? & !bit;
        call(interface, get + 1, if on { others | bit } else { others }).map(drop)
    }
}

/// Sets the offloads that let a veth receive XDP frames, and send frames that XDP can forward.
pub fn prepare_for_xdp(interface: &str) -> io::Result<()> {
    let settings = [(Offload::Gro, true), (Offload::TxChecksum, false), (Offload::TxVlan, false)];
    settings.into_iter().try_for_each(|(offload, on)| offload.set(interface, on))
}

/// The link's speed in Mbit/s, if the driver knows it, and whether it is half duplex.
pub fn speed(interface: &str) -> (Option<u32>, bool) {
    const GET_SETTINGS: u32 = 1;
    let Ok(words) = exchange(interface, GET_SETTINGS, 0) else { return (None, false) };
    let ([a, b, duplex, _], [c, d, ..]) = (words[3].to_ne_bytes(), words[7].to_ne_bytes());
    let megabits =
        u32::from(u16::from_ne_bytes([c, d])) << 16 | u32::from(u16::from_ne_bytes([a, b]));
    let megabits = Some(megabits).filter(|&megabits| megabits != 0 && megabits != u32::MAX);
    (megabits, megabits.is_some() && duplex == 0)
}

fn call(interface: &str, command: u32, data: u32) -> io::Result<u32> {
    exchange(interface, command, data).map(|words| words[1])
}

fn exchange(interface: &str, command: u32, data: u32) -> io::Result<[u32; 11]> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut words = [0; 11];
    (words[0], words[1]) = (command, data);
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name.iter_mut().zip(interface.bytes().take(libc::IFNAMSIZ - 1)) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends in a zero, and the commands of this module take a `struct ethtool_value`
    // or a `struct ethtool_cmd`, the larger of which is the eleven words here.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(words)
}
