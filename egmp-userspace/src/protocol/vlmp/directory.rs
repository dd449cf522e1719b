//! Which VLANs each station is in, and on which port. VLMP takes addresses to be unique (§4.7), so
//! there is one record for each, and it follows the station's frames.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    time::Instant,
};

use egmp_common::{
    Mac, PortId, PortSet,
    maps::{MAX_OVERLAP, MemberEntry, StationEntry, StationKey, Vlan},
    vlan::alias_bits,
};

use super::catalogue::Catalogue;
use crate::forwarding::{Shared, VlanRule};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// Its frames say enough: its port does not ask, or they are tagged.
    Seen,
    /// It lies behind the switch with this address, which is zero if an earlier daemon was told.
    Told(Mac),
    /// It is on a mixed port's own link: by its own word, or because no switch spoke for it.
    Direct { is_sure: bool },
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub vlan: Vlan,
    /// Whether the data path found the station in the VLAN. If not, a neighbour said so.
    pub is_seen: bool,
    pub until: Instant,
}

#[derive(Clone)]
pub struct Record {
    pub port: PortId,
    pub standing: Standing,
    pub entries: Vec<Entry>,
    /// How long it is kept if it has no entry.
    pub until: Instant,
}

impl Record {
    /// Adds an entry, or renews it.
    pub fn put(&mut self, entry: Entry) {
        self.entries.retain(|old| (old.vlan, old.is_seen) != (entry.vlan, entry.is_seen));
        if entry.is_seen || self.vlans(false).len() < MAX_OVERLAP {
            self.entries.reserve_exact(1);
            self.entries.push(entry);
        }
    }

    fn vlans(&self, is_seen: bool) -> BTreeSet<Vlan> {
        self.entries
            .iter()
            .filter(|entry| entry.is_seen == is_seen)
            .map(|entry| entry.vlan)
            .collect()
    }

    /// The VLANs to tell other switches of. A neighbour's own addresses never leave their link.
    pub fn exported(&self, address: Mac) -> BTreeSet<Vlan> {
        let is_neighbour = matches!(self.standing, Standing::Told(from) if from == address || address.bits() >> 16 == u64::from(alias_bits(from)));
        self.entries.iter().map(|entry| entry.vlan).filter(|_| !is_neighbour).collect()
    }

    fn member_entry(&self) -> Option<MemberEntry> {
        let is_local = matches!(self.standing, Standing::Direct { .. }).into();
        (self.standing != Standing::Seen).then(|| MemberEntry {
            list: self.vlans(false).into_iter().collect(),
            port: self.port.into(),
            is_local,
        })
    }
}

/// What neighbours have not been told yet.
#[derive(Default)]
pub struct News {
    /// The stations that only gained VLANs.
    pub added: BTreeSet<Mac>,
    /// Those that need an onUpdate, each with the ports that it has been on since the last.
    pub updated: BTreeMap<Mac, PortSet>,
}

pub struct Directory {
    fabric: Shared,
    most: usize,
    records: BTreeMap<Mac, Record>,
    /// The stations seen on each port: in each VLAN, and with `None` in all.
    counts: BTreeMap<(PortId, Option<Vlan>), usize>,
    pub news: News,
}

impl Directory {
    pub fn new(fabric: Shared, most: usize) -> Self {
        Self {
            fabric,
            most,
            records: BTreeMap::new(),
            counts: BTreeMap::new(),
            news: News::default(),
        }
    }

    pub fn get(&self, address: Mac) -> Option<&Record> {
        self.records.get(&address)
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn after(&self, start: Bound<Mac>) -> impl Iterator<Item = (Mac, &Record)> {
        self.records.range((start, Bound::Unbounded)).map(|(&address, record)| (address, record))
    }

    /// Replaces a record, and brings the maps and the VLANs' ports into line. With `is_update`,
    /// even a gain is worth an onUpdate. Returns whether there was room.
    pub fn set(
        &mut self,
        address: Mac,
        new: Option<Record>,
        is_update: bool,
        catalogue: &mut Catalogue,
    ) -> bool {
        if new.is_some() && self.records.len() >= self.most && !self.records.contains_key(&address)
        {
            return false;
        }
        let old = self.records.remove(&address);
        let entry = new.as_ref().and_then(Record::member_entry);
        if entry != old.as_ref().and_then(Record::member_entry) {
            let key = StationKey::new(MemberEntry::TOLD, address);
            self.fabric.borrow_mut().maps.set_vlan_rule(VlanRule::Member(key, entry));
        }

        let places = |record: &Option<Record>| -> BTreeSet<_> {
            record
                .iter()
                .flat_map(|record| record.vlans(true).into_iter().map(|vlan| (record.port, vlan)))
                .collect()
        };
        let (before, after) = (places(&old), places(&new));
        after.difference(&before).for_each(|&(port, vlan)| self.count(port, vlan, true, catalogue));
        for &(port, vlan) in before.difference(&after) {
            self.count(port, vlan, false, catalogue);
            self.listen_for(port, vlan, address);
        }

        let told = |record: &Option<Record>| {
            record
                .as_ref()
                .map(|record| (record.port, record.exported(address)))
                .unwrap_or_default()
        };
        let (before, after) = (told(&old), told(&new));
        if before != after && !(before.1.is_empty() && after.1.is_empty()) {
            let only_gains = before.1.is_empty()
                || (!is_update && before.0 == after.0 && before.1.is_subset(&after.1));
            if only_gains && !self.news.updated.contains_key(&address) {
                self.news.added.insert(address);
            } else {
                let ports = self.news.updated.entry(address).or_default();
                old.iter().chain(&new).for_each(|record| ports.set(record.port, true));
            }
        }
        self.records.extend(new.map(|record| (address, record)));
        true
    }

    /// Has the data path report a station's next frame as if it were the first.
    pub fn listen_for(&self, port: PortId, vlan: Vlan, address: Mac) {
        let (maps, key) = (&mut self.fabric.borrow_mut().maps, StationKey::new(vlan, address));
        if let Some(station) = maps.station(key).filter(|station| station.port == u16::from(port)) {
            maps.set_station(
                key,
                Some(StationEntry { port: station.port | StationEntry::MOVED, ..station }),
            );
        }
    }

    fn count(&mut self, port: PortId, vlan: Vlan, arrives: bool, catalogue: &mut Catalogue) {
        for key in [Some(vlan), None] {
            let count = self.counts.entry((port, key)).or_default();
            *count = if arrives { *count + 1 } else { *count - 1 };
            if *count == usize::from(arrives) {
                match key {
                    Some(vlan) => {
                        catalogue.edit(vlan, |listing| listing.present.set(port, arrives))
                    }
                    None => catalogue.set_occupied(port, arrives),
                }
            }
            if *count == 0 {
                self.counts.remove(&(port, key));
            }
        }
    }

    /// Replaces the records that `pick` chooses with what `change` makes of them.
    pub fn revise(
        &mut self,
        catalogue: &mut Catalogue,
        pick: impl Fn(Mac, &Record) -> bool,
        change: impl Fn(Record) -> Option<Record>,
    ) {
        let picked =
            self.after(Bound::Unbounded).filter(|&(address, record)| pick(address, record));
        for (address, record) in
            Vec::from_iter(picked.map(|(address, record)| (address, record.clone())))
        {
            self.set(address, change(record), true, catalogue);
        }
    }
}
