//! EGMP on one switch port: its registrars, its clients and their timers.

mod calls;
mod ledger;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use egmp_common::{Mac, PortId};
use rand::Rng;

use super::{
    Counters, InterSwitch, PortSettings, Settings,
    client::{Client, Role},
    earliest,
    interrogator::Interrogator,
    item::Item,
    link::{Link, Route},
    proxy::Proxy,
    registrar::{Registrar, Timing},
};
use crate::{
    forwarding::{Changes, Class, Filter, Origin, Table},
    protocol::TokenBucket,
    wire::{egmp::Procedure, rpc::Outcome},
};

/// The most neighbouring switches told apart on one port. More only look like one of these.
const MAX_NEIGHBOURS: usize = 16;

/// Which of EGMP's two addresses a call belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Level {
    Endstation,
    Switch,
}

impl Level {
    const BOTH: [Self; 2] = [Self::Endstation, Self::Switch];

    fn origin(self) -> Origin {
        match self {
            Self::Endstation => Origin::Egmp,
            Self::Switch => Origin::EgmpSwitch,
        }
    }

    pub fn address(self, settings: &Settings) -> Mac {
        match self {
            Self::Endstation => settings.endstation_address,
            Self::Switch => settings.inter_switch_address,
        }
    }
}

/// What a port needs from its switch to handle an event.
pub struct Context<'a> {
    pub now: Instant,
    pub settings: &'a Settings,
    pub table: &'a mut Table,
    pub random: &'a mut dyn Rng,
    pub counters: &'a mut Counters,
}

/// How a port tells endstations what the switch needs from them (§4.4.11, §7.2).
enum Announcer {
    /// A plain join-all, which keeps any endstation from pruning.
    Everything(Client),
    /// The switch's real needs. An endstation asks for these by joining the inter-switch address.
    Needs(Proxy),
}

impl Announcer {
    fn client(&mut self) -> &mut Client {
        match self {
            Self::Everything(client) | Self::Needs(Proxy { client, .. }) => client,
        }
    }
}

/// A port whose link is up.
pub struct Port {
    id: PortId,
    settings: PortSettings,
    pub link: Link,
    interrogator: Interrogator,
    registrars: [Registrar; 2],
    announcer: Announcer,
    /// The other switches on the segment, and when each was last heard.
    neighbours: BTreeMap<Mac, Instant>,
    /// Present while there are neighbours, so that a port with only endstations is spared it.
    proxy: Option<Proxy>,
    error_replies: TokenBucket,
    /// A leave-all takes twelve bytes to send, and a walk of every group to handle. This counts groups.
    leave_all_work: TokenBucket,
}

fn announce_everything(settings: &Settings) -> Client {
    let mut client =
        Client::new(Role::Announcer, settings.endstation_address, settings.leave_delay);
    client.want_all(Class::Multicast, Some(BTreeSet::new()));
    client
}

impl Port {
    pub fn new(
        now: Instant,
        id: PortId,
        link: Link,
        settings: PortSettings,
        egmp: &Settings,
    ) -> Self {
        Self {
            id,
            settings,
            link,
            interrogator: Interrogator::new(now, egmp),
            registrars: Default::default(),
            announcer: Announcer::Everything(announce_everything(egmp)),
            neighbours: BTreeMap::new(),
            proxy: None,
            error_replies: TokenBucket::new(64, Duration::from_millis(5)),
            leave_all_work: TokenBucket::new(1 << 20, Duration::from_micros(10)),
        }
    }

    pub fn close(&mut self, context: &mut Context<'_>) {
        for level in Level::BOTH {
            self.registrars[level as usize].clear(&mut context.ledger(self.id, level));
        }
        context.table.set_pruning(self.id, false);
    }

    /// The switches that can be reached here may have changed, so the election is held again.
    pub fn redeclare(&mut self, now: Instant) {
        self.interrogator.ask_now(now);
        self.proxies().for_each(|proxy| proxy.client.rejoin_all());
    }

    pub fn registrar(&self, level: Level) -> &Registrar {
        &self.registrars[level as usize]
    }

    pub fn is_interrogator(&self) -> bool {
        self.interrogator.is_active()
    }

    pub fn neighbours(&self) -> impl Iterator<Item = Mac> {
        self.neighbours.keys().copied()
    }

    /// How the port now asks its neighbours for multicast, if it has any.
    pub fn inter_switch(&self) -> Option<InterSwitch> {
        let mode = |proxy: &Proxy| {
            if proxy.joins_all() { InterSwitch::BroadcastAndPrune } else { InterSwitch::Specific }
        };
        self.proxy.as_ref().map(mode)
    }

    pub fn speaks(&self, level: Level) -> bool {
        level == Level::Endstation || self.settings.inter_switch != InterSwitch::Off
    }

    fn client(&mut self, level: Level) -> Option<&mut Client> {
        match level {
            Level::Endstation => Some(self.announcer.client()),
            Level::Switch => self.proxy.as_mut().map(|proxy| &mut proxy.client),
        }
    }

    fn proxies(&mut self) -> impl Iterator<Item = &mut Proxy> {
        let announcer = match &mut self.announcer {
            Announcer::Needs(proxy) => Some(proxy),
            Announcer::Everything(_) => None,
        };
        self.proxy.iter_mut().chain(announcer)
    }

    fn timing(&self, level: Level, settings: &Settings) -> Timing {
        // A switch does not hear its own leave, so its only neighbour must ask, whoever was elected.
        let asks = self.is_interrogator() || (level == Level::Switch && self.neighbours.len() < 2);
        Timing {
            delay: settings.leave_delay,
            patience: settings.leave_delay * if asks { 1 } else { 2 },
            queries: settings.leave_count,
        }
    }

    pub fn reply(&mut self, to: Mac, xid: u32, outcome: Outcome, context: &mut Context<'_>) {
        if outcome == Outcome::Success || self.error_replies.take(context.now) {
            self.link.reply(to, xid, outcome);
        } else {
            context.counters.errors_unsent += 1;
        }
    }

    pub fn hear_reply(&mut self, xid: u32, outcome: Outcome, context: &mut Context<'_>) {
        if let Some(proxy) = &mut self.proxy {
            let declined = proxy.client.hear_reply(context.now, xid, outcome, &mut self.link);
            context.counters.joins_declined += u64::from(declined);
        }
    }

    fn meet(&mut self, neighbour: Mac, context: &Context<'_>) {
        if self.neighbours.len() >= MAX_NEIGHBOURS && !self.neighbours.contains_key(&neighbour) {
            self.neighbours.pop_first();
        }
        self.neighbours.insert(neighbour, context.now);
        if self.proxy.is_none() {
            let address = context.settings.inter_switch_address;
            let mut client = Client::new(Role::Switch, address, context.settings.leave_delay);
            // Even a switch that wants nothing then answers a leave-all, and stays known (§4.4.6).
            client.want(address, Filter::ALL);
            let always_join_all = self.settings.inter_switch == InterSwitch::BroadcastAndPrune;
            self.proxy = Some(Proxy::new(client, self.id, always_join_all, context.table));
        }
    }

    pub fn follow(&mut self, changes: &Changes, table: &Table) {
        self.proxies().for_each(|proxy| proxy.follow(changes, table));
    }

    pub fn unwanted(&mut self, group: Mac, table: &Table) {
        self.proxies().for_each(|proxy| proxy.unwanted(group, table));
    }

    pub fn deadline(&self, settings: &Settings) -> Option<Instant> {
        let (Announcer::Everything(announcer) | Announcer::Needs(Proxy { client: announcer, .. })) =
            &self.announcer;
        earliest([
            Some(self.interrogator.deadline()),
            self.registrars[0].deadline(),
            self.registrars[1].deadline(),
            announcer.deadline(),
            self.proxy.as_ref().and_then(|proxy| proxy.client.deadline()),
            self.neighbours.values().min().map(|&heard| heard + neighbour_lifetime(settings)),
        ])
    }

    /// Runs the server's timers, which may change the table.
    pub fn expire(&mut self, context: &mut Context<'_>) {
        let (now, settings) = (context.now, context.settings);
        self.neighbours.retain(|_, &mut heard| now < heard + neighbour_lifetime(settings));
        if self.neighbours.is_empty() {
            self.proxy = None;
        }
        for level in Level::BOTH {
            let timing = self.timing(level, settings);
            let registrar = &mut self.registrars[level as usize];
            let query = registrar.poll(now, timing, &mut context.ledger(self.id, level));
            context.counters.table_full += std::mem::take(&mut registrar.overflows);
            if let Some(query) = query {
                if level == Level::Endstation
                    && query.items.iter().any(|item| item.class() == Class::Multicast)
                {
                    self.interrogator.take_over(now, settings);
                }
                self.send_leave(level, query.items, query.delay, context);
            }
        }
        if let Some(leave_all) =
            self.interrogator.poll(now, settings, &mut self.registrars[0].hurried)
        {
            for (level, class) in [
                (Level::Endstation, Class::Multicast),
                (Level::Endstation, Class::Unicast),
                (Level::Switch, Class::Multicast),
            ] {
                if !self.speaks(level) {
                    continue;
                }
                if leave_all.collects {
                    self.registrars[level as usize].start_round(
                        now,
                        class,
                        &BTreeSet::new(),
                        leave_all.delay,
                    );
                }
                self.send_leave(level, vec![Item::all(class)], leave_all.delay, context);
            }
        }
    }

    /// Sends an interrogator's leave. The port's own client must answer it like any other.
    fn send_leave(
        &mut self,
        level: Level,
        items: Vec<Item>,
        delay: Duration,
        context: &mut Context<'_>,
    ) {
        if let Some(client) = self.client(level) {
            client.hear_leave(context.now, &items, delay, context.random);
        }
        self.link.tell(
            Route::client(level.address(context.settings), delay),
            Procedure::Leave,
            items,
        );
    }

    /// Runs the clients, once the table has settled.
    pub fn declare(&mut self, context: &mut Context<'_>) {
        let settings = context.settings;
        let endstations = &self.registrars[Level::Endstation as usize];
        let has_pruner = !endstations.held().sources(settings.inter_switch_address).is_none();
        match (&self.announcer, has_pruner) {
            (Announcer::Everything(_), true) => {
                let proxy =
                    Proxy::new(announce_everything(settings), self.id, false, context.table);
                self.announcer = Announcer::Needs(proxy);
            }
            (Announcer::Needs(_), false) => {
                self.announcer = Announcer::Everything(announce_everything(settings))
            }
            _ => {}
        }
        let local = endstations
            .affirmed()
            .filter(|&group| group.is_multicast() && !settings.is_reserved(group));
        self.announcer.client().poll(context.now, &mut self.link, local);
        if let Some(proxy) = &mut self.proxy {
            proxy.client.poll(context.now, &mut self.link, std::iter::empty());
        }
        let prunes = self.proxies().any(|proxy| proxy.joins_all());
        context.table.set_pruning(self.id, prunes);
    }
}

/// Longer than the two periods after which this switch would take over and ask again.
fn neighbour_lifetime(settings: &Settings) -> Duration {
    3 * settings.leave_all_period
}
