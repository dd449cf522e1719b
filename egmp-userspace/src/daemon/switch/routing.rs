//! The router's connections to the kernel.

use std::time::Instant;

use anyhow::{Context, Result};
use egmp_common::routing::MAX_SUBNETS;

use crate::{
    config::Config,
    daemon::wait::Readable,
    datapath::{
        interfaces::Interfaces,
        listening::{ipv4_addresses, listening_interfaces},
        netlink::Notices,
        ports::Ports,
        routes::KernelRoutes,
        unicast::UnicastSocket,
    },
    protocol::esl::{Link, Outgoing, Router},
    view::routes::RoutesView,
};

pub struct Routing {
    pub router: Router<KernelRoutes>,
    pub socket: Readable<UnicastSocket>,
    pub notices: Readable<Notices>,
    /// The interfaces on which the host listens to a routable group. The kernel gives no notice of that.
    listening: std::collections::BTreeSet<u32>,
    send_errors: u64,
}

impl Routing {
    pub fn new(config: &Config, routes: KernelRoutes) -> Result<Self> {
        Ok(Self {
            router: Router::new(Instant::now(), config, routes, rand::random()),
            socket: Readable::new(UnicastSocket::open().context("cannot open a raw socket")?)?,
            notices: Readable::new(KernelRoutes::subscribe()?)?,
            listening: listening_interfaces(),
            send_errors: 0,
        })
    }

    /// Reads the interfaces' addresses and the unicast routes again.
    pub fn follow_kernel(&mut self, ports: &Ports) {
        self.notices.get().drain(|_| ());
        let routed = || ports.iter().filter(|(_, port)| port.is_routed);
        self.router.forwarder.ports =
            routed().filter_map(|(id, port)| Some((port.running()?.ifindex, id))).collect();
        for (id, port) in routed() {
            let link = port.running().and_then(|link| {
                let subnets = ipv4_addresses(&link.name);
                let (address, listens) =
                    (subnets.first()?.addr(), self.listening.contains(&link.ifindex));
                Some(Link { mac: link.address, mtu: link.mtu as usize, address, subnets, listens })
            });
            self.router.set_link(Instant::now(), id, link);
        }
        self.router.follow_unicast();
    }

    pub fn tick(&mut self, ports: &Ports) {
        self.router.forwarder.mend();
        if std::mem::replace(&mut self.listening, listening_interfaces()) != self.listening {
            self.follow_kernel(ports);
        }
    }

    /// Returns whether one was waiting.
    pub fn receive_register(&mut self, now: Instant) -> bool {
        self.socket
            .get_mut()
            .receive()
            .map(|payload| self.router.receive_register(now, payload))
            .is_some()
    }

    pub fn send(&mut self, outgoing: Vec<Outgoing>, ports: &mut Ports, interfaces: &Interfaces) {
        for message in outgoing {
            match message {
                Outgoing::Frame(port, frame) => ports.send(port, interfaces, &frame),
                Outgoing::Unicast { from, to, payload } => {
                    self.send_errors +=
                        u64::from(self.socket.get().send(from, to, &payload).is_err())
                }
            }
        }
    }

    pub fn view(&self, ports: &Ports, config: &Config) -> RoutesView {
        let mut view =
            RoutesView { send_errors: self.send_errors, ..self.router.view(Instant::now()) };
        for (row, port) in view
            .interfaces
            .iter_mut()
            .zip(config.esl.numbered().filter_map(|(id, _)| ports.get(id)))
        {
            let addresses = match ipv4_addresses(&port.name).len() {
                0 => Some("it has no IPv4 address".into()),
                count => (count > MAX_SUBNETS).then(|| {
                    format!(
                        "sources are found only in the subnets of its first {MAX_SUBNETS} addresses"
                    )
                }),
            };
            (row.datapath, row.warning) =
                (Some(port.path(config.datapath)), port.warning().or(addresses));
        }
        view
    }
}
