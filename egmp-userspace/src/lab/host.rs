//! A host on a switch port, and counting what reaches it.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use anyhow::{Context, Result};
use egmp_common::Mac;

use super::{Namespace, PATIENCE};
use crate::{
    datapath::{ethtool::prepare_for_xdp, link::Links, packet::PacketSocket},
    wire::ethernet,
};

/// The EtherType of the broadcasts that mark the end of a count.
const MARKER: u16 = 0x88b7;

pub struct Host {
    pub namespace: Namespace,
    pub address: Mac,
    pub ifindex: u32,
    /// Receives every frame that arrives.
    pub socket: PacketSocket,
}

impl Host {
    pub const INTERFACE: &str = "eth0";

    /// Makes a host in a new namespace, cabled to a new interface `port` in `switch`.
    pub fn plug(switch: &Namespace, port: &str, number: u16) -> Result<Self> {
        let namespace = Namespace::new()?;
        let [high, low] = number.to_be_bytes();
        let address = Mac::new([0x02, 0, 0, 0, high, low]);
        switch.connect(port, &namespace, Self::INTERFACE, Some(address))?;
        let (ifindex, socket) = namespace.enter(|| {
            let ifindex = Links::open()?.ethernet(Self::INTERFACE)?.ifindex;
            let socket = PacketSocket::open()?;
            socket.bind(ifindex, PacketSocket::EVERY_TYPE, 8 << 20)?;
            Ok((ifindex, socket))
        })?;
        Ok(Self { namespace, address, ifindex, socket })
    }

    pub fn prepared_for_xdp(self) -> Result<Self> {
        self.namespace.enter(|| Ok(prepare_for_xdp(Self::INTERFACE)?))?;
        Ok(self)
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.socket.send(self.ifindex, frame).context("cannot send a frame")
    }

    /// Returns the next frame that `pick` accepts, and discards those before it.
    pub fn receive<T>(&self, mut pick: impl FnMut(&[u8]) -> Option<T>) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let frame = self
                .socket
                .receive_until(deadline)?
                .with_context(|| format!("{} waited in vain for a frame", self.address))?;
            if let Some(picked) = pick(&frame) {
                return Ok(picked);
            }
        }
    }
}

/// Sends `frame` `count` times, and returns how many exact copies each receiver got.
///
/// Broadcast markers follow the frames, so that a count of zero is known to be final without
/// waiting. There are two, because a marker on the XDP path can overtake a frame on the tc path.
pub fn deliveries(
    sender: &Host,
    frame: &[u8],
    count: usize,
    receivers: &[&Host],
) -> Result<Vec<usize>> {
    static MARKERS: AtomicU64 = AtomicU64::new(0);
    (0..count).try_for_each(|_| sender.send(frame))?;
    let mut copies = vec![0; receivers.len()];
    for _ in 0..2 {
        let serial = MARKERS.fetch_add(1, Ordering::Relaxed);
        let marker = ethernet::frame(Mac::BROADCAST, sender.address, MARKER, &serial.to_be_bytes());
        sender.send(&marker)?;
        for (receiver, copies) in receivers.iter().zip(&mut copies) {
            receiver.receive(|received| {
                *copies += usize::from(received == frame);
                (received == marker).then_some(())
            })?;
        }
    }
    Ok(copies)
}
