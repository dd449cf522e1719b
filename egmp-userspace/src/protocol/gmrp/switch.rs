//! GMRP on a switch: registrations go into the table, and the table decides what each port declares.
//!
//! A port declares only what other ports want, whatever protocol they asked by. On a tree that
//! keeps a declaration from ever coming back to sustain itself.

use std::{collections::BTreeSet, time::Instant};

use egmp_common::{Mac, PortId, PortSet, decision::is_link_local, packet::Header};

use super::{Attribute, Counters, Declaring, Settings};
use crate::{
    forwarding::{Changes, Class, Filter, Origin, PortMode, Table},
    protocol::{
        Outbox, earliest,
        garp::{Kind, Participant},
        put,
    },
    wire::garp::{self, Event, Message},
};

/// The most participants told apart on one port.
const MAX_NEIGHBOURS: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// Only EGMP switches are there. They are told by EGMP, which keeps source filters.
    Nothing,
    Registered,
    Everything,
}

struct Link {
    address: Mac,
    mtu: usize,
    participant: Participant<Attribute>,
    scope: Scope,
}

struct Port {
    declaring: Declaring,
    mode: PortMode,
    link: Option<Link>,
    /// The participants heard since the cable was plugged in, even if the tree has blocked it since.
    neighbours: BTreeSet<Mac>,
    counters: Counters,
}

pub struct SwitchSide {
    settings: Settings,
    ports: Vec<Port>,
    registrations: usize,
    seed: u64,
    outbox: Outbox,
}

fn record(table: &mut Table, id: PortId, attribute: Attribute, registered: bool) {
    match attribute {
        Attribute::Group(group) => table.set_member(
            id,
            Origin::Gmrp,
            group,
            &if registered { Filter::ALL } else { Filter::NONE },
        ),
        Attribute::ForwardAll => table.set_all(
            id,
            Origin::Gmrp,
            Class::Multicast,
            registered.then(BTreeSet::new).as_ref(),
        ),
        Attribute::ForwardUnregistered => table.set_forward_unregistered(id, registered),
    }
}

impl SwitchSide {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self { settings, ports: Vec::new(), registrations: 0, seed, outbox: Outbox::new() }
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId, declaring: Declaring, mode: PortMode) {
        put(
            &mut self.ports,
            id,
            Port {
                declaring,
                mode,
                link: None,
                neighbours: BTreeSet::new(),
                counters: Counters::default(),
            },
        );
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(&mut self, now: Instant, id: PortId, address: Mac, mtu: usize, table: &Table) {
        let port = &mut self.ports[usize::from(id)];
        if let Some(link) = &mut port.link {
            (link.address, link.mtu) = (address, mtu);
        } else if self.settings.enabled && port.declaring != Declaring::Off {
            self.seed = self.seed.wrapping_add(1);
            let capacity = table.limits().groups as usize + table.limits().groups_per_port as usize;
            let mut participant =
                Participant::new(Kind::Full, self.settings.timing, capacity, self.seed);
            // Until someone is heard, a silent bridge's LeaveAll must come first and give it away.
            participant.set_leave_all_time(2 * self.settings.timing.leave_all);
            participant.leave_all_by(now);
            port.link = Some(Link { address, mtu, participant, scope: Scope::Nothing });
        }
    }

    pub fn port_down(&mut self, id: PortId, table: &mut Table) {
        let Some(link) = self.ports[usize::from(id)].link.take() else { return };
        for attribute in link.participant.registered() {
            record(table, id, attribute, false);
            self.registrations -= 1;
        }
    }

    pub fn unplug(&mut self, id: PortId) {
        self.ports[usize::from(id)].neighbours.clear();
    }

    /// Declares everything again, and asks the others to.
    pub fn redeclare(&mut self, now: Instant, id: PortId) {
        let Port { link, neighbours, .. } = &mut self.ports[usize::from(id)];
        if let Some(link) =
            link.as_mut().filter(|link| !link.participant.is_idle() || !neighbours.is_empty())
        {
            link.participant.redeclare(now);
            link.participant.leave_all_by(now);
        }
    }

    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        header: &Header,
        frame: &[u8],
        table: &mut Table,
    ) {
        if !self.settings.enabled {
            // A bridge without GMRP lets it through, so that those on either side work together.
            let others = table.policy().ports - PortSet::only(id);
            return self.outbox.extend(others.iter().map(|port| (port, frame.to_vec())));
        }
        let Port { link: Some(link), counters, mode, neighbours, .. } =
            &mut self.ports[usize::from(id)]
        else {
            return;
        };
        let Some(messages) = counters.read(header, &frame[Header::LEN..]) else { return };
        link.participant.set_leave_all_time(self.settings.timing.leave_all);
        let is_new = neighbours.len() < MAX_NEIGHBOURS && neighbours.insert(header.source);
        for &message in &messages {
            if let Message::About(attribute, Event::JoinIn | Event::JoinEmpty) = message {
                let is_allowed = match attribute {
                    Attribute::Group(group) if group == Mac::BROADCAST || is_link_local(group) => {
                        continue;
                    }
                    Attribute::Group(group) => table.rules().permit(id, header.source, group),
                    Attribute::ForwardAll | Attribute::ForwardUnregistered => {
                        *mode != PortMode::IgnoreJoinAll
                    }
                };
                if !is_allowed {
                    counters.refused += 1;
                    continue;
                }
            }
            let register = |attribute| {
                let fits = match attribute {
                    Attribute::Group(group) => {
                        table.fits(id, Origin::Gmrp, &[(group, &Filter::ALL)])
                    }
                    _ => true,
                };
                if fits {
                    record(table, id, attribute, true);
                    self.registrations += 1;
                }
                counters.table_full += u64::from(!fits);
                fits
            };
            let is_heard = link.participant.hear(now, message, register);
            counters.throttled += u64::from(!is_heard);
        }
        if is_new {
            // A newcomer with a registrar learns from a LeaveAll that there is a bridge here.
            let has_registrar =
                messages.iter().any(|message| matches!(message, Message::LeaveAll(_)));
            link.participant.leave_all_by(
                now + if has_registrar {
                    self.settings.timing.join
                } else {
                    self.settings.timing.leave_all
                },
            );
        }
    }

    pub fn expire(&mut self, now: Instant, table: &mut Table) {
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            while let Some(attribute) =
                port.link.as_mut().and_then(|link| link.participant.expire(now))
            {
                record(table, id, attribute, false);
                self.registrations -= 1;
            }
        }
    }

    /// Follows `changes`, and hands over all frames to send. `switches` gives a port's EGMP neighbours.
    pub fn declare(
        &mut self,
        now: Instant,
        changes: &Changes,
        table: &Table,
        switches: impl Fn(PortId) -> Vec<Mac>,
        out: &mut Outbox,
    ) {
        for (id, port) in (0..=PortId::MAX).zip(&mut self.ports) {
            let Some(link) = &mut port.link else { continue };
            let switches = switches(id);
            let scope = if port.declaring == Declaring::Always
                || port.neighbours.iter().any(|neighbour| !switches.contains(neighbour))
            {
                Scope::Everything
            } else if switches.is_empty() && self.registrations > 0 {
                Scope::Registered
            } else {
                Scope::Nothing
            };
            if std::mem::replace(&mut link.scope, scope) != scope {
                let mut all = if scope == Scope::Nothing {
                    Changes { policy: true, ..Changes::default() }
                } else {
                    table.everything()
                };
                all.groups.extend(link.participant.declared().filter_map(
                    |attribute| match attribute {
                        Attribute::Group(group) => Some(group),
                        _ => None,
                    },
                ));
                link.follow(now, id, &all, table);
            } else if scope != Scope::Nothing {
                link.follow(now, id, changes, table);
            }
            let frames = garp::frames(link.address, link.mtu, &link.participant.poll(now));
            port.counters.sent += frames.len() as u64;
            out.extend(frames.into_iter().map(|frame| (id, frame)));
        }
        out.append(&mut self.outbox);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(
            self.ports
                .iter()
                .filter_map(|port| port.link.as_ref())
                .map(|link| link.participant.deadline()),
        )
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.ports[usize::from(id)].counters
    }

    pub fn is_leaving(&self, id: PortId, attribute: Attribute) -> bool {
        self.ports[usize::from(id)]
            .link
            .as_ref()
            .is_some_and(|link| link.participant.is_leaving(attribute))
    }
}

impl Link {
    fn follow(&mut self, now: Instant, id: PortId, changes: &Changes, table: &Table) {
        let services = [Attribute::ForwardAll, Attribute::ForwardUnregistered]
            .into_iter()
            .filter(|_| changes.policy);
        let mut changed = false;
        for attribute in changes.groups.iter().copied().map(Attribute::Group).chain(services) {
            let wanted = match (self.scope, attribute) {
                (Scope::Nothing, _) => false,
                (Scope::Registered, Attribute::Group(group)) => {
                    table.is_member_beyond(id, Origin::Gmrp, group)
                }
                (Scope::Everything, Attribute::Group(group)) => {
                    !table.wanted_beyond(id, group).is_none()
                }
                (scope, Attribute::ForwardAll) => {
                    table.all_taken_beyond(id, (scope == Scope::Registered).then_some(Origin::Gmrp))
                }
                (scope, Attribute::ForwardUnregistered) => {
                    table.unregistered_taken_beyond(id, scope == Scope::Registered)
                }
            };
            changed |= self.participant.declare(attribute, wanted);
        }
        if changed {
            self.participant.hurry(now);
        }
    }
}
