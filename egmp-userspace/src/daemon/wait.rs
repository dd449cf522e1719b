//! The things that a daemon's loop waits for.

use std::{
    future::pending,
    io,
    os::fd::{AsFd, OwnedFd},
    time::{Duration, Instant},
};

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::{
    io::{Interest, unix::AsyncFd},
    signal::unix::{Signal, SignalKind, signal},
};

/// Watches something that its owner reads until nothing is left.
pub struct Readable<T>(AsyncFd<OwnedFd>, T);

impl<T: AsFd> Readable<T> {
    pub fn new(source: T) -> io::Result<Self> {
        let descriptor = source.as_fd().try_clone_to_owned()?;
        // SAFETY: the descriptor is owned, and nothing else can reach it to close or replace it.
        let watch = unsafe {
            AsyncFd::register_with_interest(descriptor, Interest::READABLE | Interest::ERROR)
        };
        Ok(Self(watch?, source))
    }

    /// Completes when more has arrived since it last completed.
    pub async fn arrival(&self) -> io::Result<()> {
        self.0.ready(Interest::READABLE | Interest::ERROR).await?.clear_ready();
        Ok(())
    }

    /// As [`Self::arrival`], but with no source it never completes.
    pub async fn arrival_if_any(source: Option<&Self>) -> io::Result<()> {
        match source {
            Some(source) => source.arrival().await,
            None => pending().await,
        }
    }

    pub fn get(&self) -> &T {
        &self.1
    }

    pub fn get_mut(&mut self) -> &mut T {
        &mut self.1
    }
}

/// The daemon's one timer. Tokio's round up to milliseconds, and EGMP counts in microseconds.
pub struct Timer(Readable<TimerFd>);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        Readable::new(timer).map(Self)
    }

    /// Completes at `deadline` at the latest. Other tasks get a turn even if that has passed.
    pub async fn until(&self, deadline: Instant) -> io::Result<()> {
        // A delay of zero would disarm the timer.
        let delay = deadline.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
        self.0.get().set(Expiration::OneShot(delay.into()), TimerSetTimeFlags::empty())?;
        self.0.arrival().await
    }
}

/// The signals that ask an agent to stop. The switch tells them apart.
pub struct Stop([Signal; 3]);

impl Stop {
    pub fn new() -> io::Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    pub async fn requested(&mut self) -> SignalKind {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => SignalKind::interrupt(),
            _ = terminate.recv() => SignalKind::terminate(),
            _ = hangup.recv() => SignalKind::hangup(),
        }
    }
}
