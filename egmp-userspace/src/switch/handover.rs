//! Carrying a switch over to a new daemon, or to a new configuration, with no change in what it delivers.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::Result;
use egmp_common::{
    Mac, PortId, PortSet,
    maps::{
        Bridge, GroupEntry, GroupKey, MemberEntry, Policy, SourceEntry, SourceKey, StationEntry,
        StationKey, Vlan,
    },
};
use serde::{Deserialize, Serialize};

use super::{Carrier, Domain, Switch};
use crate::{
    config::Config,
    forwarding::{AnyAddress, Class, Filter, Maps, Origin, PortMode},
    protocol::{
        Discovery, rstp,
        vlmp::{Plan, PortPlan, VlanSpec},
    },
    wire::vlmp::Name,
};

/// What a switch knows that its maps do not hold. Ports and VLANs have its own numbers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Memory {
    pub bridge_address: Option<Mac>,
    pub ports: BTreeMap<PortId, PortMemory>,
    pub vlans: BTreeMap<Vlan, VlanMemory>,
    declared: BTreeMap<Name, VlanSpec>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortMemory {
    pub name: String,
    tree: rstp::PortMemory,
    plan: PortPlan,
    asks: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VlanMemory {
    name: Name,
    joined: Vec<PortId>,
    forward_unregistered: Vec<PortId>,
    queriers: [(bool, Option<IpAddr>); 2],
    routers: Vec<(PortId, IpAddr, Discovery)>,
}

/// What its maps hold.
pub struct Tables {
    pub bridge: Bridge,
    pub policies: BTreeMap<Vlan, Policy>,
    pub groups: Vec<(GroupKey, GroupEntry)>,
    pub sources: Vec<(SourceKey, SourceEntry)>,
    pub stations: Vec<(StationKey, StationEntry)>,
    pub members: Vec<(StationKey, MemberEntry)>,
}

/// From the earlier switch's port numbers to this one's.
type Renumbering = BTreeMap<PortId, PortId>;

impl<M: Maps + 'static> Switch<M> {
    pub fn memory(&self) -> Memory {
        let port = |(id, port): (PortId, &crate::config::PortConfig)| {
            (
                id,
                PortMemory {
                    name: port.name.clone(),
                    tree: self.tree().memory(id),
                    plan: port.vlan.clone(),
                    asks: self.vlmp.asks(id),
                },
            )
        };
        let vlan = |(vlan, domain): (Vlan, &Domain)| {
            let rgmp = domain
                .rgmp
                .routers()
                .filter_map(|router| Some((router.port, router.address?, router.found_by)));
            let memory = VlanMemory {
                name: domain.name.clone(),
                joined: self
                    .vlmp
                    .catalogue()
                    .get(vlan)
                    .into_iter()
                    .flat_map(|listing| listing.joined.iter())
                    .collect(),
                forward_unregistered: domain.table.forward_unregistered().iter().collect(),
                queriers: domain.snooper.standing(),
                routers: domain.snooper.sightings().chain(rgmp).collect(),
            };
            (vlan, memory)
        };
        Memory {
            bridge_address: self.tree().address(),
            ports: self.config.present_ports().map(port).collect(),
            vlans: self.domains().map(vlan).collect(),
            declared: self.config.vlans.clone(),
        }
    }

    /// Takes over from another switch, on the ports that it had and that `carrier` finds up. No port
    /// of this one may be up yet.
    pub fn adopt(
        &mut self,
        now: Instant,
        memory: &Memory,
        tables: &Tables,
        carrier: impl Fn(PortId) -> Option<Carrier>,
    ) -> Result<()> {
        let kept = memory.ports.iter().filter_map(|(&old, port)| {
            let new = self.config.port_named(&port.name)?;
            // The maps have the last word: the memory may be a moment older.
            (port.tree.forwarding == tables.bridge.forwarding.contains(old)
                && tables.bridge.up.contains(old))
            .then_some((old, new, carrier(new)?))
        });
        let kept = Vec::from_iter(kept);
        let ports: Renumbering = kept.iter().map(|&(old, new, _)| (old, new)).collect();

        // The VLANs start as they were, so that a change to them goes the way that it does at run time.
        let plan = self.config.plan();
        let mut earlier = Plan {
            vlans: plan.vlans.clone().into_iter().chain(memory.declared.clone()).collect(),
            ports: plan.ports.clone(),
        };
        ports.iter().for_each(|(old, &new)| {
            earlier.ports[usize::from(new)] = memory.ports[old].plan.clone()
        });
        let is_rewound = earlier != plan && self.set_plan(now, earlier).is_ok();

        self.topology.restore(
            now,
            kept.iter().map(|&(old, new, carrier)| (new, carrier, memory.ports[&old].tree)),
        );
        self.follow_topology(now);
        ports.iter().for_each(|(old, &new)| self.vlmp.adopt_port(now, new, memory.ports[old].asks));
        for vlan in memory.vlans.values() {
            vlan.joined
                .iter()
                .filter_map(|old| ports.get(old))
                .for_each(|&port| self.vlmp.adopt_join(port, &vlan.name));
        }
        let vlans: BTreeMap<_, _> = memory
            .vlans
            .iter()
            .filter_map(|(&old, vlan)| Some((old, self.vlmp.catalogue().number(&vlan.name)?)))
            .collect();
        self.adopt_stations(now, memory, tables, &ports, &vlans);
        self.follow_vlans(now, PortSet::EMPTY);
        if is_rewound {
            self.set_plan(now, plan)?;
        }

        let mut listed = HashMap::<GroupKey, Vec<_>>::new();
        tables.sources.iter().for_each(|(key, entry)| {
            listed
                .entry(key.group)
                .or_default()
                .push((AnyAddress::from_key(key.group.family, key.source), entry))
        });
        let mut groups = BTreeMap::<Vlan, Vec<_>>::new();
        for (key, entry) in &tables.groups {
            groups.entry(key.vlan).or_default().push((
                AnyAddress::from_key(key.family, key.address),
                entry,
                listed.remove(key).unwrap_or_default(),
            ));
        }
        for (old, new) in vlans {
            if let Some((domain, policy)) =
                self.domains.get_mut(&new).zip(tables.policies.get(&old))
            {
                let ports = ports.iter().filter(|&(&old, &new)| {
                    policy.ports.contains(old) && domain.table.policy().ports.contains(new)
                });
                let ports = ports.map(|(&old, &new)| (old, new)).collect();
                domain.adopt(
                    now,
                    &self.config,
                    &memory.vlans[&old],
                    policy,
                    &groups.remove(&old).unwrap_or_default(),
                    &ports,
                );
                self.touched.insert(new);
            }
        }
        Ok(())
    }

    fn adopt_stations(
        &mut self,
        now: Instant,
        memory: &Memory,
        tables: &Tables,
        ports: &Renumbering,
        vlans: &BTreeMap<Vlan, Vlan>,
    ) {
        let mut remote = BTreeSet::new();
        for (key, entry) in tables.members.iter().filter(|(key, _)| key.vlan() == MemberEntry::TOLD)
        {
            let Some(&port) = ports.get(&(entry.port as PortId)) else { continue };
            let names = Vec::from_iter(
                entry
                    .list
                    .as_slice()
                    .iter()
                    .filter_map(|vlan| Some(memory.vlans.get(vlan)?.name.clone())),
            );
            self.vlmp.adopt_station(
                now,
                port,
                key.address(),
                (entry.is_local == 0).then_some(&names),
            );
            remote.extend((entry.is_local == 0).then_some(key.address()));
        }
        let has_vlans = self.has_vlans();
        for (key, entry) in
            tables.stations.iter().filter(|(_, entry)| tables.bridge.is_current(entry))
        {
            let Some((&port, &vlan)) =
                ports.get(&(entry.port as PortId)).zip(vlans.get(&key.vlan()))
            else {
                continue;
            };
            self.fabric.borrow_mut().set_station(StationKey::new(vlan, key.address()), Some(port));
            if has_vlans && entry.port & StationEntry::MOVED != 0 {
                self.fabric
                    .borrow_mut()
                    .maps
                    .set_station(StationKey::new(vlan, key.address()), None);
            } else if has_vlans && !remote.contains(&key.address()) {
                self.vlmp.learned(now, port, vlan, key.address());
            }
        }
    }
}

/// A destination's entry, and those of the sources that its members list.
type Destination<'a> = (AnyAddress, &'a GroupEntry, Vec<(AnyAddress, &'a SourceEntry)>);

impl Domain {
    fn adopt(
        &mut self,
        now: Instant,
        config: &Config,
        memory: &VlanMemory,
        policy: &Policy,
        groups: &[Destination<'_>],
        ports: &Renumbering,
    ) {
        let routers = memory
            .routers
            .iter()
            .filter_map(|&(old, address, found_by)| Some((*ports.get(&old)?, address, found_by)));
        let (rgmp, others): (Vec<_>, Vec<_>) =
            routers.partition(|&(.., found_by)| found_by == Discovery::Rgmp);
        self.snooper.adopt(now, memory.queriers, &others, &mut self.table);
        rgmp.iter()
            .for_each(|&(port, router, _)| self.rgmp.adopt(now, port, router, &mut self.table));

        // Each port is asked twice. IGMP version 1 hosts take ten seconds, and RGMP routers cannot be asked.
        let round =
            config.egmp.leave_all_delay.max(config.gmrp.timing.leave) + Duration::from_millis(500);
        let snooping = &config.snooping;
        let by_ip = if snooping.querier {
            Duration::from_secs(12)
        } else {
            2 * snooping.query_interval + snooping.query_response
        };
        self.adopted.second_round = Some(now + round);
        for (&old, &port) in ports {
            let by_rgmp =
                self.table.rgmp_ports().contains(port).then(|| config.rgmp.join_interval * 5 / 2);
            self.adopted.hold((port, false), now + 3 * round);
            self.adopted.hold((port, true), now + by_ip.max(by_rgmp.unwrap_or_default()));
            let settings = config.ports[usize::from(port)].settings;
            let classes = [
                (Class::Multicast, policy.all_multicast.contains(old)),
                (Class::Unicast, policy.all_unicast.contains(old) && settings.allow_sniffing),
            ];
            for (class, _) in classes
                .into_iter()
                .filter(|&(_, has_joined)| has_joined && settings.mode != PortMode::IgnoreJoinAll)
            {
                let pruned = groups.iter().filter(|(group, entry, _)| {
                    entry.pruned.contains(old) && Class::of(group.mac()) == class
                });
                self.table.set_all(
                    port,
                    Origin::Adopted,
                    class,
                    Some(&pruned.map(|(group, ..)| group.mac()).collect()),
                );
            }
            if memory.forward_unregistered.contains(&old) {
                self.table.adopt_unregistered(port, true);
            }
        }
        for (group, entry, sources) in groups {
            let origin = if entry.flags & GroupEntry::NAMED_HERE != 0 {
                Origin::Adopted
            } else {
                Origin::AdoptedSwitch
            };
            for (old, &port) in entry.members.iter().filter_map(|old| Some((old, ports.get(&old)?)))
            {
                let exclude = entry.any_source.contains(old);
                let listed = sources
                    .iter()
                    .filter(|(_, entry)| {
                        if exclude { entry.excluded } else { entry.included }.contains(old)
                    })
                    .map(|&(source, _)| source);
                match *group {
                    AnyAddress::Mac(group) => self.adopted.add(
                        port,
                        origin,
                        group,
                        &Filter { exclude, listed: listed.map(AnyAddress::mac).collect() },
                        &mut self.table,
                    ),
                    AnyAddress::Ip(group) => self.adopted.add(
                        port,
                        origin,
                        group,
                        &Filter { exclude, listed: listed.filter_map(AnyAddress::ip).collect() },
                        &mut self.table,
                    ),
                }
            }
        }
    }
}
