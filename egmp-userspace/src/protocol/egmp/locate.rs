//! Finding an unknown unicast address by asking for it (§4.4.7, §6.8).

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use egmp_common::{Mac, PortId, PortSet};

const MAX_SEARCHES: usize = 1024;
const MAX_HELD_FRAMES: usize = 4;
/// The times of a search's queries, and of its end, in leaveDelays.
const SCHEDULE: [u32; 4] = [0, 1, 5, 20];

pub struct Search {
    /// The ports to ask.
    ports: PortSet,
    /// The ports with a switch that waits for the answer.
    pub askers: PortSet,
    /// Frames that wait for it, each with its ingress port.
    pub held: Vec<(PortId, Vec<u8>)>,
    started: Instant,
    step: usize,
}

/// A leave to send for an address.
pub struct Ask {
    pub address: Mac,
    pub ports: PortSet,
    /// Whether to ask the switches on those ports as well as the endstations.
    pub switches: bool,
}

pub struct Locator {
    searches: BTreeMap<Mac, Search>,
    leave_delay: Duration,
}

impl Locator {
    pub fn new(leave_delay: Duration) -> Self {
        Self { searches: BTreeMap::new(), leave_delay }
    }

    fn search(&mut self, now: Instant, address: Mac, ports: PortSet) -> Option<&mut Search> {
        if self.searches.len() >= MAX_SEARCHES && !self.searches.contains_key(&address) {
            return None;
        }
        let new = Search { ports, askers: PortSet::EMPTY, held: Vec::new(), started: now, step: 0 };
        let search = self.searches.entry(address).or_insert(new);
        search.ports = search.ports | ports;
        Some(search)
    }

    /// Looks for a frame's destination on `ports`. Returns whether there was room to hold the frame.
    pub fn hold(
        &mut self,
        now: Instant,
        address: Mac,
        ports: PortSet,
        ingress: PortId,
        frame: &[u8],
    ) -> bool {
        let search =
            self.search(now, address, ports).filter(|search| search.held.len() < MAX_HELD_FRAMES);
        search.map(|search| search.held.push((ingress, frame.to_vec()))).is_some()
    }

    /// Looks for `address` on `ports`, for the switch on `asker`.
    pub fn relay(&mut self, now: Instant, address: Mac, ports: PortSet, asker: PortId) {
        if let Some(search) = self.search(now, address, ports) {
            search.askers.set(asker, true);
        }
    }

    pub fn has_asked(&self, address: Mac, port: PortId) -> bool {
        self.searches.get(&address).is_some_and(|search| search.ports.contains(port))
    }

    pub fn finish(&mut self, address: Mac) -> Option<Search> {
        self.searches.remove(&address)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.searches
            .values()
            .map(|search| search.started + self.leave_delay * SCHEDULE[search.step])
            .min()
    }

    /// Returns the queries that are due, and the searches that have failed.
    pub fn poll(&mut self, now: Instant) -> (Vec<Ask>, Vec<(Mac, Search)>) {
        let mut asks = Vec::new();
        let failed = self.searches.extract_if(.., |&address, search| {
            if now < search.started + self.leave_delay * SCHEDULE[search.step] {
                return false;
            }
            if search.step == SCHEDULE.len() - 1 {
                return true;
            }
            // Endstations are asked first. A search for another switch has already waited for that.
            asks.push(Ask {
                address,
                ports: search.ports,
                switches: search.step > 0 || !search.askers.is_empty(),
            });
            // A query that leaves late still gets its full time for an answer.
            search.started = now - self.leave_delay * SCHEDULE[search.step];
            search.step += 1;
            false
        });
        let failed = failed.collect();
        (asks, failed)
    }
}
