//! The router's side of RGMP (§3.1).

use std::{
    collections::BTreeSet,
    net::Ipv4Addr,
    ops::Bound,
    time::{Duration, Instant},
};

use super::{Settings, is_joinable};
use crate::{
    protocol::{TokenBucket, earliest, timers::Timers},
    wire::rgmp::Message,
};

/// Each message names one group, so a long list goes out in bursts of this size, this far apart.
const BURST: (usize, Duration) = (64, Duration::from_millis(5));
/// Nothing is acknowledged, so each change is said again after this long.
const REPEAT: Duration = Duration::from_millis(200);
/// The least time between two leaves that one group's frames trigger.
const DATA_LEAVE_GAP: Duration = Duration::from_secs(1);

pub struct RouterSide {
    settings: Settings,
    groups: BTreeSet<Ipv4Addr>,
    /// The next Hello and the next round of joins. `None` while RGMP is off.
    timers: Option<(Instant, Instant)>,
    /// The Hellos sent so far. The first is soon repeated.
    hellos: u8,
    /// In a round of joins, where it goes on.
    round: Option<Bound<Ipv4Addr>>,
    /// Groups whose change is to be said, and then to be said again.
    changed: BTreeSet<Ipv4Addr>,
    repeats: Timers<Ipv4Addr>,
    next_burst: Option<Instant>,
    lately_left: Timers<Ipv4Addr>,
    data_leaves: TokenBucket,
    urgent: Vec<Message>,
}

impl RouterSide {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            groups: BTreeSet::new(),
            timers: None,
            hellos: 0,
            round: None,
            changed: BTreeSet::new(),
            repeats: Timers::default(),
            next_burst: None,
            lately_left: Timers::default(),
            data_leaves: TokenBucket::new(10, Duration::from_millis(100)),
            urgent: Vec::new(),
        }
    }

    pub fn groups(&self) -> &BTreeSet<Ipv4Addr> {
        &self.groups
    }

    pub fn is_enabled(&self) -> bool {
        self.timers.is_some()
    }

    /// Starts with a Hello, or stops with a Bye.
    pub fn set_enabled(&mut self, now: Instant, enabled: bool) {
        if enabled && !self.is_enabled() {
            self.timers = Some((now, now));
        } else if !enabled && self.is_enabled() {
            // A lost Bye would starve the router for five Hello intervals.
            *self = Self {
                groups: std::mem::take(&mut self.groups),
                urgent: vec![Message::Bye; 2],
                ..Self::new(self.settings)
            };
        }
    }

    pub fn redeclare(&mut self, now: Instant) {
        self.timers = self.timers.map(|_| (now, now));
    }

    pub fn want(&mut self, group: Ipv4Addr, wanted: bool) {
        let changed = is_joinable(group)
            && if wanted { self.groups.insert(group) } else { self.groups.remove(&group) };
        if changed && self.is_enabled() {
            self.changed.insert(group);
        }
    }

    /// Handles a packet to `group` from the switch. With `spare_aliases`, no leave is sent for a
    /// group whose MAC address is that of a wanted one, which some switches cannot tell apart.
    pub fn saw(&mut self, now: Instant, group: Ipv4Addr, spare_aliases: bool) {
        while self.lately_left.take_due(now).is_some() {}
        let is_wanted = self.groups.contains(&group)
            || (spare_aliases && aliases(group).any(|alias| self.groups.contains(&alias)));
        if self.is_enabled()
            && is_joinable(group)
            && !is_wanted
            && self.lately_left.get(group).is_none()
            && self.data_leaves.take(now)
        {
            self.lately_left.set(group, Some(now + DATA_LEAVE_GAP));
            self.urgent.push(Message::Leave(group));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let (hello, joins) = self.timers?;
        earliest([Some(hello), Some(joins), self.next_burst.or(self.repeats.deadline())])
    }

    /// Returns the messages that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<Message> {
        let mut messages = std::mem::take(&mut self.urgent);
        let Some((hello, joins)) = &mut self.timers else {
            return messages;
        };
        let Settings { hello_interval, join_interval, .. } = self.settings;
        if *hello <= now {
            messages.push(Message::Hello);
            // To a switch that has restarted, or missed the first Hello, this one means "no group".
            if self.hellos < 2 || hello_interval >= join_interval {
                *joins = now;
            }
            *hello =
                now + if self.hellos == 0 { REPEAT.min(hello_interval) } else { hello_interval };
            self.hellos = self.hellos.saturating_add(1);
        }
        if *joins <= now {
            *joins = now + join_interval;
            self.round.get_or_insert(Bound::Unbounded);
        }
        if self.next_burst.is_some_and(|due| now < due) {
            return messages;
        }
        let mut sent = 0;
        while sent < BURST.0
            && let Some(group) = self.next_group(now)
        {
            messages.push(if self.groups.contains(&group) {
                Message::Join(group)
            } else {
                Message::Leave(group)
            });
            sent += 1;
        }
        self.next_burst = (sent == BURST.0).then_some(now + BURST.1);
        messages
    }

    fn next_group(&mut self, now: Instant) -> Option<Ipv4Addr> {
        if let Some(group) = self.changed.pop_first() {
            self.repeats.set(group, Some(now + REPEAT));
            return Some(group);
        }
        self.repeats.take_due(now).or_else(|| {
            let group = self.groups.range((self.round?, Bound::Unbounded)).next().copied();
            self.round = group.map(Bound::Excluded);
            group
        })
    }
}

/// The 32 groups that share this one's MAC address.
pub fn aliases(group: Ipv4Addr) -> impl Iterator<Item = Ipv4Addr> {
    (0..32).map(move |high| {
        Ipv4Addr::from_bits(0xe000_0000 | high << 23 | group.to_bits() & 0x7f_ffff)
    })
}
