//! Which switch on a segment sends the periodic leave-all, and when (§4.4.7, §4.5, §4.6).

use std::time::{Duration, Instant};

use super::Settings;

/// A leave-all to send.
pub struct LeaveAll {
    pub delay: Duration,
    /// Whether memberships that are not joined again should end. Those sent at start only
    /// gather: nothing is old enough to be stale.
    pub collects: bool,
}

pub struct Interrogator {
    /// Whether a switch with a lower address has the job.
    deferring: bool,
    /// The time of the next leave-all, which while deferring is the time to take over.
    next: Instant,
    /// The leave-all at start goes out twice, in case one is lost.
    at_start: u8,
    delay: Duration,
    last: Option<Instant>,
}

impl Interrogator {
    pub fn new(now: Instant, settings: &Settings) -> Self {
        Self {
            deferring: false,
            next: now,
            at_start: 2,
            delay: settings.leave_all_delay,
            last: None,
        }
    }

    pub fn is_active(&self) -> bool {
        !self.deferring
    }

    pub fn deadline(&self) -> Instant {
        self.next
    }

    pub fn ask_now(&mut self, now: Instant) {
        self.next = self.next.min(now);
    }

    /// Handles a leave-all from a switch with a lower address.
    pub fn defer(&mut self, now: Instant, settings: &Settings) {
        (self.deferring, self.at_start) = (true, 0);
        self.next = now + 2 * settings.leave_all_period;
    }

    /// Handles a leave-all from a switch with a higher address, which does not know of this one.
    /// An early leave-all settles the election without waiting for a period.
    pub fn contest(&mut self, now: Instant, settings: &Settings) {
        if !self.deferring {
            let soonest =
                self.last.map_or(now, |last| now.max(last + 2 * settings.leave_all_delay));
            self.next = self.next.min(soonest);
        }
    }

    /// Resumes the job because its holder failed to follow a member's leave with its own (§4.4.5).
    pub fn take_over(&mut self, now: Instant, settings: &Settings) {
        self.deferring = false;
        self.next = self.next.min(now + settings.leave_all_period);
    }

    /// `hurried` says whether the joins after the last leave-all came twice or late, and is reset.
    pub fn poll(
        &mut self,
        now: Instant,
        settings: &Settings,
        hurried: &mut bool,
    ) -> Option<LeaveAll> {
        if now < self.next {
            return None;
        }
        let collects = self.at_start == 0;
        self.at_start = self.at_start.saturating_sub(1);
        self.deferring = false;
        self.next =
            now + if self.at_start > 0 { settings.leave_delay } else { settings.leave_all_period };
        if collects {
            self.last = Some(now);
        }
        if std::mem::take(hurried) {
            self.delay = (self.delay * 2).min(settings.leave_all_delay);
        } else if collects && settings.adaptive_leave_all_delay {
            self.delay =
                (self.delay * 3 / 4).max(settings.leave_delay * 2).min(settings.leave_all_delay);
        }
        Some(LeaveAll { delay: self.delay, collects })
    }
}
