//! A whole switch without its kernel: the protocols and the table that they feed.
//! The daemon drives one with real frames and time, and the simulations drive many with neither.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use anyhow::{Result, ensure};
use egmp_common::{Mac, PortId, maps::Policy};

use crate::{
    config::{Config, PortConfig, Static},
    forwarding::{Address, AnyAddress, Filter, Maps, Origin, PortMode, Table},
    protocol::{
        Outbox, earliest,
        egmp::{Key, Server},
        rgmp::SwitchSide,
        snooping::Snooper,
    },
    view::{GroupView, RouterView, Selection},
    wire::{ethernet, ip::Packet, rgmp},
};

pub struct Switch<M: Maps> {
    config: Config,
    egmp: Server,
    snooper: Snooper,
    rgmp: SwitchSide,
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
            discovery: ports(&|port| {
                config.snooping.flood_discovery
                    && (port.settings.mode == PortMode::Auto || port.snooping.learns)
            }),
            sniffing: ports(&|port| port.settings.allow_sniffing),
            locating: ports(&|port| port.settings.locate_unicast),
            control: [config.egmp.endstation_address, config.egmp.inter_switch_address],
            ether_type: config.egmp.ether_type.into(),
            ..Policy::default()
        };
        let mut table = Table::new(maps, policy, config.limits, config.rules.clone());
        let source = config.snooping.querier_address.unwrap_or(Ipv4Addr::UNSPECIFIED);
        let mut switch = Self {
            egmp: Server::new(config.egmp, config.ports.len(), seed),
            snooper: Snooper::new(
                config.snooping,
                config.ports.iter().map(|port| port.snooping).collect(),
                &mut table,
            ),
            rgmp: SwitchSide::new(
                config.rgmp,
                source,
                config.ports.iter().map(|port| port.rgmp).collect(),
            ),
            table,
            config,
        };
        for id in (0..=PortId::MAX).take(switch.config.ports.len()) {
            for membership in std::mem::take(&mut switch.config.ports[usize::from(id)].statics) {
                switch.add_static(id, &membership)?;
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

    pub fn snooper(&self) -> &Snooper {
        &self.snooper
    }

    pub fn rgmp(&self) -> &SwitchSide {
        &self.rgmp
    }

    fn name(&self, port: PortId) -> &str {
        &self.config.ports[usize::from(port)].name
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(&mut self, now: Instant, port: PortId, address: Mac, mtu: usize) {
        self.table.set_forwarding(port, true);
        self.egmp.port_up(now, port, address, mtu, self.config.ports[usize::from(port)].settings);
        self.snooper.port_up(now, port, address, mtu);
        self.rgmp.port_up(port, address);
    }

    /// Stops a port, and forgets what was learned on it. Static memberships stay.
    pub fn port_down(&mut self, now: Instant, port: PortId) {
        self.table.set_forwarding(port, false);
        self.egmp.port_down(now, port, &mut self.table);
        self.snooper.port_down(port, &mut self.table);
        self.rgmp.port_down(now, port, &mut self.table);
    }

    /// Sets a static membership, in place of any that the port has for the group.
    pub fn add_static(&mut self, port: PortId, membership: &Static) -> Result<()> {
        match membership {
            Static::Mac(group, sources) => {
                ensure!(
                    !self.config.egmp.is_reserved(*group),
                    "{group} is reserved: no membership changes where it goes"
                );
                self.set_static(port, *group, sources)
            }
            Static::Ip(group, sources) => self.set_static(port, *group, sources),
        }
    }

    fn set_static<A: Address>(
        &mut self,
        port: PortId,
        group: A,
        sources: &Filter<A>,
    ) -> Result<()> {
        ensure!(
            self.table.is_open(port, group.mac()),
            "a [[rule]] denies {group} on {}",
            self.name(port)
        );
        ensure!(
            self.table.fits(port, Origin::Static, &[(group, sources)]),
            "no room for {group} on {}: see [limits] in the configuration",
            self.name(port)
        );
        self.table.set_member(port, Origin::Static, group, sources);
        Ok(())
    }

    pub fn remove_static(&mut self, port: PortId, group: AnyAddress) -> Result<()> {
        match group {
            AnyAddress::Mac(group) => self.clear_static(port, group),
            AnyAddress::Ip(group) => self.clear_static(port, group),
        }
    }

    fn clear_static<A: Address>(&mut self, port: PortId, group: A) -> Result<()> {
        ensure!(
            self.table.member(port, Origin::Static, group).is_some(),
            "{} has no static membership of {group}",
            self.name(port)
        );
        self.table.set_member(port, Origin::Static, group, &Filter::NONE);
        Ok(())
    }

    /// Gives a frame that the data path kept or copied to its protocol.
    pub fn control_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((header, payload)) = ethernet::split(frame) else { return };
        if !header.destination.is_ip_multicast() {
            return self.egmp.receive(now, port, &header, payload, &mut self.table);
        }
        match Packet::decode(header.ether_type, payload) {
            Ok(packet) if rgmp::Message::is_in(&packet) => {
                self.rgmp.receive(now, port, header.source, &packet, frame, &mut self.table)
            }
            Ok(packet) => {
                self.snooper.receive(now, port, header.source, &packet, frame, &mut self.table)
            }
            Err(fault) => self.snooper.count_fault(port, fault),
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
        self.snooper.expire(now, &mut self.table);
        self.rgmp.expire(now, &mut self.table);
    }

    /// Returns the frames to send. Call it after any other method that takes `&mut self`.
    pub fn take_frames(&mut self, now: Instant) -> Outbox {
        let mut frames = self.snooper.take_frames(&mut self.table);
        let changes = self.table.take_changes();
        self.egmp.declare(now, &changes, &mut self.table, &mut frames);
        self.rgmp.declare(now, &changes, &self.table, &mut frames);
        frames
    }

    /// Returns the frames to send before the switch stops.
    pub fn farewell(&mut self, now: Instant) -> Outbox {
        let mut frames = Outbox::new();
        self.rgmp.stop(now, &mut frames);
        frames
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.egmp.deadline(), self.snooper.deadline(), self.rgmp.deadline()])
    }

    /// Every membership, in no particular order.
    pub fn groups(&self, now: Instant) -> Vec<GroupView> {
        let row = |selection, port, protocol| GroupView {
            selection,
            port: self.name(port).to_owned(),
            protocol,
            priority: 0,
            leaving: false,
            version: None,
            expires_seconds: None,
        };
        let by_mac = |selection, port, origin, key| {
            let (priority, leaving) = self.egmp.details(port, origin, key);
            GroupView { priority, leaving, ..row(selection, port, origin) }
        };
        let mut rows = Vec::new();
        for (port, class, origin, except) in self.table.join_alls() {
            rows.push(by_mac(Selection::all(class, except.clone()), port, origin, Key::All(class)));
        }
        for (group, member) in self.table.members::<Mac>() {
            rows.push(by_mac(
                Selection::named(group, &member.filter),
                member.port,
                member.origin,
                Key::Group(group),
            ));
        }
        for (group, member) in self.table.members::<IpAddr>() {
            let mut row = row(Selection::named(group, &member.filter), member.port, member.origin);
            match (member.origin, group, self.snooper.details(now, member.port, group)) {
                (Origin::Rgmp, IpAddr::V4(group), _) => {
                    row.expires_seconds = seconds_until(now, self.rgmp.expiry(member.port, group))
                }
                (Origin::Igmp | Origin::Mld, _, Some((expires, version, leaving))) => {
                    (row.expires_seconds, row.version, row.leaving) =
                        (seconds_until(now, expires), Some(version), leaving)
                }
                _ => {}
            }
            rows.push(row);
        }
        rows
    }

    pub fn routers(&self, now: Instant) -> Vec<RouterView> {
        let mut routers: Vec<_> = self.snooper.routers().chain(self.rgmp.routers()).collect();
        routers.sort_by_key(|router| (router.port, router.family, router.address, router.found_by));
        let view = |router: crate::protocol::Router| RouterView {
            port: self.name(router.port).to_owned(),
            family: router.family,
            found_by: router.found_by,
            address: router.address,
            expires_seconds: seconds_until(now, router.expires),
        };
        routers.into_iter().map(view).collect()
    }
}

fn seconds_until(now: Instant, then: Option<Instant>) -> Option<u64> {
    then.map(|then| then.saturating_duration_since(now).as_secs())
}
