//! Detecting topology changes and passing them on (§17.31).

use std::time::{Duration, Instant};

use egmp_common::{PortId, PortSet};

use super::{Role, Tree, port::Port};
use crate::wire::bpdu::Times;

impl Tree {
    pub(super) fn follow_changes(&mut self, now: Instant) {
        let mut origins = PortSet::EMPTY;
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            let news = std::mem::take(&mut port.news);
            if port.carries_changes && (!port.role.is_active() || port.edge) {
                (port.carries_changes, port.owes_acknowledgement, port.timers.change) =
                    (false, false, None);
            }
            if !port.carries_changes {
                port.carries_changes = port.forwarding && !port.edge;
                if !port.carries_changes {
                    continue;
                }
                port.announce(now, self.times);
                port.new_info = true;
                origins.set(id, true);
            }
            if news.notification {
                port.announce(now, self.times);
            }
            if news.change || news.notification {
                port.owes_acknowledgement = port.role == Role::Designated && !port.rapid;
                port.new_info |= port.owes_acknowledgement;
                origins.set(id, true);
            }
            if news.acknowledgement {
                port.timers.change = None;
            }
        }
        if origins.is_empty() {
            return;
        }
        self.effects.topology_changed = true;
        // One change is told of in every BPDU for a while.
        let last = self.last_change.replace(now);
        self.changes += u64::from(last.is_none_or(|last| now > last + 2 * self.times.hello));
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            if port.carries_changes && origins != PortSet::only(id) {
                port.announce(now, self.times);
                self.effects.flush.set(id, true);
            }
        }
    }
}

impl Port {
    /// Starts to tell the link of a change, unless it is being told (§17.21.7).
    fn announce(&mut self, now: Instant, times: Times) {
        if self.timers.change.is_none() {
            let time = if self.rapid {
                times.hello + Duration::from_secs(1)
            } else {
                times.max_age + times.forward_delay
            };
            (self.timers.change, self.new_info) = (Some(now + time), true);
        }
    }
}
