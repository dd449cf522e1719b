//! Keeping a running [`Domain`] for each VLAN, on the ports that the VLAN has.

use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use egmp_common::{
    PortSet,
    maps::{Policy, Vlan},
};

use super::{Domain, Switch};
use crate::{
    forwarding::{Filter, Maps},
    protocol::{
        egmp::{Item, Link, Route},
        vlmp::{Effects, Mode, Plan},
    },
    wire::egmp::Procedure,
};

impl<M: Maps + 'static> Switch<M> {
    /// Changes the VLANs and the ports' places in them. A plan that is refused changes nothing.
    pub fn set_plan(&mut self, now: Instant, plan: Plan) -> Result<()> {
        plan.check(self.config.limits.vlans, self.config.limits.macs)
            .map_err(|(_, message)| anyhow!(message))?;
        ensure!(
            self.config.vlmp.enabled || plan.ports.iter().all(|port| port.mode == Mode::Endstation),
            "that mode needs VLMP, which is not enabled"
        );
        ensure!(
            self.vlmp.has_room_for(&plan),
            "no room for another VLAN: see [limits] in the configuration"
        );
        self.config.set_plan(plan.clone());
        self.vlmp.configure(now, plan);
        // A port's address in a VLAN depends on its mode.
        self.follow_vlans(now, self.vlmp.catalogue().running);
        Ok(())
    }

    /// Acts on what VLMP has found. `relinked` are ports whose address or MTU may have changed.
    pub(super) fn follow_vlans(&mut self, now: Instant, relinked: PortSet) {
        let Effects { mut changed, released, probes } = self.vlmp.take_effects(now);
        changed.extend(self.domains.keys().filter(|_| !relinked.is_empty()));
        changed.into_iter().for_each(|vlan| self.follow_vlan(now, vlan, relinked));
        for (port, address) in probes {
            let (Some(carrier), egmp) = (self.topology.carrier(port), self.config.egmp) else {
                continue;
            };
            let mut link = Link::new(carrier.medium.address, carrier.mtu, egmp.ether_type);
            link.tell(
                Route::client(egmp.endstation_address, egmp.leave_delay),
                Procedure::Leave,
                [Item::group(address, Filter::ALL)],
            );
            self.outbox.extend(
                link.take_frames().into_iter().filter(|_| egmp.enabled).map(|frame| (port, frame)),
            );
        }
        released.into_iter().for_each(|(port, frame)| self.replay(now, port, &frame));
    }

    fn follow_vlan(&mut self, now: Instant, vlan: Vlan, relinked: PortSet) {
        let catalogue = self.vlmp.catalogue();
        let listing = catalogue.get(vlan).map(|listing| (listing.name.clone(), listing.shape));
        let (ports, configured) = (catalogue.ports(vlan), catalogue.configured(vlan));
        if self
            .domains
            .get(&vlan)
            .is_some_and(|domain| listing.as_ref().is_none_or(|(name, _)| *name != domain.name))
        {
            self.retire(now, vlan);
        }
        let Some((name, shape)) = listing else { return };
        let domain = self.domains.entry(vlan).or_insert_with(|| {
            self.seed = self.seed.wrapping_add(MAX_SEEDS_USED);
            Domain::new(&self.config, self.fabric.clone(), vlan, name, self.seed)
        });
        self.touched.insert(vlan);
        let old = domain.table.policy().ports;
        (old - ports).iter().for_each(|port| domain.port_down(now, port));
        domain.table.set_shape(shape);
        for port in ((ports - old) | (ports & relinked)).iter() {
            let Some(carrier) = self.topology.carrier(port) else { continue };
            let address = self.vlmp.address_in(port, vlan, carrier.medium.address);
            domain.port_up(now, port, &self.config.ports[usize::from(port)], address, carrier.mtu);
        }
        self.statics.furnish(domain, ports | configured);
    }

    fn retire(&mut self, now: Instant, vlan: Vlan) {
        let Some(mut domain) = self.domains.remove(&vlan) else { return };
        domain.table.policy().ports.iter().for_each(|port| domain.port_down(now, port));
        self.statics.furnish(&mut domain, PortSet::EMPTY);
        for ((port, _), retired) in self.config.numbered_ports().zip(&mut self.retired) {
            *retired = *retired + domain.counters(port);
        }
        self.timers.set(vlan, None);
        self.fabric.borrow_mut().maps.set_policy(vlan, &Policy::default());
    }
}

/// A domain counts up from its seed, once each time that a port starts.
const MAX_SEEDS_USED: u64 = 1 << 32;
