//! The switch's state, as `egmp show` reports it.

use std::{collections::BTreeMap, time::Instant};

use egmp_common::{PortId, PortSet};

use super::Switch;
use crate::{
    config::Presence,
    forwarding::Maps,
    protocol::Router,
    view::{
        EgmpPortView, FilterView, GroupView, MembershipCounters, QuerierView, RouterView, TreeView,
        VlanView, seconds_until,
    },
};

impl<M: Maps + 'static> Switch<M> {
    /// Every membership, in no particular order.
    pub fn groups(&self, now: Instant) -> Vec<GroupView> {
        self.domains
            .values()
            .flat_map(|domain| domain.groups(now, |port| self.name(port)))
            .collect()
    }

    pub fn filters(&self) -> Vec<FilterView> {
        let mut rows = Vec::new();
        for domain in self.domains.values() {
            let view = |(address, port, action, protocol)| FilterView {
                address,
                port: self.name(port),
                vlan: domain.name.clone(),
                action,
                protocol,
            };
            rows.extend(domain.table.controls().into_iter().map(view));
        }
        rows
    }

    pub fn routers(&self, now: Instant) -> Vec<RouterView> {
        let mut rows = Vec::new();
        for domain in self.domains.values() {
            let is_in = |router: &Router| domain.furnished.contains(router.port);
            let mut routers: Vec<_> =
                domain.snooper.routers().chain(domain.rgmp.routers()).filter(is_in).collect();
            routers.sort_by_key(|router| {
                (router.port, router.family, router.address, router.found_by)
            });
            rows.extend(routers.into_iter().map(|router| RouterView {
                port: self.name(router.port),
                vlan: domain.name.clone(),
                family: router.family,
                found_by: router.found_by,
                address: router.address,
                expires_seconds: seconds_until(now, router.expires),
            }));
        }
        rows
    }

    pub fn queriers(&self) -> Vec<QuerierView> {
        self.domains.values().flat_map(|domain| domain.snooper.queriers(&domain.name)).collect()
    }

    pub fn spanning_tree(&self, now: Instant) -> TreeView {
        let mut tree = self.tree().view(now, |port| self.name(port));
        let mut is_present =
            self.config.ports.iter().map(|port| port.presence == Presence::Present);
        tree.ports.retain(|_| is_present.next() == Some(true));
        tree
    }

    pub fn vlans(&self) -> Vec<VlanView> {
        let mut counts = BTreeMap::<_, usize>::new();
        self.vlmp.stations().for_each(|key| *counts.entry(key).or_default() += 1);
        let (catalogue, names) = (self.vlmp.catalogue(), |ports: PortSet| {
            ports.iter().map(|port| self.name(port)).collect()
        });
        let mut rows: Vec<_> = catalogue
            .iter()
            .map(|(vlan, listing)| VlanView {
                name: listing.name.clone(),
                vid: listing.spec.as_ref().and_then(|spec| spec.vid),
                transit: listing.spec.is_none(),
                ports: names(
                    catalogue.ports(vlan) | (catalogue.configured(vlan) - catalogue.running),
                ),
                tagged: names(listing.shape.tagged),
                joined: names(listing.joined),
                macs: listing.spec.as_ref().map(|spec| spec.macs.clone()).unwrap_or_default(),
                local_stations: counts.get(&(vlan, false)).copied().unwrap_or(0),
                remote_stations: counts.get(&(vlan, true)).copied().unwrap_or(0),
            })
            .collect();
        rows.sort_by(|a, b| a.name.cmp(&b.name));
        rows
    }

    /// A port's counters, over all VLANs.
    pub fn counters(&self, port: PortId) -> MembershipCounters {
        self.domains
            .values()
            .fold(self.retired[usize::from(port)], |sum, domain| sum + domain.counters(port))
    }

    /// EGMP on a port, in the first VLAN that it is in.
    pub fn egmp_view(&self, port: PortId) -> Option<EgmpPortView> {
        self.domains.values().find_map(|domain| domain.egmp.port_view(port))
    }
}
