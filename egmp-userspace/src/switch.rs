//! A whole switch without its kernel: the protocols and the table that they feed.
//! The daemon drives one with real frames and time, and the simulations drive many with neither.

use std::time::Instant;

use anyhow::{Result, ensure};
use egmp_common::{Mac, PortId, maps::Policy};

use crate::{
    config::{Config, PortConfig},
    forwarding::{Filter, Maps, Origin, PortMode, Table},
    protocol::egmp::{Item, Server},
    view::GroupView,
    wire::ethernet,
};

pub struct Switch<M: Maps> {
    config: Config,
    egmp: Server,
    table: Table<M>,
}

impl<M: Maps + 'static> Switch<M> {
    /// All ports start down.
    pub fn new(config: Config, maps: M, seed: u64) -> Result<Self> {
        let ports = |chosen: &dyn Fn(&PortConfig) -> bool| {
            config.numbered_ports().filter(|(_, port)| chosen(port)).map(|(id, _)| id).collect()
        };
        let policy = Policy {
            every_group: ports(&|port| port.settings.mode == PortMode::Broadcast),
            unregistered: ports(&|port| port.settings.mode == PortMode::Auto),
            sniffing: ports(&|port| port.settings.allow_sniffing),
            locating: ports(&|port| port.settings.locate_unicast),
            control: [config.egmp.endstation_address, config.egmp.inter_switch_address],
            ether_type: config.egmp.ether_type.into(),
            ..Policy::default()
        };
        let mut switch = Self {
            egmp: Server::new(config.egmp, config.ports.len(), seed),
            table: Table::new(maps, policy, config.limits, config.rules.clone()),
            config,
        };
        for id in (0..=PortId::MAX).take(switch.config.ports.len()) {
            for (group, sources) in
                std::mem::take(&mut switch.config.ports[usize::from(id)].statics)
            {
                switch.add_static(id, group, &sources)?;
            }
        }
        Ok(switch)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn table(&self) -> &Table<M> {
        &self.table
    }

    pub fn maps_mut(&mut self) -> &mut M {
        self.table.maps_mut()
    }

    pub fn egmp(&self) -> &Server {
        &self.egmp
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(&mut self, now: Instant, port: PortId, address: Mac, mtu: usize) {
        self.table.set_forwarding(port, true);
        self.egmp.port_up(now, port, address, mtu, self.config.ports[usize::from(port)].settings);
    }

    /// Stops a port, and forgets what was learned on it. Static memberships stay.
    pub fn port_down(&mut self, now: Instant, port: PortId) {
        self.table.set_forwarding(port, false);
        self.egmp.port_down(now, port, &mut self.table);
    }

    /// Sets a static membership, in place of any that the port has for the group.
    pub fn add_static(&mut self, port: PortId, group: Mac, sources: &Filter) -> Result<()> {
        self.config.check_static(port, group, sources)?;
        ensure!(
            self.table.fits(port, Origin::Static, &[(group, sources)]),
            "no room for {group} on {}: see [limits] in the configuration",
            self.config.ports[usize::from(port)].name
        );
        self.table.set_member(port, Origin::Static, group, sources);
        Ok(())
    }

    pub fn remove_static(&mut self, port: PortId, group: Mac) -> Result<()> {
        ensure!(
            self.table.member(port, Origin::Static, group).is_some(),
            "{} has no static membership of {group}",
            self.config.ports[usize::from(port)].name
        );
        self.table.set_member(port, Origin::Static, group, &Filter::NONE);
        Ok(())
    }

    pub fn control_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        if let Some((header, payload)) = ethernet::split(frame) {
            self.egmp.receive(now, port, &header, payload, &mut self.table);
        }
    }

    /// Handles a frame to an unknown address that was not flooded to every port.
    pub fn unknown_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        if let Some((header, _)) = ethernet::split(frame) {
            self.egmp.unknown(now, port, &header, frame, &self.table);
        }
    }

    /// Handles the news that a frame to `group` from `port` went nowhere.
    pub fn unwanted(&mut self, now: Instant, port: PortId, group: Mac) {
        self.egmp.unwanted(now, port, group, &mut self.table);
    }

    /// Runs the timers that can end a membership. Hand over all waiting frames first, so that a
    /// join which came in time counts even if the daemon was late.
    pub fn expire(&mut self, now: Instant) {
        self.egmp.expire(now, &mut self.table);
    }

    /// Returns the frames to send. Call it after any other method that takes `&mut self`.
    pub fn take_frames(&mut self, now: Instant) -> Vec<(PortId, Vec<u8>)> {
        let mut frames = Vec::new();
        let changes = self.table.take_changes();
        self.egmp.declare(now, &changes, &mut self.table, &mut frames);
        frames
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.egmp.deadline()
    }

    /// Every membership, in no particular order.
    pub fn groups(&self) -> Vec<GroupView> {
        let all = self.table.join_alls().map(|(port, class, origin, except)| {
            (port, origin, Item::All { class, except: except.clone() })
        });
        let named = self.table.members().map(|(group, member)| {
            (member.port, member.origin, Item::group(group, member.filter.clone()))
        });
        let view = |(port, protocol, item): (PortId, Origin, Item)| {
            let (priority, leaving) = self.egmp.details(port, protocol, item.key());
            let port = self.config.ports[usize::from(port)].name.clone();
            GroupView { selection: item.into(), port, protocol, priority, leaving }
        };
        all.chain(named).map(view).collect()
    }
}
