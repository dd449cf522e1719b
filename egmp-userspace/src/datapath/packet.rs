//! Packet sockets.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    time::Instant,
};

use egmp_common::Mac;
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::socket::{setsockopt, sockopt},
};
use socket2::{Domain, SockAddr, SockAddrStorage, SockFilter, Socket, Type};

use crate::wire::ethernet::with_tag;

/// What a socket asks of an interface. The kernel counts these, and undoes them when the socket
/// closes, even if its process is killed.
#[derive(Clone, Copy)]
pub enum Listen {
    AllMulticast,
    Group(Mac),
}

/// A non-blocking packet socket.
pub struct PacketSocket(Socket);

fn address(ifindex: u32, ether_type: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the platform's socket address types, and is valid as zeros.
    let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    link.sll_family = libc::AF_PACKET as u16;
    link.sll_protocol = ether_type.to_be();
    link.sll_ifindex = ifindex as i32;
    // SAFETY: the storage holds a `sockaddr_ll`, and the length is that type's.
    unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) }
}

impl PacketSocket {
    pub const EVERY_TYPE: u16 = libc::ETH_P_ALL as u16;
    /// Frames with a length in place of a type.
    pub const LLC: u16 = libc::ETH_P_802_2 as u16;

    /// A socket that can send on any interface, and receives nothing until it is bound.
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        socket.set_nonblocking(true)?;
        // One stalled interface must not use up the room that the others need. Only root may
        // pass the system's limit; the default does for the one-shot commands.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &(16 << 20));
        Ok(Self(socket))
    }

    /// Receives frames of one type that arrive on an interface, and queues up to `buffer` bytes.
    pub fn bind(&self, ifindex: u32, ether_type: u16, buffer: usize) -> io::Result<()> {
        if setsockopt(&self.0, sockopt::RcvBufForce, &buffer).is_err() {
            self.0.set_recv_buffer_size(buffer)?;
        }
        self.set_option(libc::PACKET_IGNORE_OUTGOING, &1 as &libc::c_int)?;
        self.set_option(libc::PACKET_AUXDATA, &1 as &libc::c_int)?;
        self.0.bind(&address(ifindex, ether_type))
    }

    pub fn filter(&self, program: &[SockFilter]) -> io::Result<()> {
        self.0.attach_filter(program)
    }

    pub fn listen(&self, ifindex: u32, what: Listen, on: bool) -> io::Result<()> {
        let (kind, group) = match what {
            Listen::AllMulticast => (libc::PACKET_MR_ALLMULTI, None),
            Listen::Group(group) => (libc::PACKET_MR_MULTICAST, Some(group)),
        };
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type: kind as u16,
            mr_alen: if group.is_some() { 6 } else { 0 },
            mr_address: group.unwrap_or_default().bits().to_le_bytes(),
        };
        self.set_option(
            if on { libc::PACKET_ADD_MEMBERSHIP } else { libc::PACKET_DROP_MEMBERSHIP },
            &request,
        )
    }

    fn set_option<T>(&self, option: libc::c_int, value: &T) -> io::Result<()> {
        // SAFETY: the pointer and the length describe `value`, which the kernel only reads.
        let result = unsafe {
            libc::setsockopt(
                self.0.as_raw_fd(),
                libc::SOL_PACKET,
                option,
                (&raw const *value).cast(),
                size_of::<T>() as u32,
            )
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    pub fn send(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        // With no type given, the kernel reads it from the frame.
        self.0.send_to(frame, &address(ifindex, 0)).map(drop)
    }

    /// Reads a frame, and puts back the VLAN tag that the kernel has taken out of it.
    fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);
        let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        // SAFETY: both are C structures that are valid as zeros. The header points to `part` and to
        // `control`, with their sizes, and the socket is asked for no other control message.
        let (length, Control(_, details)) = unsafe {
            let (mut header, mut control): (libc::msghdr, Control) =
                (std::mem::zeroed(), std::mem::zeroed());
            (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
            (header.msg_control, header.msg_controllen) =
                ((&raw mut control).cast(), size_of::<Control>() as _);
            (libc::recvmsg(self.0.as_raw_fd(), &raw mut header, 0), control)
        };
        let length = usize::try_from(length).map_err(|_| io::Error::last_os_error())?;
        if details.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
            return Ok(length);
        }
        let frame = with_tag(
            &buffer[..length],
            u32::from(details.tp_vlan_tpid) << 16 | u32::from(details.tp_vlan_tci),
        );
        let length = frame.len().min(buffer.len());
        buffer[..length].copy_from_slice(&frame[..length]);
        Ok(length)
    }

    /// The next waiting frame, if there is one.
    pub fn receive<'a>(&self, buffer: &'a mut [u8]) -> io::Result<Option<&'a [u8]>> {
        loop {
            match self.read(buffer) {
                Ok(length) => return Ok(Some(&buffer[..length])),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                // The kernel says so once each time that the interface goes down.
                Err(error) if error.kind() == io::ErrorKind::NetworkDown => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The next frame that arrives before `deadline`.
    pub fn receive_until(&self, deadline: Instant) -> io::Result<Option<Vec<u8>>> {
        let mut buffer = [0; 16384];
        loop {
            if let Some(frame) = self.receive(&mut buffer)? {
                return Ok(Some(frame.to_vec()));
            }
            let Some(left) = deadline.checked_duration_since(Instant::now()) else {
                return Ok(None);
            };
            match ppoll(
                &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)],
                Some(left.into()),
                None,
            ) {
                Ok(_) | Err(nix::Error::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
