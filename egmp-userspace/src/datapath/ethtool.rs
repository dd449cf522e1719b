//! Reading and setting an interface's offloads.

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

fn call(interface: &str, command: u32, data: u32) -> io::Result<u32> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut value = [command, data];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: value.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name.iter_mut().zip(interface.bytes().take(libc::IFNAMSIZ - 1)) {
        *to = from as libc::c_char;
    }
    // SAFETY: the name ends in a zero, and all of these commands take a `struct ethtool_value`,
    // which is the two words of `value`.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(value[1])
}
