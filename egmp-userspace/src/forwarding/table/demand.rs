//! What the switch needs from one port on behalf of the others.

use std::net::{IpAddr, Ipv4Addr};

use egmp_common::{
    Mac, PortId, PortSet,
    delivery::unasked,
    traffic::{Traffic, carries_discovery},
};

use super::{Changes, Table};
use crate::forwarding::{Address, Class, Filter, Origin};

impl Table {
    /// The whole table as changes, for a protocol that starts to follow it.
    pub fn everything(&self) -> Changes {
        let ip_groups = self.store.by_ip.groups.keys().copied();
        let groups = self.store.by_mac.groups.keys().copied().chain(ip_groups.map(Address::mac));
        Changes { groups: groups.filter(|group| group.is_multicast()).collect(), policy: true }
    }

    fn others(&self, port: PortId) -> PortSet {
        self.policy.ports - PortSet::only(port)
    }

    /// Whether another port is a member of `group` by one protocol.
    pub fn is_member_beyond(&self, port: PortId, origin: Origin, group: Mac) -> bool {
        let mut members =
            self.store.by_mac.groups.get(&group).into_iter().flat_map(|group| &group.members);
        members.any(|member| member.origin == origin && self.others(port).contains(member.port))
    }

    /// Whether another port takes groups that have members elsewhere: by one protocol, or at all.
    pub fn all_taken_beyond(&self, port: PortId, by: Option<Origin>) -> bool {
        let policy = &self.policy;
        let takers = match by {
            Some(origin) => policy
                .all_multicast
                .iter()
                .filter(|&taker| self.join_alls.contains_key(&(taker, Class::Multicast, origin)))
                .collect(),
            None => {
                policy.every_group | policy.all_multicast | policy.routers[0] | policy.routers[1]
            }
        };
        !(takers & self.others(port)).is_empty()
    }

    /// Whether another port takes the groups that have no member: by GMRP, or at all.
    pub fn unregistered_taken_beyond(&self, port: PortId, by_gmrp: bool) -> bool {
        let policy = &self.policy;
        let takers = if by_gmrp {
            policy.unregistered & self.unnamed.forward_unregistered
        } else {
            policy.unregistered | policy.unsnooped[0] | policy.unsnooped[1]
        };
        !(takers & self.others(port)).is_empty()
    }

    /// The sources of `group` that the members on `port` want, if it has any.
    pub fn wanted_on(&self, port: PortId, group: Mac) -> Option<Filter> {
        let filter = self.store.by_mac.groups.get(&group)?.filter(|member| member.port == port);
        (!filter.is_none()).then_some(filter)
    }

    /// The sources of `group` that members on the other ports want. The sources of an IP group
    /// cannot be told by MAC address, so its members want them all.
    pub fn wanted_beyond(&self, port: PortId, group: Mac) -> Filter {
        let others = self.others(port);
        if self
            .ip_members
            .range((group, 0)..=(group, PortId::MAX))
            .any(|(&(_, other), _)| others.contains(other))
        {
            return Filter::ALL;
        }
        self.store
            .by_mac
            .groups
            .get(&group)
            .map_or(Filter::NONE, |group| group.filter(|member| others.contains(member.port)))
    }

    /// Whether another port is a member of an IPv4 group, by its IP or its MAC address.
    pub fn has_member_beyond(&self, port: PortId, group: Ipv4Addr) -> bool {
        let group = IpAddr::from(group);
        [self.entry(group), self.entry(group.mac())]
            .iter()
            .flatten()
            .any(|entry| !(entry.members & self.others(port)).is_empty())
    }

    fn takers(&self, port: PortId, group: Option<Mac>, traffic: Traffic, ipv6: bool) -> PortSet {
        let entry = group.and_then(|group| self.entry(group));
        unasked(&self.policy, entry.as_ref(), traffic, ipv6) & self.others(port)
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
