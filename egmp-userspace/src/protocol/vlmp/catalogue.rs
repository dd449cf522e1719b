//! The VLANs that the switch handles: their numbers, their ports, and the rules that find them.

use std::collections::{BTreeMap, BTreeSet};

use egmp_common::{
    Mac, PortId, PortSet,
    maps::{Bridge, MemberEntry, Shape, StationKey, Vlan, VlanList},
    vlan::DEFAULT_VLAN,
};

use super::plan::{Mode, Plan, VlanSpec, protocols, subnet};
use crate::{
    forwarding::{Fabric, VlanRule},
    wire::vlmp::Name,
};

#[derive(Default)]
pub struct Listing {
    pub name: Name,
    /// `None` for a VLAN that only passes through.
    pub spec: Option<VlanSpec>,
    pub shape: Shape,
    /// The ports that are in it untagged by configuration, by a neighbour's join, and by a station.
    pub untagged: PortSet,
    pub joined: PortSet,
    pub present: PortSet,
}

pub struct Catalogue {
    most: u32,
    listings: BTreeMap<Vlan, Listing>,
    numbers: BTreeMap<Name, Vlan>,
    /// Numbers are given out in turn, so that a freed one rests as long as it can.
    next: u32,
    /// The ports that are part of the spanning tree.
    pub running: PortSet,
    /// The ports that the default VLAN takes the rest on, and those with a station of their own.
    defaults: PortSet,
    occupied: PortSet,
    /// What the maps hold of the configuration.
    macs: BTreeMap<Mac, VlanList>,
    subnets: BTreeMap<(u32, u32), Vlan>,
    pub changed: BTreeSet<Vlan>,
}

fn shape(name: &Name, spec: Option<&VlanSpec>) -> Shape {
    let (subnet, length) = subnet(name, spec).ok().flatten().unwrap_or_default();
    Shape {
        vid: spec.and_then(|spec| spec.vid).unwrap_or(0).into(),
        protocols: protocols(name).iter().map(|&protocol| 1 << protocol as u8).sum(),
        subnet,
        mask: u32::MAX.checked_shl(32 - length).unwrap_or(0),
        ..Shape::default()
    }
}

impl Catalogue {
    pub fn new(most: u32) -> Self {
        let mut catalogue = Self {
            most,
            listings: BTreeMap::new(),
            numbers: BTreeMap::new(),
            next: DEFAULT_VLAN.into(),
            running: PortSet::EMPTY,
            defaults: PortSet::EMPTY,
            occupied: PortSet::EMPTY,
            macs: BTreeMap::new(),
            subnets: BTreeMap::new(),
            changed: BTreeSet::new(),
        };
        catalogue.open(&Name::default());
        catalogue
    }

    pub fn get(&self, vlan: Vlan) -> Option<&Listing> {
        self.listings.get(&vlan)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Vlan, &Listing)> {
        self.listings.iter().map(|(&vlan, listing)| (vlan, listing))
    }

    pub fn number(&self, name: &Name) -> Option<Vlan> {
        self.numbers.get(name).copied()
    }

    pub fn room(&self) -> usize {
        self.most as usize - self.listings.len()
    }

    /// Finds a VLAN, or adds it if there is room.
    pub fn open(&mut self, name: &Name) -> Option<Vlan> {
        if let Some(vlan) = self.number(name) {
            return Some(vlan);
        }
        let mut turn = (0..self.most)
            .filter(|_| self.room() > 0)
            .map(|step| ((self.next + step) % self.most) as Vlan);
        let vlan = turn.find(|vlan| !self.listings.contains_key(vlan))?;
        self.next = u32::from(vlan) + 1;
        self.numbers.insert(name.clone(), vlan);
        self.listings.insert(
            vlan,
            Listing { name: name.clone(), shape: shape(name, None), ..Listing::default() },
        );
        self.changed.insert(vlan);
        Some(vlan)
    }

    /// Removes the changed VLANs that are neither configured nor joined, and returns them.
    pub fn sweep(&mut self) -> BTreeMap<Vlan, Name> {
        let is_unused = |vlan: &Vlan| {
            self.get(*vlan)
                .is_some_and(|listing| listing.spec.is_none() && listing.joined.is_empty())
        };
        let unused = Vec::from_iter(self.changed.iter().copied().filter(is_unused));
        let closed: BTreeMap<_, _> = unused
            .into_iter()
            .filter_map(|vlan| Some((vlan, self.listings.remove(&vlan)?.name)))
            .collect();
        closed.values().for_each(|name| _ = self.numbers.remove(name));
        closed
    }

    pub fn edit(&mut self, vlan: Vlan, edit: impl FnOnce(&mut Listing)) {
        if let Some(listing) = self.listings.get_mut(&vlan) {
            edit(listing);
            self.changed.insert(vlan);
        }
    }

    pub fn set_running(&mut self, port: PortId, running: bool) {
        self.running.set(port, running);
        self.changed.extend(self.listings.keys());
    }

    pub fn set_occupied(&mut self, port: PortId, occupied: bool) {
        self.occupied.set(port, occupied);
        self.changed.insert(DEFAULT_VLAN);
    }

    /// The ports that the configuration puts in a VLAN, whatever their state.
    pub fn configured(&self, vlan: Vlan) -> PortSet {
        let listed = self
            .get(vlan)
            .map_or(PortSet::EMPTY, |listing| listing.untagged | listing.shape.tagged);
        if vlan == DEFAULT_VLAN { listed | self.defaults } else { listed }
    }

    /// A VLAN's ports. One whose stations are all in other VLANs is not in the default one.
    pub fn ports(&self, vlan: Vlan) -> PortSet {
        let Some(listing) = self.get(vlan) else { return PortSet::EMPTY };
        let configured = self.configured(vlan)
            - if vlan == DEFAULT_VLAN { self.defaults & self.occupied } else { PortSet::EMPTY };
        (configured | listing.joined | listing.present) & self.running
    }

    /// Takes a checked plan, for whose new VLANs there must be room, and writes its rules.
    pub fn configure(&mut self, plan: &Plan, fabric: &mut Fabric) {
        let (all, mut by_protocol) = (plan.all(), [DEFAULT_VLAN; 8]);
        all.keys().for_each(|name| _ = self.open(name));
        let with = |has: &dyn Fn(&super::PortPlan) -> bool| -> PortSet {
            (0..=PortId::MAX)
                .zip(&plan.ports)
                .filter(|(_, port)| has(port))
                .map(|(id, _)| id)
                .collect()
        };
        let trunks = with(&|port| !port.tagged.is_empty());
        self.defaults = with(&|port| port.defaults());
        let (mut macs, mut subnets) = (BTreeMap::<Mac, VlanList>::new(), BTreeMap::new());
        for (&vlan, listing) in &mut self.listings {
            let (name, old_vid) = (&listing.name, listing.shape.vid);
            listing.spec = all.get(name).cloned();
            listing.untagged = with(&|port| port.untagged().any(|other| other == name));
            let tagged = with(&|port| port.tagged.contains(name));
            let native = trunks
                & if vlan == DEFAULT_VLAN {
                    listing.untagged | self.defaults
                } else {
                    listing.untagged
                };
            listing.shape =
                Shape { tagged, admits_tag: tagged | native, ..shape(name, listing.spec.as_ref()) };
            self.changed.insert(vlan);
            // The entry for an id that is given up does no harm: the data path checks the VLAN's own.
            if listing.shape.vid != old_vid && listing.shape.vid != 0 {
                fabric.maps.set_vlan_rule(VlanRule::Vid(listing.shape.vid as u16, vlan));
            }
            let Some(spec) = &listing.spec else { continue };
            spec.macs.iter().for_each(|&mac| macs.entry(mac).or_default().push(vlan));
            subnets.extend(subnet(name, Some(spec)).ok().flatten().map(|subnet| (subnet, vlan)));
            for &protocol in protocols(name).iter().filter(|_| !name.as_str().contains('/')) {
                by_protocol[protocol as usize] = vlan;
            }
        }
        for (mac, list) in differences(&self.macs, &macs) {
            let entry = list.map(|list| MemberEntry { list, ..MemberEntry::default() });
            fabric.maps.set_vlan_rule(VlanRule::Member(
                StationKey::new(MemberEntry::CONFIGURED, mac),
                entry,
            ));
        }
        for ((address, length), vlan) in differences(&self.subnets, &subnets) {
            fabric.maps.set_vlan_rule(VlanRule::Subnet(address, length, vlan));
        }
        let has_vlans = all.len() > 1
            || plan.ports.iter().any(|port| port.mode != Mode::Endstation || !port.defaults());
        let has_tags = all.values().any(|spec| spec.vid.is_some());
        fabric.edit(|bridge| {
            (bridge.trunks, bridge.by_protocol) = (trunks, by_protocol);
            for (flag, is_on) in [
                (Bridge::VLANS, has_vlans || has_tags),
                (Bridge::TAGS, has_tags),
                (Bridge::MAC_VLANS, !macs.is_empty()),
                (Bridge::SUBNETS, !subnets.is_empty()),
            ] {
                bridge.features = bridge.features & !flag | if is_on { flag } else { 0 };
            }
        });
        (self.macs, self.subnets) = (macs, subnets);
    }
}

/// The writes that turn one map into another, deletions first.
fn differences<K: Copy + Ord, V: Copy + PartialEq>(
    old: &BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
) -> Vec<(K, Option<V>)> {
    let gone = old.keys().filter(|key| !new.contains_key(key)).map(|&key| (key, None));
    gone.chain(
        new.iter()
            .filter(|(key, value)| old.get(key) != Some(value))
            .map(|(&key, &value)| (key, Some(value))),
    )
    .collect()
}
