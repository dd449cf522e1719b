//! Explicit tracking: what each host on a port wants of one group.

use std::{collections::BTreeMap, net::IpAddr, time::Instant};

use egmp_common::Mac;

use crate::{
    forwarding::Filter,
    wire::membership::{Record, RecordKind},
};

/// The most hosts told apart for one group on one port.
const MAX_HOSTS: usize = 256;

#[derive(Default)]
pub struct Hosts {
    /// Each host's filter, and when it is forgotten.
    filters: BTreeMap<Mac, (Filter<IpAddr>, Instant)>,
    /// Until when there may be a member that is not among them.
    unsure_until: Option<Instant>,
}

impl Hosts {
    /// The number of hosts and sources held.
    pub fn size(&self) -> usize {
        self.filters.values().map(|(filter, _)| 1 + filter.listed.len()).sum()
    }

    /// Stops trusting what is known, for as long as a member's report lasts.
    pub fn give_up(&mut self, until: Instant) {
        (self.filters, self.unsure_until) = (BTreeMap::new(), Some(until));
    }

    /// Follows one host's record, which holds until `until`.
    pub fn note(&mut self, now: Instant, host: Mac, record: &Record, until: Instant) {
        self.filters.retain(|_, &mut (_, until)| now < until);
        let listed = Filter::only(record.sources.iter().copied());
        let filter = match (record.kind, self.filters.remove(&host)) {
            (RecordKind::IsExclude | RecordKind::ToExclude, _) => Filter::ALL.minus(&listed),
            (RecordKind::ToInclude, _) => listed,
            // The answer to a query for some sources names only those, so it can only add.
            (RecordKind::IsInclude | RecordKind::Allow, old) => {
                old.map(|(old, _)| old).unwrap_or_default().union(&listed)
            }
            (RecordKind::Block, old) => old.map(|(old, _)| old).unwrap_or_default().minus(&listed),
        };
        if self.filters.len() >= MAX_HOSTS {
            self.give_up(until);
        } else if !filter.is_none() {
            self.filters.insert(host, (filter, until));
        }
    }

    /// What the hosts want between them, if all of them are known.
    pub fn wanted(&self, now: Instant) -> Option<Filter<IpAddr>> {
        let is_sure = self.unsure_until.is_none_or(|until| until <= now);
        is_sure
            .then(|| self.filters.values().fold(Filter::NONE, |all, (filter, _)| all.union(filter)))
    }
}
