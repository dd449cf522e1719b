//! Carrying the tree over a restart, so that no port stops and no neighbour sees a change.

use std::time::Instant;

use egmp_common::{Mac, PortId};
use serde::{Deserialize, Serialize};

use super::{GUARD_TIME, Medium, Role, Tree, port::Info};
use crate::wire::bpdu::{Times, Vector};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortMemory {
    role: Role,
    pub forwarding: bool,
    edge: bool,
    rapid: bool,
    is_shared: bool,
    is_guarded: bool,
    held: Vector,
    held_times: Times,
    held_from: Mac,
}

impl Tree {
    pub fn address(&self) -> Option<Mac> {
        self.settings.address
    }

    pub fn memory(&self, id: PortId) -> PortMemory {
        let port = &self.ports[usize::from(id)];
        PortMemory {
            role: port.role,
            forwarding: port.forwarding,
            edge: port.edge,
            rapid: port.rapid,
            is_shared: port.is_shared,
            is_guarded: port.guarded_until.is_some(),
            held: port.held,
            held_times: port.held_times,
            held_from: port.held_from,
        }
    }

    /// Brings ports up as they were. One that was on its way to forwarding starts again.
    pub fn restore(&mut self, now: Instant, ports: &[(PortId, Medium, PortMemory)]) {
        for &(id, medium, memory) in ports {
            self.settings.address.get_or_insert(medium.address);
            let port = &mut self.ports[usize::from(id)];
            port.medium = Some(medium);
            port.guarded_until =
                (memory.is_guarded && port.settings.bpdu_guard && self.settings.enabled)
                    .then(|| now + GUARD_TIME);
            port.restart(now, &self.settings, self.times);
            let is_designated = memory.role == Role::Designated;
            if !self.settings.enabled
                || memory.role == Role::Disabled
                || (is_designated && !memory.forwarding)
            {
                continue;
            }
            (port.role, port.learning, port.forwarding) =
                (memory.role, memory.forwarding, memory.forwarding);
            (port.edge, port.rapid, port.is_shared) =
                (memory.edge && port.settings.edge != Some(false), memory.rapid, memory.is_shared);
            (port.held, port.held_times, port.held_from) =
                (memory.held, memory.held_times, memory.held_from);
            (port.carries_changes, port.timers.forward_delay, port.handshake.synced) =
                (port.forwarding && !port.edge, None, true);
            if is_designated {
                (port.info, port.held.port, port.handshake.agreed, port.new_info) =
                    (Info::Mine, port.id, true, true);
            } else {
                (port.info, port.handshake.agree) = (Info::Received, true);
                port.timers.received_info = Some(now + 3 * memory.held_times.hello);
            }
        }
        self.run(now);
    }
}
