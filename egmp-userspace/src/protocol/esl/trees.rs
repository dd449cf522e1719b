//! From what is known of a group to its routes, and to what each upstream neighbour is asked for
//! (§3.2, step 7).

use std::{collections::BTreeMap, net::Ipv4Addr};

use egmp_common::{PortSet, routing::RouteEntry};
use ipnet::Ipv4Net;

use super::{
    Forwarder, Path, Router, ShortestPath,
    group::{Entry, Group, Hop, STAR, Wishes},
};

/// What an entry hands down to those that it covers.
#[derive(Clone, Default)]
struct Branch {
    /// The interfaces with a router that wants the packets: from any tree, and from the shared one.
    routers: PortSet,
    shared: PortSet,
    served: PortSet,
    /// The entry that its packets come by, which is itself unless it is a negative one.
    path: Option<Path>,
    is_source_tree: bool,
    spt: bool,
    is_joined: bool,
    /// The neighbours that would send its packets because of a covering entry's join.
    feeders: Vec<Hop>,
}

/// A group's entries, worked out.
#[derive(Default)]
pub struct Trees {
    /// Each one's route, and whether anyone wants its packets.
    pub routes: BTreeMap<Ipv4Net, (RouteEntry, bool)>,
    pub wishes: BTreeMap<Hop, Wishes>,
}

fn number(path: Option<Path>) -> u16 {
    path.and_then(Path::port).map_or(RouteEntry::NOWHERE, u16::from)
}

fn less(ports: PortSet, path: Option<Path>) -> PortSet {
    ports - path.and_then(Path::port).into_iter().collect()
}

impl<F: Forwarder> Router<F> {
    /// The neighbour that an entry's joins go to. For a source on the link, that is its designated router.
    pub(super) fn upstream(&self, group: &Group, prefix: Ipv4Net, entry: &Entry) -> Option<Hop> {
        match entry.path? {
            Path::Local => None,
            Path::Via(port, neighbour) => Some((port, neighbour)),
            Path::Direct(port) if prefix == STAR => Some((port, group.rp.as_ref()?.address)),
            Path::Direct(port) => Some(&self.interfaces[&port])
                .filter(|interface| !interface.is_designated())?
                .designated()
                .map(|designated| (port, designated)),
        }
    }

    /// The links on which this router serves a member of these sources.
    pub(super) fn members(&self, group: &Group, prefix: Ipv4Net) -> PortSet {
        let own = group.members.iter().filter(|(port, _)| self.interfaces[port].is_designated());
        own.filter(|(_, filter)| {
            if prefix.prefix_len() == 32 && group.entries.contains_key(&prefix) {
                return filter.admits(prefix.addr());
            }
            // A listed source that found no room for an entry of its own comes with all the others.
            filter.exclude
                || filter
                    .listed
                    .range(prefix.network()..=prefix.broadcast())
                    .any(|&source| !group.entries.contains_key(&source.into()))
        })
        .map(|(&port, _)| port)
        .collect()
    }

    pub(super) fn grow(&mut self, address: Ipv4Addr, group: &Group) -> Trees {
        let (mut trees, mut stack) = (Trees::default(), Vec::<(Ipv4Net, Branch)>::new());
        let has_other_rps = !self.other_rps(address).is_empty();
        let shared_path = group.entries.get(&STAR).and_then(|star| star.path);
        let watches = self.settings.shortest_path != ShortestPath::Never && !group.was_refused;
        for (&prefix, entry) in &group.entries {
            while stack.pop_if(|(outer, _)| !outer.contains(&prefix)).is_some() {}
            let mut branch = stack.last().map(|(_, outer)| outer.clone()).unwrap_or_default();
            let (joins, prunes, is_star) =
                (entry.joins.ports(), entry.prunes.ports(), prefix == STAR);
            branch.routers = (branch.routers - prunes) | joins;
            branch.shared = if is_star { joins } else { branch.shared - prunes };
            branch.served = (branch.served - entry.unserved.ports()) | entry.served.ports();
            let has_own_path = is_star || entry.tree_until.is_some();
            // A join for sources that lie elsewhere does not show that anyone knows of these.
            branch.is_joined &= !has_own_path || entry.path == branch.path;
            branch.is_joined |= entry.is_joined && !is_star;
            if has_own_path {
                (branch.path, branch.is_source_tree, branch.spt) =
                    (entry.path, !is_star, entry.spt);
            }
            let all_members = self.members(group, prefix);
            let members = all_members - branch.served;
            // A want on the incoming link counts: this router's join is what brings the packets there.
            let is_wanted =
                !(branch.routers | if is_star { all_members } else { members }).is_empty();

            let direct = match branch.path {
                Some(Path::Direct(port)) if branch.is_source_tree => Some(port),
                _ => None,
            };
            let registers = has_other_rps
                && !branch.is_joined
                && direct.is_some_and(|port| self.interfaces[&port].is_designated());
            let flags = [
                (RouteEntry::SOURCE_TREE, branch.is_source_tree),
                (RouteEntry::SPT, branch.is_source_tree && branch.spt),
                (RouteEntry::REGISTER, registers),
                (RouteEntry::WATCH, watches && !branch.is_source_tree && !members.is_empty()),
            ];
            let route = RouteEntry {
                outgoing: branch
                    .path
                    .map_or(PortSet::EMPTY, |path| less(branch.routers | members, Some(path))),
                shared_outgoing: less(branch.shared | members, shared_path),
                incoming: number(branch.path),
                shared_incoming: if direct.is_some() {
                    RouteEntry::NOWHERE
                } else {
                    number(shared_path)
                },
                flags: flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).sum(),
                slot: 0,
                rp: group.rp.as_ref().map_or([0; 4], |rp| rp.address.octets()),
            };
            trees.routes.insert(prefix, (route, is_wanted));

            let hop = has_own_path.then(|| self.upstream(group, prefix, entry)).flatten();
            let joins = hop.filter(|_| is_wanted || entry.answering_until.is_some());
            if !is_wanted || (has_own_path && (entry.spt || direct.is_some())) {
                for unneeded in std::mem::take(&mut branch.feeders)
                    .into_iter()
                    .chain(hop)
                    .filter(|&other| Some(other) != joins)
                {
                    trees.wishes.entry(unneeded).or_default().prunes.insert(prefix);
                }
            }
            if let Some(hop) = joins {
                trees.wishes.entry(hop).or_default().joins.insert(prefix);
                branch.feeders.push(hop);
            }
            stack.push((prefix, branch));
        }
        trees
    }
}
