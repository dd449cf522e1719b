//! The memberships that an earlier daemon left, which stand in until their protocols have answered.

use std::{collections::BTreeMap, time::Instant};

use egmp_common::PortId;

use crate::{
    forwarding::{Address, AnyAddress, Class, Filter, Origin, Table},
    protocol::{Timers, earliest},
};

/// A port's memberships by MAC address, or with `true` those by IP address.
type Batch = (PortId, bool);

#[derive(Default)]
pub struct Adopted {
    groups: BTreeMap<Batch, Vec<(AnyAddress, Origin)>>,
    ends: Timers<Batch>,
    /// When the ports are asked a second time, in case the first question was lost.
    pub second_round: Option<Instant>,
}

impl Adopted {
    pub fn hold(&mut self, batch: Batch, until: Instant) {
        self.ends.set(batch, Some(until));
    }

    pub fn add<A: Address>(
        &mut self,
        port: PortId,
        origin: Origin,
        group: A,
        filter: &Filter<A>,
        table: &mut Table,
    ) {
        let is_static =
            table.member(port, Origin::Static, group).is_some_and(|own| own.covers(filter));
        let is_allowed =
            !group.mac().is_multicast() || table.rules().permit_some(port, group.mac());
        if !is_static && is_allowed && table.fits(port, origin, &[(group, filter)]) {
            table.set_member(port, origin, group, filter);
            self.groups
                .entry((port, group.ip().is_some()))
                .or_default()
                .push((group.into(), origin));
        }
    }

    fn end(&mut self, batch @ (port, is_ip): Batch, table: &mut Table) {
        for (group, origin) in self.groups.remove(&batch).unwrap_or_default() {
            match group {
                AnyAddress::Mac(group) => table.set_member(port, origin, group, &Filter::NONE),
                AnyAddress::Ip(group) => table.set_member(port, origin, group, &Filter::NONE),
            }
        }
        if !is_ip {
            Class::BOTH
                .into_iter()
                .for_each(|class| table.set_all(port, Origin::Adopted, class, None));
            table.adopt_unregistered(port, false);
        }
    }

    pub fn port_down(&mut self, port: PortId, table: &mut Table) {
        for batch in [(port, false), (port, true)] {
            if self.ends.set(batch, None) {
                self.end(batch, table);
            }
        }
    }

    /// Returns whether the second round is due.
    pub fn expire(&mut self, now: Instant, table: &mut Table) -> bool {
        while let Some(batch) = self.ends.take_due(now) {
            self.end(batch, table);
        }
        self.second_round.take_if(|due| *due <= now).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.ends.deadline(), self.second_round])
    }
}
