//! Telling neighbours which stations are in which VLANs (§4.5.5, §4.5.9, §5.2).

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound,
    time::{Duration, Instant},
};

use egmp_common::{Mac, PortId, PortSet, maps::Vlan};

use super::{Vlmp, directory::News};
use crate::{
    protocol::{Timers, earliest},
    wire::{
        egmp::Program,
        vlmp::{Call, most_addresses, name_lists},
    },
};

/// An onUpdate is sent again after this long.
const REPEAT: Duration = Duration::from_millis(30);
/// More updates than this at once cost more than starting over.
const MAX_UPDATES: usize = 256;

#[derive(Default)]
pub struct Telling {
    /// The ports to tell everything anew, now and once more.
    starting: PortSet,
    restarts: Timers<PortId>,
    repeats: Timers<(PortId, Mac)>,
    /// Each port and VLAN that has just been joined, and when it is greeted once more.
    greetings: BTreeSet<(PortId, Vlan)>,
    second_greetings: Timers<(PortId, Vlan)>,
    renews_own: bool,
}

impl Telling {
    /// Invalidates all that a port has said, and says what is true now.
    pub fn start_over(&mut self, now: Instant, id: PortId) {
        self.starting.set(id, true);
        self.restarts.set(id, Some(now + REPEAT));
    }

    pub fn resume(&mut self, id: PortId) {
        self.starting.set(id, false);
        self.restarts.set(id, None);
    }

    pub fn greet(&mut self, now: Instant, id: PortId, vlan: Vlan) {
        self.second_greetings.set((id, vlan), Some(now + REPEAT));
        self.greetings.insert((id, vlan));
    }

    /// Has the ports tell of their own addresses again.
    pub fn renew_own(&mut self) {
        self.renews_own = true;
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.restarts.deadline(),
            self.repeats.deadline(),
            self.second_greetings.deadline(),
        ])
    }
}

impl Vlmp {
    pub(super) fn tell(&mut self, now: Instant) {
        let News { added, updated } = std::mem::take(&mut self.directory.news);
        let ports = self.talking & self.catalogue.running;
        let mut updates =
            BTreeSet::from_iter(std::iter::from_fn(|| self.telling.repeats.take_due(now)));
        for id in ports.iter() {
            // What came from a port is no news to it. Two switches would else start over in turn for ever.
            let news = updated
                .iter()
                .filter(|&(_, &ports)| ports != PortSet::only(id))
                .map(|(&address, _)| (id, address));
            if news.clone().count() > MAX_UPDATES {
                self.telling.start_over(now, id);
                continue;
            }
            for key in news {
                self.telling.repeats.set(key, Some(now + REPEAT));
                updates.insert(key);
            }
        }
        self.telling
            .greetings
            .extend(std::iter::from_fn(|| self.telling.second_greetings.take_due(now)));
        let starting = std::mem::take(&mut self.telling.starting)
            | std::iter::from_fn(|| self.telling.restarts.take_due(now)).collect();
        let (greetings, renews_own) = (
            std::mem::take(&mut self.telling.greetings),
            std::mem::take(&mut self.telling.renews_own),
        );

        for id in ports.iter() {
            let greeted: BTreeSet<_> =
                greetings.range((id, 0)..=(id, Vlan::MAX)).map(|&(_, vlan)| vlan).collect();
            let is_starting = starting.contains(id);
            if is_starting {
                self.with_link(id, |link| {
                    link.call(Program::Client, Call::Update(Mac::BROADCAST, Vec::new()))
                });
            } else {
                updates
                    .range((id, Mac::ZERO)..=(id, Mac::BROADCAST))
                    .for_each(|&(_, address)| self.update(id, address));
            }
            if is_starting || renews_own || !added.is_empty() || !greeted.is_empty() {
                self.disseminate(
                    id,
                    &added,
                    |vlan| is_starting || greeted.contains(&vlan),
                    is_starting || !greeted.is_empty(),
                    renews_own,
                );
            }
        }
    }

    fn update(&mut self, id: PortId, address: Mac) {
        let record = self.directory.get(address).filter(|record| record.port != id);
        let names: Vec<_> = record
            .into_iter()
            .flat_map(|record| record.exported(address))
            .filter_map(|vlan| self.exports(id, vlan).cloned())
            .collect();
        self.with_link(id, |link| {
            let mut lists = name_lists(names, link.mtu).into_iter();
            link.call(Program::Client, Call::Update(address, lists.next().unwrap_or_default()));
            lists
                .flatten()
                .for_each(|name| link.call(Program::Client, Call::Membership(name, vec![address])));
        });
    }

    /// Tells of the `added` stations, and of all stations in the VLANs that are `is_new` to the port.
    fn disseminate(
        &mut self,
        id: PortId,
        added: &BTreeSet<Mac>,
        is_new: impl Fn(Vlan) -> bool,
        has_new: bool,
        renews_own: bool,
    ) {
        let Some(own) = self.ports[usize::from(id)].link.as_ref().map(|link| link.address) else {
            return;
        };
        let is_joined =
            |vlan| self.catalogue.get(vlan).is_some_and(|listing| listing.joined.contains(id));
        let mut lists = BTreeMap::<Vlan, Vec<Mac>>::new();
        let mut records: Vec<_> = added
            .iter()
            .filter_map(|&address| Some((address, self.directory.get(address)?)))
            .collect();
        if has_new {
            records = self.directory.after(Bound::Unbounded).collect();
        }
        if has_new || renews_own {
            for (vlan, _) in self
                .catalogue
                .iter()
                .filter(|&(vlan, _)| is_joined(vlan) && (renews_own || is_new(vlan)))
            {
                lists.insert(vlan, vec![self.address_in(id, vlan, own)]);
            }
        }
        for (address, record) in records.into_iter().filter(|(_, record)| record.port != id) {
            for vlan in record
                .exported(address)
                .into_iter()
                .filter(|&vlan| is_joined(vlan) && (is_new(vlan) || added.contains(&address)))
            {
                lists.entry(vlan).or_default().push(address);
            }
        }
        for (vlan, addresses) in lists {
            let Some(name) = self.exports(id, vlan).cloned() else { continue };
            self.with_link(id, |link| {
                for addresses in addresses.chunks(most_addresses(&name, link.mtu)) {
                    link.call(Program::Client, Call::Membership(name.clone(), addresses.to_vec()));
                }
            });
        }
    }
}
