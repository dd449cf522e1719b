//! A port's memberships, as entries in the switch's table.

use std::collections::BTreeSet;

use egmp_common::{Mac, PortId};

use super::{Context, Level};
use crate::{
    forwarding::{Class, Filter, Origin, Table},
    protocol::egmp::{Settings, registrar::Ledger},
};

impl Context<'_> {
    pub(super) fn ledger(&mut self, port: PortId, level: Level) -> PortLedger<'_> {
        PortLedger { table: self.table, settings: self.settings, port, origin: level.origin() }
    }
}

pub(super) struct PortLedger<'a> {
    table: &'a mut Table,
    settings: &'a Settings,
    port: PortId,
    origin: Origin,
}

impl Ledger for PortLedger<'_> {
    fn set(&mut self, group: Mac, sources: &Filter) {
        if self.settings.is_reserved(group) {
            return;
        }
        self.table.set_member(self.port, self.origin, group, sources);
        // A station that leaves its own address is no longer a destination here (§4.4.4).
        if sources.is_none()
            && !group.is_multicast()
            && self.table.station(group) == Some(self.port)
        {
            self.table.set_station(group, None);
        }
    }

    fn set_all(&mut self, class: Class, except: Option<&BTreeSet<Mac>>) {
        self.table.set_all(self.port, self.origin, class, except);
    }

    fn fits(&self, wanted: &[(Mac, &Filter)]) -> bool {
        let wanted: Vec<_> = wanted
            .iter()
            .copied()
            .filter(|&(group, _)| !self.settings.is_reserved(group))
            .collect();
        self.table.fits(self.port, self.origin, &wanted)
    }

    fn is_open(&self, group: Mac) -> bool {
        self.settings.is_reserved(group) || self.table.is_open(self.port, group)
    }
}
