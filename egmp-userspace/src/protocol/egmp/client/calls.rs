//! A client's calls: packing them, sending them again, and matching their replies.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    mem::take,
    time::{Duration, Instant},
};

use egmp_common::Mac;

use super::{Client, Role, Status, pending::PendingCall};
use crate::{
    forwarding::Filter,
    protocol::egmp::{
        item::{Item, Key},
        link::{Link, Route},
    },
    wire::{
        egmp::{Descriptor, Procedure},
        rpc::Outcome,
    },
};

const RETRANSMISSIONS: u8 = 5;
/// The retransmission interval until a leave-all has been heard.
const FIRST_INTERVAL: Duration = Duration::from_millis(20);

impl Client {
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
            let Some(membership) = self.memberships.get_mut(&key) else { continue };
            membership.in_flight = false;
            membership.was_granted |= status == Status::Granted;
            if membership.status != status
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
            (membership.serial, membership.last_joiner, membership.in_flight) =
                (self.serial, true, true);
            let (declined, holds_nothing) =
                (membership.status.is_declined(), membership.holds_nothing());
            let from = self.speaker(key, link);
            if holds_nothing {
                self.send_joins(now, from, vec![item], (self.serial, 0), link);
            } else if declined || matches!(key, Key::All(_)) {
                // It goes alone, so that a refusal costs no other item.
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
