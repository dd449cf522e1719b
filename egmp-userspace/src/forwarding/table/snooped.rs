//! Which ports get IP groups that they have not named: snooping's and RGMP's views, merged.

use egmp_common::PortSet;

use super::Table;
use crate::forwarding::{Family, Maps};

#[derive(Default)]
pub(super) struct Snooped {
    /// The ports whose reports count.
    ports: PortSet,
    routers: [PortSet; 2],
    /// Whether a round of queries has shown who is a member.
    settled: [bool; 2],
    /// Ports on which RGMP alone says which IPv4 groups a router gets.
    rgmp: PortSet,
    /// Ports on which RGMP has fallen back to flooding.
    rgmp_flooded: PortSet,
}

impl<M: Maps + ?Sized> Table<M> {
    /// Sets the ports whose members snooping learns.
    pub fn set_snooped(&mut self, ports: PortSet) {
        self.snooped.ports = ports;
        self.merge_snooped();
    }

    /// Sets the ports that get every group of a family, and whether the others' members are known.
    pub fn set_routers(&mut self, family: Family, routers: PortSet, settled: bool) {
        (self.snooped.routers[family as usize], self.snooped.settled[family as usize]) =
            (routers, settled);
        self.merge_snooped();
    }

    pub fn set_rgmp(&mut self, constrained: PortSet, flooded: PortSet) {
        (self.snooped.rgmp, self.snooped.rgmp_flooded) = (constrained, flooded);
        self.merge_snooped();
    }

    /// The ports with a router that speaks RGMP.
    pub fn rgmp_ports(&self) -> PortSet {
        self.snooped.rgmp | self.snooped.rgmp_flooded
    }

    fn merge_snooped(&mut self) {
        let Snooped { ports, mut routers, settled, rgmp, rgmp_flooded } = self.snooped;
        let auto = self.policy.unregistered;
        let mut unsnooped =
            settled.map(|settled| if settled { auto - ports } else { auto | ports });
        routers[Family::Ipv4 as usize] = (routers[Family::Ipv4 as usize] - rgmp) | rgmp_flooded;
        unsnooped[Family::Ipv4 as usize] = unsnooped[Family::Ipv4 as usize] - rgmp;
        self.edit_policy(|policy| (policy.routers, policy.unsnooped) = (routers, unsnooped));
    }
}
