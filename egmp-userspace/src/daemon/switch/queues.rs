//! Taking the ports' events in turn. The kernel's ring is one queue for all, in which a port that
//! floods the daemon would hold up the others.

use std::collections::{BTreeMap, VecDeque};

use egmp_common::{PortId, PortSet, decision::BRIDGE_GROUP};

use crate::datapath::events::{Event, Events};

/// Past this the longest queue loses its newest event.
const MAX_BYTES: usize = 8 << 20;
/// The most events taken from the ring at once.
const MAX_FILL: usize = 4096;

/// A port, and whether the queue is the one for its BPDUs and other small news.
type Key = (PortId, bool);

#[derive(Default)]
pub struct Queues {
    /// Each one's bytes and events. None is empty.
    queues: BTreeMap<Key, (usize, VecDeque<Event>)>,
    bytes: usize,
    /// The queue that was last served.
    turn: Key,
    /// The frames that each port has lost here.
    pub overflows: BTreeMap<PortId, u64>,
}

fn place(event: &Event) -> (Key, usize) {
    let (key, length) = match event {
        Event::Control { port, frame } => {
            ((*port, frame.starts_with(&BRIDGE_GROUP.octets())), frame.len())
        }
        Event::Unknown { port, frame }
        | Event::Stranger { port, frame }
        | Event::Routed { port, frame, .. } => ((*port, false), frame.len()),
        Event::Learned { port, .. } | Event::Unwanted { port, .. } => ((*port, false), 0),
        Event::MissingPortSet(_) => ((0, true), 0),
    };
    (key, 2 * size_of::<Event>() + length)
}

impl Queues {
    /// Empties the ring. Returns the ports whose news of a station has been lost.
    pub fn fill(&mut self, ring: &mut Events) -> PortSet {
        let mut forgotten = PortSet::EMPTY;
        for event in std::iter::from_fn(|| ring.take()).take(MAX_FILL) {
            let (key, size) = place(&event);
            let (bytes, queue) = self.queues.entry(key).or_default();
            (*bytes, self.bytes) = (*bytes + size, self.bytes + size);
            queue.push_back(event);
            while self.bytes > MAX_BYTES
                && let Some((&longest, _)) = self.queues.iter().max_by_key(|(_, (bytes, _))| *bytes)
            {
                if let Some(Event::Learned { .. }) = self.remove(longest, VecDeque::pop_back) {
                    forgotten.set(longest.0, true);
                }
                *self.overflows.entry(longest.0).or_default() += 1;
            }
        }
        forgotten
    }

    fn remove(
        &mut self,
        key: Key,
        pop: fn(&mut VecDeque<Event>) -> Option<Event>,
    ) -> Option<Event> {
        let (bytes, queue) = self.queues.get_mut(&key)?;
        let event = pop(queue)?;
        let (_, size) = place(&event);
        (*bytes, self.bytes) = (*bytes - size, self.bytes - size);
        if queue.is_empty() {
            self.queues.remove(&key);
        }
        Some(event)
    }

    pub fn take(&mut self) -> Option<Event> {
        let later = self.queues.range(self.turn..).find(|&(&key, _)| key != self.turn);
        self.turn = *later.or(self.queues.first_key_value())?.0;
        self.remove(self.turn, VecDeque::pop_front)
    }

    /// Drops what a port has left, since another may get its number.
    pub fn forget(&mut self, port: PortId) {
        for key in [(port, false), (port, true)] {
            while self.remove(key, VecDeque::pop_back).is_some() {}
        }
        self.overflows.remove(&port);
    }
}
