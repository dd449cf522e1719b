//! The memberships of all ports: their timers, their limits, and their entries in the table.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Instant,
};

use egmp_common::{Mac, PortId};

use super::membership::{Doubt, Membership, Times};
use crate::{
    forwarding::{Family, Filter, Limits, Origin, Table},
    protocol::timers::Timers,
    wire::membership::{Record, RecordKind, Version},
};

/// What a leave does on a port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Leaving {
    /// It waits for the queries to go unanswered.
    Ask,
    /// It acts at once.
    Fast,
    /// It acts at once if no other host is known to want the frames.
    Tracked,
    /// Hosts are tracked, but not all may have reported yet.
    Learning,
}

/// A record that was not taken in full, for lack of room.
#[derive(Debug, PartialEq, Eq)]
pub enum Overflow {
    /// The group is not delivered.
    Groups,
    /// The group is delivered from every source.
    Sources,
}

pub struct Members {
    memberships: BTreeMap<(PortId, IpAddr), Membership>,
    timers: Timers<(PortId, IpAddr)>,
    /// For each port, its source timers and its tracked hosts and sources.
    usage: Vec<[usize; 2]>,
}

pub fn origin(family: Family) -> Origin {
    match family {
        Family::Ipv4 => Origin::Igmp,
        Family::Ipv6 => Origin::Mld,
    }
}

impl Members {
    pub fn new(ports: usize) -> Self {
        Self { memberships: BTreeMap::new(), timers: Timers::default(), usage: vec![[0; 2]; ports] }
    }

    pub fn add_port(&mut self, port: PortId) {
        crate::protocol::put(&mut self.usage, port, [0; 2]);
    }

    pub fn get(&self, port: PortId, group: IpAddr) -> Option<&Membership> {
        self.memberships.get(&(port, group))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.timers.deadline()
    }

    fn take(&mut self, port: PortId, group: IpAddr) -> Membership {
        let membership = self.memberships.remove(&(port, group)).unwrap_or_default();
        let [sources, tracked] = &mut self.usage[usize::from(port)];
        *sources -= membership.source_count();
        *tracked -= membership.hosts.size();
        membership
    }

    /// Stores a membership and writes it to the table, or drops it if nothing is left of it.
    fn put(
        &mut self,
        port: PortId,
        group: IpAddr,
        mut membership: Membership,
        table: &mut Table,
    ) -> Result<(), Overflow> {
        let (origin, [sources, tracked]) =
            (origin(Family::of(group)), &mut self.usage[usize::from(port)]);
        let (mut filter, mut result) = (membership.filter(), Ok(()));
        let room =
            Limits::LIST.min((table.limits().sources_per_port as usize).saturating_sub(*sources));
        if !filter.is_none()
            && (membership.source_count() > room || !table.fits(port, origin, &[(group, &filter)]))
        {
            membership.widen();
            let fits = table.fits(port, origin, &[(group, &Filter::ALL)]);
            (filter, result) = if fits {
                (Filter::ALL, Err(Overflow::Sources))
            } else {
                (Filter::NONE, Err(Overflow::Groups))
            };
        }
        table.set_member(port, origin, group, &filter);
        self.timers.set((port, group), membership.deadline().filter(|_| !filter.is_none()));
        if !filter.is_none() {
            *sources += membership.source_count();
            *tracked += membership.hosts.size();
            self.memberships.insert((port, group), membership);
        }
        result
    }

    pub fn report(
        &mut self,
        now: Instant,
        report: &Report,
        record: &Record,
        table: &mut Table,
    ) -> Result<(), Overflow> {
        let &Report { port, host, version, leaving, times } = report;
        let mut membership = self.take(port, record.group);
        let doubt = membership.apply(now, version, record, times);
        if matches!(leaving, Leaving::Tracked | Leaving::Learning) && version == Version::Three {
            membership.hosts.note(now, host, record, now + times.membership);
            if self.usage[usize::from(port)][1] + membership.hosts.size()
                > table.limits().groups_per_port as usize
            {
                membership.hosts.give_up(now + times.membership);
            }
        }
        if leaving == Leaving::Fast {
            membership.end_now(now, &doubt);
        } else {
            // Older hosts keep quiet when another has reported, so they cannot be tracked.
            let is_tracked = leaving == Leaving::Tracked
                && version.min(membership.version(now)) == Version::Three;
            if let Some(wanted) = is_tracked.then(|| membership.hosts.wanted(now)).flatten() {
                let sources = doubt
                    .sources
                    .iter()
                    .copied()
                    .filter(|&source| !wanted.admits(source))
                    .collect();
                let group = doubt.group && !wanted.exclude;
                if group {
                    // A report for all sources has wiped the timers of those that others list.
                    let others = Record {
                        kind: RecordKind::Allow,
                        group: record.group,
                        sources: wanted.listed,
                    };
                    membership.apply(now, version, &others, times);
                }
                membership.end_now(now, &Doubt { group, sources });
            }
            membership.ask(now, &doubt, times);
        }
        self.put(port, record.group, membership, table)
    }

    /// Runs one membership's timers, if any is due. Returns the queries to send for it.
    pub fn expire(
        &mut self,
        now: Instant,
        times: [Times; 2],
        table: &mut Table,
    ) -> Option<(PortId, IpAddr, Doubt, Result<(), Overflow>)> {
        let (port, group) = self.timers.take_due(now)?;
        let mut membership = self.take(port, group);
        let doubt = membership.expire(now, times[Family::of(group) as usize]);
        Some((port, group, doubt, self.put(port, group, membership, table)))
    }

    /// Renews a port's membership, if it has one, because its hosts hear another's report and keep quiet.
    pub fn renew(&mut self, port: PortId, group: IpAddr, until: Instant) {
        let membership = self.memberships.get_mut(&(port, group));
        if let Some(membership) = membership.filter(|membership| !membership.is_leaving()) {
            membership.prolong(until);
            self.timers.set((port, group), membership.deadline());
        }
    }

    /// Keeps every membership of a family until `floor` at least.
    pub fn prolong(&mut self, family: Family, floor: Instant) {
        for (&key, membership) in
            self.memberships.iter_mut().filter(|(key, _)| Family::of(key.1) == family)
        {
            membership.prolong(floor);
            self.timers.set(key, membership.deadline());
        }
    }

    pub fn port_down(&mut self, port: PortId, table: &mut Table) {
        let own =
            (port, Ipv4Addr::UNSPECIFIED.into())..=(port, Ipv6Addr::from_bits(u128::MAX).into());
        for (key @ (_, group), _) in self.memberships.extract_if(own, |_, _| true) {
            self.timers.set(key, None);
            table.set_member(port, origin(Family::of(group)), group, &Filter::NONE);
        }
        self.usage[usize::from(port)] = [0; 2];
    }
}

/// Where a report came from, and how its port treats it.
pub struct Report {
    pub port: PortId,
    pub host: Mac,
    pub version: Version,
    pub leaving: Leaving,
    pub times: Times,
}
