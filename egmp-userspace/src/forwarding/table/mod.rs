//! One VLAN's membership table: who wants what, from which the map entries follow.

mod demand;
mod filters;
mod unnamed;

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use egmp_common::{
    Mac, PortId, PortSet,
    delivery::unasked,
    maps::{FilterEntry, GroupEntry, Policy, Shape, StationKey, Vlan},
    traffic::Traffic,
};

use self::unnamed::Unnamed;
use super::{
    Address, Class, Filter, Limits, Member, News, Origin, Prefix, Rules, Shared, groups::Store,
};
use crate::view::Selection;

/// What changed since the last look, for the protocols that speak for this switch to others.
#[derive(Default)]
pub struct Changes {
    /// The MAC addresses whose members, or whose IP groups' members, changed.
    pub groups: BTreeSet<Mac>,
    /// Whether the ports that take groups without naming them may have changed.
    pub policy: bool,
}

/// A port gets a frame if any origin wants it there. Each change costs work in proportion to the
/// group's members and sources, and is written in an order that never drops a frame which both
/// the old and the new state deliver.
pub struct Table {
    vlan: Vlan,
    fabric: Shared,
    limits: Limits,
    rules: Rc<Rules>,
    policy: Policy,
    store: Store,
    /// The store's size, as the fabric last heard of it.
    counted: (usize, usize),
    /// For each MAC address and port, the number of IP memberships that map to it.
    ip_members: BTreeMap<(Mac, PortId), u32>,
    unnamed: Unnamed,
    filters: BTreeMap<Mac, FilterEntry>,
    /// Each join-all, with its exclusions.
    join_alls: BTreeMap<(PortId, Class, Origin), BTreeSet<Mac>>,
    /// For each of the policy's flags for a kind of entry, the number of such entries.
    entries: BTreeMap<u64, usize>,
    changes: Changes,
    has_adopted: bool,
}

impl Table {
    /// `policy` has the ports' modes and settings.
    pub fn new(fabric: Shared, vlan: Vlan, mut policy: Policy) -> Self {
        policy.unsnooped = [policy.unregistered; 2];
        fabric.borrow_mut().maps.set_policy(vlan, &policy);
        let (limits, rules) = (fabric.borrow().limits, fabric.borrow().rules.clone());
        Self {
            vlan,
            fabric,
            limits,
            rules,
            policy,
            store: Store::default(),
            counted: (0, 0),
            ip_members: BTreeMap::new(),
            unnamed: Unnamed::new(&policy),
            filters: BTreeMap::new(),
            join_alls: BTreeMap::new(),
            entries: BTreeMap::new(),
            changes: Changes::default(),
            has_adopted: false,
        }
    }

    /// The port where a station was learned.
    pub fn station(&self, address: Mac) -> Option<PortId> {
        self.fabric.borrow().station(StationKey::new(self.vlan, address))
    }

    pub fn set_station(&mut self, address: Mac, port: Option<PortId>) {
        self.fabric.borrow_mut().set_station(StationKey::new(self.vlan, address), port);
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Adds a port to the VLAN, or removes it.
    pub fn set_port(&mut self, port: PortId, present: bool) {
        self.edit_policy(|policy| policy.ports.set(port, present));
    }

    pub fn set_shape(&mut self, shape: Shape) {
        self.edit_policy(|policy| policy.shape = shape);
    }

    /// Has the protocols look at a group again, because a port with a member has come or gone.
    pub fn touch(&mut self, group: Mac) {
        self.changes.groups.insert(group);
    }

    fn write_policy(&self) {
        self.fabric.borrow_mut().maps.set_policy(self.vlan, &self.policy);
    }

    fn set_feature(&mut self, flag: u64, on: bool) {
        if (self.policy.features & flag != 0) != on {
            self.policy.features ^= flag;
            self.write_policy();
        }
    }

    /// Tells the fabric how the store has grown or shrunk.
    fn recount(&mut self) {
        let (size, total) = (self.store.size(), &mut self.fabric.borrow_mut().total);
        total.groups = total.groups + size.0 - self.counted.0;
        total.sources = total.sources + size.1 - self.counted.1;
        self.counted = size;
    }

    /// Turns the data path's reports of unwanted multicast on or off.
    pub fn set_pruning(&mut self, port: PortId, pruning: bool) {
        if self.policy.pruning.contains(port) != pruning {
            self.policy.pruning.set(port, pruning);
            self.write_policy();
        }
    }

    fn edit_policy(&mut self, edit: impl FnOnce(&mut Policy)) {
        let old = self.policy;
        edit(&mut self.policy);
        if self.policy != old {
            self.fabric.borrow_mut().maps.prepare(old.ports, self.policy.ports);
            self.write_policy();
            self.changes.policy = true;
        }
    }

    pub fn member<A: Address>(&self, port: PortId, origin: Origin, group: A) -> Option<&Filter<A>> {
        let mut members = A::part(&self.store).groups.get(&group)?.members.iter();
        members
            .find(|member| (member.port, member.origin) == (port, origin))
            .map(|member| &member.filter)
    }

    pub fn members_of<A: Address>(&self, group: A) -> &[Member<A>] {
        A::part(&self.store).groups.get(&group).map_or(&[], |group| &group.members)
    }

    pub fn members<A: Address>(&self) -> impl Iterator<Item = (A, &Member<A>)> {
        let groups = A::part(&self.store).groups.iter();
        groups
            .flat_map(|(&address, group)| group.members.iter().map(move |member| (address, member)))
    }

    pub fn join_alls(&self) -> impl Iterator<Item = (PortId, Class, Origin, &BTreeSet<Mac>)> {
        self.join_alls.iter().map(|(&(port, class, origin), except)| (port, class, origin, except))
    }

    /// Whether the limits allow these memberships in place of the present ones. An empty filter
    /// stands for an exclusion from a join-all, which also takes an entry.
    pub fn fits<A: Address>(
        &self,
        port: PortId,
        origin: Origin,
        wanted: &[(A, &Filter<A>)],
    ) -> bool {
        let (part, fabric) = (A::part(&self.store), self.fabric.borrow());
        let (mut all, mut own) = (fabric.total, fabric.usage[usize::from(port)]);
        for &(group, filter) in wanted {
            all.groups += usize::from(!part.groups.contains_key(&group));
            if filter.is_none() {
                continue;
            }
            let is_new = |source: &&A| !part.sources.contains_key(&(group, **source));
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
    pub fn set_member<A: Address>(
        &mut self,
        port: PortId,
        origin: Origin,
        address: A,
        filter: &Filter<A>,
    ) {
        self.has_adopted |= Origin::ADOPTED.contains(&origin);
        if !self.has_adopted || Origin::ADOPTED.contains(&origin) {
            return self.write_member(port, origin, address, filter);
        }
        // An RGMP router is not asked to join again, so its leave may be the first word of it.
        let has_left = filter.is_none()
            && (origin == Origin::Rgmp || self.member(port, origin, address).is_some());
        self.write_member(port, origin, address, filter);
        for adopted in Origin::ADOPTED {
            if self.member(port, adopted, address).is_some_and(|old| has_left || filter.covers(old))
            {
                self.write_member(port, adopted, address, &Filter::NONE);
            }
        }
    }

    fn write_member<A: Address>(
        &mut self,
        port: PortId,
        origin: Origin,
        address: A,
        filter: &Filter<A>,
    ) {
        let old = self.member(port, origin, address);
        if old.map_or(filter.is_none(), |old| old == filter) {
            return;
        }
        let was_member = old.is_some();
        self.fabric.borrow_mut().tell(|| News {
            vlan: self.vlan,
            port,
            origin,
            is_new: !was_member,
            has_ended: filter.is_none(),
            selection: Selection::named(address, filter),
        });
        if address.ip().is_some() {
            let count = self.ip_members.entry((address.mac(), port)).or_default();
            *count = *count + u32::from(!filter.is_none()) - u32::from(was_member);
            if *count == 0 {
                self.ip_members.remove(&(address.mac(), port));
            }
        }
        let before = self.entry(address);
        let group = A::part_mut(&mut self.store).groups.entry(address).or_default();
        let mut usage = self.fabric.borrow().usage[usize::from(port)];
        let mut touched = filter.listed.clone();
        if let Some(index) =
            group.members.iter().position(|old| (old.port, old.origin) == (port, origin))
        {
            let old = group.members.swap_remove(index).filter;
            usage.groups = usage.groups.saturating_sub(1);
            usage.sources = usage.sources.saturating_sub(old.listed.len());
            touched.extend(old.listed);
        }
        if !filter.is_none() {
            usage.groups += 1;
            usage.sources += filter.listed.len();
            group.members.reserve_exact(1);
            group.members.push(Member { port, origin, filter: filter.clone() });
        }

        // An adopted membership must not keep out the join that replaces it.
        if !Origin::ADOPTED.contains(&origin) {
            self.fabric.borrow_mut().usage[usize::from(port)] = usage;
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
        self.recount();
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
        let old = match except {
            Some(except) => self.join_alls.insert((port, class, origin), except.clone()),
            None => self.join_alls.remove(&(port, class, origin)),
        };
        if old.as_ref() != except {
            self.fabric.borrow_mut().tell(|| News {
                vlan: self.vlan,
                port,
                origin,
                is_new: old.is_none(),
                has_ended: except.is_none(),
                selection: Selection::all(class, except.cloned().unwrap_or_default()),
            });
        }
        let after = self.exclusions(port, class);
        let switch = |table: &mut Self, on| match class {
            Class::Multicast => table.set_all_multicast(port, on),
            Class::Unicast => table.edit_policy(|policy| policy.all_unicast.set(port, on)),
        };
        let joined = after.is_some();
        // The policy may stay as it is while the origins behind it change.
        self.changes.policy |= origin == Origin::Gmrp;
        if !joined {
            switch(self, false);
        }
        let (before, after) = (before.unwrap_or_default(), after.unwrap_or_default());
        for &address in before.symmetric_difference(&after) {
            let prune = after.contains(&address);
            // Another origin's leave can uncover an exclusion that never had an entry.
            if prune
                && !self.store.by_mac.groups.contains_key(&address)
                && self.fabric.borrow().total.groups >= self.limits.groups as usize
            {
                continue;
            }
            let entry = self.entry(address);
            self.store.by_mac.groups.entry(address).or_default().pruned.set(port, prune);
            self.write_group(address, entry);
            self.recount();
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
    fn entry<A: Address>(&self, address: A) -> Option<GroupEntry> {
        let entry = A::part(&self.store).groups.get(&address)?.entry();
        let filters = address.mac().is_multicast() || entry.flags & GroupEntry::HAS_SOURCES != 0;
        let matters = if filters { entry.members } else { entry.members & self.policy.sniffing };
        (!(matters | entry.pruned).is_empty()).then_some(entry)
    }

    /// Where most frames to a multicast group would go if this were its entry.
    fn reach<A: Address>(&self, address: A, entry: Option<&GroupEntry>) -> PortSet {
        let mac = address.mac();
        let by_mac = if address.ip().is_some() { self.entry(mac) } else { entry.copied() };
        let traffic = if mac.is_ip_multicast() { Traffic::Ip } else { Traffic::Other };
        let members = [entry, by_mac.as_ref()].into_iter().flatten();
        let unasked = unasked(&self.policy, by_mac.as_ref(), traffic, mac.octets()[0] == 0x33);
        members.fold(unasked, |ports, entry| ports | entry.any_source) & self.policy.ports
    }

    fn write_group<A: Address>(&mut self, address: A, before: Option<GroupEntry>) {
        let after = self.entry(address);
        A::part_mut(&mut self.store).drop_if_unused(address);
        let is_multicast = address.mac().is_multicast();
        if is_multicast {
            self.changes.groups.insert(address.mac());
        }
        if after == before {
            return;
        }
        if is_multicast {
            let (old, new) =
                (self.reach(address, before.as_ref()), self.reach(address, after.as_ref()));
            self.fabric.borrow_mut().maps.prepare(old, new);
        }
        self.fabric.borrow_mut().maps.set_group(address.key(self.vlan), after.as_ref());

        let flag = match address.ip() {
            Some(_) => Policy::IP_ENTRIES,
            None if is_multicast => Policy::MULTICAST_ENTRIES,
            None => Policy::UNICAST_ENTRIES,
        };
        let count = self.entries.entry(flag).or_default();
        *count = *count + usize::from(after.is_some()) - usize::from(before.is_some());
        let is_needed = *count > 0;
        self.set_feature(flag, is_needed);
    }

    fn write_source<A: Address>(
        &mut self,
        group: A,
        source: A,
        port: PortId,
        admitted: Option<bool>,
    ) {
        let sources = &mut A::part_mut(&mut self.store).sources;
        let before = sources.get(&(group, source)).copied().unwrap_or_default();
        let mut entry = before;
        entry.included.set(port, admitted == Some(true));
        entry.excluded.set(port, admitted == Some(false));
        if entry == before {
            return;
        }
        if (entry.included | entry.excluded).is_empty() {
            sources.remove(&(group, source));
            self.fabric.borrow_mut().maps.set_source(group.source_key(self.vlan, source), None);
        } else {
            sources.insert((group, source), entry);
            self.fabric
                .borrow_mut()
                .maps
                .set_source(group.source_key(self.vlan, source), Some(&entry));
        }
    }

    /// Whether the rules let `port` have `group`, whoever asks.
    pub fn is_open(&self, port: PortId, group: Mac) -> bool {
        !group.is_multicast() || self.rules.is_open(port, Prefix::single(group))
    }
}
