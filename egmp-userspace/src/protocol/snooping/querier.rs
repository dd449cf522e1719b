//! Who queries for one address family, and when this switch does.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use egmp_common::PortId;

use super::{
    Settings,
    membership::{Doubt, Times},
};
use crate::{
    forwarding::Family,
    protocol::{earliest, timers::Timers},
    wire::membership::{Query, Version},
};

/// Hosts take MLD queries only from a link-local address. This one loses every election, and
/// stands for "no address", as 0.0.0.0 does for IGMP (RFC 4541 §2.1.1).
const NO_IPV6_ADDRESS: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0xffff, 0xffff, 0xffff, 0xffff);

/// The time that hosts get to answer a first query, and when it is repeated in case it was lost.
const FIRST_RESPONSE: Duration = Duration::from_secs(1);
const FIRST_REPEAT: Duration = Duration::from_millis(300);
/// Hosts round their timers up, and reports take time to arrive.
const SLACK: Duration = Duration::from_millis(100);

pub const FIRST_ROUND: Duration = FIRST_RESPONSE.saturating_add(SLACK);

/// Whether a query from this address is a switch's, with no router behind it.
pub fn is_proxy(source: IpAddr) -> bool {
    source.is_unspecified() || source == NO_IPV6_ADDRESS
}

/// Another querier, and the timing that it sets.
#[derive(Clone, Copy)]
pub struct Other {
    pub address: IpAddr,
    pub until: Instant,
    version: Version,
    robustness: u8,
    interval: Duration,
    response: Duration,
}

pub struct Querier {
    family: Family,
    settings: Settings,
    other: Option<Other>,
    /// Each port's next general query, and how many it has had since it came up.
    schedule: Timers<PortId>,
    sent: [u8; 256],
    /// When the first round of queries ends, until it has.
    first_round: Option<Instant>,
    settled: bool,
}

impl Querier {
    pub fn new(family: Family, settings: Settings) -> Self {
        Self {
            family,
            settings,
            other: None,
            schedule: Timers::default(),
            sent: [0; 256],
            first_round: None,
            settled: false,
        }
    }

    pub fn address(&self) -> IpAddr {
        match self.family {
            Family::Ipv4 => self.settings.querier_address.unwrap_or(Ipv4Addr::UNSPECIFIED).into(),
            Family::Ipv6 => NO_IPV6_ADDRESS.into(),
        }
    }

    pub fn other(&self) -> Option<Other> {
        self.other
    }

    /// Whether queries are being sent, and hosts have had the time to answer one.
    pub fn is_settled(&self) -> bool {
        self.settled
    }

    pub fn adopt(&mut self, now: Instant, is_settled: bool, other: Option<IpAddr>) {
        other.map(|other| self.hear(now, other, &self.query(None, self.settings.query_response)));
        self.settled = is_settled && (self.settings.querier || self.other.is_some());
    }

    /// The version, robustness, interval and response time in force.
    fn parameters(&self) -> (Version, u8, Duration, Duration) {
        let Settings { versions, robustness, query_interval, query_response, .. } = self.settings;
        let own = (versions[self.family as usize], robustness, query_interval, query_response);
        self.other.map_or(own, |other| {
            (other.version.min(own.0), other.robustness, other.interval, other.response)
        })
    }

    pub fn times(&self) -> Times {
        let (_, robustness, interval, response) = self.parameters();
        Times {
            membership: interval * robustness.into() + response,
            last_member_interval: self.settings.last_member_interval,
            last_member_count: self.settings.robustness,
        }
    }

    /// A query for everything, or for one group. Version 1 cannot ask for one.
    pub fn query(&self, group: Option<IpAddr>, max_response: Duration) -> Query {
        let (version, robustness, interval, _) = self.parameters();
        let version = if group.is_some() { version.max(Version::Two) } else { version };
        Query { version, group, sources: Vec::new(), max_response, robustness, interval }
    }

    /// The queries that ask whether anyone still wants what is in doubt.
    pub fn specific_queries(&self, group: IpAddr, doubt: Doubt, mtu: usize) -> Vec<Query> {
        let query = self.query(Some(group), self.settings.last_member_interval);
        if doubt.group || (query.version < Version::Three && !doubt.sources.is_empty()) {
            return vec![query];
        }
        let sources = Vec::from_iter(doubt.sources);
        sources
            .chunks(Query::most_sources(self.family, mtu))
            .map(|sources| Query { sources: sources.to_vec(), ..query.clone() })
            .collect()
    }

    /// A port that comes up is asked at once, even if another querier has the job.
    pub fn port_up(&mut self, now: Instant, port: PortId) {
        if self.settings.querier {
            self.sent[usize::from(port)] = 0;
            self.schedule.set(port, Some(now));
        }
    }

    pub fn port_down(&mut self, port: PortId) {
        self.schedule.set(port, None);
    }

    /// Handles another's general query. Returns until when its sender counts as present.
    pub fn hear(&mut self, now: Instant, source: IpAddr, query: &Query) -> Instant {
        let robustness =
            if query.robustness == 0 { self.settings.robustness } else { query.robustness };
        let interval =
            if query.interval.is_zero() { self.settings.query_interval } else { query.interval };
        let until = now + interval * robustness.into() + query.max_response / 2;
        // Two switches with no address both go on, so that each gets the other's reports.
        let wins = !self.settings.querier
            || (!is_proxy(source) && (is_proxy(self.address()) || source < self.address()));
        let rank = |address| (is_proxy(address), address);
        // Hosts discard a query from `::` (RFC 3810 §5.1.14), so its sender does not do the job.
        if wins
            && source != Ipv6Addr::UNSPECIFIED
            && self.other.is_none_or(|other| rank(source) <= rank(other.address))
        {
            self.other = Some(Other {
                address: source,
                until,
                version: query.version,
                robustness,
                interval,
                response: query.max_response,
            });
            if !self.settled {
                self.first_round.get_or_insert(now + query.max_response + SLACK);
            }
        }
        until
    }

    /// The answer to the first query of a switch with no address, which has just started and does
    /// not yet know that this one needs its reports. It is too slow to be answered in turn.
    pub fn greeting(&self, source: IpAddr, query: &Query) -> Option<Query> {
        let is_new = is_proxy(source) && query.max_response <= FIRST_RESPONSE;
        (is_new && self.settings.querier && self.other.is_none())
            .then(|| self.query(None, FIRST_ROUND))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.other.map(|other| other.until), self.schedule.deadline(), self.first_round])
    }

    /// If the other querier has fallen silent: the time by which hosts will have answered this one.
    pub fn take_over(&mut self, now: Instant) -> Option<Instant> {
        self.other.take_if(|other| other.until <= now)?;
        if !self.settings.querier {
            (self.settled, self.first_round) = (false, None);
            return None;
        }
        for (port, _) in self.schedule.range(..).collect::<Vec<_>>() {
            self.port_up(now, port);
        }
        // Version 1 hosts answer within ten seconds, whatever the query says.
        Some(now + Duration::from_secs(10) + SLACK)
    }

    /// Returns the general queries that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<(PortId, Query)> {
        self.settled |= self.first_round.take_if(|end| *end <= now).is_some();
        let Settings { query_interval: interval, query_response: response, .. } = self.settings;
        let mut queries = Vec::new();
        while let Some(port) = self.schedule.take_due(now) {
            let sent = &mut self.sent[usize::from(port)];
            let (response, next, is_first) = match *sent {
                0 => (FIRST_RESPONSE, FIRST_REPEAT, true),
                1 => (FIRST_RESPONSE - FIRST_REPEAT, interval / 4, true),
                _ => (response, interval, false),
            };
            *sent = sent.saturating_add(1);
            self.schedule.set(port, Some(now + next));
            if is_first || self.other.is_none() {
                let query = self.query(None, response);
                if !self.settled && is_first {
                    let end = now
                        + SLACK
                        + if query.version == Version::One {
                            Duration::from_secs(10)
                        } else {
                            response
                        };
                    // A port that comes up during the round prolongs it, but another querier does not.
                    self.first_round = Some(
                        self.first_round
                            .filter(|_| self.other.is_none())
                            .map_or(end, |old| old.max(end)),
                    );
                }
                queries.push((port, query));
            }
        }
        queries
    }
}
