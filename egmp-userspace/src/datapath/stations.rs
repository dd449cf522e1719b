//! The address table, which the eBPF programs fill and the daemon ages.

use std::{collections::BTreeMap, os::fd::AsFd, time::Duration};

use anyhow::Result;
use aya::maps::{HashMap, IterableMap, Map, MapData, MapError};
use egmp_common::maps::{StationEntry, StationKey, TICK_SHIFT, tick};
use nix::time::{ClockId, clock_gettime};

/// The present [`tick`], by the clock that the programs read.
pub fn now() -> u32 {
    let time =
        clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map_or(Duration::ZERO, Duration::from);
    tick(time.as_nanos() as u64)
}

/// The time that has surely passed between two ticks.
pub(super) fn since(then: u32, now: u32) -> Duration {
    let ticks = now.wrapping_sub(then).cast_signed().max(1) - 1;
    Duration::from_nanos(u64::from(ticks.cast_unsigned()) << TICK_SHIFT)
}

pub struct Stations(pub(super) HashMap<MapData, StationKey, StationEntry>);

impl Stations {
    /// Another handle on the same table, for a thread that may take its time.
    pub fn try_clone(&self) -> Result<Self> {
        let map = MapData::from_fd(self.0.map().fd().as_fd().try_clone_to_owned()?)?;
        Ok(Self(Map::HashMap(map).try_into()?))
    }

    pub fn get(&self, key: StationKey) -> Option<StationEntry> {
        self.0.get(&key, 0).ok()
    }

    pub fn set(&mut self, key: StationKey, entry: Option<StationEntry>) -> Result<(), MapError> {
        match entry {
            Some(entry) => self.0.insert(key, StationEntry { seen: now(), ..entry }, 0),
            None => self.0.remove(&key),
        }
    }

    /// Each station, and how long it has been silent.
    pub fn list(&self) -> BTreeMap<StationKey, (StationEntry, Duration)> {
        let now = now();
        // A walk starts again if its entry is deleted under it, so it may see some twice.
        self.0.iter().flatten().map(|(key, entry)| (key, (entry, since(entry.seen, now)))).collect()
    }

    /// Deletes the stations that `is_stale` picks. One that speaks at that very moment is learned
    /// again from its next frame.
    pub fn forget(&mut self, is_stale: impl Fn(&StationEntry, Duration) -> bool) {
        for (key, (entry, silence)) in self.list() {
            if is_stale(&entry, silence) && self.get(key) == Some(entry) {
                // It can only fail by being gone already.
                let _ = self.set(key, None);
            }
        }
    }
}
