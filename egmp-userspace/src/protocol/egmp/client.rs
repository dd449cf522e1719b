//! Asking for what one wants, and defending it against leaves (§4.4.3, §4.4.6, §6.4, appendix A).

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    mem::take,
    time::{Duration, Instant},
};

use egmp_common::Mac;
use rand::{Rng, RngExt};
use serde::{Deserialize, Serialize};

use super::{
    earliest,
    interest::Interest,
    item::{Item, Key},
    link::{Link, Route},
    pending::{Pending, PendingCall},
};
use crate::{
    forwarding::{Class, Filter},
    wire::{
        egmp::{Descriptor, Procedure},
        rpc::Outcome,
    },
};

const RETRANSMISSIONS: u8 = 5;
/// The retransmission interval until a leave-all has been heard.
const FIRST_INTERVAL: Duration = Duration::from_millis(20);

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

/// What became of a join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Pending,
    Granted,
    /// Policy forbids it, or the switch did not understand it.
    Refused,
    TableFull,
    /// No switch answered.
    Unanswered,
}

impl Status {
    pub fn of(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Success => Self::Granted,
            Outcome::SystemError => Self::TableFull,
            _ => Self::Refused,
        }
    }

    fn is_declined(self) -> bool {
        matches!(self, Self::Refused | Self::TableFull)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Pending => "waiting for a reply",
            Self::Granted => "granted",
            Self::Refused => "refused by the switch",
            Self::TableFull => "refused by the switch: its table is full",
            Self::Unanswered => "no switch answered",
        })
    }
}

struct Membership {
    status: Status,
    /// See [`PendingCall::serial`].
    serial: u64,
    /// Whether no other station has joined it since this one did (§4.4.4).
    last_joiner: bool,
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
        let fresh = Membership { status: Status::Pending, serial: 0, last_joiner: true };
        let membership = self.memberships.entry(key).or_insert(fresh);
        // A narrower wish voids the call in flight, so one that is not yet granted is made anew.
        if widens || membership.status != Status::Granted {
            membership.status = Status::Pending;
            self.to_join.insert(key);
        }
        membership.serial = 0;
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
            membership.last_joiner = false;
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
                .is_some_and(|membership| is_round || !membership.status.is_declined())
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

    /// Handles a reply. Returns whether it declined a join.
    pub fn hear_reply(
        &mut self,
        now: Instant,
        xid: u32,
        outcome: Outcome,
        link: &mut Link,
    ) -> bool {
        let Some(mut call) = self.pending.take(xid) else {
            return false;
        };
        let status = Status::of(outcome);
        let was_alone = call.items.len() == 1;
        self.drop_stale(&mut call);
        if status.is_declined() && !was_alone {
            // One bad item fails a whole call. Halving it finds that item, and frees the others.
            let second = call.items.split_off(call.items.len() / 2);
            for half in [call.items, second] {
                self.send_joins(now, call.from, half, (call.serial, RETRANSMISSIONS), link);
            }
            return false;
        }
        self.set_status(&call.items, status);
        status.is_declined()
    }

    fn drop_stale(&self, call: &mut PendingCall) {
        let is_current = |item: &Item| {
            self.memberships.get(&item.key()).is_some_and(|now| now.serial == call.serial)
        };
        call.items.retain(is_current);
    }

    fn set_status(&mut self, items: &[Item], status: Status) {
        for key in items.iter().map(Item::key) {
            if let Some(membership) = self.memberships.get_mut(&key)
                && membership.status != status
                // Error replies are rate-limited, so silence does not mean that a refusal is over.
                && !(status == Status::Unanswered && membership.status.is_declined())
            {
                membership.status = status;
                if self.role == Role::Endstation {
                    self.status_changes.insert(key, status);
                }
            }
        }
    }

    /// Whether this client lately sent a join with this number and these descriptors.
    pub fn sent_lately(&self, xid: u32, descriptors: &[Descriptor]) -> bool {
        self.recent.contains(&fingerprint(xid, descriptors))
    }

    /// Sends what is due. `local` lists groups to leave out of a join-all after a leave-all,
    /// because endstations on the segment have just joined them by name (§4.4.1).
    pub fn poll(&mut self, now: Instant, link: &mut Link, local: impl Iterator<Item = Mac>) {
        self.send_leaves(link);
        let for_round = self.after_leave_all.take_due(now);
        let objections = self.after_leave.take_due(now);
        let news = take(&mut self.to_join);
        let mut keys: BTreeSet<_> =
            news.iter().chain(&for_round).chain(&objections).copied().collect();
        keys.retain(|key| self.memberships.contains_key(key));
        if !keys.is_empty() {
            self.serial += 1;
        }

        let mut local = Some(local);
        let mut calls = BTreeMap::<Mac, Vec<Item>>::new();
        let mut surplus = Vec::new();
        for key in keys {
            self.after_leave.keys.remove(&key);
            self.after_leave_all.keys.remove(&key);
            let mut item = self.item(key);
            // An objection leaves its surplus in place. Otherwise two clients with long lists
            // would keep objecting to each other's surplus.
            if news.contains(&key) || for_round.contains(&key) {
                surplus.extend(item.surplus(link.entries()));
            }
            if let Item::All { except, .. } = &mut item
                && !news.contains(&key)
                && !objections.contains(&key)
            {
                let room = link.entries().saturating_sub(except.len());
                except.extend(local.take().into_iter().flatten().take(room));
            }
            let Some(membership) = self.memberships.get_mut(&key) else {
                continue;
            };
            (membership.serial, membership.last_joiner) = (self.serial, true);
            let declined = membership.status.is_declined();
            let from = self.speaker(key, link);
            if declined {
                self.send_joins(now, from, vec![item], (self.serial, 0), link);
            } else if matches!(key, Key::All(_)) {
                // A port that ignores join-all refuses it, so it goes alone.
                self.send_joins(
                    now,
                    from,
                    vec![item],
                    (self.serial, self.retransmissions(!news.is_empty())),
                    link,
                );
            } else {
                calls.entry(from).or_default().push(item);
            }
        }
        for (from, items) in calls {
            self.send_joins(
                now,
                from,
                items,
                (self.serial, self.retransmissions(!news.is_empty())),
                link,
            );
        }
        let surplus = surplus.into_iter().filter_map(|item| match item {
            Item::Group { group, sources, .. } => self.leave_item(group, &sources),
            Item::All { .. } => None,
        });
        link.tell(self.route(Duration::ZERO), Procedure::Leave, surplus.collect::<Vec<_>>());

        while let Some((xid, mut call)) = self.pending.take_due(now) {
            self.drop_stale(&mut call);
            if call.retransmissions_left == 0 {
                self.set_status(&call.items, Status::Unanswered);
            } else if !call.items.is_empty() {
                call.retransmissions_left -= 1;
                self.transmit(now, xid, call, link);
            }
        }
    }

    /// An announcer gets no replies. It says news twice; anything else is asked for twice.
    fn retransmissions(&self, news: bool) -> u8 {
        if self.role == Role::Announcer { news.into() } else { RETRANSMISSIONS }
    }

    fn item(&self, key: Key) -> Item {
        match key {
            Key::Group(group) => Item::group(group, self.wanted.sources(group).clone()),
            Key::All(class) => {
                Item::All { class, except: self.wanted.all(class).cloned().unwrap_or_default() }
            }
        }
    }

    /// A leave for those of `sources` that are not wanted by name.
    fn leave_item(&self, group: Mac, sources: &Filter) -> Option<Item> {
        let sources = sources.minus(self.wanted.sources(group));
        (!sources.is_none()).then(|| Item::group(group, sources))
    }

    /// The source address for calls about `key`. A switch takes a unicast join only from that address.
    fn speaker(&self, key: Key, link: &Link) -> Mac {
        match key {
            Key::Group(address) if self.own.contains(&address) => address,
            _ => link.address,
        }
    }

    fn route(&self, announced_delay: Duration) -> Route {
        match self.role {
            Role::Announcer => Route::client(self.to, announced_delay),
            Role::Endstation | Role::Switch => Route::server(self.to),
        }
    }

    fn send_leaves(&mut self, link: &mut Link) {
        let mut calls = BTreeMap::<Mac, Vec<Item>>::new();
        for (key, sources) in take(&mut self.to_leave) {
            let item = match key {
                Key::Group(group) => self.leave_item(group, &sources),
                Key::All(class) => {
                    Some(Item::All { class, except: self.wanted.groups_of(class).collect() })
                }
            };
            let Some(item) = item else {
                continue;
            };
            // What the leave takes in only because its list was cut short is joined again at once.
            self.to_join.extend(item.surplus(link.entries()).iter().map(Item::key));
            calls.entry(self.speaker(key, link)).or_default().push(item);
        }
        for (from, items) in calls {
            for items in link.pack(items) {
                let xid = link.next_xid();
                link.call(from, self.route(Duration::ZERO), xid, Procedure::Leave, &items);
            }
            if self.wanted.sources(from).is_none() {
                self.own.remove(&from);
            }
        }
    }

    fn send_joins(
        &mut self,
        now: Instant,
        from: Mac,
        items: Vec<Item>,
        (serial, retransmissions_left): (u64, u8),
        link: &mut Link,
    ) {
        for items in link.pack(items) {
            let call = PendingCall { from, items, serial, retransmissions_left, due: now };
            self.transmit(now, link.next_xid(), call, link);
        }
    }

    fn transmit(&mut self, now: Instant, xid: u32, mut call: PendingCall, link: &mut Link) {
        let by_name = matches!(call.items.first(), Some(Item::Group { .. }));
        let route = self.route(if by_name { self.leave_delay } else { Duration::ZERO });
        let descriptors = link.call(call.from, route, xid, Procedure::Join, &call.items);
        if self.role == Role::Switch {
            self.recent.truncate(1023);
            self.recent.push_front(fingerprint(xid, &descriptors));
        }
        let interval = match self.role {
            Role::Announcer => self.leave_delay,
            Role::Switch => FIRST_INTERVAL.max(self.leave_delay),
            Role::Endstation => self.leave_all_delay.unwrap_or(FIRST_INTERVAL),
        };
        // The bounds keep a forged leave-all from setting a useless interval.
        call.due = now + interval.clamp(Duration::from_millis(1), Duration::from_secs(10));
        self.pending.insert(xid, call);
    }
}

fn fingerprint(xid: u32, descriptors: &[Descriptor]) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((xid, descriptors))
}
