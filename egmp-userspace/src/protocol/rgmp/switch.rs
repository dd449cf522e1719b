//! The switch's side of RGMP (§3.2), and its role as a router towards another switch (§4.1).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use egmp_common::{Mac, PortId, PortSet};

use super::{
    ALWAYS_FORWARDED, Counters, PortSettings, RouterSide, Settings, is_joinable, router::aliases,
};
use crate::{
    forwarding::{Address, Changes, Family, Filter, Origin, Table},
    protocol::{Discovery, Outbox, Router, earliest, put, timers::Timers},
    wire::{ip::Packet, rgmp::Message},
};

/// A Hello or a Join holds for this many of its intervals.
const HOLD_INTERVALS: u32 = 5;
/// The most routers told apart on one port. Two are already too many.
const MAX_ROUTERS: usize = 8;

#[derive(Default)]
struct Port {
    settings: PortSettings,
    /// While it is up.
    address: Option<Mac>,
    /// When RGMP ends on the port, while it is on.
    enabled_until: Option<Instant>,
    /// The senders of Hellos, and when each is forgotten.
    routers: BTreeMap<IpAddr, Instant>,
    groups: BTreeSet<Ipv4Addr>,
    /// Whether the always-forwarded groups did not fit, so that only flooding delivers them.
    lacks_room: bool,
    upstream: Option<RouterSide>,
    counters: Counters,
}

pub struct SwitchSide {
    settings: Settings,
    /// The source of this switch's own messages.
    source: Ipv4Addr,
    ports: Vec<Port>,
    /// The next change on each port that has a router.
    port_timers: Timers<PortId>,
    join_timers: Timers<(PortId, Ipv4Addr)>,
    outbox: Outbox,
}

impl SwitchSide {
    pub fn new(settings: Settings, source: Ipv4Addr) -> Self {
        Self {
            settings,
            source,
            ports: Vec::new(),
            port_timers: Timers::default(),
            join_timers: Timers::default(),
            outbox: Outbox::new(),
        }
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId, settings: PortSettings) {
        put(&mut self.ports, id, Port { settings, ..Port::default() });
    }

    /// Takes an earlier daemon's word that a router has said Hello.
    pub fn adopt(&mut self, now: Instant, id: PortId, router: IpAddr, table: &mut Table) {
        let (port, until) =
            (&mut self.ports[usize::from(id)], now + self.settings.hello_interval * HOLD_INTERVALS);
        if self.settings.enabled && !port.settings.deaf && port.address.is_some() {
            port.routers.insert(router, until);
            port.enabled_until = Some(until);
            self.settle(now, id, table);
        }
    }

    pub fn port_up(&mut self, id: PortId, address: Mac) {
        self.ports[usize::from(id)].address = Some(address);
    }

    pub fn port_down(&mut self, now: Instant, id: PortId, table: &mut Table) {
        let port = &mut self.ports[usize::from(id)];
        (port.address, port.upstream, port.enabled_until) = (None, None, None);
        port.routers.clear();
        self.settle(now, id, table);
    }

    /// Says Hello and joins again, if the port speaks to an upstream switch.
    pub fn redeclare(&mut self, now: Instant, id: PortId) {
        self.ports[usize::from(id)].upstream.iter_mut().for_each(|router| router.redeclare(now));
    }

    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        from: Mac,
        packet: &Packet<'_>,
        frame: &[u8],
        table: &mut Table,
    ) {
        if !self.settings.enabled {
            return self.outbox.extend(
                (table.policy().ports - PortSet::only(id))
                    .iter()
                    .map(|port| (port, frame.to_vec())),
            );
        }
        let port = &mut self.ports[usize::from(id)];
        let counters = &mut port.counters;
        match Message::decode(packet) {
            Err(fault) => counters.faults.count(fault),
            Ok(None) => counters.ignored += 1,
            Ok(_) if port.settings.deaf || port.address.is_none() => counters.ignored += 1,
            Ok(Some(Message::Hello)) => {
                counters.hellos += 1;
                let until = now + self.settings.hello_interval * HOLD_INTERVALS;
                if port.routers.len() < MAX_ROUTERS || port.routers.contains_key(&packet.source) {
                    let is_new = port.routers.insert(packet.source, until).is_none();
                    counters.conflicts += u64::from(is_new && port.routers.len() == 2);
                }
                port.enabled_until = Some(until);
                self.settle(now, id, table);
            }
            Ok(Some(Message::Bye)) => {
                counters.byes += 1;
                port.routers.remove(&packet.source);
                port.enabled_until = None;
                self.settle(now, id, table);
            }
            Ok(_) if port.enabled_until.is_none() => counters.ignored += 1,
            Ok(Some(Message::Join(group) | Message::Leave(group))) if !is_joinable(group) => {
                counters.ignored += 1
            }
            Ok(Some(Message::Join(group)))
                if !table.rules().permit(id, from, IpAddr::from(group).mac()) =>
            {
                counters.refused += 1
            }
            Ok(Some(Message::Join(group))) => {
                counters.joins += 1;
                if self.join(id, group, table) && self.settings.expire_joins {
                    self.join_timers
                        .set((id, group), Some(now + self.settings.join_interval * HOLD_INTERVALS));
                }
            }
            Ok(Some(Message::Leave(group))) => {
                counters.leaves += 1;
                self.leave(id, group, table);
            }
        }
    }

    fn join(&mut self, id: PortId, group: Ipv4Addr, table: &mut Table) -> bool {
        let port = &mut self.ports[usize::from(id)];
        let fits = table.fits(id, Origin::Rgmp, &[(IpAddr::from(group), &Filter::ALL)]);
        if fits {
            port.groups.insert(group);
            table.set_member(id, Origin::Rgmp, IpAddr::from(group), &Filter::ALL);
        }
        port.counters.table_full += u64::from(!fits);
        fits
    }

    fn leave(&mut self, id: PortId, group: Ipv4Addr, table: &mut Table) {
        self.ports[usize::from(id)].groups.remove(&group);
        self.join_timers.set((id, group), None);
        table.set_member(id, Origin::Rgmp, IpAddr::from(group), &Filter::NONE);
    }

    /// Brings the table into line with a port's routers. Groups are added before the port stops
    /// getting everything, and removed after it starts to again.
    fn settle(&mut self, now: Instant, id: PortId, table: &mut Table) {
        let port = &mut self.ports[usize::from(id)];
        port.routers.retain(|_, until| now < *until);
        port.enabled_until.take_if(|until| *until <= now);
        self.port_timers
            .set(id, earliest([port.enabled_until, port.routers.values().copied().min()]));
        let is_enabled = port.enabled_until.is_some();
        let mut lacks_room = false;
        for group in ALWAYS_FORWARDED {
            if is_enabled && table.is_open(id, IpAddr::from(group).mac()) {
                lacks_room |= !self.join(id, group, table);
            }
        }
        self.ports[usize::from(id)].lacks_room = lacks_room;
        let (mut constrained, mut flooded) = (PortSet::EMPTY, PortSet::EMPTY);
        for (id, port) in
            (0..=PortId::MAX).zip(&self.ports).filter(|(_, port)| port.enabled_until.is_some())
        {
            let floods =
                port.lacks_room || (self.settings.flood_on_conflict && port.routers.len() > 1);
            if floods { &mut flooded } else { &mut constrained }.set(id, true);
        }
        table.set_rgmp(constrained, flooded);
        if !is_enabled {
            for group in self.ports[usize::from(id)].groups.clone() {
                self.leave(id, group, table);
            }
        }
    }

    pub fn expire(&mut self, now: Instant, table: &mut Table) {
        while let Some(id) = self.port_timers.take_due(now) {
            self.settle(now, id, table);
        }
        while let Some((id, group)) = self.join_timers.take_due(now) {
            self.leave(id, group, table);
        }
    }

    /// Tells upstream switches of `changes`, and hands over all frames to send.
    pub fn declare(&mut self, now: Instant, changes: &Changes, table: &Table, out: &mut Outbox) {
        for (id, port) in
            (0..=PortId::MAX).zip(&mut self.ports).filter(|(_, port)| port.settings.upstream)
        {
            if port.address.is_none() {
                continue;
            }
            let everything = port.upstream.is_none().then(|| table.everything());
            let changes = everything.as_ref().unwrap_or(changes);
            let router = port.upstream.get_or_insert_with(|| RouterSide::new(self.settings));
            // A member by MAC address wants all 32 groups that map to it.
            for [_, _, _, b, c, d] in changes
                .groups
                .iter()
                .filter(|group| group.is_ip_multicast())
                .map(|group| group.octets())
                .filter(|octets| octets[0] == 1)
            {
                aliases(Ipv4Addr::new(224, b, c, d))
                    .for_each(|group| router.want(group, table.has_member_beyond(id, group)));
            }
            // RGMP cannot ask for everything, except by saying Bye.
            router.set_enabled(now, !table.ipv4_taken_beyond(id));
            port.send(now, id, self.source, out);
        }
        out.append(&mut self.outbox);
    }

    /// The Byes to send before the switch stops.
    pub fn stop(&mut self, now: Instant, out: &mut Outbox) {
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            port.upstream.iter_mut().for_each(|router| router.set_enabled(now, false));
            port.send(now, id, self.source, out);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let upstream =
            self.ports.iter().filter_map(|port| port.upstream.as_ref()).map(RouterSide::deadline);
        earliest(upstream.chain([self.port_timers.deadline(), self.join_timers.deadline()]))
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.ports[usize::from(id)].counters
    }

    pub fn expiry(&self, id: PortId, group: Ipv4Addr) -> Option<Instant> {
        earliest([self.join_timers.get((id, group)), self.ports[usize::from(id)].enabled_until])
    }

    /// The routers on a port, if there are several.
    pub fn conflict(&self, id: PortId) -> Option<Vec<IpAddr>> {
        let routers = &self.ports[usize::from(id)].routers;
        (routers.len() > 1).then(|| routers.keys().copied().collect())
    }

    pub fn routers(&self) -> impl Iterator<Item = Router> {
        let enabled =
            (0..=PortId::MAX).zip(&self.ports).filter(|(_, port)| port.enabled_until.is_some());
        enabled.flat_map(|(port, state)| {
            let router = move |(&address, &until)| Router {
                port,
                family: Family::Ipv4,
                found_by: Discovery::Rgmp,
                address: Some(address),
                expires: Some(until),
            };
            state.routers.iter().map(router)
        })
    }
}

impl Port {
    fn send(&mut self, now: Instant, id: PortId, source: Ipv4Addr, out: &mut Outbox) {
        if let (Some(router), Some(address)) = (&mut self.upstream, self.address) {
            let messages = router.poll(now);
            self.counters.sent += messages.len() as u64;
            out.extend(messages.into_iter().map(|message| (id, message.frame(address, source))));
        }
    }
}
