//! What data packets set in motion: Registers (§3.3.1), and the move to a source's tree (§3.2, step 6).

use std::{
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use egmp_common::{
    PortId, PortSet,
    routing::{RouteEntry, report},
};
use ipnet::Ipv4Net;

use super::{
    Forwarder, Outgoing, Path, Router, ShortestPath,
    group::{Group, STAR, covering},
};
use crate::{
    protocol::earliest,
    wire::{esl::Message, ip::Datagram},
};

/// The most sources whose packets are counted at once.
const MAX_TALLIES: usize = 16384;
/// How long a rendezvous point keeps up a join that only ends the Registers.
const ANSWER_TIME: Duration = Duration::from_secs(1);

impl<F: Forwarder> Router<F> {
    pub(super) fn hear_data(
        &mut self,
        now: Instant,
        port: PortId,
        reports: u16,
        datagram: &Datagram<'_>,
    ) {
        let (address, source, has) =
            (datagram.destination, datagram.source, |report| reports & report != 0);
        let subnet = self.link(port).and_then(|link| link.subnet_of(source));
        let mut registers = has(report::REGISTER);
        if let Some(subnet) = subnet.filter(|_| has(report::NEW_SOURCE)) {
            self.with_group(address, |router, group| {
                if let Some(entry) = router.open_tree(now, group, subnet) {
                    (entry.spt, entry.active_at) =
                        (entry.path == Some(Path::Direct(port)), Some(now));
                }
            });
            self.settle(now, address);
            // The packet came before its route. With no room for one, every packet is registered.
            let route =
                self.groups.get(&address).and_then(|group| group.longest_match(source)?.written);
            let route = route.filter(|route| route.flags & RouteEntry::SOURCE_TREE != 0);
            let is_designated = self.interfaces[&port].is_designated();
            let ports = match (route, self.groups.get(&address)) {
                (Some(route), _) if route.incoming == u16::from(port) => route.outgoing,
                // A rendezvous point sends no Register to itself.
                (None, Some(group)) if is_designated => {
                    shared_ports(group, source) - PortSet::only(port)
                }
                _ => PortSet::EMPTY,
            };
            if !has(report::FORWARDED) {
                self.forward(datagram, ports);
            }
            registers =
                is_designated && route.is_none_or(|route| route.flags & RouteEntry::REGISTER != 0);
        } else if has(report::SPT) {
            let is_set = self.with_group(address, |_, group| {
                let prefix = covering(source.into()).find(|prefix| {
                    group.entries.get(prefix).is_some_and(|entry| entry.tree_until.is_some())
                });
                let entry = prefix
                    .and_then(|prefix| group.entries.get_mut(&prefix))
                    .filter(|entry| entry.path.and_then(Path::port) == Some(port));
                entry.is_some_and(|entry| {
                    entry.active_at = Some(now);
                    !std::mem::replace(&mut entry.spt, true)
                })
            });
            // Its route was made by a join, so the rendezvous points may not know of it.
            if is_set && !registers && self.interfaces[&port].is_designated() {
                self.register(port, address, source, &[]);
            }
        } else if has(report::SHARED) && self.has_sent_enough(now, address, source) {
            self.with_group(address, |router, group| {
                let subnet = group
                    .masks
                    .iter()
                    .filter(|mask| mask.contains(&source))
                    .max_by_key(|mask| mask.prefix_len());
                let prefix = subnet.copied().unwrap_or(source.into());
                if group.entries.contains_key(&STAR) {
                    group.was_refused = router.open_tree(now, group, prefix).is_none();
                }
            });
        }
        if registers {
            self.register(port, address, source, datagram.bytes);
        }
    }

    fn has_sent_enough(&mut self, now: Instant, address: Ipv4Addr, source: Ipv4Addr) -> bool {
        let ShortestPath::After { packets, within } = self.settings.shortest_path else {
            return false;
        };
        let ((counts, ends), key) = (&mut self.tallies, (address, source));
        while let Some(old) = ends.take_due(now) {
            counts.remove(&old);
        }
        if packets > 1 && counts.len() < MAX_TALLIES && !counts.contains_key(&key) {
            counts.insert(key, 0);
            ends.set(key, Some(now + within));
        }
        packets == 1
            || counts.get_mut(&key).is_some_and(|count| {
                *count = count.saturating_add(1);
                *count >= packets
            })
    }

    fn forward(&mut self, datagram: &Datagram<'_>, ports: PortSet) {
        for port in ports.iter() {
            let frame = self.link(port).and_then(|link| datagram.onward(link.mac));
            self.outbox.extend(frame.map(|frame| Outgoing::Frame(port, frame)));
        }
    }

    /// The group's rendezvous points, less this router.
    pub(super) fn other_rps(&mut self, address: Ipv4Addr) -> Vec<Ipv4Addr> {
        let rps = Vec::from_iter(self.settings.rps_of(address));
        rps.into_iter().filter(|&rp| !self.is_own(rp)).collect()
    }

    fn is_own(&mut self, rp: Ipv4Addr) -> bool {
        *self.own_rps.entry(rp).or_insert_with(|| self.forwarder.path_to(rp) == Some(Path::Local))
    }

    /// Tells every rendezvous point of a source on this link, with one of its packets or with none.
    pub(super) fn register(
        &mut self,
        port: PortId,
        group: Ipv4Addr,
        source: Ipv4Addr,
        packet: &[u8],
    ) {
        let Some((from, source)) =
            self.link(port).and_then(|link| Some((link.address, link.subnet_of(source)?)))
        else {
            return;
        };
        let payload = Message::Register { group, source, packet: packet.to_vec() }.encode();
        for to in self.other_rps(group) {
            self.totals.registers_sent += 1;
            self.outbox.push(Outgoing::Unicast { from, to, payload: payload.clone() });
        }
    }

    /// Handles an ESL message that the kernel has delivered to one of the host's addresses.
    pub fn receive_register(&mut self, now: Instant, payload: &[u8]) {
        let Ok(Message::Register { group: address, source: prefix, packet }) =
            Message::decode(payload)
        else {
            self.totals.bad_registers += 1;
            return;
        };
        let datagram = Datagram::decode(&packet)
            .ok()
            .filter(|inner| inner.destination == address && prefix.contains(&inner.source));
        if datagram.is_none() && !packet.is_empty() {
            self.totals.bad_registers += 1;
            return;
        }
        self.totals.registers_heard += 1;
        if let Some((datagram, group)) = datagram.as_ref().zip(self.groups.get(&address)) {
            self.forward(datagram, shared_ports(group, datagram.source));
        }
        self.with_group(address, |router, group| {
            router.answer_register(now, group, prefix, datagram.is_some())
        });
    }

    fn answer_register(
        &mut self,
        now: Instant,
        group: &mut Group,
        prefix: Ipv4Net,
        has_data: bool,
    ) {
        let Some(entry) = self.open_tree(now, group, prefix) else { return };
        if has_data && entry.answering_until.is_none() {
            entry.answering_until = Some(now + ANSWER_TIME);
            // Many sources that start together share one message.
            group.refresh_at = earliest([group.refresh_at, Some(now + ANSWER_TIME / 10)]);
        }
    }
}

/// Where a packet from a Register goes: down the shared tree, if that starts here.
fn shared_ports(group: &Group, source: Ipv4Addr) -> PortSet {
    let hears_source = |prefix| {
        group
            .entries
            .get(&prefix)
            .is_some_and(|entry| entry.spt && matches!(entry.path, Some(Path::Direct(_))))
    };
    let route = group.longest_match(source).and_then(|entry| entry.written);
    route
        .filter(|_| group.is_rooted_here() && !covering(source.into()).any(hears_source))
        .map_or(PortSet::EMPTY, |route| route.shared_outgoing)
}
