//! A switch asking one segment for what its other ports want (§6).
//!
//! Groups that have members are always joined by name, with their sources. That is the whole of
//! specific membership. In broadcast-and-prune it is the graft, and it also tells every switch that
//! the group has a member somewhere, which `auto` ports depend on. Broadcast-and-prune adds a
//! join-all, from which unwanted groups are pruned as their frames arrive.

use egmp_common::{Mac, PortId};

use super::client::Client;
use crate::forwarding::{Changes, Class, Filter, Limits, Table};

pub struct Proxy {
    pub client: Client,
    port: PortId,
    /// Whether to use broadcast-and-prune even when every wanted group can be named.
    always_join_all: bool,
}

impl Proxy {
    pub fn new(client: Client, port: PortId, always_join_all: bool, table: &Table) -> Self {
        let mut proxy = Self { client, port, always_join_all };
        proxy.follow(&table.everything(), table);
        proxy
    }

    pub fn joins_all(&self) -> bool {
        self.client.wanted().all(Class::Multicast).is_some()
    }

    pub fn follow(&mut self, changes: &Changes, table: &Table) {
        for &group in &changes.groups {
            let wanted = table.wanted_beyond(self.port, group);
            // The union of many ports' lists may be longer than a neighbour will take.
            self.client
                .want(group, if wanted.listed.len() > Limits::LIST { Filter::ALL } else { wanted });
        }
        let pruned = self.client.wanted().all(Class::Multicast);
        if !changes.policy && pruned.is_none_or(|pruned| pruned.is_disjoint(&changes.groups)) {
            return;
        }
        let except = (self.always_join_all || table.taken_beyond(self.port, None)).then(|| {
            let still_unwanted = |group: &Mac| !table.taken_beyond(self.port, Some(*group));
            pruned.into_iter().flatten().copied().filter(still_unwanted).collect()
        });
        self.client.want_all(Class::Multicast, except);
    }

    /// Handles a frame to `group` that went nowhere. A group is pruned once: if the frames keep
    /// coming, the exclusion in each round's join-all is the retry (§6.3).
    pub fn unwanted(&mut self, group: Mac, table: &Table) {
        let Some(pruned) = self.client.wanted().all(Class::Multicast) else {
            return;
        };
        if pruned.contains(&group) || table.taken_beyond(self.port, Some(group)) {
            return;
        }
        let mut pruned = pruned.clone();
        self.client.add_prune(&mut pruned, group);
        self.client.want_all(Class::Multicast, Some(pruned));
    }
}
