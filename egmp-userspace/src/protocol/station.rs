//! What the endstation agent needs of a membership protocol.

use std::{collections::BTreeMap, time::Instant};

use anyhow::Result;
use egmp_common::{Mac, packet::Header};
use serde::{Deserialize, Serialize};

use super::{
    egmp::{self, Interface, Item, Key, Status, Verdict},
    gmrp,
};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct StationCounters {
    pub egmp: egmp::Counters,
    pub gmrp: gmrp::Counters,
}

pub trait Station {
    fn interface(&self) -> &Interface;
    fn set_interface(&mut self, interface: Interface);
    /// The number of the user's memberships.
    fn added(&self) -> usize;
    /// Fails if the protocol cannot ask for this.
    fn check(&self, _item: &Item) -> Result<()> {
        Ok(())
    }
    /// Adds one of the user's memberships, in place of any with the same key.
    fn join(&mut self, item: Item);
    /// Removes one of the user's memberships. Returns whether there was one.
    fn leave(&mut self, key: Key) -> bool;
    /// Leaves everything, as before a shutdown.
    fn leave_everything(&mut self);
    /// Tells a router of a multicast frame that arrived.
    fn saw_multicast(&mut self, _group: Mac) {}
    fn receive(&mut self, now: Instant, header: &Header, payload: &[u8]);
    /// Runs what is due, and returns the frames to send.
    fn poll(&mut self, now: Instant) -> Vec<Vec<u8>>;
    fn deadline(&self) -> Option<Instant>;
    fn take_verdicts(&mut self) -> Vec<Verdict>;
    fn take_status_changes(&mut self) -> BTreeMap<Key, Status>;
    fn counters(&self) -> StationCounters;
    fn is_pruning(&self) -> bool;
    /// Each membership, what became of it, and whether it is the user's.
    fn memberships(&self) -> Vec<(Item, Status, bool)>;
}
