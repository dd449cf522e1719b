//! Rate limiting.

use std::time::{Duration, Instant};

/// Allows `burst` events in a row, and then one in each `interval`.
pub struct TokenBucket {
    burst: u32,
    interval: Duration,
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    pub const fn new(burst: u32, interval: Duration) -> Self {
        Self { burst, interval, full_at: None }
    }

    pub fn take(&mut self, now: Instant) -> bool {
        self.take_many(now, 1)
    }

    /// Takes `count` tokens if there is at least one, so that no cost is too large ever to be met.
    pub fn take_many(&mut self, now: Instant, count: u32) -> bool {
        let full_at = self.full_at.map_or(now, |at| at.max(now));
        let allowed = full_at + self.interval <= now + self.interval * self.burst;
        if allowed {
            self.full_at = Some(full_at + self.interval * count);
        }
        allowed
    }
}
