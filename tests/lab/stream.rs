//! A numbered UDP stream between real sockets, which runs while a test does something else.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use egmp::lab::Host;

use crate::{field_cases::udp_socket, harness::until};

pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);

pub struct Sender(UdpSocket);

impl Sender {
    pub fn on(host: &Host) -> Self {
        let socket = udp_socket(host, "0.0.0.0:0");
        socket.set_multicast_ttl_v4(16).unwrap();
        socket.connect((GROUP, 5000)).unwrap();
        Self(socket)
    }

    /// Sends datagrams of this size this far apart while `action` runs. Returns how many the
    /// receiver lost, and how many it got twice.
    pub fn during(
        &self,
        receiver: &UdpSocket,
        size: usize,
        gap: Duration,
        action: impl FnOnce(),
    ) -> (usize, usize) {
        let (done, series, mut copies) =
            (AtomicBool::new(false), rand::random::<u32>(), BTreeMap::<u32, usize>::new());
        let send = |number: u32| {
            self.0
                .send(
                    &[&series.to_be_bytes()[..], &number.to_be_bytes(), &vec![7; size - 8]]
                        .concat(),
                )
                .unwrap()
        };
        receiver.set_nonblocking(true).unwrap();
        let collect = |copies: &mut BTreeMap<u32, usize>| {
            let mut buffer = [0; 2048];
            while let Ok(length) = receiver.recv(&mut buffer) {
                if buffer[..4] == series.to_be_bytes() && length == size {
                    *copies
                        .entry(u32::from_be_bytes(buffer[4..8].try_into().unwrap()))
                        .or_default() += 1;
                }
            }
        };
        let sent = thread::scope(|scope| {
            let stream = scope.spawn(|| {
                (0..)
                    .take_while(|_| !done.load(Ordering::Relaxed))
                    .map(|number| (send(number), thread::sleep(gap), collect(&mut copies)))
                    .count() as u32
            });
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(action));
            done.store(true, Ordering::Relaxed);
            result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            stream.join().unwrap()
        });
        // The stream's last datagrams are followed by markers, of which several must come through.
        until("the end of the stream", || {
            send(u32::MAX);
            collect(&mut copies);
            copies.get(&u32::MAX) >= Some(&3)
        });
        copies.remove(&u32::MAX);
        (sent as usize - copies.len(), copies.values().sum::<usize>() - copies.len())
    }

    /// Waits until the stream arrives.
    pub fn await_flow(&self, receiver: &UdpSocket) {
        self.during(receiver, 8, Duration::from_millis(10), || ());
    }
}

/// How many of the stream's datagrams a host's interface has had since the last look.
pub fn overheard(host: &Host) -> usize {
    let mut buffer = [0; 2048];
    let frames = std::iter::from_fn(|| {
        host.socket
            .receive(&mut buffer)
            .unwrap()
            .map(|frame| frame.len() > 34 && frame[23] == 17 && frame[30..34] == GROUP.octets())
    });
    frames.filter(|&is_stream| is_stream).count()
}
