//! Sources whose VLANs are being asked for, and the frames that wait (§4.5.7, §5.1).

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use egmp_common::{Mac, PortId};

use crate::protocol::Timers;

const MAX_QUERIES: usize = 4096;
const MAX_HELD_FRAMES: usize = 32;
const MAX_HELD_BYTES: usize = 4 << 20;
/// The milliseconds after each step: three queries, and then a rest in which the address is not
/// asked for again. That rest is the draft's recent-request cache.
const GAPS: [u64; 4] = [20, 60, 120, 1000];

pub type Key = (PortId, Mac);

pub enum Step {
    Ask,
    /// Nobody has answered.
    GiveUp,
}

#[derive(Default)]
pub struct Queries {
    /// The steps taken, and the frames held.
    queries: BTreeMap<Key, (usize, Vec<Vec<u8>>)>,
    timers: Timers<Key>,
    held_bytes: usize,
}

impl Queries {
    /// Asks for an address, unless that has lately been done. Returns whether the frame is held.
    pub fn start(&mut self, now: Instant, key: Key, frame: Option<&[u8]>) -> bool {
        if self.queries.len() < MAX_QUERIES && !self.queries.contains_key(&key) {
            self.queries.insert(key, (0, Vec::new()));
            self.timers.set(key, Some(now));
        }
        let Some(((step, held), frame)) = self.queries.get_mut(&key).zip(frame) else {
            return false;
        };
        let has_room = *step < GAPS.len()
            && held.len() < MAX_HELD_FRAMES
            && self.held_bytes + frame.len() <= MAX_HELD_BYTES;
        if has_room {
            self.held_bytes += frame.len();
            held.push(frame.to_vec());
        }
        has_room
    }

    pub fn is_open(&self, key: Key) -> bool {
        self.queries.contains_key(&key)
    }

    pub fn take_held(&mut self, key: Key) -> Vec<Vec<u8>> {
        let held =
            self.queries.get_mut(&key).map(|(_, held)| std::mem::take(held)).unwrap_or_default();
        self.held_bytes -= held.iter().map(Vec::len).sum::<usize>();
        held
    }

    /// Ends a query, and returns its frames.
    pub fn finish(&mut self, key: Key) -> Vec<Vec<u8>> {
        let held = self.take_held(key);
        self.timers.set(key, None);
        self.queries.remove(&key);
        held
    }

    pub fn poll(&mut self, now: Instant) -> Option<(Key, Step)> {
        loop {
            let key = self.timers.take_due(now)?;
            let (step, _) = self.queries.get_mut(&key)?;
            let Some(&gap) = GAPS.get(*step) else {
                self.finish(key);
                continue;
            };
            *step += 1;
            self.timers.set(key, Some(now + Duration::from_millis(gap)));
            return Some((key, if *step < GAPS.len() { Step::Ask } else { Step::GiveUp }));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.deadline()
    }
}
