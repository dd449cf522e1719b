//! The Join/Prunes that the router hears: those for it (§3.2, step 8), and those for others (§5).

use std::{
    collections::BTreeSet,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp_common::PortId;
use ipnet::Ipv4Net;
use rand::RngExt;

use super::{
    Forwarder, Path, Router,
    group::{Entry, Group, Hop, Override, STAR, Wishes, covering},
};
use crate::wire::esl::{GroupSet, Source};

/// How long a prune on a shared link waits for an override, which is sent twice within that time.
const PRUNE_DELAY: Duration = Duration::from_secs(3);
const OVERRIDE_DELAY: Duration = Duration::from_millis(500);

/// The entries that a join undoes the prunes of: those that it covers and that are not pruned with it.
fn covered<'a>(
    group: &'a mut Group,
    joined: Ipv4Net,
    pruned: &'a BTreeSet<Ipv4Net>,
) -> impl Iterator<Item = &'a mut Entry> {
    let entries =
        group.entries.range_mut(joined..).take_while(move |(prefix, _)| joined.contains(*prefix));
    entries.filter(|(prefix, _)| !pruned.contains(prefix)).map(|(_, entry)| entry)
}

impl<F: Forwarder> Router<F> {
    /// `hop` has the address that the message was sent to. At a multicast one it is for whoever forwards.
    pub(super) fn hear_set(&mut self, now: Instant, hop @ (port, to): Hop, set: &GroupSet) {
        let list = |sources: &[Source]| sources.iter().map(|source| source.prefix()).collect();
        let wishes = Wishes { joins: list(&set.joins), prunes: list(&set.prunes) };
        let is_mine = self.link(port).is_some_and(|link| link.has(to));
        if !is_mine && !self.groups.contains_key(&set.group) {
            return;
        }
        self.with_group(set.group, |router, group| {
            if is_mine {
                set.joins.iter().for_each(|&source| {
                    router.hear_join(now, port, (set.group, group), source, &wishes.prunes)
                });
            } else {
                router.overhear(now, hop, group, &wishes);
            }
            if is_mine || to.is_multicast() {
                wishes
                    .prunes
                    .iter()
                    .for_each(|&prefix| router.hear_prune(now, port, group, prefix));
            }
        });
    }

    fn hear_join(
        &mut self,
        now: Instant,
        port: PortId,
        (address, group): (Ipv4Addr, &mut Group),
        source: Source,
        pruned: &BTreeSet<Ipv4Net>,
    ) {
        let (prefix, until) = (source.prefix(), now + self.settings.hold_time());
        let known = group
            .entries
            .get(&prefix)
            .filter(|entry| entry.tree_until.is_some())
            .map(|entry| entry.path);
        let (rp, path) = match source {
            Source::Wildcard(named) => match self.prevailing_rp(now, address, group, named) {
                Some((rp, path)) => (Some(rp), path),
                None => return self.count(port, |counters| counters.ignored += 1),
            },
            Source::Prefix(_) => (None, known.unwrap_or_else(|| self.path_to_sources(prefix))),
        };
        // On its source's own link, a join only says that the Registers may stop (§5.3).
        let is_upstream = path.and_then(Path::port) == Some(port);
        if is_upstream && (rp.is_some() || path != Some(Path::Direct(port))) {
            return self.count(port, |counters| counters.ignored += 1);
        }
        let entry =
            if rp.is_some() { self.open(group, STAR) } else { self.open_tree(now, group, prefix) };
        let Some(entry) = entry else { return };
        entry.is_joined = true;
        if is_upstream {
            return;
        }
        let is_new = entry.joins.0.insert(port, until).is_none();
        if let Some(rp) = rp {
            self.set_rp(now, group, rp);
            if is_new {
                group.reachable_at = None;
            }
        }
        for entry in covered(group, prefix, pruned) {
            entry.prunes.0.remove(&port);
            entry.pending.0.remove(&port);
        }
    }

    fn hear_prune(&mut self, now: Instant, port: PortId, group: &mut Group, prefix: Ipv4Net) {
        // A negative entry is needed only under another, which sends to this interface.
        let is_sent = covering(prefix)
            .filter_map(|prefix| group.entries.get(&prefix))
            .any(|entry| entry.joins.0.contains_key(&port));
        let (is_shared, until) =
            (self.interfaces[&port].is_shared(), now + self.settings.hold_time());
        let Some(entry) = is_sent.then(|| self.open(group, prefix)).flatten() else { return };
        if is_shared && !entry.prunes.0.contains_key(&port) {
            entry.pending.0.entry(port).or_insert(now + PRUNE_DELAY);
        } else {
            entry.prune(port, until);
        }
    }

    /// Handles what one router on a shared link asks of another.
    fn overhear(&mut self, now: Instant, (port, to): Hop, group: &mut Group, heard: &Wishes) {
        for (&hop, own) in group
            .said
            .0
            .iter()
            .filter(|&(&hop, _)| hop == (port, to) || (hop.0 == port && to.is_multicast()))
        {
            if heard.prunes.iter().any(|pruned| own.needs(pruned)) {
                let prunes = heard
                    .prunes
                    .iter()
                    .filter(|pruned| **pruned != STAR && !own.needs(pruned))
                    .copied()
                    .collect();
                let due = now + OVERRIDE_DELAY.mul_f64(self.random.random_range(0.01..1.0));
                let due = group.overrides.get(&hop).map_or(due, |old| old.due.min(due));
                group.overrides.insert(hop, Override { due, is_repeat: false, prunes });
            } else if own.joins.is_subset(&heard.joins) {
                group.overrides.remove(&hop);
            }
        }
        // A member may come before the next join does.
        let counts_joins = !to.is_multicast() && self.interfaces[&port].is_designated();
        let until = now + self.settings.hold_time();
        for &prefix in heard.joins.iter().filter(|_| counts_joins) {
            covered(group, prefix, &heard.prunes)
                .for_each(|entry| _ = entry.unserved.0.remove(&port));
            if covering(prefix).any(|prefix| group.entries.contains_key(&prefix)) {
                self.open(group, prefix).map(|entry| entry.served.0.insert(port, until));
            }
        }
        for &prefix in &heard.prunes {
            if !covering(prefix)
                .filter_map(|prefix| group.entries.get(&prefix))
                .any(|entry| entry.served.0.contains_key(&port))
            {
                continue;
            }
            if let Some(entry) = self.open(group, prefix) {
                entry.served.0.remove(&port);
                entry.unserved.0.insert(port, until);
            } else {
                // Two copies are better than none.
                group.entries.values_mut().for_each(|entry| _ = entry.served.0.remove(&port));
            }
        }
    }

    /// Sends a neighbour that has just started all that it was asked for, at most once a second.
    pub(super) fn greet(&mut self, now: Instant, hop: Hop) {
        while self.greeted.take_due(now).is_some() {}
        if self.greeted.get(hop).is_some() || !self.greetings.take(now) {
            return;
        }
        self.greeted.set(hop, Some(now + Duration::from_secs(1)));
        for (&address, group) in
            self.groups.iter_mut().filter(|(_, group)| group.said.0.contains_key(&hop))
        {
            group.refresh_at = Some(now);
            self.touched.insert(address);
        }
    }
}
