//! Which ports get groups that they have not named: modes, static entries and the protocols, merged.

use std::collections::BTreeMap;

use egmp_common::{PortId, PortSet, maps::Policy};

use super::Table;
use crate::{
    forwarding::{Control, Family, PortMode, Subject},
    protocol::egmp::PortSettings,
};

#[derive(Default)]
pub(super) struct Unnamed {
    /// The ports in `auto` and in `broadcast` mode.
    auto: PortSet,
    broadcast: PortSet,
    /// The static entries for all groups and for unregistered groups.
    pub statics: BTreeMap<(Subject, PortId), Control>,
    /// Ports that joined all multicast, and those that registered Forward Unregistered Groups.
    joined_all: PortSet,
    pub forward_unregistered: PortSet,
    /// Those that had registered it with an earlier daemon.
    adopted_unregistered: PortSet,
    /// The ports whose reports count.
    snooped: PortSet,
    routers: [PortSet; 2],
    /// Whether a round of queries has shown who is a member.
    settled: [bool; 2],
    /// Ports on which RGMP alone says which IPv4 groups a router gets.
    rgmp: PortSet,
    /// Ports on which RGMP has fallen back to flooding.
    rgmp_flooded: PortSet,
}

impl Unnamed {
    pub fn new(policy: &Policy) -> Self {
        Self { auto: policy.unregistered, broadcast: policy.every_group, ..Self::default() }
    }

    /// The ports whose static entry forwards, those whose entry filters, and those with any entry.
    fn controls(&self, subject: Subject) -> [PortSet; 3] {
        let with = |wanted: &[Control]| {
            let entries = self.statics.range((subject, 0)..=(subject, PortId::MAX));
            entries
                .filter(|(_, control)| wanted.contains(control))
                .map(|(&(_, port), _)| port)
                .collect()
        };
        [
            with(&[Control::Forward]),
            with(&[Control::Filter]),
            with(&[Control::Forward, Control::Filter, Control::Dynamic]),
        ]
    }
}

impl Table {
    /// Sets what a port gets unasked. `floods_discovery` is for IPv6 neighbour and service discovery.
    pub fn set_mode(&mut self, port: PortId, settings: &PortSettings, floods_discovery: bool) {
        self.unnamed.auto.set(port, settings.mode == PortMode::Auto);
        self.unnamed.broadcast.set(port, settings.mode == PortMode::Broadcast);
        self.edit_policy(|policy| {
            policy.discovery.set(port, floods_discovery);
            policy.sniffing.set(port, settings.allow_sniffing);
            policy.locating.set(port, settings.locate_unicast);
        });
        self.merge_unnamed();
    }

    pub fn forward_unregistered(&self) -> PortSet {
        self.unnamed.forward_unregistered | self.unnamed.adopted_unregistered
    }

    pub fn adopt_unregistered(&mut self, port: PortId, registered: bool) {
        self.unnamed.adopted_unregistered.set(port, registered);
        self.merge_unnamed();
    }

    /// Sets the ports whose members snooping learns.
    pub fn set_snooped(&mut self, ports: PortSet) {
        self.unnamed.snooped = ports;
        self.merge_unnamed();
    }

    /// Sets the ports that get every group of a family, and whether the others' members are known.
    pub fn set_routers(&mut self, family: Family, routers: PortSet, settled: bool) {
        let state = (
            &mut self.unnamed.routers[family as usize],
            &mut self.unnamed.settled[family as usize],
        );
        if (*state.0, *state.1) != (routers, settled) {
            (*state.0, *state.1) = (routers, settled);
            self.merge_unnamed();
        }
    }

    pub fn set_rgmp(&mut self, constrained: PortSet, flooded: PortSet) {
        (self.unnamed.rgmp, self.unnamed.rgmp_flooded) = (constrained, flooded);
        self.merge_unnamed();
    }

    pub fn set_forward_unregistered(&mut self, port: PortId, registered: bool) {
        self.unnamed.forward_unregistered.set(port, registered);
        self.changes.policy = true;
        self.merge_unnamed();
    }

    pub(super) fn set_all_multicast(&mut self, port: PortId, joined: bool) {
        self.unnamed.joined_all.set(port, joined);
        self.merge_unnamed();
    }

    /// The ports with a router that speaks RGMP.
    pub fn rgmp_ports(&self) -> PortSet {
        self.unnamed.rgmp | self.unnamed.rgmp_flooded
    }

    pub(super) fn merge_unnamed(&mut self) {
        let Unnamed {
            auto,
            broadcast,
            joined_all,
            forward_unregistered,
            snooped,
            mut routers,
            settled,
            rgmp,
            rgmp_flooded,
            ..
        } = self.unnamed;
        let [always, never, has_entry] = self.unnamed.controls(Subject::AllGroups);
        let (every_group, all_multicast) = ((broadcast - has_entry) | always, joined_all - never);
        routers[Family::Ipv4 as usize] = (routers[Family::Ipv4 as usize] - rgmp) | rgmp_flooded;
        let routers = routers.map(|routers| routers - never);

        let [always, never, has_entry] = self.unnamed.controls(Subject::UnregisteredGroups);
        let (auto, asked) = (
            auto - has_entry,
            (always | forward_unregistered | self.unnamed.adopted_unregistered) - never,
        );
        let mut blind = settled
            .map(|settled| if settled { auto - snooped } else { auto | (snooped - has_entry) });
        blind[Family::Ipv4 as usize] = blind[Family::Ipv4 as usize] - rgmp;
        // Where snooping knows the members, a neighbour's wish for the rest is not taken to mean IP groups.
        let (unregistered, unsnooped) =
            (auto | asked, blind.map(|blind| blind | always | (asked - snooped)));
        self.edit_policy(|policy| {
            *policy =
                Policy { every_group, all_multicast, routers, unregistered, unsnooped, ..*policy }
        });
    }
}
