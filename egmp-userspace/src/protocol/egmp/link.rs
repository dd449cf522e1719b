//! The sending side of one interface: it numbers calls and frames them.

use std::time::Duration;

use egmp_common::Mac;

use super::item::{self, Item};
use crate::wire::{
    egmp::{Call, Descriptor, Procedure, Program},
    ethernet,
    rpc::{self, CALL_HEADER, Outcome},
};

/// Where a call goes, and the delay that its descriptors carry.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub to: Mac,
    pub program: Program,
    pub delay: Duration,
}

impl Route {
    /// A request to the switches.
    pub fn server(to: Mac) -> Self {
        Self { to, program: Program::Server, delay: Duration::ZERO }
    }

    pub fn client(to: Mac, delay: Duration) -> Self {
        Self { to, program: Program::Client, delay }
    }
}

pub struct Link {
    pub address: Mac,
    pub mtu: usize,
    ether_type: u16,
    last_xid: u32,
    frames: Vec<Vec<u8>>,
}

impl Link {
    pub fn new(address: Mac, mtu: usize, ether_type: u16) -> Self {
        Self { address, mtu, ether_type, last_xid: 0, frames: Vec::new() }
    }

    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    pub fn next_xid(&mut self) -> u32 {
        self.last_xid = self.last_xid.wrapping_add(1);
        self.last_xid
    }

    /// The bytes that one call has for descriptors. 68 is the least MTU that Linux allows.
    fn room(&self) -> usize {
        self.mtu.clamp(68, 1500) - CALL_HEADER
    }

    /// The most entries in one call.
    pub fn entries(&self) -> usize {
        item::entries_in(self.room())
    }

    pub fn pack(&self, items: impl IntoIterator<Item = Item>) -> Vec<Vec<Item>> {
        item::pack(items, self.room())
    }

    /// Sends items in as many calls as they need, and expects no reply.
    pub fn tell(
        &mut self,
        route: Route,
        procedure: Procedure,
        items: impl IntoIterator<Item = Item>,
    ) {
        for items in self.pack(items) {
            let xid = self.next_xid();
            self.call(self.address, route, xid, procedure, &items);
        }
    }

    /// Sends one call with items from [`Self::pack`], and returns its descriptors.
    pub fn call(
        &mut self,
        from: Mac,
        route: Route,
        xid: u32,
        procedure: Procedure,
        items: &[Item],
    ) -> Vec<Descriptor> {
        let descriptors = item::describe(items, route.delay);
        let call = Call { xid, program: route.program, procedure, descriptors };
        self.send(from, route.to, &call.encode());
        call.descriptors
    }

    pub fn reply(&mut self, to: Mac, xid: u32, outcome: Outcome) {
        self.send(self.address, to, &rpc::encode_reply(xid, outcome));
    }

    pub fn send(&mut self, from: Mac, to: Mac, payload: &[u8]) {
        self.frames.push(ethernet::frame(to, from, self.ether_type, payload));
    }
}
