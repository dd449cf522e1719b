//! An ESL router in memory, with a stand-in for the kernel.

use std::{
    collections::BTreeSet,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp::{
    config::Config,
    protocol::esl::{Forwarder, Link, Outgoing, Path, RouteId, Router},
    wire::{
        esl::{Message, is_routable},
        ip::Packet,
    },
};
use egmp_common::{
    Mac, PortId,
    routing::{InterfaceEntry, RouteCounters, RouteEntry},
};

use super::script;

/// Interface n has the address 10.0.n.5/24. Other addresses are beyond 10.0.n.9, by their second octet.
#[derive(Default)]
pub struct Kernel {
    pub routes: BTreeSet<RouteId>,
    /// What every route has counted.
    pub packets: u64,
    /// Added to the interface of every route through a neighbour.
    pub detour: u8,
}

pub fn port(interface: u8) -> PortId {
    PortId::MAX - interface
}

impl Forwarder for Kernel {
    fn path_to(&mut self, address: Ipv4Addr) -> Option<Path> {
        match address.octets() {
            [10, 0, 0..=2, 5] => Some(Path::Local),
            [10, 0, interface @ 0..=2, _] => Some(Path::Direct(port(interface))),
            [_, 200..=255, ..] => None,
            [_, second, ..] => {
                let interface = (second + self.detour) % 3;
                Some(Path::Via(port(interface), [10, 0, interface, 9].into()))
            }
        }
    }

    fn set_interface(&mut self, _: PortId, _: &InterfaceEntry) {}

    fn set_route(&mut self, id: RouteId, entry: Option<&RouteEntry>) {
        match entry {
            Some(_) => self.routes.insert(id),
            None => self.routes.remove(&id),
        };
    }

    fn counters(&self, _: RouteId) -> RouteCounters {
        RouteCounters { packets: self.packets, bytes: 64 * self.packets, wrong_interface: 0 }
    }
}

pub struct Rig {
    pub now: Instant,
    pub router: Router<Kernel>,
}

impl Rig {
    pub fn new(config: &Config) -> Self {
        let now = Instant::now();
        let mut rig = Self { now, router: Router::new(now, config, Kernel::default(), 1) };
        (0..3).for_each(|interface| rig.plug(interface));
        rig.wait(Duration::ZERO);
        rig
    }

    pub fn plug(&mut self, interface: u8) {
        let link = Link {
            mac: Mac::new([6, 0, 0, 0, 2, interface]),
            mtu: if interface == 2 { 68 } else { 1500 },
            address: [10, 0, interface, 5].into(),
            subnets: vec![format!("10.0.{interface}.5/24").parse().unwrap()],
            listens: false,
        };
        self.router.set_link(self.now, port(interface), Some(link));
    }

    /// Whatever ESL the router sends meanwhile must be such that another can read it.
    pub fn wait(&mut self, pause: Duration) {
        script::wait(&mut self.now, pause, |now| {
            for outgoing in self.router.poll(now) {
                let payload = match &outgoing {
                    Outgoing::Unicast { payload, .. } => &payload[..],
                    // A packet that is passed on may hold anything, but it goes to a routable group.
                    Outgoing::Frame(_, frame) => match Packet::decode(0x0800, &frame[14..]) {
                        Ok(packet)
                            if !is_routable(
                                [frame[30], frame[31], frame[32], frame[33]].into(),
                            ) =>
                        {
                            packet.payload
                        }
                        _ => continue,
                    },
                };
                if Message::is_in(payload) {
                    assert!(Message::decode(payload).is_ok(), "sent {payload:02x?}");
                }
            }
            self.router.deadline()
        });
    }

    /// Shows the state, lets all of it run out, and stops.
    pub fn finish(mut self) {
        serde_json::to_vec(&self.router.view(self.now)).unwrap();
        self.wait(Duration::from_secs(3600));
        assert!(self.router.forwarder.routes.len() <= self.router.size(), "a route has leaked");
        self.router.farewell(self.now);
    }
}
