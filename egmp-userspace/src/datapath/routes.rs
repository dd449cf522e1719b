//! The router's side of the kernel: its maps, and the unicast routing table.

use std::{collections::BTreeMap, io, net::Ipv4Addr};

use anyhow::Result;
use aya::{
    Ebpf,
    maps::{Array, LpmTrie, MapData, PerCpuArray, lpm_trie::Key},
};
use egmp_common::{
    PortId,
    routing::{InterfaceEntry, RouteCounters, RouteEntry, RouteKey},
};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    route::{RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType},
};
use netlink_sys::protocols::NETLINK_ROUTE;

use super::{
    maps::on_first_cpu,
    netlink::{Netlink, Notices},
    programs::take,
};
use crate::protocol::esl::{Forwarder, Path, RouteId, Settings};

pub struct KernelRoutes {
    routes: LpmTrie<MapData, RouteKey, RouteEntry>,
    counters: PerCpuArray<MapData, RouteCounters>,
    interfaces: Array<MapData, InterfaceEntry>,
    /// Each route's place among the counters, and the places that have been given back.
    slots: BTreeMap<RouteId, u32>,
    free: Vec<u32>,
    /// The writes that the kernel refused for lack of memory, which are tried again.
    unwritten: BTreeMap<RouteId, Option<RouteEntry>>,
    pub write_errors: u64,
    netlink: Netlink,
    /// The routed interfaces that are up, by index.
    pub ports: BTreeMap<u32, PortId>,
    /// While somebody is watching: the routes that have come and gone.
    pub news: Option<Vec<(RouteId, bool)>>,
}

const MAX_NEWS: usize = 1 << 16;

impl KernelRoutes {
    pub(super) fn take_from(ebpf: &mut Ebpf, settings: &Settings) -> Result<Self> {
        let mut ranges: LpmTrie<_, [u8; 4], u32> = take(ebpf, "RP_RANGES")?;
        for range in settings.rps.keys() {
            ranges.insert(&Key::new(range.prefix_len().into(), range.addr().octets()), 1, 0)?;
        }
        Ok(Self {
            routes: take(ebpf, "ROUTES")?,
            counters: take(ebpf, "ROUTE_COUNTERS")?,
            interfaces: take(ebpf, "INTERFACES")?,
            slots: BTreeMap::new(),
            free: Vec::new(),
            unwritten: BTreeMap::new(),
            write_errors: 0,
            netlink: Netlink::open(NETLINK_ROUTE)?,
            ports: BTreeMap::new(),
            news: None,
        })
    }

    /// The notices after which a reverse path may have changed. A link that goes down takes its
    /// routes along without a word about them.
    pub fn subscribe() -> io::Result<Notices> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_NEXTHOP,
        ];
        Notices::subscribe(NETLINK_ROUTE, &groups)
    }

    pub fn mend(&mut self) {
        std::mem::take(&mut self.unwritten)
            .into_iter()
            .for_each(|(id, entry)| self.set_route(id, entry.as_ref()));
    }

    fn note(&mut self, id: RouteId, has_come: bool) {
        self.news
            .iter_mut()
            .filter(|news| news.len() < MAX_NEWS)
            .for_each(|news| news.push((id, has_come)));
    }

    fn write(&mut self, id @ (group, sources): RouteId, entry: Option<&RouteEntry>) -> Result<()> {
        let key = Key::new(
            32 + u32::from(sources.prefix_len()),
            RouteKey { group: group.octets(), source: sources.addr().octets() },
        );
        let Some(entry) = entry else {
            if let Some(slot) = self.slots.remove(&id) {
                self.free.push(slot);
                self.note(id, false);
                // It is missing only if it was never written.
                let _ = self.routes.remove(&key);
            }
            return Ok(());
        };
        if !self.slots.contains_key(&id) {
            let slot = self.free.pop().unwrap_or(self.slots.len() as u32);
            self.slots.insert(id, slot);
            self.note(id, true);
            self.counters.set(slot, on_first_cpu(RouteCounters::default())?, 0)?;
        }
        Ok(self.routes.insert(&key, RouteEntry { slot: self.slots[&id], ..*entry }, 0)?)
    }

    fn path(&self, ifindex: u32, attributes: &[RouteAttribute]) -> Option<Path> {
        let mut path = Path::Direct(*self.ports.get(&ifindex)?);
        for attribute in attributes {
            match (attribute, path) {
                (RouteAttribute::Gateway(RouteAddress::Inet(gateway)), Path::Direct(port)) => {
                    path = Path::Via(port, *gateway)
                }
                // A join cannot be sent to an IPv6 next hop.
                (RouteAttribute::Via(_), _) => return None,
                _ => {}
            }
        }
        Some(path)
    }
}

impl Forwarder for KernelRoutes {
    fn path_to(&mut self, address: Ipv4Addr) -> Option<Path> {
        let mut request = RouteMessage::default();
        (
            request.header.address_family,
            request.header.destination_prefix_length,
            request.header.flags,
        ) = (AddressFamily::Inet, 32, RouteFlags::FibMatch);
        request.attributes.push(RouteAttribute::Destination(RouteAddress::Inet(address)));
        let RouteNetlinkMessage::NewRoute(route) =
            self.netlink.request(RouteNetlinkMessage::GetRoute(request), 0).ok()?.pop()?
        else {
            return None;
        };
        if route.header.kind == RouteType::Local {
            return Some(Path::Local);
        }
        route.attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Oif(ifindex) => self.path(*ifindex, &route.attributes),
            RouteAttribute::MultiPath(hops) => {
                let live = hops.iter().filter(|hop| {
                    !hop.flags.intersects(RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown)
                });
                let paths = live.filter_map(|hop| self.path(hop.interface_index, &hop.attributes));
                paths.max_by_key(|&path| {
                    if let Path::Via(_, gateway) = path { Some(gateway) } else { None }
                })
            }
            _ => None,
        })
    }

    fn set_interface(&mut self, port: PortId, entry: &InterfaceEntry) {
        self.write_errors += u64::from(self.interfaces.set(port.into(), entry, 0).is_err());
    }

    fn set_route(&mut self, id: RouteId, entry: Option<&RouteEntry>) {
        self.unwritten.remove(&id);
        if self.write(id, entry).is_err() {
            self.write_errors += 1;
            self.unwritten.insert(id, entry.copied());
        }
    }

    fn counters(&self, id: RouteId) -> RouteCounters {
        let add = |sum: RouteCounters, cpu: &RouteCounters| RouteCounters {
            packets: sum.packets + cpu.packets,
            bytes: sum.bytes + cpu.bytes,
            wrong_interface: sum.wrong_interface + cpu.wrong_interface,
        };
        let cpus = self.slots.get(&id).and_then(|slot| self.counters.get(slot, 0).ok());
        cpus.map(|cpus| cpus.iter().fold(RouteCounters::default(), add)).unwrap_or_default()
    }
}
