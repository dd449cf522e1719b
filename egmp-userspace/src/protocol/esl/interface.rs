//! One routed interface: its neighbours, the election of the designated router (§5.1), and its queries.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use egmp_common::{Mac, routing::InterfaceEntry};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::{
    forwarding::Family,
    protocol::{
        Faults, earliest,
        rgmp::RouterSide,
        snooping::{self, querier::Querier},
    },
    wire::{
        esl::{ALL_ROUTERS, Message},
        ip::{IGMP, Packet, group_mac},
        membership::advertisement,
    },
};

const MAX_NEIGHBOURS: usize = 256;
/// The first Query is repeated this soon. Neighbours take such haste for a restart, and answer.
const HASTE: Duration = Duration::from_millis(100);

/// An interface that is up and has an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub mac: Mac,
    pub mtu: usize,
    pub address: Ipv4Addr,
    /// All of its addresses, each with its subnet's length.
    pub subnets: Vec<Ipv4Net>,
    /// Whether the host itself listens to a routable group here.
    pub listens: bool,
}

impl Link {
    pub fn subnet_of(&self, address: Ipv4Addr) -> Option<Ipv4Net> {
        self.subnets
            .iter()
            .filter(|subnet| subnet.contains(&address))
            .max_by_key(|subnet| subnet.prefix_len())
            .map(Ipv4Net::trunc)
    }

    pub fn has(&self, address: Ipv4Addr) -> bool {
        self.subnets.iter().any(|own| own.addr() == address)
    }

    /// A message that every router on the link hears, whichever it is addressed to (§5.4).
    pub fn frame(&self, to: Ipv4Addr, message: &Message) -> Vec<u8> {
        let packet = Packet {
            source: self.address.into(),
            destination: to.into(),
            protocol: IGMP,
            payload: &message.encode(),
        };
        packet.frame_to(
            group_mac(if to.is_multicast() { to } else { ALL_ROUTERS }.into()),
            self.mac,
            false,
        )
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub queries: u64,
    pub join_prunes: u64,
    pub reachables: u64,
    pub reports: u64,
    #[serde(flatten)]
    pub faults: Faults,
    /// Messages from another subnet, and joins from the interface that their packets come in on.
    pub ignored: u64,
    pub sent: u64,
}

pub struct Interface {
    pub name: String,
    pub link: Option<Link>,
    /// When each was last heard.
    pub neighbours: BTreeMap<Ipv4Addr, Instant>,
    pub querier: Querier,
    pub rgmp: Option<RouterSide>,
    pub counters: Counters,
    interval: Duration,
    /// The next Query, and the last.
    queries: Option<(Instant, Option<Instant>)>,
    is_querying: bool,
}

impl Interface {
    pub fn new(
        name: String,
        interval: Duration,
        igmp: snooping::Settings,
        rgmp: Option<RouterSide>,
    ) -> Self {
        let querier = Querier::new(Family::Ipv4, snooping::Settings { querier: true, ..igmp });
        Self {
            name,
            link: None,
            neighbours: BTreeMap::new(),
            querier,
            rgmp,
            counters: Counters::default(),
            interval,
            queries: None,
            is_querying: false,
        }
    }

    pub fn set_link(&mut self, now: Instant, link: Option<Link>) {
        let address = |link: &Option<Link>| link.as_ref().map(|link| link.address);
        if address(&self.link) != address(&link) {
            self.queries = link.is_some().then_some((now, None));
        }
        self.neighbours.retain(|&neighbour, _| {
            link.as_ref().is_some_and(|link| link.subnet_of(neighbour).is_some())
        });
        self.link = link;
    }

    /// The router with the largest address.
    pub fn designated(&self) -> Option<Ipv4Addr> {
        self.neighbours.keys().copied().chain([self.link.as_ref()?.address]).max()
    }

    pub fn is_designated(&self) -> bool {
        self.link.as_ref().is_some_and(|link| self.designated() == Some(link.address))
    }

    /// Whether a prune here may have to be overridden by another router.
    pub fn is_shared(&self) -> bool {
        self.neighbours.len() > 1
    }

    pub fn hold_time(&self) -> Duration {
        3 * self.interval
    }

    /// Returns whether the neighbour has just started, and needs to hear this router's joins.
    pub fn hear_query(&mut self, now: Instant, from: Ipv4Addr) -> bool {
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&from) {
            self.counters.ignored += 1;
            return false;
        }
        let heard = self.neighbours.insert(from, now);
        let has_started =
            heard.is_none_or(|heard| now < heard + (5 * HASTE).min(self.interval / 2));
        if has_started && let Some((next, last)) = &mut self.queries {
            // An answer must not look hasty itself, or the two would never stop.
            let rest = if heard.is_none() { HASTE / 10 } else { 10 * HASTE };
            *next = last.map_or(now, |last| now.max(last + rest)).min(*next);
        }
        has_started
    }

    pub fn entry(&self) -> InterfaceEntry {
        let mut entry = InterfaceEntry::default();
        let Some(link) = &self.link else { return entry };
        for (slot, subnet) in entry.subnets.iter_mut().zip(&link.subnets) {
            *slot = [subnet.network().to_bits(), subnet.netmask().to_bits()];
        }
        entry.flags = (u32::from(self.is_designated()) * InterfaceEntry::DESIGNATED)
            | (u32::from(link.listens) * InterfaceEntry::LISTENS);
        entry
    }

    pub fn expire(&mut self, now: Instant) {
        let hold_time = self.hold_time();
        self.neighbours.retain(|_, heard| now < *heard + hold_time);
    }

    pub fn take_frames(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let (is_designated, mut frames) = (self.is_designated(), Vec::new());
        match (std::mem::replace(&mut self.is_querying, is_designated), is_designated) {
            (false, true) => self.querier.port_up(now, 0),
            (true, false) => self.querier.port_down(0),
            _ => {}
        }
        // The designated router must see every source on the link, so RGMP may not constrain it.
        let rgmp = self.rgmp.as_mut().map(|rgmp| {
            rgmp.set_enabled(now, self.link.is_some() && !is_designated);
            rgmp.poll(now)
        });
        let queries = self.querier.poll(now);
        let Some(link) = &self.link else { return frames };
        if let Some((_, last)) = self.queries.filter(|&(next, _)| next <= now) {
            self.queries = Some((
                now + if last.is_none() { HASTE.min(self.interval) } else { self.interval },
                Some(now),
            ));
            // Snooping switches do not know ESL, and find the router by its advertisement.
            frames.extend([
                link.frame(ALL_ROUTERS, &Message::Query),
                advertisement(link.mac, link.address, self.interval),
            ]);
        }
        frames.extend(
            queries.into_iter().map(|(_, query)| query.frame(link.mac, IpAddr::V4(link.address))),
        );
        frames.extend(
            rgmp.into_iter().flatten().map(|message| message.frame(link.mac, link.address)),
        );
        frames
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.queries.map(|(next, _)| next),
            self.neighbours.values().min().map(|&heard| heard + self.hold_time()),
            self.querier.deadline(),
            self.rgmp.as_ref().and_then(RouterSide::deadline),
        ])
    }
}
