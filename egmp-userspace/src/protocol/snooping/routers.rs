//! The ports that lead to multicast routers, or to other switches that query.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Instant,
};

use egmp_common::{PortId, PortSet};

use super::querier::is_proxy;
use crate::{
    forwarding::Family,
    protocol::{Discovery, Router, timers::Timers},
};

/// The most sightings kept for one port. Past it the one nearest its end makes way.
const MAX_SIGHTINGS: usize = 32;

type Sighting = (PortId, IpAddr, Discovery);

#[derive(Default)]
pub struct Routers {
    sightings: Timers<Sighting>,
    /// For each family, the ports with a router.
    routers: [PortSet; 2],
    /// For each family, the ports with a router or a querying switch. Both need to hear reports.
    listeners: [PortSet; 2],
}

impl Routers {
    fn on(&self, port: PortId) -> impl Iterator<Item = (Sighting, Instant)> {
        let last = Ipv6Addr::from_bits(u128::MAX).into();
        self.sightings.range(
            (port, Ipv4Addr::UNSPECIFIED.into(), Discovery::Config)..=(port, last, Discovery::Rgmp),
        )
    }

    fn recount(&mut self, port: PortId) {
        for family in Family::BOTH {
            let seen: Vec<_> = self
                .on(port)
                .map(|(sighting, _)| sighting)
                .filter(|sighting| Family::of(sighting.1) == family)
                .collect();
            self.listeners[family as usize].set(port, !seen.is_empty());
            self.routers[family as usize].set(port, seen.into_iter().any(is_router));
        }
    }

    pub fn routers(&self, family: Family) -> PortSet {
        self.routers[family as usize]
    }

    pub fn listeners(&self, family: Family) -> PortSet {
        self.listeners[family as usize]
    }

    pub fn until(&self, sighting: Sighting) -> Option<Instant> {
        self.sightings.get(sighting)
    }

    pub fn saw(&mut self, sighting: Sighting, until: Instant) {
        self.sightings.set(sighting, Some(until));
        if self.on(sighting.0).count() > MAX_SIGHTINGS
            && let Some((oldest, _)) = self.on(sighting.0).min_by_key(|&(_, until)| until)
        {
            self.sightings.set(oldest, None);
        }
        self.recount(sighting.0);
    }

    pub fn port_down(&mut self, port: PortId) {
        for (sighting, _) in self.on(port).collect::<Vec<_>>() {
            self.sightings.set(sighting, None);
        }
        self.recount(port);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.sightings.deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((port, ..)) = self.sightings.take_due(now) {
            self.recount(port);
        }
    }

    pub fn sightings(&self) -> impl Iterator<Item = Sighting> {
        self.sightings.range(..).map(|(sighting, _)| sighting)
    }

    pub fn list(&self) -> impl Iterator<Item = Router> {
        self.sightings.range(..).filter(|&(sighting, _)| is_router(sighting)).map(
            |((port, address, found_by), until)| Router {
                port,
                family: Family::of(address),
                found_by,
                address: Some(address),
                expires: Some(until),
            },
        )
    }
}

fn is_router((_, address, found_by): Sighting) -> bool {
    found_by != Discovery::Query || !is_proxy(address)
}
