//! The calls and replies that a port hears.

use std::time::{Duration, Instant};

use egmp_common::{
    Mac, PortId,
    maps::{StationKey, Vlan},
    packet::Header,
    vlan::{DEFAULT_VLAN, alias},
};
use rand::RngExt;

use super::{Mode, Vlmp, directory::Standing};
use crate::wire::{
    egmp::{Error, Program},
    rpc::Outcome,
    vlmp::{Call, Message, Name, embed_vid, name_lists},
};

impl Vlmp {
    pub fn receive(&mut self, now: Instant, id: PortId, header: &Header, payload: &[u8]) {
        let (from, port) = (header.source, &mut self.ports[usize::from(id)]);
        let Some(link) =
            port.link.as_mut().filter(|link| self.settings.enabled && link.address != from)
        else {
            return;
        };
        let counters = &mut port.counters;
        let message = if header.ether_type == self.settings.ether_type {
            Message::decode(payload)
        } else {
            Err(Error::Unanswerable)
        };
        let (xid, program, call) = match message {
            Ok(Message::Call { xid, program, call }) => (xid, program, call),
            Ok(Message::Reply { info, .. }) => {
                counters.replies += 1;
                let is_wanted = |address| {
                    self.queries.is_open((id, address))
                        || self.directory.get(address).is_some_and(|record| record.port == id)
                };
                if let Some((address, names)) =
                    info.filter(|&(address, _)| self.asks(id) && is_wanted(address))
                {
                    self.told(now, id, from, address, &names, true);
                }
                return;
            }
            Err(error) => {
                counters.malformed += 1;
                if let Error::BadCall { xid, outcome } = error
                    && link.replies.take(now)
                {
                    link.send(&Message::Reply { xid, outcome, info: None });
                }
                return;
            }
        };
        *match call {
            Call::Ping | Call::Vlans(_) => &mut counters.queries,
            Call::Join(_) => &mut counters.joins,
            Call::Leave(..) => &mut counters.leaves,
            Call::Membership(..) => &mut counters.memberships,
            Call::Update(..) => &mut counters.updates,
        } += 1;
        let mode = self.plan.ports[usize::from(id)].mode;
        match call {
            Call::Vlans(_) if mode == Mode::Endstation && !link.replies.take(now) => {}
            Call::Ping if program == Program::Server => {
                link.send(&Message::Reply { xid, outcome: Outcome::Success, info: None })
            }
            Call::Ping => {}
            Call::Vlans(address) => self.answer(id, xid, address),
            _ if mode == Mode::Endstation => counters.refused += 1,
            Call::Join(names) => {
                link.meet(from);
                if self.hear_join(now, id, from, &names) && program == Program::Server {
                    self.with_link(id, |link| {
                        link.send(&Message::Reply { xid, outcome: Outcome::Success, info: None })
                    });
                }
            }
            Call::Leave(delay, names) => {
                link.meet(from);
                if names.is_empty() {
                    link.hear_leave_all(now);
                }
                // A query by name starts no doubt in the interrogator, or two switches would keep each other asking.
                let doubts =
                    names.is_empty() || program == Program::Server || !link.is_interrogator();
                let vlans: Vec<_> =
                    names.iter().filter_map(|name| self.catalogue.number(name)).collect();
                self.hear_leave(
                    now,
                    id,
                    from,
                    delay,
                    (!names.is_empty()).then_some(&vlans),
                    doubts,
                );
            }
            _ if !self.asks(id) => {}
            Call::Membership(name, addresses) => {
                let names = [name];
                addresses
                    .into_iter()
                    .for_each(|address| self.told(now, id, from, address, &names, false));
            }
            Call::Update(address, names) if names.is_empty() => {
                let is_his = |record: &super::directory::Record| {
                    record.port == id
                        && [from, Mac::ZERO].map(Standing::Told).contains(&record.standing)
                };
                if address == Mac::BROADCAST {
                    self.directory.revise(
                        &mut self.catalogue,
                        |_, record| is_his(record),
                        |_| None,
                    );
                } else if self.directory.get(address).is_some_and(is_his) {
                    self.directory.set(address, None, true, &mut self.catalogue);
                }
            }
            Call::Update(address, names) => {
                self.doubt_direct(now, id, address);
                self.told(now, id, from, address, &names, true);
            }
        }
    }

    pub(super) fn may_join(&self, id: PortId, name: &Name) -> bool {
        let spec =
            self.catalogue.number(name).and_then(|vlan| self.catalogue.get(vlan)?.spec.as_ref());
        let is_handled = spec.map_or_else(
            || self.transit.as_ref().is_none_or(|names| names.contains(name)),
            |spec| !spec.local,
        );
        is_handled && self.plan.ports[usize::from(id)].may_export(name)
    }

    /// Returns whether any name was taken (§4.5.2).
    fn hear_join(&mut self, now: Instant, id: PortId, from: Mac, names: &[Name]) -> bool {
        if !self.asks(id) {
            self.promote(now, id);
        }
        let mut is_taken = false;
        for name in names {
            let (is_allowed, counters) =
                (self.may_join(id, name), &mut self.ports[usize::from(id)].counters);
            if !is_allowed {
                counters.refused += 1;
                continue;
            }
            let Some(vlan) = self.catalogue.open(name) else {
                counters.table_full += 1;
                continue;
            };
            if self.catalogue.get(vlan).is_some_and(|listing| !listing.joined.contains(id)) {
                self.catalogue.edit(vlan, |listing| listing.joined.set(id, true));
                self.telling.greet(now, id, vlan);
            }
            self.with_link(id, |link| link.hear_join(vlan, from));
            is_taken = true;
        }
        is_taken
    }

    /// Handles a leave of some VLANs or of all, this switch's own leave-all included (§4.5.4).
    pub(super) fn hear_leave(
        &mut self,
        now: Instant,
        id: PortId,
        from: Mac,
        delay: Duration,
        vlans: Option<&[Vlan]>,
        doubts: bool,
    ) {
        let Some(link) = &mut self.ports[usize::from(id)].link else { return };
        let delay = if delay.is_zero() {
            self.settings.leave_delay
        } else {
            delay.min(self.settings.leave_all_period)
        };
        link.rejoin(vlans, now + delay.mul_f64(self.random.random_range(0.01..0.75)), from);
        let is_doubted = |vlan| doubts && vlans.is_none_or(|vlans| vlans.contains(&vlan));
        for (vlan, _) in self
            .catalogue
            .iter()
            .filter(|&(vlan, listing)| listing.joined.contains(id) && is_doubted(vlan))
        {
            link.doubt(now, vlan, delay.max(self.settings.leave_delay));
        }
    }

    /// Answers a `vlans` call (§4.5.8). A host hears only of the VLANs that it is in.
    fn answer(&mut self, id: PortId, xid: u32, address: Mac) {
        let Some((own, mtu)) =
            self.ports[usize::from(id)].link.as_ref().map(|link| (link.address, link.mtu))
        else {
            return;
        };
        let with = |has: &dyn Fn(Vlan, u16) -> bool| {
            Vec::from_iter(
                self.catalogue
                    .iter()
                    .filter(|(vlan, listing)| has(*vlan, listing.shape.vid as u16))
                    .map(|(vlan, _)| vlan),
            )
        };
        let vlans = if address == Mac::ZERO {
            with(&|_, _| true)
        } else if address.is_multicast() {
            with(&|_, vid| vid != 0 && embed_vid(vid) == address)
        } else if address == own {
            vec![DEFAULT_VLAN]
        } else if address.octets()[2..] == alias(own, 0).octets()[2..] {
            with(&|vlan, _| alias(own, vlan) == address)
        } else if let Some(record) = self.directory.get(address) {
            if record.port == id {
                return;
            }
            Vec::from_iter(record.exported(address))
        } else if self
            .fabric
            .borrow()
            .station(StationKey::new(DEFAULT_VLAN, address))
            .is_some_and(|home| home != id && !self.asks(home))
        {
            vec![DEFAULT_VLAN]
        } else {
            return;
        };
        let name = |vlan| {
            let is_own = self.catalogue.ports(vlan).contains(id)
                && !(self.talking.contains(id) && address.is_station());
            self.exports(id, vlan)
                .or(self.catalogue.get(vlan).filter(|_| is_own).map(|listing| &listing.name))
                .cloned()
        };
        let mut lists = name_lists(vlans.into_iter().filter_map(name), mtu).into_iter();
        let reply =
            |names| Message::Reply { xid, outcome: Outcome::Success, info: Some((address, names)) };
        self.with_link(id, |link| {
            link.send(&reply(lists.next().unwrap_or_default()));
            if address.is_station() {
                lists.flatten().for_each(|name| {
                    link.call(Program::Client, Call::Membership(name, vec![address]))
                });
            } else {
                lists.for_each(|names| link.send(&reply(names)));
            }
        });
    }
}
