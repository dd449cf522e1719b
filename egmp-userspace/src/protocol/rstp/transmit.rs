//! Sending BPDUs (§17.26).

use std::time::{Duration, Instant};

use egmp_common::PortId;

use super::{Role, Tree};
use crate::wire::bpdu::{Bpdu, flag};

impl Tree {
    pub(super) fn transmit(&mut self, now: Instant) {
        for id in (0..=PortId::MAX).take(self.ports.len()) {
            let (vector, times) = (self.offer(id.into()), self.times);
            let port = &mut self.ports[usize::from(id)];
            let Some(medium) = port.medium.filter(|_| port.role != Role::Disabled) else {
                continue;
            };
            port.timers.hello.get_or_insert(now + times.hello);
            let is_changing = port.timers.change.is_some();
            // Of the ports that are not designated, legacy bridges hear only the root port's notifications.
            port.new_info &= port.rapid
                || port.role == Role::Designated
                || (port.role == Role::Root && is_changing);
            if !port.new_info {
                continue;
            }
            if !port.budget.take(now) {
                port.timers.hold.get_or_insert(now + Duration::from_millis(100));
                continue;
            }
            let flags = [
                (flag::CHANGE, is_changing),
                (flag::PROPOSAL, port.handshake.proposing && port.role == Role::Designated),
                (flag::ALTERNATE, port.role != Role::Root),
                (flag::ROOT, port.role.is_active()),
                (flag::LEARNING, port.learning),
                (flag::FORWARDING, port.forwarding),
                (flag::AGREEMENT, port.handshake.agree),
                (flag::CHANGE_ACK, std::mem::take(&mut port.owes_acknowledgement) && !port.rapid),
            ];
            let flags = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).sum();
            let bpdu = if port.rapid || port.role == Role::Designated {
                Bpdu::Offer { rapid: port.rapid, flags, vector, times }
            } else {
                Bpdu::Notification
            };
            (port.new_info, port.timers.hello) = (false, Some(now + times.hello));
            port.agreed_at = port.handshake.agree.then_some(now).or(port.agreed_at);
            port.counters.sent += 1;
            self.outbox.push((id, bpdu.frame(medium.address)));
        }
    }
}
