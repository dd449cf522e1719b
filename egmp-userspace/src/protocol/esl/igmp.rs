//! The members on the routed interfaces, kept by the same code as the switch's.

use std::{net::IpAddr, time::Instant};

use egmp_common::{
    MAX_PORTS, Mac, PortId,
    maps::{Bridge, Policy},
};

use super::{Forwarder, Outgoing, Router};
use crate::{
    forwarding::{Fabric, Family, Limits, MemoryMaps, Origin, Rules, Table},
    protocol::snooping::members::{Leaving, Members, Report},
    wire::{
        esl::is_routable,
        ip::{Fault, Packet},
        membership::Message,
        rgmp,
    },
};

pub struct Hosts {
    members: Members,
    /// It keeps the limits. No frame is forwarded by it.
    table: Table,
}

impl Hosts {
    pub fn new(limits: Limits) -> Self {
        let fabric =
            Fabric::share(MemoryMaps::default(), Bridge::default(), limits, Rules::default());
        Self { members: Members::new(MAX_PORTS), table: Table::new(fabric, 0, Policy::default()) }
    }

    pub fn port_down(&mut self, port: PortId) {
        self.members.port_down(port, &mut self.table);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.members.deadline()
    }
}

impl<F: Forwarder> Router<F> {
    /// Every router keeps the members, so that it is ready to become the designated one.
    pub(super) fn hear_igmp(
        &mut self,
        now: Instant,
        port: PortId,
        host: Mac,
        packet: &Packet<'_>,
    ) -> Result<(), Fault> {
        if rgmp::Message::is_in(packet) {
            return Ok(());
        }
        let Message::Report { version, records } = Message::decode(packet)? else { return Ok(()) };
        self.count(port, |counters| counters.reports += 1);
        let report = Report {
            port,
            host,
            version,
            leaving: Leaving::Ask,
            times: self.interfaces[&port].querier.times(),
        };
        for record in records {
            if matches!(record.group, IpAddr::V4(group) if is_routable(group) && self.settings.rps_of(group).next().is_some())
            {
                let result =
                    self.hosts.members.report(now, &report, &record, &mut self.hosts.table);
                self.totals.members_full += u64::from(result.is_err());
                self.follow_members(port, record.group);
            }
        }
        Ok(())
    }

    fn follow_members(&mut self, port: PortId, group: IpAddr) {
        let IpAddr::V4(address) = group else { return };
        let narrow = |source| if let IpAddr::V4(source) = source { Ok(source) } else { Err(()) };
        let filter = self
            .hosts
            .table
            .member(port, Origin::Igmp, group)
            .and_then(|filter| filter.try_map(narrow).ok());
        self.hosts.table.take_changes();
        if self.groups.get(&address).and_then(|group| group.members.get(&port)) != filter.as_ref() {
            self.with_group(address, |_, group| match filter {
                Some(filter) => group.members.insert(port, filter),
                None => group.members.remove(&port),
            });
        }
    }

    pub(super) fn expire_members(&mut self, now: Instant) {
        let Some(times) =
            self.interfaces.values().next().map(|interface| interface.querier.times())
        else {
            return;
        };
        while let Some((port, group, doubt, result)) =
            self.hosts.members.expire(now, Family::BOTH.map(|_| times), &mut self.hosts.table)
        {
            self.totals.members_full += u64::from(result.is_err());
            self.follow_members(port, group);
            let interface = &self.interfaces[&port];
            if let Some(link) = interface.link.as_ref().filter(|_| interface.is_designated()) {
                let queries = interface.querier.specific_queries(group, doubt, link.mtu);
                self.outbox.extend(queries.iter().map(|query| {
                    Outgoing::Frame(port, query.frame(link.mac, link.address.into()))
                }));
            }
        }
    }
}
