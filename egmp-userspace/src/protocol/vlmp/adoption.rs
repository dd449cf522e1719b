//! Taking over what an earlier daemon knew of its neighbours' VLANs and stations.

use std::time::Instant;

use egmp_common::{Mac, PortId};

use super::{Mode, Vlmp};
use crate::wire::vlmp::Name;

impl Vlmp {
    /// Resumes a port without taking back what the earlier daemon has said there.
    pub fn adopt_port(&mut self, now: Instant, id: PortId, asks: bool) {
        self.telling.resume(id);
        if asks && self.plan.ports[usize::from(id)].mode == Mode::Auto {
            self.promote(now, id);
        }
    }

    pub fn adopt_join(&mut self, id: PortId, name: &Name) {
        if let Some(vlan) = (self.catalogue.running.contains(id) && self.may_join(id, name))
            .then(|| self.catalogue.open(name))
            .flatten()
        {
            self.catalogue.edit(vlan, |listing| listing.joined.set(id, true));
        }
    }

    /// With no names the station is on the link itself. Which neighbour spoke for it is not known.
    pub fn adopt_station(
        &mut self,
        now: Instant,
        id: PortId,
        address: Mac,
        names: Option<&[Name]>,
    ) {
        match names {
            _ if !self.asks(id) => {}
            Some(names) => self.told(now, id, Mac::ZERO, address, names, true),
            None => self.find_direct(now, id, address, false),
        }
    }
}
