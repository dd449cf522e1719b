//! IGMP and MLD snooping (RFC 4541), with a querier.
//!
//! The data path gives every IGMP and MLD message to this module, which checks it, learns from it,
//! and sends it on to the ports that should hear it.

mod hosts;
pub(super) mod members;
pub(super) mod membership;
pub(super) mod querier;
mod routers;

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use egmp_common::{Mac, PortId, PortSet};
use serde::{Deserialize, Serialize};

use self::{
    members::{Leaving, Members, Overflow, Report},
    membership::Doubt,
    querier::Querier,
    routers::Routers,
};
use super::{Discovery, Faults, Outbox, Router, TokenBucket, earliest, put};
use crate::{
    forwarding::{Address, Family, Table},
    view::QuerierView,
    wire::{
        ip::{Fault, PIM, Packet},
        membership::{Message, Record, RecordKind, Version, solicitation},
        pim::hello_holdtime,
        vlmp::Name,
    },
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub querier: bool,
    pub querier_address: Option<Ipv4Addr>,
    /// For each family, the version of this switch's queries.
    pub versions: [Version; 2],
    pub robustness: u8,
    pub query_interval: Duration,
    pub query_response: Duration,
    pub last_member_interval: Duration,
    pub track_hosts: bool,
    pub flood_discovery: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            querier: true,
            querier_address: None,
            versions: [Version::Three; 2],
            robustness: 2,
            query_interval: Duration::from_secs(125),
            query_response: Duration::from_secs(10),
            last_member_interval: Duration::from_secs(1),
            track_hosts: false,
            flood_discovery: true,
        }
    }
}

/// Whether a port leads to a multicast router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouterPort {
    /// If one is heard there.
    #[default]
    Auto,
    Always,
    /// No, and queries and routers' messages from it are not believed.
    Never,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortSettings {
    /// Whether reports, and routers that are found, attract frames.
    pub learns: bool,
    /// Whether the querier asks there.
    pub queried: bool,
    pub fast_leave: bool,
    pub router: RouterPort,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, derive_more::Add)]
pub struct Counters {
    pub queries: u64,
    pub reports: u64,
    /// PIM Hellos and multicast router discovery.
    pub router_messages: u64,
    /// Messages of other types, which are flooded.
    pub other: u64,
    #[serde(flatten)]
    pub faults: Faults,
    /// Records that a rule denies, and routers' messages on a port that may have no router.
    pub refused: u64,
    /// Records for a group that found no room.
    pub groups_full: u64,
    /// Times that a group was widened to every source, because its list found no room.
    pub sources_full: u64,
    pub sent: u64,
}

impl Counters {
    fn count_overflow(&mut self, result: Result<(), Overflow>) {
        self.groups_full += u64::from(result == Err(Overflow::Groups));
        self.sources_full += u64::from(result == Err(Overflow::Sources));
    }
}

struct Port {
    settings: PortSettings,
    /// While it is up: its address, its MTU, and when it came up.
    link: Option<(Mac, usize, Instant)>,
    counters: Counters,
    solicitations: TokenBucket,
}

pub struct Snooper {
    settings: Settings,
    ports: Vec<Port>,
    /// The ports that learn, and those with a configured router.
    learning: PortSet,
    configured: PortSet,
    queriers: [Querier; 2],
    routers: Routers,
    /// After a topology change: the ports that get every group, and until when.
    unsure: Option<(PortSet, Instant)>,
    members: Members,
    outbox: Outbox,
}

/// Whether a group's frames reach every port, or none, whatever is reported.
pub fn is_reserved(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[..3] == [224, 0, 0],
        IpAddr::V6(group) => {
            group.octets()[1] & 0xf < 2 || group.segments() == [0xff02, 0, 0, 0, 0, 0, 0, 1]
        }
    }
}

impl Snooper {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            learning: PortSet::EMPTY,
            configured: PortSet::EMPTY,
            members: Members::new(0),
            ports: Vec::new(),
            queriers: Family::BOTH.map(|family| Querier::new(family, settings)),
            routers: Routers::default(),
            unsure: None,
            outbox: Outbox::new(),
        }
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId, settings: PortSettings, table: &mut Table) {
        let solicitations = TokenBucket::new(4, Duration::from_secs(1));
        put(
            &mut self.ports,
            id,
            Port { settings, link: None, counters: Counters::default(), solicitations },
        );
        self.members.add_port(id);
        self.learning.set(id, settings.learns);
        self.configured.set(id, settings.router == RouterPort::Always);
        table.set_snooped(self.learning);
        self.publish(table);
    }

    /// For each family: whether members are known, and the querier that this one has yielded to.
    pub fn standing(&self) -> [(bool, Option<IpAddr>); 2] {
        self.queriers
            .each_ref()
            .map(|querier| (querier.is_settled(), querier.other().map(|other| other.address)))
    }

    /// The routers, and the switches that query.
    pub fn sightings(&self) -> impl Iterator<Item = (PortId, IpAddr, Discovery)> {
        self.routers.sightings()
    }

    /// Takes over what an earlier daemon knew. It lasts as long as a membership does.
    pub fn adopt(
        &mut self,
        now: Instant,
        standing: [(bool, Option<IpAddr>); 2],
        sightings: &[(PortId, IpAddr, Discovery)],
        table: &mut Table,
    ) {
        if !self.settings.enabled {
            return;
        }
        self.queriers
            .iter_mut()
            .zip(standing)
            .for_each(|(querier, (is_settled, other))| querier.adopt(now, is_settled, other));
        for &sighting @ (id, address, _) in sightings {
            let port = &self.ports[usize::from(id)];
            if port.link.is_some() && port.settings.router != RouterPort::Never {
                self.routers.saw(
                    sighting,
                    now + self.queriers[Family::of(address) as usize].times().membership,
                );
            }
        }
        self.publish(table);
    }

    fn publish(&self, table: &mut Table) {
        for family in Family::BOTH {
            // A switch that does not query gets no reports, so any querier's port must get everything.
            let found = if self.settings.querier {
                self.routers.routers(family)
            } else {
                self.routers.listeners(family)
            };
            table.set_routers(
                family,
                self.configured
                    | ((found | self.unsure.map_or(PortSet::EMPTY, |(ports, _)| ports))
                        & self.learning),
                self.queriers[family as usize].is_settled(),
            );
        }
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(&mut self, now: Instant, id: PortId, address: Mac, mtu: usize) {
        let port = &mut self.ports[usize::from(id)];
        let since = port.link.map(|(.., since)| since);
        port.link = Some((address, mtu, since.unwrap_or(now)));
        if since.is_none() && self.settings.enabled && port.settings.queried {
            self.queriers.iter_mut().for_each(|querier| querier.port_up(now, id));
        }
    }

    /// Asks a port's hosts again, at once.
    pub fn redeclare(&mut self, now: Instant, id: PortId) {
        let port = &self.ports[usize::from(id)];
        if port.link.is_some() && self.settings.enabled && port.settings.queried {
            self.queriers.iter_mut().for_each(|querier| querier.port_up(now, id));
        }
    }

    /// Members may now lie behind any of these ports, which get every group until they have reported.
    pub fn doubt(&mut self, now: Instant, ports: PortSet) {
        self.unsure = self.settings.enabled.then(|| (ports, now + 2 * querier::FIRST_ROUND));
    }

    pub fn port_down(&mut self, id: PortId, table: &mut Table) {
        self.ports[usize::from(id)].link = None;
        self.queriers.iter_mut().for_each(|querier| querier.port_down(id));
        self.routers.port_down(id);
        self.members.port_down(id, table);
    }

    /// Handles IGMP, MLD or a PIM Hello. `frame` is the whole frame, to be sent on.
    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        from: Mac,
        packet: &Packet<'_>,
        frame: &[u8],
        table: &mut Table,
    ) {
        if self.ports[usize::from(id)].link.is_none() {
            return;
        }
        let onward = match packet.protocol {
            // The data path has flooded it already.
            PIM => self.hear_hello(now, id, packet).map(|()| PortSet::EMPTY),
            _ if !self.settings.enabled => Ok(table.policy().ports),
            _ => Message::decode(packet)
                .and_then(|message| self.hear(now, id, from, packet, message, table)),
        };
        match onward {
            Ok(ports) => {
                let ports = (ports & table.policy().ports) - PortSet::only(id);
                self.outbox.extend(ports.iter().map(|port| (port, frame.to_vec())));
            }
            Err(fault) => self.count_fault(id, fault),
        }
    }

    pub fn count_fault(&mut self, id: PortId, fault: Fault) {
        self.ports[usize::from(id)].counters.faults.count(fault);
    }

    /// Whether a router's message is believed on this port.
    fn believes(&mut self, id: PortId) -> bool {
        let port = &mut self.ports[usize::from(id)];
        port.counters.refused += u64::from(port.settings.router == RouterPort::Never);
        port.settings.router != RouterPort::Never
    }

    fn hear_hello(&mut self, now: Instant, id: PortId, packet: &Packet<'_>) -> Result<(), Fault> {
        let holdtime = hello_holdtime(packet)?;
        self.ports[usize::from(id)].counters.router_messages += 1;
        if self.believes(id) {
            self.routers.saw((id, packet.source, Discovery::Pim), now + holdtime);
        }
        Ok(())
    }

    /// Returns the ports that the message goes on to.
    fn hear(
        &mut self,
        now: Instant,
        id: PortId,
        from: Mac,
        packet: &Packet<'_>,
        message: Message,
        table: &mut Table,
    ) -> Result<PortSet, Fault> {
        let (family, source, everyone) = (packet.family(), packet.source, table.policy().ports);
        let counters = &mut self.ports[usize::from(id)].counters;
        match message {
            Message::Report { version, records } => {
                counters.reports += 1;
                self.hear_report(now, id, from, version, &records, table);
                let rgmp = if family == Family::Ipv4 { table.rgmp_ports() } else { PortSet::EMPTY };
                let onward = self.routers.listeners(family) | self.configured | rgmp;
                if let [Record { kind: RecordKind::IsExclude, group, .. }] = records[..]
                    && version < Version::Three
                {
                    let until = now + self.queriers[family as usize].times().membership;
                    (onward - PortSet::only(id))
                        .iter()
                        .for_each(|port| self.members.renew(port, group, until));
                }
                return Ok(onward);
            }
            Message::Other => {
                counters.other += 1;
                return Ok(everyone);
            }
            _ if matches!(source, IpAddr::V6(source) if !source.is_unicast_link_local() && !source.is_unspecified()) =>
            {
                return Err(Fault::Invalid);
            }
            Message::Query(_) => counters.queries += 1,
            Message::Advertisement { .. } | Message::Termination => counters.router_messages += 1,
        }
        if !self.believes(id) {
            return Ok(PortSet::EMPTY);
        }
        match message {
            Message::Query(query) if query.group.is_none() => {
                let until = self.queriers[family as usize].hear(now, source, &query);
                self.routers.saw((id, source, Discovery::Query), until);
                let (querier, port) =
                    (&self.queriers[family as usize], &mut self.ports[usize::from(id)]);
                if let Some(query) = querier.greeting(source, &query)
                    && port.settings.queried
                    && port.solicitations.take(now)
                {
                    let source = querier.address();
                    self.send(id, |from| query.frame(from, source));
                }
            }
            Message::Advertisement { interval } => {
                // Three intervals and their jitter (RFC 4286 §3.1.5).
                let interval = if interval.is_zero() { Duration::from_secs(20) } else { interval };
                self.routers
                    .saw((id, source, Discovery::Mrd), now + interval * 3 + interval * 3 / 40);
            }
            Message::Termination => {
                // It may be forged, so the router gets a chance to say that it is still there.
                if let Some(until) = self.routers.until((id, source, Discovery::Mrd)) {
                    self.routers
                        .saw((id, source, Discovery::Mrd), until.min(now + Duration::from_secs(3)));
                    self.solicit(now, id, family);
                }
            }
            _ => {}
        }
        Ok(everyone)
    }

    fn hear_report(
        &mut self,
        now: Instant,
        id: PortId,
        host: Mac,
        version: Version,
        records: &[Record],
        table: &mut Table,
    ) {
        let Port { settings, link: Some((.., since)), counters, .. } =
            &mut self.ports[usize::from(id)]
        else {
            return;
        };
        for record in records.iter().filter(|record| settings.learns && !is_reserved(record.group))
        {
            if !table.rules().permit(id, host, record.group.mac()) {
                counters.refused += 1;
                continue;
            }
            let querier = &self.queriers[Family::of(record.group) as usize];
            let leaving = match (settings.fast_leave, self.settings.track_hosts) {
                (true, _) => Leaving::Fast,
                (_, true) if querier.is_settled() && now > *since + querier::FIRST_ROUND => {
                    Leaving::Tracked
                }
                (_, true) => Leaving::Learning,
                _ => Leaving::Ask,
            };
            let report = Report { port: id, host, version, leaving, times: querier.times() };
            counters.count_overflow(self.members.report(now, &report, record, table));
        }
    }

    fn send(&mut self, id: PortId, frame: impl FnOnce(Mac) -> Vec<u8>) {
        let port = &mut self.ports[usize::from(id)];
        if let Some((address, ..)) = port.link {
            port.counters.sent += 1;
            self.outbox.push((id, frame(address)));
        }
    }

    fn solicit(&mut self, now: Instant, id: PortId, family: Family) {
        let (port, source) =
            (&mut self.ports[usize::from(id)], self.queriers[family as usize].address());
        if port.settings.router == RouterPort::Auto && port.solicitations.take(now) {
            self.send(id, |from| solicitation(from, source));
        }
    }

    /// Asks the one port on which a host has left. Whoever the querier is, it does not know the port.
    fn ask(&mut self, id: PortId, group: IpAddr, doubt: Doubt) {
        let querier = &self.queriers[Family::of(group) as usize];
        let mtu = self.ports[usize::from(id)].link.map_or(0, |(_, mtu, _)| mtu);
        let source = querier.address();
        for query in querier.specific_queries(group, doubt, mtu) {
            self.send(id, |from| query.frame(from, source));
        }
    }

    /// Runs the timers.
    pub fn expire(&mut self, now: Instant, table: &mut Table) {
        for family in Family::BOTH {
            let querier = &mut self.queriers[family as usize];
            if let Some(answered) = querier.take_over(now) {
                self.members.prolong(family, answered);
            }
            let source = querier.address();
            for (id, query) in querier.poll(now) {
                self.send(id, |from| query.frame(from, source));
            }
        }
        self.routers.expire(now);
        self.unsure.take_if(|&mut (_, until)| until <= now);
        let times = self.queriers.each_ref().map(Querier::times);
        while let Some((id, group, doubt, result)) = self.members.expire(now, times, table) {
            self.ports[usize::from(id)].counters.count_overflow(result);
            self.ask(id, group, doubt);
        }
    }

    /// Writes the router ports to the table, and hands over the frames to send.
    pub fn take_frames(&mut self, table: &mut Table) -> Outbox {
        self.publish(table);
        std::mem::take(&mut self.outbox)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.queriers[0].deadline(),
            self.queriers[1].deadline(),
            self.routers.deadline(),
            self.unsure.map(|(_, until)| until),
            self.members.deadline(),
        ])
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.ports[usize::from(id)].counters
    }

    /// A membership's end, its oldest host's version, and whether a leave for it is under way.
    pub fn details(
        &self,
        now: Instant,
        id: PortId,
        group: IpAddr,
    ) -> Option<(Option<Instant>, u8, bool)> {
        let membership = self.members.get(id, group)?;
        Some((
            membership.expires(),
            membership.version(now).number(Family::of(group)),
            membership.is_leaving(),
        ))
    }

    pub fn routers(&self) -> impl Iterator<Item = Router> {
        let router = |port| {
            Family::BOTH.map(|family| Router {
                port,
                family,
                found_by: Discovery::Config,
                address: None,
                expires: None,
            })
        };
        self.configured.iter().flat_map(router).chain(self.routers.list())
    }

    pub fn queriers(&self, vlan: &Name) -> Vec<QuerierView> {
        let view = |family: Family| {
            let querier = &self.queriers[family as usize];
            let other = querier.other().map(|other| other.address);
            QuerierView {
                vlan: vlan.clone(),
                family,
                querying: self.settings.enabled && self.settings.querier && other.is_none(),
                other,
                filtering: querier.is_settled(),
            }
        };
        Family::BOTH.map(view).into()
    }
}
