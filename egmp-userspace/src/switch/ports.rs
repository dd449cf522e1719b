//! Adding and removing ports while the switch runs.

use std::time::Instant;

use anyhow::{Result, ensure};
use egmp_common::{PortId, PortSet};

use super::Switch;
use crate::{config::PortConfig, forwarding::Maps};

impl<M: Maps + 'static> Switch<M> {
    /// The port starts down. If it cannot be added, nothing changes.
    pub fn add_port(&mut self, now: Instant, port: PortConfig) -> Result<PortId> {
        ensure!(self.config.port_named(&port.name).is_none(), "{} is already a port", port.name);
        let (id, statics, vlan) =
            (self.config.place_for(&port.name)?, port.statics.clone(), port.vlan.clone());
        if usize::from(id) == self.config.ports.len() {
            self.config.ports.push(port.vacated());
        }
        self.config.ports[usize::from(id)] = PortConfig { vlan: port.vacated().vlan, ..port };
        self.renew(id);
        let mut plan = self.config.plan();
        let result = self.set_plan(now, plan.clone()).and_then(|()| {
            self.vlmp.clear_counters(id);
            plan.ports[usize::from(id)] = vlan;
            self.set_plan(now, plan)?;
            statics.into_iter().try_for_each(|(vlan, entry)| self.add_static(id, vlan, &entry))
        });
        if result.is_err() {
            self.remove_port(now, id)?;
        }
        result.map(|()| id)
    }

    /// Its number stays free for it, or for another port.
    pub fn remove_port(&mut self, now: Instant, id: PortId) -> Result<()> {
        self.set_link(now, id, None);
        for domain in self.domains.values_mut() {
            self.statics.furnish(domain, domain.furnished - PortSet::only(id));
        }
        self.statics.forget(id);
        let port = &mut self.config.ports[usize::from(id)];
        *port = port.vacated();
        self.renew(id);
        self.set_plan(now, self.config.plan())
    }

    fn renew(&mut self, id: PortId) {
        self.topology.add_port(id, &self.config);
        self.retired[usize::from(id)] = Default::default();
        self.domains.values_mut().for_each(|domain| domain.add_port(id, &self.config));
    }
}
