//! The router's state, as the commands report it.

use std::{net::IpAddr, time::Instant};

use egmp_common::{
    PortId, PortSet, counters::DropReason, decision::Verdict, packet::Header, routing::RouteEntry,
};

use super::{
    Forwarder, Path, Router,
    group::{Entry, Lease, STAR, covering},
};
use crate::{
    view::{
        diagnosis::{Explanation, GroupCount, Reason},
        routes::{
            InterfaceView, NeighbourView, OutgoingView, RangeView, RouteFlag, RouteView, RoutesView,
        },
        seconds_until,
    },
    wire::ip::Datagram,
};

impl<F: Forwarder> Router<F> {
    /// What only the kernel knows is the caller's to fill in.
    pub fn view(&self, now: Instant) -> RoutesView {
        let interface = |port: PortId| {
            let interface = &self.interfaces[&port];
            let neighbour = |(&address, &heard)| NeighbourView {
                address,
                expires_seconds: seconds_until(now, Some(heard + interface.hold_time())),
            };
            InterfaceView {
                name: interface.name.clone(),
                address: interface.link.as_ref().map(|link| link.address),
                designated_router: interface.designated(),
                rgmp: interface.rgmp.as_ref().is_some_and(|rgmp| rgmp.is_enabled()),
                neighbours: interface.neighbours.iter().map(neighbour).collect(),
                esl: interface.counters,
                datapath: None,
                warning: None,
            }
        };
        RoutesView {
            routes: self.routes(now),
            interfaces: self.settings.numbered().map(|(port, _)| interface(port)).collect(),
            rps: self
                .settings
                .rps
                .iter()
                .map(|(&groups, rps)| RangeView {
                    groups,
                    addresses: rps.iter().rev().copied().collect(),
                })
                .collect(),
            counters: self.totals,
            send_errors: 0,
        }
    }

    pub fn group_counts(&self) -> impl Iterator<Item = GroupCount> {
        self.groups.iter().map(|(&address, group)| {
            let counters =
                group.entries.keys().map(|&prefix| self.forwarder.counters((address, prefix)));
            let (frames, bytes) = counters.fold((0, 0), |(frames, bytes), route| {
                (frames + route.packets, bytes + route.bytes)
            });
            GroupCount { vlan: None, group: IpAddr::V4(address).into(), frames, bytes }
        })
    }

    /// Why each interface gets a packet, or does not. `verdict` and `ports` are the data path's.
    pub fn explain(
        &self,
        ingress: PortId,
        frame: &[u8],
        verdict: Verdict,
        ports: PortSet,
    ) -> Explanation {
        let datagram = frame.get(Header::LEN..).and_then(|bytes| Datagram::decode(bytes).ok());
        let matched = datagram.and_then(|datagram| {
            let group = self.groups.get(&datagram.destination)?;
            Some((
                group,
                covering(datagram.source.into())
                    .find(|prefix| group.entries.contains_key(prefix))?,
            ))
        });
        let reason = |(port, name): (PortId, &String)| {
            let has = |lease: fn(&Entry) -> &Lease| {
                matched.is_some_and(|(group, prefix)| {
                    covering(prefix)
                        .filter_map(|outer| group.entries.get(&outer))
                        .any(|entry| lease(entry).0.contains_key(&port))
                })
            };
            let has_members = datagram.and_then(|datagram| {
                Some(
                    self.groups
                        .get(&datagram.destination)?
                        .members
                        .get(&port)?
                        .admits(datagram.source),
                )
            });
            let reason = match has_members {
                _ if port == ingress => "the packet came in here",
                _ if self.link(port).is_none() => "it is down, or has no address",
                _ if ports.contains(port) && has(|entry| &entry.joins) => {
                    "a router there has joined by esl"
                }
                _ if ports.contains(port) => "a host there has joined by igmp",
                _ if matches!(
                    verdict,
                    Verdict::LinkLocal
                        | Verdict::Drop(
                            DropReason::WrongInterface
                                | DropReason::TtlExpired
                                | DropReason::BadSource
                        )
                ) =>
                {
                    "the packet is not routed at all"
                }
                Some(true)
                    if !self.interfaces[&port].is_designated() || has(|entry| &entry.served) =>
                {
                    "another router serves its members"
                }
                Some(false) => "its members do not want this source",
                _ if has(|entry| &entry.prunes) => "a router there has pruned this source by esl",
                _ if datagram.is_some_and(|datagram| {
                    self.settings.rps_of(datagram.destination).next().is_none()
                }) =>
                {
                    "no router there has joined, and the group has no rendezvous point for hosts to join by"
                }
                _ => "nobody there has joined",
            };
            Reason {
                port: name.clone(),
                receives: ports.contains(port),
                vid: None,
                reason: reason.into(),
            }
        };
        let detail = matched.and_then(|(group, prefix)| {
            let incoming = PortId::try_from(group.entries[&prefix].written?.incoming)
                .map_or("Registers", |port| &self.interfaces[&port].name);
            Some(format!(
                "it matches the route for {}, which takes packets from {incoming}",
                if prefix == STAR { "any source".into() } else { prefix.to_string() }
            ))
        });
        let detail = if verdict == Verdict::Copy {
            Some("the daemon registers it with the rendezvous points".into())
        } else {
            detail
        };
        Explanation::new(
            verdict,
            detail,
            Vec::new(),
            self.settings.numbered().map(reason).collect(),
        )
    }

    fn routes(&self, now: Instant) -> Vec<RouteView> {
        let (mut rows, name) = (Vec::new(), |port: PortId| self.interfaces[&port].name.clone());
        for (&address, group) in &self.groups {
            for (&prefix, entry) in &group.entries {
                let Some(route) = entry.written else { continue };
                let (is_star, members, counters) = (
                    prefix == STAR,
                    self.members(group, prefix),
                    self.forwarder.counters((address, prefix)),
                );
                let flags = [
                    (RouteFlag::Wildcard, is_star),
                    (RouteFlag::Rp, is_star && entry.path == Some(Path::Local)),
                    (RouteFlag::Negative, !is_star && entry.tree_until.is_none()),
                    (RouteFlag::Spt, route.flags & RouteEntry::SPT != 0),
                    (RouteFlag::Registering, route.flags & RouteEntry::REGISTER != 0),
                    (RouteFlag::Pruned, !entry.is_wanted),
                    (
                        RouteFlag::Unreachable,
                        (is_star || entry.tree_until.is_some()) && entry.path.is_none(),
                    ),
                ];
                let joined_until = |port| {
                    covering(prefix)
                        .filter_map(|outer| group.entries.get(&outer)?.joins.0.get(&port).copied())
                        .max()
                };
                let outgoing = |port| OutgoingView {
                    name: name(port),
                    members: members.contains(port),
                    expires_seconds: seconds_until(now, joined_until(port)),
                };
                rows.push(RouteView {
                    group: address,
                    source: (!is_star).then_some(prefix),
                    rp: group.rp.as_ref().map(|rp| rp.address),
                    flags: flags
                        .into_iter()
                        .filter_map(|(flag, holds)| holds.then_some(flag))
                        .collect(),
                    incoming: PortId::try_from(route.incoming).ok().map(name),
                    upstream: self.upstream(group, prefix, entry).map(|(_, neighbour)| neighbour),
                    outgoing: route.outgoing.iter().map(outgoing).collect(),
                    expires_seconds: seconds_until(
                        now,
                        if is_star {
                            group.rp.as_ref().and_then(|rp| rp.until)
                        } else {
                            entry.tree_until
                        },
                    ),
                    packets: counters.packets,
                    bytes: counters.bytes,
                    wrong_interface: counters.wrong_interface,
                });
            }
        }
        rows
    }
}
