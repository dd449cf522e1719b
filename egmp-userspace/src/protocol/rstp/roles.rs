//! Choosing the ports' roles (§17.28), and taking each to the state that its role calls for (§17.29).

use std::time::{Duration, Instant};

use super::{
    MIGRATE_TIME, Role, Tree,
    port::{Info, Port},
};
use crate::wire::bpdu::{Times, Vector};

impl Tree {
    pub(super) fn select_root(&mut self) {
        let own = self.id();
        let offers = self.ports.iter().enumerate().filter(|(_, port)| {
            port.info == Info::Received && port.held.bridge.address != own.address
        });
        let best = offers
            .map(|(index, port)| {
                (
                    Vector { cost: port.held.cost.saturating_add(port.cost()), ..port.held },
                    port.id,
                    index,
                )
            })
            .min()
            .filter(|(vector, ..)| vector.root < own && vector.root.address != own.address);
        let hello = self.settings.hello_time;
        (self.root, self.root_port, self.times) = match best {
            Some((vector, _, index)) => {
                let times = self.ports[index].held_times;
                let message_age = Duration::from_secs(
                    (times.message_age + Duration::from_millis(1500)).as_secs(),
                );
                (vector, Some(index), Times { message_age, hello, ..times })
            }
            None => {
                let (max_age, forward_delay) = (self.settings.max_age, self.settings.forward_delay);
                (
                    Vector { root: own, cost: 0, bridge: own, port: 0 },
                    None,
                    Times { message_age: Duration::ZERO, max_age, hello, forward_delay },
                )
            }
        };
    }

    /// What this bridge offers on a port.
    pub(super) fn offer(&self, index: usize) -> Vector {
        Vector { bridge: self.id(), port: self.ports[index].id, ..self.root }
    }

    pub(super) fn select_roles(&mut self, now: Instant) {
        self.select_root();
        for index in 0..self.ports.len() {
            let (offer, times) = (self.offer(index), self.times);
            let port = &mut self.ports[index];
            let role = match port.info {
                Info::Disabled => Role::Disabled,
                Info::Received if self.root_port == Some(index) => Role::Root,
                Info::Received
                    if offer >= port.held && port.held.bridge.address == offer.bridge.address =>
                {
                    Role::Backup
                }
                Info::Received if offer >= port.held => Role::Alternate,
                _ => Role::Designated,
            };
            if role == Role::Designated
                && (port.info, port.held, port.held_times) != (Info::Mine, offer, times)
            {
                let is_bettered = port.info == Info::Mine && port.is_bettered_by(offer);
                // The standard waits for a proposal to stop a port whose agreement has lapsed, which
                // leaves a loop open while stale news circles. Where a handshake is quick, it stops now.
                port.handshake.sync |= !is_bettered
                    && self.root_port.is_some()
                    && port.rapid
                    && port.is_point_to_point();
                let state = &mut port.handshake;
                (state.proposing, state.proposed, state.agree) = (false, false, false);
                state.agreed &= is_bettered;
                state.synced &= state.agreed;
                (port.info, port.held, port.held_times, port.new_info) =
                    (Info::Mine, offer, times, true);
                // A port that came up under this bridge's own times need not wait longer than the root's.
                port.timers.forward_delay = port
                    .timers
                    .forward_delay
                    .map(|end| end.min(now + times.max_age.max(times.forward_delay)));
            }
            port.take_role(now, role, times);
        }
    }

    /// Makes one transition of a port's machine. Returns whether there was one to make.
    pub(super) fn step(&mut self, now: Instant, index: usize) -> bool {
        match self.ports[index].role {
            Role::Disabled => self.ports[index].rest(),
            Role::Designated => self.ports[index].step_designated(now, self.times),
            Role::Alternate | Role::Backup => self.ports[index].rest() || self.answer(index),
            Role::Root => self.answer(index) || self.step_root(now, index),
        }
    }

    /// Agrees to a designated neighbour, once no other port can close a loop.
    fn answer(&mut self, index: usize) -> bool {
        let state = &self.ports[index].handshake;
        if state.proposed && !state.agree {
            self.ports.iter_mut().for_each(|port| port.handshake.sync = port.role != Role::Root);
            self.ports[index].handshake.proposed = false;
            return true;
        }
        let all_synced =
            || self.ports.iter().all(|port| port.role == Role::Root || port.handshake.synced);
        let agrees = if state.agree { state.proposed } else { all_synced() };
        if agrees {
            let port = &mut self.ports[index];
            (port.handshake.proposed, port.handshake.agree) = (false, true);
            port.new_info = true;
        }
        agrees
    }

    fn step_root(&mut self, now: Instant, index: usize) -> bool {
        let port = &self.ports[index];
        if port.forwarding {
            return std::mem::take(&mut self.ports[index].handshake.re_root);
        }
        if !port.handshake.re_root {
            self.ports.iter_mut().for_each(|port| port.handshake.re_root = true);
            return true;
        }
        let is_safe = self.ports.iter().all(|port| port.timers.recent_root.is_none())
            && port.timers.recent_backup.is_none();
        let advances = is_safe || port.timers.forward_delay.is_none();
        if advances {
            self.ports[index].advance(now, self.times);
        }
        advances
    }
}

impl Port {
    /// The time spent discarding, and then learning, when no agreement comes.
    fn delay(&self, times: Times) -> Duration {
        if self.rapid { times.hello } else { times.forward_delay }
    }

    /// The standard holds some timers at their full value while a role lasts. They start as it ends.
    fn take_role(&mut self, now: Instant, role: Role, times: Times) {
        match std::mem::replace(&mut self.role, role) {
            old if old == role => return,
            Role::Root => self.timers.recent_root = Some(now + times.forward_delay),
            old @ (Role::Alternate | Role::Backup) => {
                self.timers.forward_delay = Some(now + self.delay(times));
                if old == Role::Backup {
                    self.timers.recent_backup = Some(now + 2 * times.hello);
                }
            }
            Role::Designated | Role::Disabled => {}
        }
        if role == Role::Root {
            self.timers.recent_root = None;
        }
        self.handshake.disputed = false;
    }

    /// Keeps a port that is not part of the tree from forwarding.
    fn rest(&mut self) -> bool {
        let state = &mut self.handshake;
        let moves = self.learning
            || state.sync
            || state.re_root
            || !state.synced
            || self.timers.recent_root.is_some();
        (self.learning, self.forwarding, self.timers.recent_root) = (false, false, None);
        (state.synced, state.sync, state.re_root) = (true, false, false);
        moves
    }

    fn advance(&mut self, now: Instant, times: Times) {
        self.forwarding = std::mem::replace(&mut self.learning, true);
        self.timers.forward_delay = (!self.forwarding).then(|| now + self.delay(times));
    }

    fn step_designated(&mut self, now: Instant, times: Times) -> bool {
        let (delay, is_point_to_point) = (self.delay(times), self.is_point_to_point());
        let (state, timers) = (&mut self.handshake, &mut self.timers);
        let was_root = state.re_root && timers.recent_root.is_some();
        if !self.forwarding && !state.agreed && !state.proposing && !self.edge {
            (state.proposing, self.new_info) = (true, true);
            timers.edge_delay =
                Some(now + if is_point_to_point { MIGRATE_TIME } else { times.max_age });
        } else if state.proposing
            && self.rapid
            && !self.edge
            && !self.forwarding
            && timers.edge_delay.is_none()
            && self.settings.edge != Some(false)
        {
            (self.edge, state.proposing) = (true, false);
        } else if if state.synced {
            state.sync
        } else {
            !self.learning || state.agreed || self.edge
        } {
            (state.synced, state.sync, timers.recent_root) = (true, false, None);
        } else if state.re_root && !was_root {
            state.re_root = false;
        } else if (state.sync || was_root || state.disputed) && !self.edge && self.learning {
            (self.learning, self.forwarding, state.disputed) = (false, false, false);
            timers.forward_delay = Some(now + delay);
        } else if (timers.forward_delay.is_none() || state.agreed || self.edge)
            && !was_root
            && !state.sync
            && !self.forwarding
        {
            state.agreed |= self.learning && self.rapid;
            self.advance(now, times);
        } else {
            return false;
        }
        true
    }
}
