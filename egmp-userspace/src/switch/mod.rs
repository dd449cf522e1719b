//! A whole switch without its kernel: the protocols and the tables that they feed.
//! The daemon drives one with real frames and time, and the simulations drive many with neither.

mod domain;
mod topology;

use std::{
    cell::{Ref, RefMut},
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use egmp_common::{Mac, PortId, decision::BRIDGE_GROUP, maps::Bridge};

use self::topology::Topology;
pub use self::{domain::Domain, topology::Carrier};
use crate::{
    config::{Config, Static, StaticTarget},
    forwarding::{Fabric, Maps, Shared, Subject},
    protocol::{Outbox, Router, earliest, rstp::Tree},
    view::{FilterView, GroupView, RouterView, TreeView, seconds_until},
    wire::ethernet,
};

pub struct Switch<M: Maps> {
    config: Config,
    fabric: Shared<M>,
    topology: Topology,
    domain: Domain,
}

impl<M: Maps + 'static> Switch<M> {
    /// All ports start down.
    pub fn new(config: Config, maps: M, seed: u64) -> Result<Self> {
        let bridge = Bridge {
            control: [config.egmp.endstation_address, config.egmp.inter_switch_address],
            ether_type: config.egmp.ether_type.into(),
            features: if config.stp.enabled { Bridge::SPANNING_TREE } else { 0 },
            ..Bridge::default()
        };
        let fabric = Fabric::share(maps, bridge, config.limits, config.rules.clone());
        let mut switch = Self {
            domain: Domain::new(&config, fabric.clone(), 0, seed),
            topology: Topology::new(&config),
            fabric,
            config,
        };
        for id in (0..=PortId::MAX).take(switch.config.ports.len()) {
            for entry in std::mem::take(&mut switch.config.ports[usize::from(id)].statics) {
                switch.add_static(id, &entry)?;
            }
        }
        Ok(switch)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn fabric(&self) -> Ref<'_, Fabric<M>> {
        self.fabric.borrow()
    }

    pub fn maps(&self) -> Ref<'_, M> {
        Ref::map(self.fabric.borrow(), |fabric| &fabric.maps)
    }

    pub fn maps_mut(&mut self) -> RefMut<'_, M> {
        RefMut::map(self.fabric.borrow_mut(), |fabric| &mut fabric.maps)
    }

    pub fn domain(&self) -> &Domain {
        &self.domain
    }

    pub fn tree(&self) -> &Tree {
        &self.topology.tree
    }

    fn name(&self, port: PortId) -> String {
        self.config.ports[usize::from(port)].name.clone()
    }

    /// Tells the switch that a port's link has come up, changed, or with `None` gone down.
    pub fn set_link(&mut self, now: Instant, port: PortId, carrier: Option<Carrier>) {
        self.topology.set_link(now, port, carrier);
        if carrier.is_none() {
            self.domain.gmrp.unplug(port);
        }
        self.follow_topology(now);
    }

    fn follow_topology(&mut self, now: Instant) {
        let moves = self.topology.follow(now, &mut *self.fabric.borrow_mut());
        moves.down.iter().for_each(|port| self.domain.port_down(now, port));
        self.domain.redeclare(now, moves.redeclare);
        for (port, carrier) in
            moves.up.iter().filter_map(|port| Some((port, self.topology.carrier(port)?)))
        {
            self.domain.port_up(
                now,
                port,
                &self.config.ports[usize::from(port)],
                carrier.medium.address,
                carrier.mtu,
            );
        }
        if let Some(ports) = moves.doubt {
            self.domain.snooper.doubt(now, ports);
        }
    }

    /// Sets a static entry, in place of any that the port has for the same thing.
    pub fn add_static(&mut self, port: PortId, entry: &Static) -> Result<()> {
        if let &Static::Mac(group, _) | &Static::Control(Subject::Address(group), _) = entry {
            ensure!(
                !self.config.egmp.is_reserved(group),
                "{group} is reserved: no membership changes where it goes"
            );
        }
        self.domain.add_static(port, entry).with_context(|| self.name(port))
    }

    pub fn remove_static(&mut self, port: PortId, target: StaticTarget) -> Result<()> {
        ensure!(
            self.domain.remove_static(port, target),
            "{} has no static membership or entry for {target}",
            self.name(port)
        );
        Ok(())
    }

    /// Gives a frame that the data path kept or copied to its protocol.
    pub fn control_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((header, payload)) = ethernet::split(frame) else { return };
        if header.destination == BRIDGE_GROUP {
            self.topology.tree.receive(
                now,
                port,
                header.source,
                ethernet::llc_body(&header, payload),
            );
            self.follow_topology(now);
        } else if self.fabric().bridge().forwarding.contains(port) {
            self.domain.receive(now, port, frame);
        }
    }

    /// Handles a frame to an unknown address that was not flooded to every port.
    pub fn unknown_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        if let Some((header, _)) = ethernet::split(frame) {
            self.domain.egmp.unknown(now, port, &header, frame, &self.domain.table);
        }
    }

    /// Handles the news that a frame to `group` from `port` went nowhere.
    pub fn unwanted(&mut self, now: Instant, port: PortId, group: Mac) {
        self.domain.egmp.unwanted(now, port, group, &mut self.domain.table);
    }

    /// Runs the timers that can end a membership. Hand over all waiting frames first, so that a
    /// join which came in time counts even if the daemon was late.
    pub fn expire(&mut self, now: Instant) {
        if self.topology.deadline().is_some_and(|deadline| deadline <= now) {
            self.topology.tree.expire(now);
            self.follow_topology(now);
        }
        self.domain.expire(now);
    }

    /// Returns the frames to send. Call it after any other method that takes `&mut self`.
    pub fn take_frames(&mut self, now: Instant) -> Outbox {
        let frames = self.domain.take_frames(now);
        // BPDUs go first: they may open the far end of the link to the rest.
        [self.topology.tree.take_frames(), self.passable(frames)].concat()
    }

    fn passable(&self, mut frames: Outbox) -> Outbox {
        let forwarding = self.fabric().bridge().forwarding;
        frames.retain(|&(port, _)| forwarding.contains(port));
        frames
    }

    /// Returns the frames to send before the switch stops.
    pub fn farewell(&mut self, now: Instant) -> Outbox {
        let mut frames = Outbox::new();
        self.domain.rgmp.stop(now, &mut frames);
        self.passable(frames)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.topology.deadline(), self.domain.deadline()])
    }

    /// Every membership, in no particular order.
    pub fn groups(&self, now: Instant) -> Vec<GroupView> {
        self.domain.groups(now, |port| self.name(port))
    }

    pub fn filters(&self) -> Vec<FilterView> {
        let view = |(address, port, action, protocol)| FilterView {
            address,
            port: self.name(port),
            action,
            protocol,
        };
        self.domain.table.controls().into_iter().map(view).collect()
    }

    pub fn routers(&self, now: Instant) -> Vec<RouterView> {
        let mut routers: Vec<_> =
            self.domain.snooper.routers().chain(self.domain.rgmp.routers()).collect();
        routers.sort_by_key(|router| (router.port, router.family, router.address, router.found_by));
        let view = |router: Router| RouterView {
            port: self.name(router.port),
            family: router.family,
            found_by: router.found_by,
            address: router.address,
            expires_seconds: seconds_until(now, router.expires),
        };
        routers.into_iter().map(view).collect()
    }

    pub fn spanning_tree(&self, now: Instant) -> TreeView {
        self.tree().view(now, |port| self.name(port))
    }
}
