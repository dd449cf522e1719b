//! A whole switch without its kernel: the protocols and the tables that they feed.
//! The daemon drives one with real frames and time, and the simulations drive many with neither.

mod adopted;
mod domain;
mod explain;
mod frames;
mod handover;
mod ports;
mod statics;
mod topology;
mod views;
mod vlans;

use std::{
    cell::{Ref, RefMut},
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Instant,
};

use anyhow::Result;
use egmp_common::{
    MAX_PORTS, PortId,
    maps::{Bridge, Vlan},
    vlan::DEFAULT_VLAN,
};

pub use self::{
    domain::Domain,
    handover::{Memory, Tables},
    topology::Carrier,
};
use self::{statics::Statics, topology::Topology};
use crate::{
    config::Config,
    forwarding::{Fabric, Maps, Shared},
    protocol::{
        Outbox, Timers, earliest,
        rstp::{Role, Tree},
        vlmp::Vlmp,
    },
    view::MembershipCounters,
};

pub struct Switch<M: Maps> {
    config: Config,
    fabric: Shared<M>,
    topology: Topology,
    vlmp: Vlmp,
    domains: BTreeMap<Vlan, Domain>,
    /// The VLANs that have been touched since they last sent, and each one's next timer.
    touched: BTreeSet<Vlan>,
    timers: Timers<Vlan>,
    statics: Statics,
    /// What the VLANs that have gone counted on each port.
    retired: Vec<MembershipCounters>,
    outbox: Outbox,
    seed: u64,
}

impl<M: Maps + 'static> Switch<M> {
    /// All ports start down.
    pub fn new(now: Instant, config: Config, maps: M, seed: u64) -> Result<Self> {
        let bridge = Bridge {
            control: [
                config.egmp.endstation_address,
                config.egmp.inter_switch_address,
                config.vlmp.address,
            ],
            control_interval: 1_000_000_000 / u64::from(config.limits.control_rate),
            ether_type: config.egmp.ether_type.into(),
            features: if config.stp.enabled { Bridge::SPANNING_TREE } else { 0 },
            ..Bridge::default()
        };
        let fabric = Fabric::share(maps, bridge, config.limits, config.rules.clone());
        let mut switch = Self {
            vlmp: Vlmp::new(
                config.vlmp,
                config.transit.clone(),
                config.ageing_time,
                &config.limits,
                fabric.clone(),
                seed,
            ),
            topology: Topology::new(&config),
            domains: BTreeMap::new(),
            touched: BTreeSet::new(),
            timers: Timers::default(),
            statics: Statics::default(),
            retired: vec![MembershipCounters::default(); MAX_PORTS],
            outbox: Outbox::new(),
            seed,
            fabric,
            config,
        };
        switch.set_plan(now, switch.config.plan())?;
        for id in (0..=PortId::MAX).take(switch.config.ports.len()) {
            for (vlan, entry) in switch.config.ports[usize::from(id)].statics.clone() {
                switch.add_static(id, vlan, &entry)?;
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

    pub fn fabric_mut(&mut self) -> RefMut<'_, Fabric<M>> {
        self.fabric.borrow_mut()
    }

    pub fn maps(&self) -> Ref<'_, M> {
        Ref::map(self.fabric.borrow(), |fabric| &fabric.maps)
    }

    pub fn maps_mut(&mut self) -> RefMut<'_, M> {
        RefMut::map(self.fabric.borrow_mut(), |fabric| &mut fabric.maps)
    }

    /// The default VLAN, which is always there.
    pub fn domain(&self) -> &Domain {
        &self.domains[&DEFAULT_VLAN]
    }

    pub fn domains(&self) -> impl Iterator<Item = (Vlan, &Domain)> {
        self.domains.iter().map(|(&vlan, domain)| (vlan, domain))
    }

    pub fn tree(&self) -> &Tree {
        &self.topology.tree
    }

    pub fn vlmp(&self) -> &Vlmp {
        &self.vlmp
    }

    fn name(&self, port: PortId) -> String {
        self.config.ports[usize::from(port)].name.clone()
    }

    fn with_domain(&mut self, vlan: Vlan, action: impl FnOnce(&mut Domain)) {
        if let Some(domain) = self.domains.get_mut(&vlan) {
            self.touched.insert(vlan);
            action(domain);
        }
    }

    fn with_domains(&mut self, action: impl FnMut(&mut Domain)) {
        self.touched.extend(self.domains.keys());
        self.domains.values_mut().for_each(action);
    }

    /// Tells the switch that a port's link has come up, changed, or with `None` gone down.
    pub fn set_link(&mut self, now: Instant, port: PortId, carrier: Option<Carrier>) {
        self.topology.set_link(now, port, carrier);
        if carrier.is_none() {
            self.domains.values_mut().for_each(|domain| domain.gmrp.unplug(port));
        }
        self.follow_topology(now);
    }

    fn follow_topology(&mut self, now: Instant) {
        let moves = self.topology.follow(now, &mut *self.fabric.borrow_mut());
        moves.down.iter().for_each(|port| self.vlmp.port_down(port));
        self.vlmp.redeclare(now, moves.redeclare);
        if !moves.redeclare.is_empty() {
            self.with_domains(|domain| domain.redeclare(now, moves.redeclare - moves.down));
        }
        for (port, carrier) in
            moves.up.iter().filter_map(|port| Some((port, self.topology.carrier(port)?)))
        {
            self.vlmp.port_up(now, port, carrier.medium.address, carrier.mtu);
        }
        self.vlmp.set_designated(|port| {
            self.topology.tree.role(port).map(|role| role == Role::Designated)
        });
        self.follow_vlans(now, moves.up);
        if let Some(ports) = moves.doubt {
            self.with_domains(|domain| domain.snooper.doubt(now, ports));
        }
    }

    /// Runs the timers that can end a membership. Hand over all waiting frames first, so that a
    /// join which came in time counts even if the daemon was late.
    pub fn expire(&mut self, now: Instant) {
        if self.topology.deadline().is_some_and(|deadline| deadline <= now) {
            self.topology.tree.expire(now);
            self.follow_topology(now);
        }
        self.vlmp.expire(now);
        self.follow_vlans(now, Default::default());
        self.touched.extend(std::iter::from_fn(|| self.timers.take_due(now)));
        for vlan in &self.touched {
            self.domains.get_mut(vlan).into_iter().for_each(|domain| domain.expire(now));
        }
    }

    /// Returns the frames to send. Call it after any other method that takes `&mut self`.
    pub fn take_frames(&mut self, now: Instant) -> Outbox {
        // VLMP goes before the frames whose sources it names.
        let mut frames = self.vlmp.take_frames(now);
        frames.append(&mut self.outbox);
        let mut said = HashSet::new();
        while let Some(vlan) = self.touched.pop_first() {
            let Some(domain) = self.domains.get_mut(&vlan) else { continue };
            let mut own = domain.take_frames(now);
            self.timers.set(vlan, domain.deadline());
            // A station in several VLANs is heard by each, and needs each answer only once.
            own.retain(|frame| !said.contains(frame));
            said.extend(own.iter().filter(|_| !self.touched.is_empty()).cloned());
            frames.extend(own);
        }
        // BPDUs go first: they may open the far end of the link to the rest.
        let mut all = self.topology.tree.take_frames();
        all.extend(self.passable(frames));
        all
    }

    fn passable(&self, mut frames: Outbox) -> Outbox {
        let forwarding = self.fabric().bridge().forwarding;
        frames.retain(|&(port, _)| forwarding.contains(port));
        frames
    }

    /// Returns the frames to send before the switch stops.
    pub fn farewell(&mut self, now: Instant) -> Outbox {
        let frames = self.domains.values_mut().flat_map(|domain| domain.farewell(now)).collect();
        self.passable(frames)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.topology.deadline(), self.vlmp.deadline(), self.timers.deadline()])
    }
}
