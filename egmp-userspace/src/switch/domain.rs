//! One VLAN: its table, and the membership protocols that feed it.

use std::{
    collections::BTreeSet,
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use anyhow::{Result, ensure};
use egmp_common::{
    Mac, PortId, PortSet,
    decision::GMRP_ADDRESS,
    maps::{MAX_FILTERS, Policy, Vlan},
    packet::Header,
};

use super::adopted::Adopted;
use crate::{
    config::{Config, PortConfig, Static, StaticTarget},
    forwarding::{Address, AnyAddress, Class, Filter, Origin, PortMode, Shared, Subject, Table},
    protocol::{
        Outbox, earliest,
        egmp::{Key, Server},
        gmrp, rgmp,
        snooping::Snooper,
    },
    view::{GroupView, MembershipCounters, Selection, seconds_until},
    wire::{self, ethernet, ip::Packet, vlmp::Name},
};

pub struct Domain {
    pub name: Name,
    pub table: Table,
    pub egmp: Server,
    pub snooper: Snooper,
    pub rgmp: rgmp::SwitchSide,
    pub gmrp: gmrp::SwitchSide,
    /// The static memberships, which outlast their port's link.
    statics: BTreeSet<(PortId, AnyAddress)>,
    /// The ports whose static entries have been applied.
    pub furnished: PortSet,
    pub(super) adopted: Adopted,
}

impl Domain {
    /// All ports start down.
    pub fn new(config: &Config, fabric: Shared, vlan: Vlan, name: Name, seed: u64) -> Self {
        let mut domain = Self {
            egmp: Server::new(config.egmp, seed),
            snooper: Snooper::new(config.snooping),
            rgmp: rgmp::SwitchSide::new(
                config.rgmp,
                config.snooping.querier_address.unwrap_or(Ipv4Addr::UNSPECIFIED),
            ),
            gmrp: gmrp::SwitchSide::new(config.gmrp, seed),
            table: Table::new(fabric, vlan, Policy::default()),
            statics: BTreeSet::new(),
            furnished: PortSet::EMPTY,
            adopted: Adopted::default(),
            name,
        };
        config.numbered_ports().for_each(|(id, _)| domain.add_port(id, config));
        domain
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId, config: &Config) {
        let port = &config.ports[usize::from(id)];
        let floods_discovery = config.snooping.flood_discovery
            && (port.settings.mode == PortMode::Auto || port.snooping.learns);
        self.table.set_mode(id, &port.settings, floods_discovery);
        self.egmp.add_port(id);
        self.snooper.add_port(id, port.snooping, &mut self.table);
        self.rgmp.add_port(id, port.rgmp);
        self.gmrp.add_port(id, port.gmrp, port.settings.mode);
    }

    fn set_port(&mut self, port: PortId, present: bool) {
        if self.table.policy().ports.contains(port) != present {
            self.table.set_port(port, present);
            let own = self
                .statics
                .range((port, AnyAddress::Mac(Mac::ZERO))..)
                .take_while(|(other, _)| *other == port);
            own.for_each(|(_, group)| self.table.touch(group.mac()));
        }
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(
        &mut self,
        now: Instant,
        port: PortId,
        settings: &PortConfig,
        address: Mac,
        mtu: usize,
    ) {
        self.set_port(port, true);
        self.egmp.port_up(now, port, address, mtu, settings.settings);
        self.snooper.port_up(now, port, address, mtu);
        self.rgmp.port_up(port, address);
        self.gmrp.port_up(now, port, address, mtu, &self.table);
    }

    /// Stops a port, and forgets what was learned on it. Static memberships stay.
    pub fn port_down(&mut self, now: Instant, port: PortId) {
        self.set_port(port, false);
        self.egmp.port_down(now, port, &mut self.table);
        self.snooper.port_down(port, &mut self.table);
        self.rgmp.port_down(now, port, &mut self.table);
        self.gmrp.port_down(port, &mut self.table);
        self.adopted.port_down(port, &mut self.table);
    }

    /// Has every protocol say again what it wants on these ports, and ask what is wanted there.
    pub fn redeclare(&mut self, now: Instant, ports: PortSet) {
        for port in (ports & self.table.policy().ports).iter() {
            self.egmp.redeclare(now, port, &mut self.table);
            self.snooper.redeclare(now, port);
            self.rgmp.redeclare(now, port);
            self.gmrp.redeclare(now, port);
        }
    }

    /// Sets a static entry, in place of any that the port has for the same thing.
    pub fn add_static(&mut self, port: PortId, entry: &Static) -> Result<()> {
        match *entry {
            Static::Mac(group, ref sources) => {
                self.set_member(port, group, sources)?;
                self.table.set_control(port, Subject::Address(group), None);
            }
            Static::Ip(group, ref sources) => self.set_member(port, group, sources)?,
            Static::Control(subject, control) => {
                ensure!(
                    self.table.set_control(port, subject, Some(control)),
                    "at most {MAX_FILTERS} addresses may have such entries"
                );
                if let Subject::Address(group) = subject {
                    self.clear_member(port, group);
                }
            }
        }
        Ok(())
    }

    fn set_member<A: Address>(
        &mut self,
        port: PortId,
        group: A,
        sources: &Filter<A>,
    ) -> Result<()> {
        ensure!(self.table.is_open(port, group.mac()), "a [[rule]] denies {group}");
        ensure!(
            self.table.fits(port, Origin::Static, &[(group, sources)]),
            "no room for {group}: see [limits] in the configuration"
        );
        self.table.set_member(port, Origin::Static, group, sources);
        self.statics.insert((port, group.into()));
        Ok(())
    }

    fn clear_member<A: Address>(&mut self, port: PortId, group: A) {
        self.table.set_member(port, Origin::Static, group, &Filter::NONE);
        self.statics.remove(&(port, group.into()));
    }

    pub fn remove_static(&mut self, port: PortId, target: StaticTarget) {
        match target {
            StaticTarget::Ip(group) => self.clear_member(port, group),
            StaticTarget::Subject(subject) => {
                if let Subject::Address(group) = subject {
                    self.clear_member(port, group);
                }
                self.table.set_control(port, subject, None);
            }
        }
    }

    /// Gives a frame that the data path kept or copied to its protocol.
    pub fn receive(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((header, payload)) =
            ethernet::split(frame).filter(|(header, _)| !Header::is_tag(header.ether_type))
        else {
            return;
        };
        if header.destination == GMRP_ADDRESS {
            return self.gmrp.receive(now, port, &header, frame, &mut self.table);
        }
        if !header.destination.is_ip_multicast() {
            return self.egmp.receive(now, port, &header, payload, &mut self.table);
        }
        match Packet::decode(header.ether_type, payload) {
            Ok(packet) if wire::rgmp::Message::is_in(&packet) => {
                self.rgmp.receive(now, port, header.source, &packet, frame, &mut self.table)
            }
            Ok(packet) => {
                self.snooper.receive(now, port, header.source, &packet, frame, &mut self.table)
            }
            Err(fault) => self.snooper.count_fault(port, fault),
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.egmp.expire(now, &mut self.table);
        self.snooper.expire(now, &mut self.table);
        self.rgmp.expire(now, &mut self.table);
        self.gmrp.expire(now, &mut self.table);
        if self.adopted.expire(now, &mut self.table) {
            self.redeclare(now, self.table.policy().ports);
        }
    }

    pub fn take_frames(&mut self, now: Instant) -> Outbox {
        let mut frames = self.snooper.take_frames(&mut self.table);
        let changes = self.table.take_changes();
        self.egmp.declare(now, &changes, &mut self.table, &mut frames);
        self.rgmp.declare(now, &changes, &self.table, &mut frames);
        self.gmrp.declare(
            now,
            &changes,
            &self.table,
            |port| self.egmp.neighbours(port),
            &mut frames,
        );
        self.tag(frames)
    }

    /// The frames to send before the switch stops.
    pub fn farewell(&mut self, now: Instant) -> Outbox {
        let mut frames = Outbox::new();
        self.rgmp.stop(now, &mut frames);
        self.tag(frames)
    }

    fn tag(&self, mut frames: Outbox) -> Outbox {
        let shape = &self.table.policy().shape;
        for (_, frame) in frames.iter_mut().filter(|(port, _)| shape.tagged.contains(*port)) {
            *frame = ethernet::with_vid(frame, shape.vid as u16);
        }
        frames
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.egmp.deadline(),
            self.snooper.deadline(),
            self.rgmp.deadline(),
            self.gmrp.deadline(),
            self.adopted.deadline(),
        ])
    }

    pub fn counters(&self, port: PortId) -> MembershipCounters {
        MembershipCounters {
            egmp: self.egmp.counters(port),
            snooping: self.snooper.counters(port),
            rgmp: self.rgmp.counters(port),
            gmrp: self.gmrp.counters(port),
        }
    }

    /// Every membership, in no particular order.
    pub fn groups(&self, now: Instant, name: impl Fn(PortId) -> String) -> Vec<GroupView> {
        let row = |selection, port, protocol| GroupView {
            selection,
            port: name(port),
            vlan: self.name.clone(),
            protocol,
            priority: 0,
            leaving: false,
            version: None,
            expires_seconds: None,
        };
        let by_mac = |selection, port, origin, key| {
            let (priority, leaving) = match (origin, key) {
                (Origin::Gmrp, Key::Group(group)) => {
                    (0, self.gmrp.is_leaving(port, gmrp::Attribute::Group(group)))
                }
                (Origin::Gmrp, Key::All(Class::Multicast)) => {
                    (0, self.gmrp.is_leaving(port, gmrp::Attribute::ForwardAll))
                }
                _ => self.egmp.details(port, origin, key),
            };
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
}
