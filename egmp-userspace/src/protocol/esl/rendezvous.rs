//! Choosing a group's rendezvous point, and knowing that it lives (§3.3.2, §4.1).

use std::{net::Ipv4Addr, time::Instant};

use egmp_common::PortId;
use ipnet::Ipv4Net;

use super::{
    Forwarder, Outgoing, Path, Router,
    group::{Group, Rp, STAR},
};
use crate::wire::esl::{ALL_SYSTEMS, Message};

impl<F: Forwarder> Router<F> {
    /// The largest configured one that has a route, or else the largest.
    pub(super) fn first_rp(&mut self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        let rps = Vec::from_iter(self.settings.rps_of(address));
        rps.iter().find(|&&rp| self.path_to(rp).is_some()).or(rps.first()).copied()
    }

    /// The one that the group has after a join that names `named`, and the way to it. The larger
    /// address wins, unless it has failed.
    pub(super) fn prevailing_rp(
        &mut self,
        now: Instant,
        address: Ipv4Addr,
        group: &Group,
        named: Ipv4Addr,
    ) -> Option<(Ipv4Addr, Option<Path>)> {
        let own = group.rp.as_ref().zip(group.entries.get(&STAR));
        if let Some((rp, star)) = own {
            let has_failed =
                rp.failed.is_some_and(|(failed, until)| failed == named && now < until);
            let yields = named != rp.address
                && !named.is_unspecified()
                && (rp.until.is_none() || (named > rp.address && !has_failed));
            let path = yields.then(|| self.path_to(named)).flatten();
            return Some(if path.is_some() { (named, path) } else { (rp.address, star.path) });
        }
        let rp = if named.is_unspecified() { self.first_rp(address)? } else { named };
        Some((rp, self.path_to(rp)))
    }

    /// Gives a group that has a (*,G) entry its rendezvous point.
    pub(super) fn set_rp(&mut self, now: Instant, group: &mut Group, address: Ipv4Addr) {
        if group.rp.as_ref().is_none_or(|rp| rp.address != address) {
            let failed = group.rp.take().and_then(|rp| rp.failed);
            group.rp = Some(Rp {
                address,
                until: Some(now + 3 * self.settings.reachable_interval),
                failed,
            });
            group.masks.clear();
            let path = self.path_to(address);
            group.entries.entry(STAR).and_modify(|star| star.path = path);
        }
    }

    /// Moves on to the next one if this one is silent, or has no route.
    pub(super) fn watch_rp(&mut self, now: Instant, address: Ipv4Addr, group: &mut Group) {
        let (is_here, patience) = (group.is_rooted_here(), 3 * self.settings.reachable_interval);
        let Some((rp, star)) = group.rp.as_mut().zip(group.entries.get_mut(&STAR)) else { return };
        if is_here {
            rp.renew(now + patience);
            return;
        }
        let is_silent = rp.until.is_some_and(|until| until <= now);
        if !is_silent && star.path.is_some() {
            return;
        }
        let (old, rps) = (rp.address, self.settings.rps_of(address));
        let turn =
            Vec::from_iter(rps.clone().filter(|&rp| rp < old).chain(rps.filter(|&rp| rp > old)));
        let next = turn.into_iter().find(|&rp| self.path_to(rp).is_some());
        self.totals.rp_failures += u64::from(rp.until.take().is_some());
        if let Some(next) = next {
            // The draft drops the downstream routers' joins here. They stay, because those routers
            // fail over at the same moment, and prune if their way no longer leads through here.
            rp.failed = Some((old, now + patience));
            self.set_rp(now, group, next);
        }
    }

    pub(super) fn hear_reachable(
        &mut self,
        now: Instant,
        port: PortId,
        address: Ipv4Addr,
        named: Ipv4Addr,
        mut sources: Vec<Ipv4Net>,
    ) {
        let Some((rp, star)) = self
            .groups
            .get(&address)
            .and_then(|group| group.rp.as_ref().zip(group.entries.get(&STAR)))
        else {
            return;
        };
        let (own, incoming) = (rp.address, star.path.and_then(Path::port));
        if named < own
            || incoming.is_some_and(|incoming| incoming != port)
            || self.path_to(named).and_then(Path::port) != Some(port)
        {
            return;
        }
        sources.truncate(Message::most_sources(usize::MAX));
        self.with_group(address, |router, group| {
            router.set_rp(now, group, named);
            let until = now + 3 * router.settings.reachable_interval;
            group.rp.iter_mut().for_each(|rp| rp.renew(until));
            group.masks = sources;
            router.send_reachable(address, group, Some(port));
        });
    }

    /// At the root of the shared tree, sends the periodic message if it is due.
    pub(super) fn announce_rp(&mut self, now: Instant, address: Ipv4Addr, group: &mut Group) {
        if !group.is_rooted_here() {
            group.reachable_at = None;
        } else if group.reachable_at.is_none_or(|due| due <= now) {
            group.reachable_at = Some(now + self.settings.reachable_interval);
            let subnets = group
                .entries
                .iter()
                .filter(|(prefix, entry)| entry.tree_until.is_some() && prefix.prefix_len() < 32);
            group.masks = subnets
                .map(|(&prefix, _)| prefix)
                .take(Message::most_sources(usize::MAX))
                .collect();
            self.send_reachable(address, group, None);
        }
    }

    fn send_reachable(&mut self, address: Ipv4Addr, group: &Group, except: Option<PortId>) {
        let Some((rp, route)) =
            group.rp.as_ref().zip(group.entries.get(&STAR).and_then(|star| star.written))
        else {
            return;
        };
        for port in route.outgoing.iter().filter(|&port| Some(port) != except) {
            let Some(link) = self.link(port) else { continue };
            let sources =
                group.masks.iter().copied().take(Message::most_sources(link.mtu)).collect();
            let frame = link.frame(
                ALL_SYSTEMS,
                &Message::Reachable { group: address, rp: rp.address, sources },
            );
            self.outbox.push(Outgoing::Frame(port, frame));
            self.count(port, |counters| counters.sent += 1);
        }
    }
}
