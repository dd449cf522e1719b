//! The Generic Attribute Registration Protocol (IEEE 802.1D-1998 clause 12): one participant on one link.

mod applicant;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::SmallRng};

pub use self::applicant::Applicant;
use super::{TokenBucket, earliest, timers::Timers};
use crate::wire::garp::{Attribute, Event, Message};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub join: Duration,
    pub leave: Duration,
    pub leave_all: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            join: Duration::from_millis(200),
            leave: Duration::from_millis(600),
            leave_all: Duration::from_secs(10),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    /// Declares, and registers what others declare
    Full,
    /// Declares, and spares the messages that others have sent for it
    ApplicantOnly,
    /// Declares, and keeps no state for what it does not want
    Simple,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Entry {
    applicant: Applicant,
    /// The Registrar is IN, or LV while its leave timer runs.
    registered: bool,
}

pub struct Participant<A> {
    kind: Kind,
    timing: Timing,
    /// The most attributes held before others' messages about new ones are passed over.
    capacity: usize,
    entries: BTreeMap<A, Entry>,
    /// The attributes whose applicants have something to send.
    pending: BTreeSet<A>,
    leaving: Timers<A>,
    transmit_at: Option<Instant>,
    last_sent: Option<Instant>,
    leave_all_at: Option<Instant>,
    /// The attribute types that have had a LeaveAll since that timer started.
    challenged: BTreeSet<u8>,
    /// A LeaveAll costs a walk of every attribute. This counts the steps.
    leave_all_work: TokenBucket,
    random: SmallRng,
}

impl<A: Attribute> Participant<A> {
    pub fn new(kind: Kind, timing: Timing, capacity: usize, seed: u64) -> Self {
        Self {
            kind,
            timing,
            capacity,
            entries: BTreeMap::new(),
            pending: BTreeSet::new(),
            leaving: Timers::default(),
            transmit_at: None,
            last_sent: None,
            leave_all_at: None,
            challenged: BTreeSet::new(),
            leave_all_work: TokenBucket::new(1 << 20, Duration::from_micros(10)),
            random: SmallRng::seed_from_u64(seed),
        }
    }

    pub fn applicant(&self, attribute: A) -> Applicant {
        self.entries.get(&attribute).copied().unwrap_or_default().applicant
    }

    pub fn is_idle(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn declared(&self) -> impl Iterator<Item = A> {
        self.entries
            .iter()
            .filter(|(_, entry)| entry.applicant.is_member())
            .map(|(&attribute, _)| attribute)
    }

    pub fn registered(&self) -> impl Iterator<Item = A> {
        self.entries.iter().filter(|(_, entry)| entry.registered).map(|(&attribute, _)| attribute)
    }

    pub fn is_leaving(&self, attribute: A) -> bool {
        self.leaving.get(attribute).is_some()
    }

    fn edit(&mut self, attribute: A, change: impl FnOnce(&mut Entry)) {
        let mut entry = self.entries.get(&attribute).copied().unwrap_or_default();
        change(&mut entry);
        entry.applicant = match (self.kind, entry.applicant) {
            (Kind::ApplicantOnly | Kind::Simple, Applicant::Lo)
            | (Kind::Simple, Applicant::Ao | Applicant::Qo) => Applicant::Vo,
            (Kind::Simple, Applicant::Vp) => Applicant::Va,
            (_, applicant) => applicant,
        };
        if entry.applicant.has_message() {
            self.pending.insert(attribute)
        } else {
            self.pending.remove(&attribute)
        };
        if entry == Entry::default() {
            self.entries.remove(&attribute)
        } else {
            self.entries.insert(attribute, entry)
        };
    }

    /// Makes or withdraws a declaration. Returns whether that changed anything.
    pub fn declare(&mut self, attribute: A, wanted: bool) -> bool {
        let changes = self.applicant(attribute).is_member() != wanted;
        if changes {
            self.edit(attribute, |entry| {
                entry.applicant =
                    if wanted { entry.applicant.join() } else { entry.applicant.leave() }
            });
        }
        changes
    }

    /// Makes every declaration again, at once.
    pub fn redeclare(&mut self, now: Instant) {
        for attribute in Vec::from_iter(self.declared()) {
            self.edit(attribute, |entry| entry.applicant = entry.applicant.hear(Event::Empty));
        }
        self.transmit_at = Some(now);
    }

    /// Sends what is pending at once, unless a PDU has gone out within the join time.
    pub fn hurry(&mut self, now: Instant) {
        if self.last_sent.is_none_or(|last| last + self.timing.join <= now) {
            self.transmit_at = Some(now);
        }
    }

    /// Sends a LeaveAll no later than `due`.
    pub fn leave_all_by(&mut self, due: Instant) {
        self.leave_all_at = earliest([self.leave_all_at, Some(due)]);
    }

    /// Sets the time between LeaveAlls, for the timers that start from now on.
    pub fn set_leave_all_time(&mut self, time: Duration) {
        self.timing.leave_all = time;
    }

    fn restart_leave_all(&mut self, now: Instant) {
        let time = self.timing.leave_all;
        self.leave_all_at =
            (self.kind == Kind::Full).then(|| now + self.random.random_range(time..time * 3 / 2));
    }

    fn hear_leave(&mut self, now: Instant, attribute: A, event: Event) {
        let mut is_registered = false;
        self.edit(attribute, |entry| {
            (entry.applicant, is_registered) = (entry.applicant.hear(event), entry.registered)
        });
        if is_registered && !self.is_leaving(attribute) {
            self.leaving.set(attribute, Some(now + self.timing.leave));
        }
    }

    fn hear_leave_all(&mut self, now: Instant, kinds: &[u8]) {
        let attributes =
            self.entries.keys().copied().filter(|attribute| kinds.contains(&attribute.kind()));
        for attribute in Vec::from_iter(attributes) {
            self.hear_leave(now, attribute, Event::LeaveEmpty);
        }
        self.challenged.extend(kinds);
        if self.challenged.len() >= A::KINDS.len() {
            self.challenged.clear();
            self.restart_leave_all(now);
        }
    }

    /// Handles another's message. `register` is asked before an attribute is registered, and may
    /// refuse. Returns `false` if the message was passed over for lack of room or time.
    pub fn hear(
        &mut self,
        now: Instant,
        message: Message<A>,
        register: impl FnOnce(A) -> bool,
    ) -> bool {
        let (attribute, event) = match message {
            Message::About(attribute, event) => (attribute, event),
            Message::LeaveAll(kind) => {
                let is_affordable = self.leave_all_work.take_many(now, self.entries.len() as u32);
                if is_affordable {
                    self.hear_leave_all(now, &[kind]);
                }
                return is_affordable;
            }
        };
        if self.entries.len() >= self.capacity && !self.entries.contains_key(&attribute) {
            return false;
        }
        if matches!(event, Event::LeaveEmpty | Event::LeaveIn) {
            self.hear_leave(now, attribute, event);
            return true;
        }
        let registers = self.kind == Kind::Full && event != Event::Empty;
        self.edit(attribute, |entry| {
            entry.applicant = entry.applicant.hear(event);
            entry.registered = entry.registered || (registers && register(attribute));
        });
        if registers {
            self.leaving.set(attribute, None);
        }
        true
    }

    /// Ends and returns a registration whose leave timer has run out.
    pub fn expire(&mut self, now: Instant) -> Option<A> {
        let attribute = self.leaving.take_due(now)?;
        self.edit(attribute, |entry| entry.registered = false);
        Some(attribute)
    }

    /// Returns the messages that are due. Call it after any change, so that the join timer starts.
    pub fn poll(&mut self, now: Instant) -> Vec<Message<A>> {
        let leaves_all = self.leave_all_at.is_some_and(|due| due <= now);
        let mut messages = Vec::new();
        if self.transmit_at.take_if(|due| *due <= now || leaves_all).is_some() || leaves_all {
            messages.extend(
                A::KINDS.iter().filter(|_| leaves_all).map(|&kind| Message::LeaveAll(kind)),
            );
            messages.extend(self.flush());
            self.last_sent = if messages.is_empty() { self.last_sent } else { Some(now) };
        }
        // The Empty messages that this calls for go in a later PDU, so that one loss cannot take both.
        if leaves_all {
            self.hear_leave_all(now, A::KINDS);
        }
        if !self.pending.is_empty() && self.transmit_at.is_none() {
            self.transmit_at =
                Some(now + self.random.random_range(Duration::from_micros(1)..self.timing.join));
        }
        messages
    }

    /// Returns the pending messages, whatever the timer says.
    pub fn flush(&mut self) -> Vec<Message<A>> {
        let mut messages = Vec::new();
        for attribute in std::mem::take(&mut self.pending) {
            let (is_full, is_leaving) = (self.kind == Kind::Full, self.is_leaving(attribute));
            self.edit(attribute, |entry| {
                let is_in = !is_full || (entry.registered && !is_leaving);
                let (next, event) =
                    entry.applicant.transmit(if is_in { Event::JoinIn } else { Event::JoinEmpty });
                entry.applicant = next;
                messages.extend(event.map(|event| Message::About(attribute, event)));
            });
        }
        messages
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.transmit_at, self.leave_all_at, self.leaving.deadline()])
    }
}
