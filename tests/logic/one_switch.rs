//! One switch, with a scripted station on each of its four ports. Segment n is on port n.

use std::time::{Duration, Instant};

use egmp_common::Mac;

use crate::{
    common::frames::*,
    network::{LATENCY, Network, ms},
};

pub struct OneSwitch {
    pub network: Network,
    /// The log's length at the last call of [`Self::heard`].
    mark: usize,
}

impl OneSwitch {
    /// `ports` adds to the settings of ports 1 to 3, which are in `normal` mode unless it sets one.
    pub fn new(ports: [&str; 3], rest: &str) -> Self {
        let mut network = Network::new(1);
        let settings = |port: usize| match port.checked_sub(1).map_or("", |index| ports[index]) {
            text if text.contains("mode") => text.to_owned(),
            text => format!("mode = 'normal'\n{text}"),
        };
        network.add_switch(&[0, 1, 2, 3], settings, rest);
        network.run(Duration::from_secs(2));
        Self { mark: network.log.len(), network }
    }

    pub fn plain() -> Self {
        Self::new([""; 3], "")
    }

    /// Sends a payload to the endstation address, and returns the reply from its third word on.
    pub fn raw(&mut self, port: usize, from: Mac, payload: &[u8]) -> Option<Vec<u32>> {
        let mark = self.network.log.len();
        self.network.inject(port, ethernet(ENDSTATIONS, from, EGMP_TYPE, payload));
        self.network.run(LATENCY);
        let answers = |heard: &Heard| {
            heard.reply().is_some() && heard.to == from && words(&[heard.xid()]) == payload[..4]
        };
        let (_, reply) = self.network.heard(port, mark + 1).find(|(_, heard)| answers(heard))?;
        Some(reply.reply()?.to_vec())
    }

    pub fn join_as(&mut self, port: usize, from: Mac, arguments: &[u8]) -> [u32; 4] {
        self.raw(port, from, &call(7, SERVER, JOIN, arguments)).expect("a reply")[..4]
            .try_into()
            .unwrap()
    }

    pub fn try_join(&mut self, port: usize, tag: u32, addresses: &[Mac]) -> [u32; 4] {
        self.join_as(port, station(port as u32), &descriptor(tag, addresses))
    }

    #[track_caller]
    pub fn join(&mut self, port: usize, tag: u32, addresses: &[Mac]) {
        assert_eq!(self.try_join(port, tag, addresses), SUCCESS);
    }

    #[track_caller]
    pub fn leave(&mut self, port: usize, tag: u32, addresses: &[Mac]) {
        assert_eq!(
            self.raw(
                port,
                station(port as u32),
                &call(8, SERVER, LEAVE, &descriptor(tag, addresses))
            ),
            None
        );
    }

    pub fn wait(&mut self, milliseconds: u64) {
        self.network.run(ms(milliseconds));
    }

    /// The ports that get a frame from port 0.
    pub fn reach_from(&mut self, source: Mac, to: Mac) -> Vec<usize> {
        self.network.probe(0, to, source).split_off(1)
    }

    pub fn reach(&mut self, to: Mac) -> Vec<usize> {
        self.reach_from(station(100), to)
    }

    /// The interrogator's leaves on a port since this was last asked.
    pub fn queries(&mut self, port: usize) -> Vec<(Instant, Descriptor)> {
        let mark = std::mem::replace(&mut self.mark, self.network.log.len());
        let leaves = self
            .network
            .heard(port, mark)
            .filter(|(_, heard)| heard.to == ENDSTATIONS && heard.is_call(CLIENT, LEAVE));
        leaves
            .flat_map(|(at, heard)| {
                heard.descriptors().into_iter().map(move |descriptor| (at, descriptor))
            })
            .collect()
    }

    /// Runs until the switch has just sent a periodic leave-all on `port`, and returns it.
    pub fn await_leave_all(&mut self, port: usize) -> (Instant, Descriptor) {
        let end = self.network.now + Duration::from_secs(1000);
        self.queries(port);
        while self.network.step(end) {
            if let Some(found) = self
                .queries(port)
                .into_iter()
                .find(|(_, descriptor)| descriptor.tag == ALL_MULTICAST)
            {
                return found;
            }
        }
        panic!("no leave-all came");
    }
}
