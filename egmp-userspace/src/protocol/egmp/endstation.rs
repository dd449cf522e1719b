//! An endstation: it joins what its interface listens to (§4.4, §5, §7.1).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use egmp_common::{Mac, packet::Header};
use rand::{SeedableRng, rngs::SmallRng};

use super::{
    Counters, Settings,
    client::{Client, Role, Status},
    earliest,
    item::{Item, Key},
    link::Link,
    pruner::{Pruner, Verdict},
};
use crate::{
    forwarding::{Class, Filter},
    protocol::station::{Station, StationCounters},
    wire::{
        egmp::{Call, Message, Procedure, Program},
        ethernet,
        rpc::Outcome,
    },
};

#[derive(Clone, Copy, Debug, Default)]
pub struct EndstationOptions {
    /// Join all multicast, and prune what is not IP (§5).
    pub router: bool,
    /// Hold back streams that nobody wants (§4.4.11).
    pub prune: bool,
}

/// What the kernel says of the interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub up: bool,
    pub address: Mac,
    pub mtu: usize,
    /// Its other unicast addresses, and its multicast list.
    pub listens_to: BTreeSet<Mac>,
    pub all_multicast: bool,
}

pub struct Endstation {
    settings: Settings,
    options: EndstationOptions,
    interface: Interface,
    /// The user's memberships. A filter here replaces the interface's unfiltered membership.
    extra: BTreeMap<Mac, Filter>,
    extra_all: BTreeMap<Class, BTreeSet<Mac>>,
    /// Groups that a router has seen and has no use for.
    pruned: BTreeSet<Mac>,
    link: Link,
    client: Client,
    pruner: Option<Pruner>,
    random: SmallRng,
    counters: Counters,
}

impl Endstation {
    pub fn new(settings: Settings, options: EndstationOptions, seed: u64) -> Self {
        Self {
            settings,
            options,
            interface: Interface::default(),
            extra: BTreeMap::new(),
            extra_all: BTreeMap::new(),
            pruned: BTreeSet::new(),
            link: Link::new(Mac::ZERO, 0, settings.ether_type),
            client: Client::new(
                Role::Endstation,
                settings.endstation_address,
                settings.leave_delay,
            ),
            pruner: options.prune.then(|| Pruner::new(settings)),
            random: SmallRng::seed_from_u64(seed),
            counters: Counters::default(),
        }
    }

    fn refresh(&mut self, address: Mac) {
        // Joining the inter-switch address asks the switches to state their needs.
        let listens = if address == self.settings.inter_switch_address {
            self.options.prune
        } else {
            address == self.settings.endstation_address
                || self.interface.listens_to.contains(&address)
        };
        let fallback = if listens { Filter::ALL } else { Filter::NONE };
        self.client.want(address, self.extra.get(&address).cloned().unwrap_or(fallback));
    }

    fn refresh_all(&mut self) {
        let fallback = (self.options.router || self.interface.all_multicast).then(BTreeSet::new);
        let multicast = self.extra_all.get(&Class::Multicast).cloned().or(fallback);
        self.client.want_all(Class::Multicast, multicast.map(|except| &except | &self.pruned));
        self.client.want_all(Class::Unicast, self.extra_all.get(&Class::Unicast).cloned());
    }

    fn hear_call(&mut self, now: Instant, caller: Mac, call: &Call) {
        match call.procedure {
            Procedure::Ping => {
                self.counters.pings += 1;
                if call.program == Program::Client {
                    self.link.reply(caller, call.xid, Outcome::Success);
                }
            }
            Procedure::Join => {
                self.counters.joins += 1;
                // Only a request for service makes a membership that can stand in for this one's.
                if call.program == Program::Server {
                    for item in call.descriptors.iter().flat_map(Item::read) {
                        // A pruner needs the reply to its own signal.
                        if item.key() != Key::Group(self.settings.inter_switch_address) {
                            self.client.hear_join(&item);
                        }
                    }
                }
            }
            Procedure::Leave => {
                self.counters.leaves += 1;
                for descriptor in &call.descriptors {
                    self.client.hear_leave(
                        now,
                        &Item::read(descriptor),
                        descriptor.delay,
                        &mut self.random,
                    );
                }
            }
        }
        if let Some(pruner) = &mut self.pruner {
            pruner.hear(now, call, self.client.leave_delay(), self.client.wanted());
        }
    }
}

impl Station for Endstation {
    fn interface(&self) -> &Interface {
        &self.interface
    }

    fn set_interface(&mut self, mut interface: Interface) {
        interface.listens_to.insert(interface.address);
        let old = std::mem::replace(&mut self.interface, interface);
        (self.link.address, self.link.mtu) = (self.interface.address, self.interface.mtu);
        let own: BTreeSet<_> = self
            .interface
            .listens_to
            .iter()
            .copied()
            .filter(|address| address.is_station())
            .collect();
        own.iter().for_each(|&address| self.client.add_own(address));
        for address in &old.listens_to ^ &self.interface.listens_to {
            self.refresh(address);
        }
        self.refresh(self.settings.endstation_address);
        self.refresh(self.settings.inter_switch_address);
        self.refresh_all();
        if let Some(pruner) = &mut self.pruner {
            pruner.set_addresses(own);
            if old.up != self.interface.up {
                pruner.stop();
            }
        }
        if self.interface.up && !old.up {
            self.client.rejoin_all();
        }
    }

    fn added(&self) -> usize {
        self.extra.len() + self.extra_all.len()
    }

    fn join(&mut self, item: Item) {
        match item {
            Item::Group { group, sources, .. } => {
                self.extra.insert(group, sources);
                self.refresh(group);
            }
            Item::All { class, except } => {
                self.extra_all.insert(class, except);
                self.refresh_all();
            }
        }
    }

    fn leave(&mut self, key: Key) -> bool {
        let existed = match key {
            Key::Group(group) => self.extra.remove(&group).is_some(),
            Key::All(class) => self.extra_all.remove(&class).is_some(),
        };
        match key {
            Key::Group(group) => self.refresh(group),
            Key::All(_) => self.refresh_all(),
        }
        existed
    }

    fn leave_everything(&mut self) {
        for class in Class::BOTH {
            self.client.want_all(class, None);
        }
        for group in self.client.wanted().groups().map(|(group, _)| group).collect::<Vec<_>>() {
            self.client.want(group, Filter::NONE);
        }
        self.pruner.iter_mut().for_each(Pruner::stop);
    }

    /// Each unwanted group is pruned once; the exclusion in each round's join-all is the retry (§5).
    fn saw_multicast(&mut self, group: Mac) {
        if self.options.router
            && !group.is_ip_multicast()
            && !self.settings.is_reserved(group)
            && !self.pruned.contains(&group)
        {
            self.client.add_prune(&mut self.pruned, group);
            self.refresh_all();
        }
    }

    fn receive(&mut self, now: Instant, header: &Header, payload: &[u8]) {
        let is_own =
            |address: Mac| address.is_station() && self.interface.listens_to.contains(&address);
        let to_me = is_own(header.destination);
        if header.ether_type != self.settings.ether_type
            || !header.source.is_station()
            || is_own(header.source)
            || !(to_me || header.destination == self.settings.endstation_address)
        {
            return;
        }
        match Message::decode(payload) {
            // A unicast call may come from any segment, and no switch here has heard it.
            Ok(Message::Call(call)) if to_me && call.procedure != Procedure::Ping => {
                self.counters.malformed += 1
            }
            Ok(Message::Call(call)) => self.hear_call(now, header.source, &call),
            Ok(Message::Reply { xid, outcome }) if to_me => {
                self.counters.replies += 1;
                self.counters.joins_declined +=
                    u64::from(self.client.hear_reply(now, xid, outcome, &mut self.link));
                let signal = self.client.status(Key::Group(self.settings.inter_switch_address));
                if let (Some(pruner), Some(Status::Granted)) = (&mut self.pruner, signal) {
                    pruner.start(now, self.client.leave_delay());
                }
            }
            Ok(Message::Reply { .. }) => {}
            Err(_) => self.counters.malformed += 1,
        }
    }

    fn poll(&mut self, now: Instant) -> Vec<Vec<u8>> {
        if !self.interface.up {
            return Vec::new();
        }
        self.client.poll(now, &mut self.link, std::iter::empty());
        let mut frames = self.link.take_frames();
        if let Some(pruner) = &mut self.pruner {
            // Other members may have left in silence because this host joined last.
            for (_, payload) in frames.iter().filter_map(|frame| ethernet::split(frame)) {
                if let Ok(Message::Call(call @ Call { procedure: Procedure::Leave, .. })) =
                    Message::decode(payload)
                {
                    pruner.hear(now, &call, self.client.leave_delay(), self.client.wanted());
                }
            }
            pruner.poll(now, self.client.leave_delay(), &mut self.link);
            frames.extend(self.link.take_frames());
        }
        self.counters.sent += frames.len() as u64;
        frames
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.client.deadline(), self.pruner.as_ref().and_then(Pruner::deadline)])
            .filter(|_| self.interface.up)
    }

    fn take_verdicts(&mut self) -> Vec<Verdict> {
        self.pruner.as_mut().map(Pruner::take_verdicts).unwrap_or_default()
    }

    fn take_status_changes(&mut self) -> BTreeMap<Key, Status> {
        self.client.take_status_changes()
    }

    fn counters(&self) -> StationCounters {
        StationCounters { egmp: self.counters, ..StationCounters::default() }
    }

    fn is_pruning(&self) -> bool {
        self.pruner.as_ref().is_some_and(Pruner::is_active)
    }

    fn memberships(&self) -> Vec<(Item, Status, bool)> {
        let wanted = self.client.wanted();
        let all = Class::BOTH.into_iter().filter_map(|class| {
            Some((
                Item::All { class, except: wanted.all(class)?.clone() },
                self.extra_all.contains_key(&class),
            ))
        });
        let named = wanted.groups().map(|(group, sources)| {
            (Item::group(group, sources.clone()), self.extra.contains_key(&group))
        });
        all.chain(named)
            .filter_map(|(item, extra)| {
                Some((item.clone(), self.client.status(item.key())?, extra))
            })
            .collect()
    }
}
