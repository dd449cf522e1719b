//! What the switch needs from one port on behalf of the others.

use std::net::{IpAddr, Ipv4Addr};

use egmp_common::{
    Mac, PortId, PortSet,
    decision::unasked,
    traffic::{Traffic, carries_discovery},
};

use super::{Changes, Table};
use crate::forwarding::{Address, Filter, Maps};

impl<M: Maps + ?Sized> Table<M> {
    /// The whole table as changes, for a protocol that starts to follow it.
    pub fn everything(&self) -> Changes {
        let ip_groups = self.store.by_ip.groups.keys().copied();
        let groups = self.store.by_mac.groups.keys().copied().chain(ip_groups.map(Address::mac));
        Changes { groups: groups.filter(|group| group.is_multicast()).collect(), policy: true }
    }

    /// The sources of `group` that the members on `port` want, if it has any.
    pub fn wanted_on(&self, port: PortId, group: Mac) -> Option<Filter> {
        let filter = self.store.by_mac.groups.get(&group)?.filter(|member| member.port == port);
        (!filter.is_none()).then_some(filter)
    }

    /// The sources of `group` that members on the other ports want. The sources of an IP group
    /// cannot be told by MAC address, so its members want them all.
    pub fn wanted_beyond(&self, port: PortId, group: Mac) -> Filter {
        if self
            .ip_members
            .range((group, 0)..=(group, PortId::MAX))
            .any(|(&(_, other), _)| other != port)
        {
            return Filter::ALL;
        }
        self.store
            .by_mac
            .groups
            .get(&group)
            .map_or(Filter::NONE, |group| group.filter(|member| member.port != port))
    }

    /// Whether another port is a member of an IPv4 group, by its IP or its MAC address.
    pub fn has_member_beyond(&self, port: PortId, group: Ipv4Addr) -> bool {
        let group = IpAddr::from(group);
        [self.entry(group), self.entry(group.mac())]
            .iter()
            .flatten()
            .any(|entry| !(entry.members - PortSet::only(port)).is_empty())
    }

    fn takers(&self, port: PortId, group: Option<Mac>, traffic: Traffic, ipv6: bool) -> PortSet {
        let entry = group.and_then(|group| self.entry(group));
        (unasked(&self.policy, entry.as_ref(), traffic, ipv6) & self.policy.forwarding)
            - PortSet::only(port)
    }

    /// Whether another port takes `group` without having named it. With no group: whether one
    /// takes any such group.
    pub fn taken_beyond(&self, port: PortId, group: Option<Mac>) -> bool {
        let Some(address) = group else {
            let kinds = [(Traffic::Other, false), (Traffic::Ip, false), (Traffic::Discovery, true)];
            return kinds
                .into_iter()
                .any(|(traffic, ipv6)| !self.takers(port, None, traffic, ipv6).is_empty());
        };
        let traffic = match address {
            _ if carries_discovery(address) => Traffic::Discovery,
            _ if address.is_ip_multicast() => Traffic::Ip,
            _ => Traffic::Other,
        };
        self.takers(port, group, traffic, address.octets()[0] == 0x33)
            .iter()
            .any(|taker| self.is_open(taker, address))
    }

    /// Whether another port takes IPv4 groups without having named them.
    pub fn ipv4_taken_beyond(&self, port: PortId) -> bool {
        !self.takers(port, None, Traffic::Ip, false).is_empty()
    }
}
