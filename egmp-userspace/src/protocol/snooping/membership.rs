//! What one port wants of one group: the router's state of RFC 3376 §6 and RFC 3810 §7.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use super::hosts::Hosts;
use crate::{
    forwarding::Filter,
    protocol::earliest,
    wire::membership::{Record, RecordKind, Version},
};

#[derive(Clone, Copy)]
pub struct Times {
    /// The group membership interval.
    pub membership: Duration,
    pub last_member_interval: Duration,
    pub last_member_count: u8,
}

impl Times {
    fn last_member(&self) -> Duration {
        self.last_member_interval * self.last_member_count.into()
    }
}

/// What a record has put in doubt: the RFCs' Q(G) and Q(G,S).
#[derive(Default)]
pub struct Doubt {
    pub group: bool,
    pub sources: BTreeSet<IpAddr>,
}

#[derive(Default)]
pub struct Membership {
    /// The group timer, which runs only in exclude mode.
    excluding_until: Option<Instant>,
    /// The source timers. An excluded source has none.
    sources: BTreeMap<IpAddr, Option<Instant>>,
    /// Until when a host of version one, and of version two, is present.
    older_hosts: [Option<Instant>; 2],
    /// The queries that are still to be sent, and when.
    asking: Option<(Doubt, Instant)>,
    pub hosts: Hosts,
}

impl Membership {
    pub fn filter(&self) -> Filter<IpAddr> {
        let exclude = self.excluding_until.is_some();
        let listed = self.sources.iter().filter(|(_, timer)| timer.is_none() == exclude);
        Filter { exclude, listed: listed.map(|(&source, _)| source).collect() }
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// When the last of its timers runs out.
    pub fn expires(&self) -> Option<Instant> {
        self.sources.values().copied().chain([self.excluding_until]).flatten().max()
    }

    pub fn is_leaving(&self) -> bool {
        self.asking.is_some()
    }

    /// The oldest version that a host has lately used.
    pub fn version(&self, now: Instant) -> Version {
        let mut present = [Version::One, Version::Two].into_iter().zip(self.older_hosts);
        present
            .find(|(_, until)| until.is_some_and(|until| now < until))
            .map_or(Version::Three, |(version, _)| version)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(
            self.sources
                .values()
                .copied()
                .chain([self.excluding_until, self.asking.as_ref().map(|&(_, due)| due)]),
        )
    }

    /// Applies a record (§6.4), as far as the oldest host present allows (§7.3.2).
    pub fn apply(
        &mut self,
        now: Instant,
        version: Version,
        record: &Record,
        times: Times,
    ) -> Doubt {
        let fresh = Some(now + times.membership);
        if version < Version::Three && record.kind == RecordKind::IsExclude {
            self.older_hosts[version as usize - 1] = fresh;
        }
        let no_sources = BTreeSet::new();
        let (kind, listed) = match (record.kind, self.version(now)) {
            (RecordKind::Block, Version::One | Version::Two) => return Doubt::default(),
            (RecordKind::ToExclude, Version::One | Version::Two) => {
                (RecordKind::ToExclude, &no_sources)
            }
            // A version 1 host may take ten seconds to answer a query, so nothing is put in doubt.
            (RecordKind::ToInclude, Version::One) => (RecordKind::Allow, &record.sources),
            (kind, _) => (kind, &record.sources),
        };
        match kind {
            RecordKind::IsInclude | RecordKind::Allow | RecordKind::ToInclude => {
                self.sources.extend(listed.iter().map(|&source| (source, fresh)));
            }
            RecordKind::IsExclude | RecordKind::ToExclude => {
                // In exclude mode a source not yet known is being delivered, and goes on for now.
                let timer = if kind == RecordKind::IsExclude {
                    self.excluding_until.and(fresh)
                } else {
                    self.excluding_until
                };
                self.sources = listed
                    .iter()
                    .map(|source| (*source, self.sources.get(source).copied().unwrap_or(timer)))
                    .collect();
                self.excluding_until = fresh;
            }
            RecordKind::Block if self.excluding_until.is_some() => {
                for &source in listed {
                    self.sources.entry(source).or_insert(self.excluding_until);
                }
            }
            RecordKind::Block => {}
        }
        let delivered = |among_listed: bool| {
            let sources = self.sources.iter().filter(|(source, timer)| {
                timer.is_some() && listed.contains(source) == among_listed
            });
            sources.map(|(&source, _)| source).collect()
        };
        match kind {
            RecordKind::Block | RecordKind::ToExclude => {
                Doubt { group: false, sources: delivered(true) }
            }
            RecordKind::ToInclude => {
                Doubt { group: self.excluding_until.is_some(), sources: delivered(false) }
            }
            _ => Doubt::default(),
        }
    }

    /// Brings the timers of what is in doubt forward to `end`. Returns those that moved.
    fn lower(&mut self, doubt: &Doubt, end: Instant) -> Doubt {
        let lower = |timer: &mut Option<Instant>| {
            timer.as_mut().filter(|timer| **timer > end).map(|timer| *timer = end).is_some()
        };
        let sources = doubt
            .sources
            .iter()
            .copied()
            .filter(|source| self.sources.get_mut(source).is_some_and(lower));
        Doubt { sources: sources.collect(), group: doubt.group && lower(&mut self.excluding_until) }
    }

    /// Ends what is in doubt without asking.
    pub fn end_now(&mut self, now: Instant, doubt: &Doubt) {
        self.lower(doubt, now);
    }

    /// Gives the port's other hosts the last member query time to speak up (§6.6.3).
    pub fn ask(&mut self, now: Instant, doubt: &Doubt, times: Times) {
        let mut new = self.lower(doubt, now + times.last_member());
        if new.group || !new.sources.is_empty() {
            if let Some((old, _)) = self.asking.take() {
                new.group |= old.group;
                new.sources.extend(old.sources);
            }
            self.asking = Some((new, now));
        }
    }

    /// Takes every source, because there is no room to tell them apart.
    pub fn widen(&mut self) {
        self.excluding_until = self.expires();
        self.sources.clear();
    }

    /// Keeps every timer running until `floor` at least.
    pub fn prolong(&mut self, floor: Instant) {
        for timer in self.sources.values_mut().chain([&mut self.excluding_until]).flatten() {
            *timer = floor.max(*timer);
        }
    }

    /// Runs the timers (§6.3, §6.5), and returns the queries to send.
    pub fn expire(&mut self, now: Instant, times: Times) -> Doubt {
        self.excluding_until.take_if(|until| *until <= now);
        self.sources.retain(|_, timer| {
            timer.take_if(|until| *until <= now);
            timer.is_some() || self.excluding_until.is_some()
        });
        let Some((mut doubt, _)) = self.asking.take_if(|&mut (_, due)| due <= now) else {
            return Doubt::default();
        };
        // What a host has answered for has a long timer again, and needs no further query.
        let is_short =
            |timer: Option<Instant>| timer.is_some_and(|until| until <= now + times.last_member());
        doubt.group &= is_short(self.excluding_until);
        doubt.sources.retain(|source| is_short(self.sources.get(source).copied().flatten()));
        if doubt.group || !doubt.sources.is_empty() {
            self.asking = Some((
                Doubt { group: doubt.group, sources: doubt.sources.clone() },
                now + times.last_member_interval,
            ));
        }
        doubt
    }
}
