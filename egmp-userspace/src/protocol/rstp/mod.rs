//! The Rapid Spanning Tree Protocol. Section numbers are those of IEEE 802.1D-2004.
//!
//! The standard's machines tick once a second. Here each timer is the time at which it ends, and
//! the machines run to rest after every event.

mod changes;
mod memory;
mod port;
mod roles;
mod transmit;

use std::time::{Duration, Instant};

use egmp_common::{Mac, PortId, PortSet};
use serde::{Deserialize, Serialize};

pub use self::memory::PortMemory;
use self::port::{Info, Port};
use super::{Outbox, earliest};
use crate::{
    view::{PortState, TreePortView, TreeView},
    wire::bpdu::{Bpdu, BridgeId, Times, Vector},
};

/// How long a port keeps to one version, and listens for a bridge before it counts as an edge.
const MIGRATE_TIME: Duration = Duration::from_secs(3);
/// How long after its last BPDU a guarded port is tried again.
pub const GUARD_TIME: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub enabled: bool,
    pub priority: u16,
    /// Without one, the address of the first port to come up.
    pub address: Option<Mac>,
    pub hello_time: Duration,
    pub max_age: Duration,
    pub forward_delay: Duration,
    /// The most BPDUs that a port sends in a row. After those it sends one a second.
    pub hold_count: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            priority: 0x8000,
            address: None,
            hello_time: Duration::from_secs(2),
            max_age: Duration::from_secs(20),
            forward_delay: Duration::from_secs(15),
            hold_count: 6,
        }
    }
}

/// Where a setting is optional, `None` means that the switch finds out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSettings {
    pub priority: u8,
    pub bpdu_guard: bool,
    pub cost: Option<u32>,
    pub edge: Option<bool>,
    pub point_to_point: Option<bool>,
}

impl Default for PortSettings {
    fn default() -> Self {
        Self { priority: 128, bpdu_guard: false, cost: None, edge: None, point_to_point: None }
    }
}

/// What the tree needs to know of a link that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Medium {
    pub address: Mac,
    pub megabits: Option<u32>,
    pub half_duplex: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Root,
    Designated,
    Alternate,
    Backup,
    #[default]
    Disabled,
}

impl Role {
    /// Whether the port is part of the tree.
    pub fn is_active(self) -> bool {
        matches!(self, Self::Root | Self::Designated)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    pub malformed: u64,
    /// Times that BPDU guard shut the port.
    pub guarded: u64,
}

/// What the rest of the switch must act on.
#[derive(Default)]
pub struct Effects {
    /// The ports whose learned addresses may now be wrong.
    pub flush: PortSet,
    pub topology_changed: bool,
}

pub struct Tree {
    settings: Settings,
    ports: Vec<Port>,
    /// The best way to the root, its port, and the root's times.
    root: Vector,
    root_port: Option<usize>,
    times: Times,
    effects: Effects,
    changes: u64,
    last_change: Option<Instant>,
    outbox: Outbox,
    deadline: Option<Instant>,
}

impl Tree {
    pub fn new(settings: Settings, ports: impl IntoIterator<Item = PortSettings>) -> Self {
        let mut tree = Self {
            settings,
            ports: (1..)
                .zip(ports)
                .map(|(number, port)| Port::new(number, port, &settings))
                .collect(),
            root: Vector::default(),
            root_port: None,
            times: Times::default(),
            effects: Effects::default(),
            changes: 0,
            last_change: None,
            outbox: Outbox::new(),
            deadline: None,
        };
        tree.select_root();
        tree
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId, settings: PortSettings) {
        super::put(&mut self.ports, id, Port::new(u16::from(id) + 1, settings, &self.settings));
    }

    fn id(&self) -> BridgeId {
        BridgeId {
            priority: self.settings.priority,
            address: self.settings.address.unwrap_or_default(),
        }
    }

    /// Tells the tree that a link has come up, changed, or with `None` gone down.
    pub fn set_link(&mut self, now: Instant, id: PortId, medium: Option<Medium>) {
        self.settings.address = self.settings.address.or(medium.map(|medium| medium.address));
        let port = &mut self.ports[usize::from(id)];
        let old = std::mem::replace(&mut port.medium, medium);
        if old.is_some() != medium.is_some() {
            port.guarded_until = None;
            port.restart(now, &self.settings, self.times);
            self.effects.flush.set(id, true);
        }
        if old != medium {
            self.run(now);
        }
    }

    /// Handles what follows a BPDU's LLC header, if it had one.
    pub fn receive(&mut self, now: Instant, id: PortId, from: Mac, body: Option<&[u8]>) {
        let own = self.id();
        let port = &mut self.ports[usize::from(id)];
        let Some(bpdu) = body.and_then(Bpdu::decode) else {
            return port.counters.malformed += 1;
        };
        port.counters.received += 1;
        if port.medium.is_none() || !self.settings.enabled {
            return;
        }
        if port.settings.bpdu_guard {
            if port.guarded_until.replace(now + GUARD_TIME).is_none() {
                port.counters.guarded += 1;
                port.restart(now, &self.settings, self.times);
                self.effects.flush.set(id, true);
            }
        } else {
            port.receive(now, from, &bpdu, own);
        }
        self.run(now);
    }

    pub fn expire(&mut self, now: Instant) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.run(now);
        }
    }

    fn run(&mut self, now: Instant) {
        if !self.settings.enabled {
            for port in &mut self.ports {
                (port.learning, port.forwarding) = (port.medium.is_some(), port.medium.is_some());
            }
            return;
        }
        for port in &mut self.ports {
            if port.guarded_until.take_if(|until| *until <= now).is_some() {
                port.restart(now, &self.settings, self.times);
            }
            port.expire(now);
        }
        self.select_roles(now);
        while (0..self.ports.len()).fold(false, |moved, index| self.step(now, index) | moved) {}
        self.follow_changes(now);
        self.transmit(now);
        self.deadline = earliest(self.ports.iter().map(Port::deadline));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    pub fn take_frames(&mut self) -> Outbox {
        std::mem::take(&mut self.outbox)
    }

    fn with(&self, has: impl Fn(&Port) -> bool) -> PortSet {
        (0..=PortId::MAX).zip(&self.ports).filter(|(_, port)| has(port)).map(|(id, _)| id).collect()
    }

    pub fn learning(&self) -> PortSet {
        self.with(|port| port.learning)
    }

    pub fn forwarding(&self) -> PortSet {
        self.with(|port| port.forwarding)
    }

    /// The ports that forward, or are on their way to.
    pub fn active(&self) -> PortSet {
        self.with(|port| port.forwarding || port.role.is_active())
    }

    /// The ports that may lead to another bridge.
    pub fn inner(&self) -> PortSet {
        self.with(|port| !port.edge)
    }

    pub fn state(&self, id: PortId) -> PortState {
        match &self.ports[usize::from(id)] {
            Port { medium: None, .. } => PortState::Down,
            Port { forwarding: true, .. } => PortState::Forwarding,
            Port { learning: true, .. } => PortState::Learning,
            _ => PortState::Discarding,
        }
    }

    /// `None` with the spanning tree off.
    pub fn role(&self, id: PortId) -> Option<Role> {
        self.settings.enabled.then_some(self.ports[usize::from(id)].role)
    }

    pub fn is_guarded(&self, id: PortId) -> bool {
        self.ports[usize::from(id)].guarded_until.is_some()
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.ports[usize::from(id)].counters
    }

    pub fn view(&self, now: Instant, name: impl Fn(PortId) -> String) -> TreeView {
        let port_view = |(id, port): (PortId, &Port)| TreePortView {
            name: name(id),
            role: port.role,
            state: self.state(id),
            cost: port.cost(),
            priority: port.settings.priority,
            edge: port.edge,
            point_to_point: port.is_point_to_point(),
            rapid: port.rapid,
            guarded: port.guarded_until.is_some(),
            designated_bridge: matches!(port.info, Info::Mine | Info::Received)
                .then(|| port.held.bridge.to_string()),
        };
        TreeView {
            enabled: self.settings.enabled,
            bridge: self.id().to_string(),
            root: if self.root_port.is_some() { self.root.root } else { self.id() }.to_string(),
            root_port: self.root_port.map(|index| name(index as PortId)),
            root_cost: self.root.cost,
            topology_changes: self.changes,
            last_change_seconds: self
                .last_change
                .map(|then| now.saturating_duration_since(then).as_secs()),
            ports: (0..=PortId::MAX)
                .zip(&self.ports)
                .filter(|_| self.settings.enabled)
                .map(port_view)
                .collect(),
        }
    }
}
