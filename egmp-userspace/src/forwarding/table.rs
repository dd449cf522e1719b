//! The membership table: who wants what, from which the map entries follow.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use egmp_common::{
    MAX_PORTS, Mac, PortId, PortSet,
    decision::unasked,
    maps::{GroupEntry, Policy, SourceEntry},
};

use super::{Class, Filter, Limits, Maps, Origin, Prefix, Rules};

#[derive(Clone, Debug)]
pub struct Member {
    pub port: PortId,
    pub origin: Origin,
    pub filter: Filter,
}

#[derive(Default)]
struct Group {
    members: Vec<Member>,
    pruned: PortSet,
}

impl Group {
    fn filter(&self, of: impl Fn(&Member) -> bool) -> Filter {
        let members = self.members.iter().filter(|member| of(member));
        members.fold(Filter::NONE, |all, member| all.union(&member.filter))
    }

    fn entry(&self) -> GroupEntry {
        let mut entry = GroupEntry { pruned: self.pruned, ..GroupEntry::default() };
        for member in &self.members {
            entry.flags |= GroupEntry::REGISTERED;
            entry.members.set(member.port, true);
            if member.filter.exclude {
                entry.any_source.set(member.port, true);
            }
            if !member.filter.listed.is_empty() {
                entry.flags |= GroupEntry::HAS_SOURCES;
            }
        }
        entry
    }
}

#[derive(Clone, Copy, Default)]
struct Usage {
    groups: usize,
    sources: usize,
}

/// What changed since the last look, for the protocols that speak for this switch to others.
#[derive(Default)]
pub struct Changes {
    pub groups: BTreeSet<Mac>,
    /// Whether the ports that take groups without naming them may have changed.
    pub policy: bool,
}

/// A port gets a frame if any origin wants it there. Each change costs work in proportion to the
/// group's members and sources, and is written in an order that never drops a frame which both
/// the old and the new state deliver.
pub struct Table<M: Maps + ?Sized = dyn Maps> {
    limits: Limits,
    rules: Rules,
    policy: Policy,
    groups: HashMap<Mac, Group>,
    sources: HashMap<(Mac, Mac), SourceEntry>,
    /// Each join-all, with its exclusions.
    join_alls: BTreeMap<(PortId, Class, Origin), BTreeSet<Mac>>,
    usage: Vec<Usage>,
    unicast_entries: usize,
    changes: Changes,
    maps: M,
}

impl<M: Maps> Table<M> {
    pub fn new(mut maps: M, mut policy: Policy, limits: Limits, rules: Rules) -> Self {
        for (groups, ports) in rules.restrictions() {
            maps.set_restriction(groups, ports);
            policy.features |= Policy::RESTRICTIONS;
        }
        maps.set_policy(&policy);
        Self {
            limits,
            rules,
            policy,
            groups: HashMap::new(),
            sources: HashMap::new(),
            join_alls: BTreeMap::new(),
            usage: vec![Usage::default(); MAX_PORTS],
            unicast_entries: 0,
            changes: Changes::default(),
            maps,
        }
    }
}

impl<M: Maps + ?Sized> Table<M> {
    pub fn maps(&self) -> &M {
        &self.maps
    }

    pub fn maps_mut(&mut self) -> &mut M {
        &mut self.maps
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    pub fn set_forwarding(&mut self, port: PortId, forwarding: bool) {
        self.edit_policy(|policy| policy.forwarding.set(port, forwarding));
    }

    /// Turns the data path's reports of unwanted multicast on or off.
    pub fn set_pruning(&mut self, port: PortId, pruning: bool) {
        if self.policy.pruning.contains(port) != pruning {
            self.policy.pruning.set(port, pruning);
            self.maps.set_policy(&self.policy);
        }
    }

    fn edit_policy(&mut self, edit: impl FnOnce(&mut Policy)) {
        let old = self.policy;
        edit(&mut self.policy);
        if self.policy != old {
            self.maps.prepare(old.forwarding, self.policy.forwarding);
            self.maps.set_policy(&self.policy);
            self.changes.policy = true;
        }
    }

    pub fn member(&self, port: PortId, origin: Origin, group: Mac) -> Option<&Filter> {
        let mut members = self.groups.get(&group)?.members.iter();
        members
            .find(|member| (member.port, member.origin) == (port, origin))
            .map(|member| &member.filter)
    }

    pub fn members(&self) -> impl Iterator<Item = (Mac, &Member)> {
        let groups = self.groups.iter();
        groups
            .flat_map(|(&address, group)| group.members.iter().map(move |member| (address, member)))
    }

    pub fn join_alls(&self) -> impl Iterator<Item = (PortId, Class, Origin, &BTreeSet<Mac>)> {
        self.join_alls.iter().map(|(&(port, class, origin), except)| (port, class, origin, except))
    }

    /// The numbers of destinations and of (destination, source) pairs held.
    pub fn size(&self) -> (usize, usize) {
        (self.groups.len(), self.sources.len())
    }

    /// Whether the limits allow these memberships in place of the present ones. An empty filter
    /// stands for an exclusion from a join-all, which also takes an entry.
    pub fn fits(&self, port: PortId, origin: Origin, wanted: &[(Mac, &Filter)]) -> bool {
        let mut all = Usage { groups: self.groups.len(), sources: self.sources.len() };
        let mut own = self.usage[usize::from(port)];
        for &(group, filter) in wanted {
            all.groups += usize::from(!self.groups.contains_key(&group));
            if filter.is_none() {
                continue;
            }
            let is_new = |source: &&Mac| !self.sources.contains_key(&(group, **source));
            all.sources += filter.listed.iter().filter(is_new).count();
            own.sources += filter.listed.len();
            match self.member(port, origin, group) {
                Some(old) => own.sources -= old.listed.len(),
                None => own.groups += 1,
            }
        }
        wanted.iter().all(|(_, filter)| filter.listed.len() <= Limits::LIST)
            && all.groups <= self.limits.groups as usize
            && all.sources <= self.limits.sources as usize
            && own.groups <= self.limits.groups_per_port as usize
            && own.sources <= self.limits.sources_per_port as usize
    }

    /// Sets what `origin` wants of `group` on `port`. Check a growing filter with [`Self::fits`].
    pub fn set_member(&mut self, port: PortId, origin: Origin, address: Mac, filter: &Filter) {
        if self.member(port, origin, address).unwrap_or(&Filter::NONE) == filter {
            return;
        }
        let before = self.entry(address);
        let group = self.groups.entry(address).or_default();
        let usage = &mut self.usage[usize::from(port)];
        let mut touched = filter.listed.clone();
        if let Some(index) =
            group.members.iter().position(|old| (old.port, old.origin) == (port, origin))
        {
            let old = group.members.swap_remove(index).filter;
            usage.groups -= 1;
            usage.sources -= old.listed.len();
            touched.extend(old.listed);
        }
        if !filter.is_none() {
            usage.groups += 1;
            usage.sources += filter.listed.len();
            group.members.reserve_exact(1);
            group.members.push(Member { port, origin, filter: filter.clone() });
        }

        // Every source that the port lists gets its verdict spelled out before the default for
        // the others changes, and loses it only afterwards.
        let mut listed = BTreeSet::new();
        for member in group.members.iter().filter(|member| member.port == port) {
            listed.extend(&member.filter.listed);
        }
        touched.extend(&listed);
        let united = group.filter(|member| member.port == port);
        for &source in &touched {
            self.write_source(address, source, port, Some(united.admits(source)));
        }
        self.write_group(address, before);
        for &source in touched.difference(&listed) {
            self.write_source(address, source, port, None);
        }
    }

    /// Sets or ends `origin`'s membership of a whole class of addresses on `port`.
    pub fn set_all(
        &mut self,
        port: PortId,
        origin: Origin,
        class: Class,
        except: Option<&BTreeSet<Mac>>,
    ) {
        let before = self.exclusions(port, class);
        match except {
            Some(except) => self.join_alls.insert((port, class, origin), except.clone()),
            None => self.join_alls.remove(&(port, class, origin)),
        };
        let after = self.exclusions(port, class);
        let switch = |table: &mut Self, on| {
            table.edit_policy(|policy| match class {
                Class::Multicast => policy.all_multicast.set(port, on),
                Class::Unicast => policy.all_unicast.set(port, on),
            });
        };
        let joined = after.is_some();
        if !joined {
            switch(self, false);
        }
        let (before, after) = (before.unwrap_or_default(), after.unwrap_or_default());
        for &address in before.symmetric_difference(&after) {
            let prune = after.contains(&address);
            // Another origin's leave can uncover an exclusion that never had an entry.
            if prune
                && !self.groups.contains_key(&address)
                && self.groups.len() >= self.limits.groups as usize
            {
                continue;
            }
            let entry = self.entry(address);
            self.groups.entry(address).or_default().pruned.set(port, prune);
            self.write_group(address, entry);
        }
        if joined {
            switch(self, true);
        }
    }

    /// The addresses that all of the port's join-alls leave out, if it has any.
    fn exclusions(&self, port: PortId, class: Class) -> Option<BTreeSet<Mac>> {
        let own = self.join_alls.range((port, class, Origin::Static)..);
        own.take_while(|&(key, _)| (key.0, key.1) == (port, class))
            .map(|(_, except)| except.clone())
            .reduce(|a, b| &a & &b)
    }

    /// What the kernel holds for a destination. A station's plain membership of its own address
    /// changes nothing, and gets no entry.
    fn entry(&self, address: Mac) -> Option<GroupEntry> {
        let entry = self.groups.get(&address)?.entry();
        let matters = match Class::of(address) {
            Class::Multicast => entry.members,
            Class::Unicast if entry.flags & GroupEntry::HAS_SOURCES != 0 => entry.members,
            Class::Unicast => entry.members & self.policy.sniffing,
        };
        (!(matters | entry.pruned).is_empty()).then_some(entry)
    }

    fn write_group(&mut self, address: Mac, before: Option<GroupEntry>) {
        let after = self.entry(address);
        if self
            .groups
            .get(&address)
            .is_some_and(|group| group.members.is_empty() && group.pruned.is_empty())
        {
            self.groups.remove(&address);
        }
        if address.is_multicast() {
            self.changes.groups.insert(address);
        }
        if after == before {
            return;
        }
        if address.is_multicast() {
            let reach = |entry: Option<&GroupEntry>| {
                let members = entry.map_or(PortSet::EMPTY, |entry| entry.any_source);
                (unasked(&self.policy, entry) | members) & self.policy.forwarding
            };
            self.maps.prepare(reach(before.as_ref()), reach(after.as_ref()));
            self.maps.set_group(address, after.as_ref());
        } else {
            self.maps.set_group(address, after.as_ref());
            self.unicast_entries =
                self.unicast_entries + usize::from(after.is_some()) - usize::from(before.is_some());
            let feature = if self.unicast_entries > 0 { Policy::UNICAST_ENTRIES } else { 0 };
            self.edit_policy(|policy| {
                policy.features = policy.features & !Policy::UNICAST_ENTRIES | feature
            });
        }
    }

    fn write_source(&mut self, group: Mac, source: Mac, port: PortId, admitted: Option<bool>) {
        let before = self.sources.get(&(group, source)).copied().unwrap_or_default();
        let mut entry = before;
        entry.included.set(port, admitted == Some(true));
        entry.excluded.set(port, admitted == Some(false));
        if entry == before {
            return;
        }
        if (entry.included | entry.excluded).is_empty() {
            self.sources.remove(&(group, source));
            self.maps.set_source(group, source, None);
        } else {
            self.sources.insert((group, source), entry);
            self.maps.set_source(group, source, Some(&entry));
        }
    }

    /// The sources of `group` that the members on `port` want, if it has any.
    pub fn wanted_on(&self, port: PortId, group: Mac) -> Option<Filter> {
        let filter = self.groups.get(&group)?.filter(|member| member.port == port);
        (!filter.is_none()).then_some(filter)
    }

    /// The sources of `group` that members on the other ports want.
    pub fn wanted_beyond(&self, port: PortId, group: Mac) -> Filter {
        self.groups
            .get(&group)
            .map_or(Filter::NONE, |group| group.filter(|member| member.port != port))
    }

    /// Whether another port takes `group` without having named it. With no group: whether one
    /// takes any such group.
    pub fn taken_beyond(&self, port: PortId, group: Option<Mac>) -> bool {
        let entry = group.and_then(|group| self.entry(group));
        let takers =
            (unasked(&self.policy, entry.as_ref()) & self.policy.forwarding) - PortSet::only(port);
        takers.iter().any(|taker| group.is_none_or(|group| self.is_open(taker, group)))
    }

    /// Whether the rules let `port` have `group`, whoever asks.
    pub fn is_open(&self, port: PortId, group: Mac) -> bool {
        !group.is_multicast() || self.rules.is_open(port, Prefix::single(group))
    }
}
