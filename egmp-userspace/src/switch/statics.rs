//! The static entries, which follow their port into each VLAN that it is in.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use egmp_common::{PortId, PortSet};

use super::{Domain, Switch};
use crate::{
    config::{Static, StaticTarget},
    forwarding::{Maps, Subject},
    wire::vlmp::Name,
};

/// For each port, its entries by target and VLAN. With no VLAN, an entry is for all of the port's.
#[derive(Default)]
pub struct Statics(BTreeMap<PortId, BTreeMap<(StaticTarget, Option<Name>), Static>>);

impl Statics {
    /// Makes a domain's entry for one target what it should be. One for that very VLAN wins.
    fn apply(&self, domain: &mut Domain, port: PortId, target: StaticTarget) -> Result<()> {
        let own = self.0.get(&port).filter(|_| domain.furnished.contains(port));
        match own.and_then(|own| {
            own.get(&(target, Some(domain.name.clone()))).or(own.get(&(target, None)))
        }) {
            Some(entry) => domain.add_static(port, entry),
            None => {
                domain.remove_static(port, target);
                Ok(())
            }
        }
    }

    pub fn forget(&mut self, port: PortId) {
        self.0.remove(&port);
    }

    /// Gives a domain the entries of these ports, and no others.
    pub fn furnish(&self, domain: &mut Domain, ports: PortSet) {
        let old = std::mem::replace(&mut domain.furnished, ports);
        for port in ((old - ports) | (ports - old)).iter() {
            for &(target, _) in self.0.get(&port).into_iter().flat_map(BTreeMap::keys) {
                if let Err(error) = self.apply(domain, port, target) {
                    log::warn!("a static entry does not hold in {}: {error}", domain.name);
                }
            }
        }
    }
}

impl<M: Maps + 'static> Switch<M> {
    /// Sets a static entry, in place of any that the port has for the same thing.
    pub fn add_static(&mut self, port: PortId, vlan: Option<Name>, entry: &Static) -> Result<()> {
        let target = entry.target();
        if let StaticTarget::Subject(Subject::Address(group)) = target {
            ensure!(
                !self.config.egmp.is_reserved(group) && group != self.config.vlmp.address,
                "{group} is reserved: no membership changes where it goes"
            );
        }
        if let Some(name) = &vlan {
            let is_in = self
                .domains
                .values()
                .any(|domain| domain.name == *name && domain.furnished.contains(port));
            ensure!(
                is_in || self.config.ports[usize::from(port)].vlan.may_export(name),
                "{} is not in {name}",
                self.name(port)
            );
        }
        let key = (target, vlan);
        let old = self.swap_static(port, key.clone(), Some(entry.clone()));
        let result = self.apply_static(port, target);
        if result.is_err() {
            self.swap_static(port, key, old);
            self.apply_static(port, target)?;
        }
        result.with_context(|| self.name(port))
    }

    pub fn remove_static(
        &mut self,
        port: PortId,
        vlan: Option<Name>,
        target: StaticTarget,
    ) -> Result<()> {
        ensure!(
            self.swap_static(port, (target, vlan), None).is_some(),
            "{} has no static membership or entry for {target}",
            self.name(port)
        );
        self.apply_static(port, target)
    }

    /// Removes the static entries whose targets `other` has none for, and returns them.
    pub fn drop_statics_not_in(&mut self, other: &Self) -> Vec<(PortId, Option<Name>, Static)> {
        let mut dropped = Vec::new();
        for (&port, own) in &self.statics.0 {
            let kept = other
                .config
                .port_named(&self.name(port))
                .and_then(|port| other.statics.0.get(&port));
            let gone =
                own.iter().filter(|(key, _)| kept.is_none_or(|kept| !kept.contains_key(key)));
            dropped.extend(gone.map(|((_, vlan), entry)| (port, vlan.clone(), entry.clone())));
        }
        for (port, vlan, entry) in &dropped {
            // If an entry that it hid finds no room, the group is as it would be without either.
            let _ = self.remove_static(*port, vlan.clone(), entry.target());
        }
        dropped
    }

    fn swap_static(
        &mut self,
        port: PortId,
        key: (StaticTarget, Option<Name>),
        entry: Option<Static>,
    ) -> Option<Static> {
        let own = self.statics.0.entry(port).or_default();
        match entry {
            Some(entry) => own.insert(key, entry),
            None => own.remove(&key),
        }
    }

    fn apply_static(&mut self, port: PortId, target: StaticTarget) -> Result<()> {
        for (&vlan, domain) in
            self.domains.iter_mut().filter(|(_, domain)| domain.furnished.contains(port))
        {
            self.touched.insert(vlan);
            self.statics.apply(domain, port, target)?;
        }
        Ok(())
    }
}
