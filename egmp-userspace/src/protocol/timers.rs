//! Many timers, of which only the earliest is ever looked at.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeBounds,
    time::Instant,
};

/// At most one timer for each key.
pub struct Timers<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Copy + Ord> Timers<K> {
    /// Starts, moves or with `None` stops a timer. Returns whether it was running.
    pub fn set(&mut self, key: K, due: Option<Instant>) -> bool {
        let old = match due {
            Some(due) => self.by_key.insert(key, due),
            None => self.by_key.remove(&key),
        };
        old.inspect(|&old| _ = self.by_time.remove(&(old, key)));
        self.by_time.extend(due.map(|due| (due, key)));
        old.is_some()
    }

    pub fn get(&self, key: K) -> Option<Instant> {
        self.by_key.get(&key).copied()
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (K, Instant)> {
        self.by_key.range(keys).map(|(&key, &due)| (key, due))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.by_time.first().map(|&(due, _)| due)
    }

    /// Stops and returns a timer that has run out.
    pub fn take_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(due, _)| due <= now)?;
        self.set(key, None);
        Some(key)
    }
}
