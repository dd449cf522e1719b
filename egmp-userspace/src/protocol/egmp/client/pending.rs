//! Joins that await a reply (appendix A).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use egmp_common::Mac;

use crate::protocol::egmp::item::Item;

/// The most calls remembered. Past it the oldest gets no retransmission.
const MAX_CALLS: usize = 4096;

pub struct PendingCall {
    pub from: Mac,
    pub items: Vec<Item>,
    /// The client's count of sendings when this was first sent. An item that has been sent or
    /// changed since then is no longer this call's business.
    pub serial: u64,
    pub retransmissions_left: u8,
    pub due: Instant,
}

#[derive(Default)]
pub struct Pending {
    calls: BTreeMap<u32, PendingCall>,
    deadlines: BTreeSet<(Instant, u32)>,
}

impl Pending {
    pub fn insert(&mut self, xid: u32, call: PendingCall) {
        if self.calls.len() >= MAX_CALLS
            && let Some(&oldest) = self.calls.keys().next()
        {
            self.take(oldest);
        }
        self.deadlines.insert((call.due, xid));
        self.calls.insert(xid, call);
    }

    pub fn take(&mut self, xid: u32) -> Option<PendingCall> {
        let call = self.calls.remove(&xid)?;
        self.deadlines.remove(&(call.due, xid));
        Some(call)
    }

    pub fn take_due(&mut self, now: Instant) -> Option<(u32, PendingCall)> {
        let &(_, xid) = self.deadlines.first().filter(|&&(due, _)| due <= now)?;
        Some((xid, self.take(xid)?))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(due, _)| due)
    }
}
