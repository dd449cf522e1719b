//! Asking for what one wants, and defending it against leaves (§4.4.3, §4.4.6, §6.4, appendix A).

mod calls;
mod pending;
mod status;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem::take,
    time::{Duration, Instant},
};

use egmp_common::Mac;
use rand::{Rng, RngExt};

use self::pending::Pending;
pub use self::status::Status;
use super::{
    earliest,
    interest::Interest,
    item::{Item, Key},
};
use crate::forwarding::{Class, Filter, Limits};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Lets another endstation's join stand in for its own.
    Endstation,
    /// Always speaks for itself, because its neighbour does not hear its own joins.
    Switch,
    /// A switch that tells pruning endstations what it needs. It calls the client program, and
    /// marks its joins by name with a delay, so that other switches take no membership from them.
    Announcer,
}

struct Membership {
    status: Status,
    /// See [`pending::PendingCall::serial`].
    serial: u64,
    /// Whether no other station has joined it since this one did (§4.4.4).
    last_joiner: bool,
    /// Whether its latest join has had no reply yet.
    in_flight: bool,
    /// Whether any join for it was granted. The switch then holds some of it, even if it has
    /// declined a wider one since.
    was_granted: bool,
}

impl Membership {
    fn holds_nothing(&self) -> bool {
        self.status.is_declined() && !self.was_granted
    }
}

/// Joins that go out together when a timer runs out.
#[derive(Default)]
struct Rejoin {
    keys: BTreeSet<Key>,
    due: Option<Instant>,
}

impl Rejoin {
    fn add(&mut self, key: Key, due: Instant) {
        self.keys.insert(key);
        self.due = earliest([self.due, Some(due)]);
    }

    fn take_due(&mut self, now: Instant) -> BTreeSet<Key> {
        if self.due.take_if(|due| *due <= now).is_some() {
            take(&mut self.keys)
        } else {
            BTreeSet::new()
        }
    }
}

pub struct Client {
    role: Role,
    to: Mac,
    wanted: Interest,
    memberships: BTreeMap<Key, Membership>,
    /// Further unicast addresses of this station, each of which must speak for itself.
    own: BTreeSet<Mac>,
    to_leave: BTreeMap<Key, Filter>,
    to_join: BTreeSet<Key>,
    after_leave: Rejoin,
    after_leave_all: Rejoin,
    pending: Pending,
    serial: u64,
    /// Hashes of the latest joins, by which a switch knows a repeat of its own.
    recent: VecDeque<u64>,
    leave_delay: Duration,
    leave_all_delay: Option<Duration>,
    may_clear_prunes: bool,
    status_changes: BTreeMap<Key, Status>,
}

impl Client {
    pub fn new(role: Role, to: Mac, leave_delay: Duration) -> Self {
        Self {
            role,
            to,
            wanted: Interest::default(),
            memberships: BTreeMap::new(),
            own: BTreeSet::new(),
            to_leave: BTreeMap::new(),
            to_join: BTreeSet::new(),
            after_leave: Rejoin::default(),
            after_leave_all: Rejoin::default(),
            pending: Pending::default(),
            serial: 0,
            recent: VecDeque::new(),
            leave_delay,
            leave_all_delay: None,
            may_clear_prunes: false,
            status_changes: BTreeMap::new(),
        }
    }

    pub fn wanted(&self) -> &Interest {
        &self.wanted
    }

    pub fn status(&self, key: Key) -> Option<Status> {
        self.memberships.get(&key).map(|membership| membership.status)
    }

    pub fn take_status_changes(&mut self) -> BTreeMap<Key, Status> {
        take(&mut self.status_changes)
    }

    /// The interrogator's leaveDelay, as last heard.
    pub fn leave_delay(&self) -> Duration {
        self.leave_delay
    }

    /// The next timer. After any other call, [`Self::poll`] may also have something to send.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.after_leave.due, self.after_leave_all.due, self.pending.deadline()])
    }

    /// Marks a unicast address as this station's own.
    pub fn add_own(&mut self, address: Mac) {
        self.own.insert(address);
    }

    /// Sets the sources wanted of `group`.
    pub fn want(&mut self, group: Mac, sources: Filter) {
        if *self.wanted.sources(group) == sources {
            return;
        }
        let key = Key::Group(group);
        let old = self.wanted.set_sources(group, sources.clone());
        let lost = old.minus(&sources);
        let covered = self.wanted.all_covers(group);
        // If another station joined last, it still wants all this, and would only object.
        let speaks =
            self.memberships.get(&key).is_some_and(|old| old.last_joiner || !group.is_multicast());
        if !lost.is_none() && speaks && !(covered && self.role == Role::Endstation) {
            self.queue_leave(key, &lost);
            if covered {
                // The leave withdraws the name. This keeps it from pruning the join-all too.
                self.to_join.insert(Key::All(Class::of(group)));
            }
        }
        self.note_change(key, !sources.is_none(), !old.covers(&sources));
    }

    /// Sets or ends the join-all for `class`.
    pub fn want_all(&mut self, class: Class, except: Option<BTreeSet<Mac>>) {
        if self.wanted.all(class) == except.as_ref() {
            return;
        }
        let old = std::mem::replace(self.wanted.all_mut(class), except.clone());
        let widens = match (&old, &except) {
            (Some(old), Some(new)) => {
                for &group in new.difference(old) {
                    self.queue_leave(Key::Group(group), &Filter::ALL);
                }
                !old.is_subset(new)
            }
            (Some(_), None) => {
                self.queue_leave(Key::All(class), &Filter::ALL);
                false
            }
            (None, _) => true,
        };
        self.note_change(Key::All(class), except.is_some(), widens);
    }

    fn queue_leave(&mut self, key: Key, sources: &Filter) {
        let queued = self.to_leave.entry(key).or_default();
        *queued = queued.union(sources);
    }

    fn note_change(&mut self, key: Key, wanted: bool, widens: bool) {
        if !wanted {
            self.memberships.remove(&key);
            self.status_changes.remove(&key);
            return;
        }
        let fresh = Membership {
            status: Status::Pending,
            serial: 0,
            last_joiner: true,
            in_flight: false,
            was_granted: false,
        };
        let membership = self.memberships.entry(key).or_insert(fresh);
        // A narrower wish voids the call in flight, so one that is not yet granted is made anew.
        if widens || membership.status != Status::Granted {
            membership.status = Status::Pending;
            self.to_join.insert(key);
        }
        membership.serial = 0;
    }

    /// Adds `group` to a list of prunes. A full list starts afresh, so that streams which have ended
    /// make way, but only once in a round, so that too many live ones cause no churn.
    pub fn add_prune(&mut self, pruned: &mut BTreeSet<Mac>, group: Mac) {
        if pruned.len() >= Limits::LIST && take(&mut self.may_clear_prunes) {
            pruned.clear();
        }
        if pruned.len() < Limits::LIST {
            pruned.insert(group);
        }
    }

    /// Joins everything again, as for a switch that has just appeared.
    pub fn rejoin_all(&mut self) {
        self.to_join.extend(self.memberships.keys());
    }

    /// Handles another station's join.
    pub fn hear_join(&mut self, item: &Item) {
        let stands_in = match item {
            &Item::Group { group, ref sources, .. } => {
                group.is_multicast() && sources.covers(self.wanted.sources(group))
            }
            Item::All { class, except } => {
                self.wanted.all(*class).is_some_and(|own| except.is_subset(own))
            }
        };
        if let Some(membership) = self.memberships.get_mut(&item.key())
            && stands_in
            && self.role == Role::Endstation
            && !membership.status.is_declined()
        {
            // Of two joins that cross, each would otherwise take the other for the last.
            membership.last_joiner &= membership.in_flight;
            self.after_leave.keys.remove(&item.key());
            self.after_leave_all.keys.remove(&item.key());
        }
    }

    /// Handles a leave, and schedules joins for whatever in it is still wanted.
    pub fn hear_leave(
        &mut self,
        now: Instant,
        items: &[Item],
        delay: Duration,
        random: &mut dyn Rng,
    ) {
        let is_round = !delay.is_zero() && matches!(items, [Item::All { .. }]);
        if is_round {
            self.leave_all_delay = Some(delay);
            self.may_clear_prunes = true;
        } else if !delay.is_zero() && self.role == Role::Endstation {
            self.leave_delay = delay;
        }
        let window = if delay.is_zero() { self.leave_delay } else { delay };
        // The last quarter of the window is left for the way to the switch.
        let wait = match self.role {
            Role::Endstation => window.mul_f64(random.random_range(0.0..0.75)),
            // Late, so that the endstations' own joins come first (§4.4.11).
            Role::Announcer if is_round => window * 3 / 4,
            Role::Switch | Role::Announcer => {
                window.min(self.leave_delay).mul_f64(random.random_range(0.0..0.5))
            }
        };
        let rejoin = if is_round { &mut self.after_leave_all } else { &mut self.after_leave };
        let mut object = |key, wait| {
            // A declined join is tried again once a round, and not after every leave.
            if self
                .memberships
                .get(&key)
                .is_some_and(|membership| is_round || !membership.holds_nothing())
            {
                rejoin.add(key, now + wait);
            }
        };
        for item in items {
            match item {
                &Item::Group { group, ref sources, .. } => {
                    let named = self.wanted.sources(group);
                    if !named.intersection(sources).is_none() {
                        object(
                            Key::Group(group),
                            if group.is_multicast() { wait } else { Duration::ZERO },
                        );
                    }
                    if self.wanted.all_covers(group) && !named.covers(sources) {
                        object(Key::All(Class::of(group)), wait);
                    }
                }
                Item::All { class, except } => {
                    object(Key::All(*class), wait);
                    for group in
                        self.wanted.groups_of(*class).filter(|group| !except.contains(group))
                    {
                        object(Key::Group(group), wait);
                    }
                }
            }
        }
    }
}
