//! Keeping the directory: from the data path, from neighbours, and by ageing.

use std::{
    ops::Bound,
    time::{Duration, Instant},
};

use egmp_common::{
    Mac, PortId, PortSet,
    maps::{StationKey, Vlan},
};

use super::{
    Mode, Plan, UnknownSource, Vlmp,
    directory::{Entry, Record, Standing},
    queries::Step,
};
use crate::wire::{
    egmp::Program,
    vlmp::{Call, Name},
};

/// The walk of the directory goes in slices of this size, this far apart.
const SLICE: (usize, Duration) = (1024, Duration::from_millis(2));

impl Vlmp {
    /// A station's record if it is on this port, and else a blank one.
    fn record(&self, now: Instant, id: PortId, address: Mac) -> Record {
        let blank = Record { port: id, standing: Standing::Seen, entries: Vec::new(), until: now };
        self.directory.get(address).filter(|record| record.port == id).cloned().unwrap_or(blank)
    }

    /// Stores a record, and lets the frames go that waited for it.
    fn store(&mut self, address: Mac, record: Record, is_update: bool) {
        let (id, is_known) = (record.port, record.standing != Standing::Seen);
        if !self.directory.set(address, Some(record), is_update, &mut self.catalogue) {
            self.ports[usize::from(id)].counters.table_full += 1;
        } else if is_known {
            let held = self.queries.finish((id, address));
            self.ports[usize::from(id)].counters.released += held.len() as u64;
            self.effects.released.extend(held.into_iter().map(|frame| (id, frame)));
        }
    }

    /// The VLANs that a station on a port is known to be in.
    pub fn vlans_of(&self, id: PortId, address: Mac) -> impl Iterator<Item = Vlan> {
        let record = self.directory.get(address).filter(|record| record.port == id);
        record.into_iter().flat_map(|record| &record.entries).map(|entry| entry.vlan)
    }

    /// Every station's VLANs, and whether a neighbour said so.
    pub fn stations(&self) -> impl Iterator<Item = (Vlan, bool)> {
        let records = self
            .directory
            .after(Bound::Unbounded)
            .filter(|(address, record)| !record.exported(*address).is_empty());
        records.flat_map(|(_, record)| &record.entries).map(|entry| (entry.vlan, !entry.is_seen))
    }

    /// Handles the data path's news of a station.
    pub fn learned(&mut self, now: Instant, id: PortId, vlan: Vlan, address: Mac) {
        if self.catalogue.get(vlan).is_some() {
            let mut record = self.record(now, id, address);
            record.put(Entry { vlan, is_seen: true, until: now + self.ageing_time });
            self.store(address, record, true);
            if self.directory.get(address).is_none() {
                self.directory.listen_for(id, vlan, address);
            }
        }
    }

    /// Handles a neighbour's word on a station. With `is_whole` these are all of its VLANs, and it
    /// may have moved. Without, the word may be older than what the station's frames have shown.
    pub(super) fn told(
        &mut self,
        now: Instant,
        id: PortId,
        from: Mac,
        address: Mac,
        names: &[Name],
        is_whole: bool,
    ) {
        let yields = |old: &Record| {
            if old.port == id {
                old.standing != Standing::Direct { is_sure: true }
            } else {
                is_whole
            }
        };
        if !address.is_station() || !self.directory.get(address).is_none_or(yields) {
            return;
        }
        let vlans: Vec<_> = names
            .iter()
            .filter_map(|name| self.catalogue.number(name))
            .filter(|&vlan| self.exports(id, vlan).is_some())
            .collect();
        if vlans.is_empty()
            && self.directory.get(address).is_none()
            && !self.queries.is_open((id, address))
        {
            return;
        }
        let mut record = self.record(now, id, address);
        let was = std::mem::replace(&mut record.standing, Standing::Told(from));
        if is_whole || (was != record.standing && was != Standing::Told(Mac::ZERO)) {
            let is_tagged = |entry: &Entry| {
                self.catalogue
                    .get(entry.vlan)
                    .is_some_and(|listing| listing.shape.tagged.contains(id))
            };
            record.entries.retain(|entry| entry.is_seen && is_tagged(entry));
        }
        let until = now + self.settings.membership_interval * 7 / 2;
        vlans.into_iter().for_each(|vlan| record.put(Entry { vlan, is_seen: false, until }));
        self.store(address, record, is_whole);
    }

    pub(super) fn find_direct(&mut self, now: Instant, id: PortId, address: Mac, is_sure: bool) {
        let mut record = self.record(now, id, address);
        record.entries.retain(|entry| entry.is_seen);
        (record.standing, record.until) = (Standing::Direct { is_sure }, now + self.ageing_time);
        self.store(address, record, true);
    }

    /// A switch says that a station has moved behind it. One that is still on the link will object.
    pub(super) fn doubt_direct(&mut self, now: Instant, id: PortId, address: Mac) {
        if self.is_surely_direct(id, address) {
            self.find_direct(now, id, address, false);
            self.effects.probes.push((id, address));
        }
    }

    fn is_surely_direct(&self, id: PortId, address: Mac) -> bool {
        self.directory.get(address).is_some_and(|record| {
            (record.port, record.standing) == (id, Standing::Direct { is_sure: true })
        })
    }

    /// Handles an endstation's own EGMP join, which shows that it is on the link (§5.1).
    pub fn hear_endstation(&mut self, now: Instant, id: PortId, address: Mac) {
        let is_settled = self.is_surely_direct(id, address);
        if self.asks(id) && self.plan.ports[usize::from(id)].mode != Mode::Backbone && !is_settled {
            self.find_direct(now, id, address, true);
        }
    }

    /// Handles a frame whose source's VLANs are not known. `is_control` if it is for the daemon.
    pub fn stranger(
        &mut self,
        now: Instant,
        id: PortId,
        address: Mac,
        frame: &[u8],
        is_control: bool,
    ) {
        let holds =
            is_control || self.plan.ports[usize::from(id)].unknown_source == UnknownSource::Hold;
        self.queries.start(now, (id, address), holds.then_some(frame));
    }

    pub fn floods_strangers(&self, id: PortId) -> bool {
        self.plan.ports[usize::from(id)].unknown_source == UnknownSource::Flood
    }

    pub(super) fn follow_queries(&mut self, now: Instant) {
        while let Some(((id, address), step)) = self.queries.poll(now) {
            let is_mixed = self.plan.ports[usize::from(id)].mode != Mode::Backbone;
            match step {
                Step::Ask => {
                    self.with_link(id, |link| link.call(Program::Server, Call::Vlans(address)));
                    self.effects.probes.extend(is_mixed.then_some((id, address)));
                }
                Step::GiveUp
                    if is_mixed && self.asks(id) && self.catalogue.running.contains(id) =>
                {
                    self.find_direct(now, id, address, false)
                }
                Step::GiveUp => {
                    self.queries.take_held((id, address));
                    self.ports[usize::from(id)].counters.unanswered += 1;
                }
            }
        }
    }

    /// Makes an `auto` port mixed. Its stations may lie behind the switch that has appeared.
    pub(super) fn promote(&mut self, now: Instant, id: PortId) {
        self.ports[usize::from(id)].is_promoted = true;
        self.write_port(id);
        self.fabric.borrow_mut().flush(PortSet::only(id));
        self.directory.revise(&mut self.catalogue, |_, record| record.port == id, |_| None);
        self.with_link(id, |link| link.redeclare(now));
    }

    /// Flushes these ports, and forgets the stations that a change of plan may have moved.
    pub(super) fn relearn(&mut self, ports: PortSet, old: &Plan) {
        self.fabric.borrow_mut().flush(ports);
        let (before, after) = (old.all(), self.plan.all());
        // A new subnet or protocol may claim any station.
        let claims = |name: &&Name| {
            !super::plan::protocols(name).is_empty() && before.get(name) != after.get(name)
        };
        let is_general = before.keys().chain(after.keys()).any(|name| claims(&name));
        let is_listed = |address| {
            let lists = |plan: &Plan| {
                Vec::from_iter(
                    plan.vlans
                        .iter()
                        .filter(|(_, spec)| spec.macs.contains(&address))
                        .map(|(name, _)| name.clone()),
                )
            };
            lists(old) != lists(&self.plan)
        };
        let is_moved = |address, record: &Record| {
            let index = usize::from(record.port);
            old.ports.get(index) != self.plan.ports.get(index)
                || (!matches!(record.standing, Standing::Told(_))
                    && (is_general || is_listed(address)))
        };
        self.directory.revise(&mut self.catalogue, is_moved, |_| None);
    }

    /// Ages a slice of the directory, and tells the neighbours of what remains (§4.5.5, §4.5.6).
    pub(super) fn walk(&mut self, now: Instant) {
        let Some((_, start)) = self.walk.take_if(|&mut (due, _)| due <= now) else { return };
        let slice: Vec<_> = self
            .directory
            .after(start)
            .take(SLICE.0)
            .map(|(address, record)| (address, record.clone()))
            .collect();
        self.walk = slice.get(SLICE.0 - 1).map(|&(last, _)| (now + SLICE.1, Bound::Excluded(last)));
        for (address, mut record) in slice {
            let (port, fabric) = (record.port, self.fabric.borrow());
            record.entries.retain_mut(|entry| {
                if entry.is_seen
                    && fabric.station(StationKey::new(entry.vlan, address)) == Some(port)
                {
                    entry.until = now + self.ageing_time;
                }
                now < entry.until
            });
            drop(fabric);
            let is_alive = !record.entries.is_empty() || now < record.until;
            self.directory.set(address, is_alive.then_some(record), true, &mut self.catalogue);
            self.directory.news.added.insert(address);
        }
        if start == Bound::Unbounded {
            self.telling.renew_own();
        }
    }
}
