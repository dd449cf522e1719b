//! Bringing one group up to date: its timers, its entries, the kernel and the neighbours.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;

use super::{
    Forwarder, Path, Router,
    group::{Entry, Group, Hop, STAR, Wishes, covering},
};
use crate::wire::esl::{GroupSet, Source, is_unicast};

/// Nothing is acknowledged, so each change is said again after this long.
const REPEAT: Duration = Duration::from_secs(1);

impl<F: Forwarder> Router<F> {
    pub(super) fn settle(&mut self, now: Instant, address: Ipv4Addr) {
        let Some(mut group) = self.groups.remove(&address) else { return };
        let is_due = group.refresh_at.is_some_and(|due| due <= now);
        group.was_refused &= !is_due;
        self.follow_traffic(now, address, &mut group, is_due);
        self.age_entries(now, &mut group);
        let listed = self.open_for_members(now, address, &mut group);
        self.watch_rp(now, address, &mut group);
        self.close_entries(address, &mut group, &listed);

        let trees = self.grow(address, &group);
        for ((&prefix, entry), (route, is_wanted)) in
            group.entries.iter_mut().zip(trees.routes.into_values())
        {
            entry.is_wanted = is_wanted;
            if entry.written.replace(route) != Some(route) {
                self.forwarder.set_route((address, prefix), Some(&route));
            }
        }
        for (&port, interface) in &mut self.interfaces {
            let uses = |entry: &Entry| {
                entry.written.is_some_and(|route| {
                    route.outgoing.contains(port)
                        || (entry.is_wanted && route.incoming == u16::from(port))
                })
            };
            interface
                .rgmp
                .iter_mut()
                .for_each(|rgmp| rgmp.want(address, group.entries.values().any(uses)));
        }
        self.announce_rp(now, address, &mut group);
        self.speak(now, address, &mut group, trees.wishes, is_due);
        let is_empty =
            group.entries.is_empty() && group.members.is_empty() && group.withdrawn.is_empty();
        self.timers.set(address, group.deadline().filter(|_| !is_empty));
        self.groups.extend((!is_empty).then_some((address, group)));
    }

    /// Keeps the entries whose packets flow, and reminds the rendezvous points of the sources here.
    fn follow_traffic(&mut self, now: Instant, address: Ipv4Addr, group: &mut Group, is_due: bool) {
        if !is_due
            && group.entries.values().all(|entry| entry.tree_until.is_none_or(|until| now < until))
        {
            return;
        }
        let mut active = BTreeSet::new();
        for (&prefix, entry) in &mut group.entries {
            let packets = self.forwarder.counters((address, prefix)).packets;
            if std::mem::replace(&mut entry.packets, packets) != packets {
                active.extend(covering(prefix));
            }
        }
        let mut reminders = BTreeSet::new();
        for (&prefix, entry) in
            group.entries.iter_mut().filter(|(_, entry)| entry.tree_until.is_some())
        {
            let first_hop = match entry.path {
                Some(Path::Direct(port)) if self.interfaces[&port].is_designated() => Some(port),
                _ => None,
            };
            if active.contains(&prefix) {
                entry.active_at = Some(now);
                if entry.is_wanted || first_hop.is_some() {
                    entry.tree_until = Some(now + self.settings.hold_time());
                }
                let subnet = |port| Some((port, self.link(port)?.subnet_of(prefix.addr())?));
                reminders.extend(first_hop.filter(|_| entry.is_joined).and_then(subnet));
            } else if first_hop.is_some()
                && entry.active_at.is_some_and(|then| then + self.settings.join_interval <= now)
            {
                // The data path then reports the source's next packet.
                entry.spt = false;
            }
        }
        reminders
            .into_iter()
            .for_each(|(port, subnet)| self.register(port, address, subnet.addr(), &[]));
    }

    fn age_entries(&self, now: Instant, group: &mut Group) {
        for entry in group.entries.values_mut() {
            entry
                .pending
                .expire(now)
                .iter()
                .for_each(|port| entry.prune(port, now + self.settings.hold_time()));
            entry.leases().into_iter().for_each(|lease| _ = lease.expire(now));
            entry.answering_until.take_if(|until| *until <= now);
            if entry.tree_until.take_if(|until| *until <= now).is_some() {
                (entry.path, entry.spt, entry.is_joined) = (None, false, false);
            }
        }
    }

    /// Makes the entries that members need, and returns those of the sources that they list.
    fn open_for_members(
        &mut self,
        now: Instant,
        address: Ipv4Addr,
        group: &mut Group,
    ) -> BTreeSet<Ipv4Net> {
        let own = group.members.iter().filter(|(port, _)| self.interfaces[port].is_designated());
        let lists = own
            .flat_map(|(_, filter)| filter.listed.iter().map(|&source| (source, filter.exclude)));
        let mut listed = BTreeSet::new();
        for (source, is_excluded) in Vec::from_iter(lists.filter(|&(source, _)| is_unicast(source)))
        {
            let prefix = Ipv4Net::from(source);
            let entry = if is_excluded {
                self.open(group, prefix)
            } else {
                self.open_tree(now, group, prefix)
            };
            listed.extend(entry.map(|_| prefix));
        }
        if !self.members(group, STAR).is_empty()
            && group.rp.is_none()
            && let Some(rp) = self.first_rp(address)
            && self.open(group, STAR).is_some()
        {
            self.set_rp(now, group, rp);
        }
        listed
    }

    fn close_entries(&mut self, address: Ipv4Addr, group: &mut Group, listed: &BTreeSet<Ipv4Net>) {
        let keeps_star = self.grace.is_some() || !self.members(group, STAR).is_empty();
        let closed = group.entries.extract_if(.., |prefix, entry| {
            // A join from upstream would close a loop (§4.2).
            entry.path.and_then(Path::port).inspect(|port| _ = entry.joins.0.remove(port));
            if *prefix == STAR {
                entry.joins.0.is_empty() && !keeps_star
            } else {
                entry.tree_until.is_none()
                    && !listed.contains(prefix)
                    && entry.leases().iter().all(|lease| lease.0.is_empty())
            }
        });
        for (prefix, entry) in closed {
            self.sizes[usize::from(prefix != STAR)] -= 1;
            if entry.written.is_some() {
                self.forwarder.set_route((address, prefix), None);
            }
            if prefix == STAR {
                (group.rp, group.masks) = (None, Vec::new());
            }
        }
    }

    /// Sends the triggered and the periodic Join/Prunes, and the overrides that are due.
    fn speak(
        &mut self,
        now: Instant,
        address: Ipv4Addr,
        group: &mut Group,
        mut wishes: BTreeMap<Hop, Wishes>,
        is_due: bool,
    ) {
        if self.grace.is_some() {
            wishes
                .values_mut()
                .for_each(|wishes| wishes.prunes.retain(|prefix| group.entries[prefix].is_wanted));
        }
        let rp = group.rp.as_ref().map(|rp| rp.address);
        let named = rp.or(group.said.1);
        let (said, said_rp) = std::mem::replace(&mut group.said, (wishes.clone(), named));
        let source = |&prefix: &Ipv4Net| {
            if prefix == STAR {
                Source::Wildcard(named.unwrap_or(Ipv4Addr::UNSPECIFIED))
            } else {
                Source::Prefix(prefix)
            }
        };
        let mut send = |hop, joins: &BTreeSet<_>, prunes: &BTreeSet<_>| {
            let set = GroupSet {
                group: address,
                joins: joins.iter().map(source).collect(),
                prunes: prunes.iter().map(source).collect(),
            };
            self.sets.entry(hop).or_default().push(set);
        };
        let (none, mut has_changed) = (Wishes::default(), false);
        let repeats = if is_due { std::mem::take(&mut group.withdrawn) } else { BTreeMap::new() };
        for hop in
            BTreeSet::from_iter(said.keys().chain(wishes.keys()).chain(repeats.keys()).copied())
        {
            let (old, new) = (said.get(&hop).unwrap_or(&none), wishes.get(&hop).unwrap_or(&none));
            let differs = old != new || (rp != said_rp && new.joins.contains(&STAR));
            let withdrawn = &old.joins - &new.joins;
            let prunes = withdrawn.iter().chain(repeats.get(&hop).into_iter().flatten());
            let prunes = BTreeSet::from_iter(
                prunes.filter(|prefix| !new.needs(prefix)).chain(&new.prunes).copied(),
            );
            if (differs || is_due) && !(new.joins.is_empty() && prunes.is_empty()) {
                send(hop, &new.joins, &prunes);
            }
            if !withdrawn.is_empty() {
                group.withdrawn.entry(hop).or_default().extend(withdrawn);
            }
            has_changed |= differs;
        }
        group.overrides.retain(|hop, join| {
            let Some(own) = wishes.get(hop) else { return false };
            if now < join.due {
                return true;
            }
            join.prunes.retain(|pruned| !own.needs(pruned));
            send(*hop, &own.joins, &join.prunes);
            join.due = now + REPEAT;
            !std::mem::replace(&mut join.is_repeat, true)
        });
        if is_due || group.refresh_at.is_none() {
            group.refresh_at = Some(self.next_refresh(now, address));
        }
        if has_changed {
            group.refresh_at = group.refresh_at.map(|due| due.min(now + REPEAT));
        }
    }

    /// Groups that are near each other refresh together, and share messages. The rest spread out.
    fn next_refresh(&self, now: Instant, address: Ipv4Addr) -> Instant {
        let period = self.settings.join_interval.as_nanos();
        let phase = period * u128::from(address.to_bits() >> 8 & 63) / 64;
        let past =
            (now.saturating_duration_since(self.started).as_nanos() + period - phase) % period;
        now + Duration::from_nanos((period - past) as u64)
    }
}
