//! ESL's unicast messages, which the kernel routes, fragments and reassembles.

use std::{
    io::{self, IoSlice, Read},
    net::{Ipv4Addr, SocketAddrV4},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, sendmsg, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

use super::listening::{Step, program};
use crate::wire::ip::IGMP;

pub struct UnicastSocket(Socket, Vec<u8>);

impl UnicastSocket {
    /// It receives only Registers. The data path hands over all other messages.
    pub fn open() -> io::Result<Self> {
        use Step::*;
        let socket = Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(i32::from(IGMP))))?;
        socket.set_nonblocking(true)?;
        socket.attach_filter(&program(&[
            Word(16),
            And(0xf000_0000),
            IfEqual(0xe000_0000, 4, 0),
            IpHeaderLength,
            HalfAfter(0),
            IfEqual(0x1401, 0, 1),
            Keep(u32::MAX),
            Keep(0),
        ]))?;
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
        setsockopt(&socket, sockopt::SndBufForce, &(4 << 20))?;
        // A Register of a full-size packet must not forbid routers to fragment it.
        let never = libc::IP_PMTUDISC_DONT;
        // SAFETY: the pointer and the length describe `never`, which the kernel only reads.
        if unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                (&raw const never).cast(),
                size_of_val(&never) as u32,
            )
        } < 0
        {
            return Err(io::Error::last_os_error());
        }
        Ok(Self(socket, vec![0; 1 << 16]))
    }

    pub fn send(&self, from: Ipv4Addr, to: Ipv4Addr, payload: &[u8]) -> io::Result<()> {
        let address = |address: Ipv4Addr| libc::in_addr { s_addr: address.to_bits().to_be() };
        let source = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: address(from),
            ipi_addr: address(Ipv4Addr::UNSPECIFIED),
        };
        let to = SockaddrIn::from(SocketAddrV4::new(to, 0));
        sendmsg(
            self.0.as_raw_fd(),
            &[IoSlice::new(payload)],
            &[ControlMessage::Ipv4PacketInfo(&source)],
            MsgFlags::empty(),
            Some(&to),
        )?;
        Ok(())
    }

    /// The next waiting message, without its IP header.
    pub fn receive(&mut self) -> Option<&[u8]> {
        let length = self.0.read(&mut self.1).ok()?;
        self.1[..length].get(usize::from(self.1[0] & 0xf) * 4..)
    }
}

impl AsFd for UnicastSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
