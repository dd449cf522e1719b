//! From links and the spanning tree to the data path's port states, and to the ports that the
//! membership protocols run on.

use std::time::{Duration, Instant};

use egmp_common::{PortId, PortSet};

use crate::{
    config::Config,
    forwarding::{Fabric, Maps},
    protocol::{
        Timers, TokenBucket, earliest,
        rstp::{Medium, PortMemory, Tree},
    },
};

/// A port that stays in the tree keeps its memberships while it stops for this long. A handshake
/// stops it for a moment, and its members would need far longer to join again.
const PAUSE: Duration = Duration::from_millis(500);
/// After a few topology changes in a row, the protocols declare again only this often.
const REDECLARE_INTERVAL: Duration = Duration::from_secs(2);

/// A link that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Carrier {
    pub medium: Medium,
    pub mtu: usize,
}

/// What the membership protocols must do.
pub struct Moves {
    pub down: PortSet,
    /// Ports that start, or whose link has changed.
    pub up: PortSet,
    pub redeclare: PortSet,
    /// After a topology change, the ports to other bridges.
    pub doubt: Option<PortSet>,
}

pub struct Topology {
    pub tree: Tree,
    carriers: Vec<Option<Carrier>>,
    up: PortSet,
    changed: PortSet,
    /// The ports that the protocols run on, and when those that have paused are given up.
    running: PortSet,
    paused: Timers<PortId>,
    redeclarations: TokenBucket,
    redeclare_at: Option<Instant>,
}

impl Topology {
    pub fn new(config: &Config) -> Self {
        Self {
            tree: Tree::new(config.stp, config.ports.iter().map(|port| port.stp)),
            carriers: vec![None; config.ports.len()],
            up: PortSet::EMPTY,
            changed: PortSet::EMPTY,
            running: PortSet::EMPTY,
            paused: Timers::default(),
            redeclarations: TokenBucket::new(4, REDECLARE_INTERVAL),
            redeclare_at: None,
        }
    }

    pub fn carrier(&self, port: PortId) -> Option<Carrier> {
        self.carriers[usize::from(port)]
    }

    pub fn set_link(&mut self, now: Instant, port: PortId, carrier: Option<Carrier>) {
        if std::mem::replace(&mut self.carriers[usize::from(port)], carrier) != carrier {
            self.up.set(port, carrier.is_some());
            self.changed.set(port, true);
            self.tree.set_link(now, port, carrier.map(|carrier| carrier.medium));
        }
    }

    pub fn add_port(&mut self, port: PortId, config: &Config) {
        self.carriers.resize(config.ports.len(), None);
        self.tree.add_port(port, config.ports[usize::from(port)].stp);
    }

    /// Brings ports up in the states that they had under an earlier daemon.
    pub fn restore(
        &mut self,
        now: Instant,
        ports: impl Iterator<Item = (PortId, Carrier, PortMemory)>,
    ) {
        let mut media = Vec::new();
        for (port, carrier, memory) in ports {
            self.carriers[usize::from(port)] = Some(carrier);
            self.up.set(port, true);
            media.push((port, carrier.medium, memory));
        }
        self.tree.restore(now, &media);
    }

    /// Writes the ports' states, after anything has happened to the tree.
    pub fn follow(&mut self, now: Instant, fabric: &mut Fabric<impl Maps>) -> Moves {
        let (effects, forwarding) = (self.tree.take_effects(), self.tree.forwarding());
        let (was, active) = (*fabric.bridge(), self.tree.active());
        fabric.flush(effects.flush | (was.learning - active));
        fabric.set_states(self.up, self.tree.learning(), forwarding);

        let mut down = self.running - active;
        for port in ((was.forwarding - forwarding) & active).iter() {
            self.paused.set(port, Some(now + PAUSE));
        }
        let resumed = (forwarding - was.forwarding) & self.running;
        (down | resumed).iter().for_each(|port| _ = self.paused.set(port, None));
        while let Some(port) = self.paused.take_due(now) {
            down.set(port, true);
        }
        let up = (forwarding - self.running)
            | (std::mem::take(&mut self.changed) & (self.running - down));
        self.running = (self.running - down) | up;

        let mut redeclare = resumed;
        if effects.topology_changed || self.redeclare_at.is_some_and(|due| due <= now) {
            self.redeclare_at = (!self.redeclarations.take(now)).then(|| now + REDECLARE_INTERVAL);
            if self.redeclare_at.is_none() {
                redeclare = forwarding;
            }
        }
        Moves {
            down,
            up,
            redeclare,
            doubt: effects.topology_changed.then(|| self.tree.inner() & active),
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.tree.deadline(), self.paused.deadline(), self.redeclare_at])
    }
}
