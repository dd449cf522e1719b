//! EGMP on one switch port: which calls are allowed, and which machine hears each.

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
    registrar::{Ledger, Registrar, Timing},
};
use crate::{
    forwarding::{Changes, Class, Filter, Origin, PortMode, Table},
    protocol::TokenBucket,
    wire::{
        egmp::{Call, Procedure, Program},
        rpc::{AUTH_TOOWEAK, Outcome},
    },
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

impl Context<'_> {
    fn ledger(&mut self, port: PortId, level: Level) -> PortLedger<'_> {
        PortLedger { table: self.table, settings: self.settings, port, origin: level.origin() }
    }
}

struct PortLedger<'a> {
    table: &'a mut Table,
    settings: &'a Settings,
    port: PortId,
    origin: Origin,
}

impl Ledger for PortLedger<'_> {
    fn set(&mut self, group: Mac, sources: &Filter) {
        if self.settings.is_reserved(group) {
            return;
        }
        self.table.set_member(self.port, self.origin, group, sources);
        // A station that leaves its own address is no longer a destination here (§4.4.4).
        if sources.is_none()
            && !group.is_multicast()
            && self.table.maps().station(group) == Some(self.port)
        {
            self.table.maps_mut().set_station(group, None);
        }
    }

    fn set_all(&mut self, class: Class, except: Option<&BTreeSet<Mac>>) {
        self.table.set_all(self.port, self.origin, class, except);
    }

    fn fits(&self, wanted: &[(Mac, &Filter)]) -> bool {
        let wanted: Vec<_> = wanted
            .iter()
            .copied()
            .filter(|&(group, _)| !self.settings.is_reserved(group))
            .collect();
        self.table.fits(self.port, self.origin, &wanted)
    }

    fn is_open(&self, group: Mac) -> bool {
        self.settings.is_reserved(group) || self.table.is_open(self.port, group)
    }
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
        }
    }

    pub fn close(&mut self, context: &mut Context<'_>) {
        for level in Level::BOTH {
            self.registrars[level as usize].clear(&mut context.ledger(self.id, level));
        }
        context.table.set_pruning(self.id, false);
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

    pub fn hear_call(&mut self, level: Level, caller: Mac, call: &Call, context: &mut Context<'_>) {
        if level == Level::Switch && call.procedure != Procedure::Ping {
            self.meet(caller, context);
        }
        match (call.procedure, call.program) {
            (Procedure::Ping, Program::Server) => {
                self.reply(caller, call.xid, Outcome::Success, context)
            }
            (Procedure::Ping, Program::Client) => {}
            (Procedure::Join, Program::Server) => self.join(level, caller, call, context),
            (Procedure::Join, Program::Client) => self.overhear_repeat(level, call, context),
            (Procedure::Leave, _) => self.leave(level, caller, call, context),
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

    fn permits(&self, caller: Mac, item: &Item, context: &Context<'_>) -> bool {
        match *item {
            Item::Group { group, .. } if context.settings.is_reserved(group) => true,
            Item::Group { group, .. } if !group.is_multicast() => {
                group == caller || self.settings.allow_sniffing
            }
            // A broadcast port keeps no memberships, so it cannot serve one station alone.
            Item::Group { group, .. } if self.settings.mode == PortMode::Broadcast => {
                context.table.is_open(self.id, group)
            }
            Item::Group { group, .. } => context.table.rules().permit(self.id, caller, group),
            Item::All { class: Class::Multicast, .. } => true,
            Item::All { class: Class::Unicast, .. } => self.settings.allow_sniffing,
        }
    }

    /// Whether the registrars hear of an item. Between switches a unicast address is a question or
    /// an answer (§6.8), and a broadcast port gets all multicast whatever is said (§7.2).
    fn registers(&self, level: Level, item: &Item) -> bool {
        match item.class() {
            Class::Multicast => self.settings.mode != PortMode::Broadcast,
            Class::Unicast => level == Level::Endstation,
        }
    }

    fn join(&mut self, level: Level, caller: Mac, call: &Call, context: &mut Context<'_>) {
        let mut items: Vec<_> = call.descriptors.iter().flat_map(Item::read).collect();
        items.retain(|item| level == Level::Endstation || item.class() == Class::Multicast);
        let asked = items.len();
        if self.settings.mode == PortMode::IgnoreJoinAll {
            items.retain(|item| matches!(item, Item::Group { .. }));
        }
        let heeded = items.len();
        items.retain(|item| self.permits(caller, item, context));
        let permitted = items.len();
        items.retain(|item| self.registers(level, item));

        let registrar = &mut self.registrars[level as usize];
        let outcome = if permitted < heeded {
            // A refused call adds nothing, but what it names that the port already has stays.
            registrar.affirm(&items);
            Outcome::AuthError(AUTH_TOOWEAK)
        } else if registrar.join(&items, &mut context.ledger(self.id, level)).is_err() {
            Outcome::SystemError
        } else if heeded < asked {
            Outcome::AuthError(AUTH_TOOWEAK)
        } else {
            Outcome::Success
        };
        context.counters.refused += u64::from(outcome == Outcome::AuthError(AUTH_TOOWEAK));
        context.counters.table_full += u64::from(outcome == Outcome::SystemError);
        self.reply(caller, call.xid, outcome, context);

        // The caller is content with one reply, so any other switch might have missed the call.
        let others = self.neighbours.keys().filter(|&&neighbour| neighbour != caller).count();
        if outcome == Outcome::Success
            && others > 0
            && items.iter().any(|item| is_repeatable(level, item))
        {
            let repeat = Call { program: Program::Client, ..call.clone() }.encode();
            for _ in 0..context.settings.join_repeats {
                self.link.send(self.link.address, level.address(context.settings), &repeat);
            }
        }
    }

    /// Handles another switch's repeat of a join (§4.4.2). It does not say who first called, so
    /// only what any station here may have is taken from it.
    fn overhear_repeat(&mut self, level: Level, call: &Call, context: &mut Context<'_>) {
        if self.client(level).is_some_and(|client| client.sent_lately(call.xid, &call.descriptors))
        {
            return;
        }
        let repeats = call.descriptors.iter().filter(|descriptor| descriptor.delay.is_zero());
        let mut items: Vec<_> = repeats.flat_map(Item::read).collect();
        let mut ledger = context.ledger(self.id, level);
        items.retain(|item| {
            let allowed = match *item {
                Item::Group { group, .. } => ledger.is_open(group),
                Item::All { .. } => self.settings.mode != PortMode::IgnoreJoinAll,
            };
            allowed && is_repeatable(level, item) && self.registers(level, item)
        });
        // The same join, heard twice, is no sign of haste.
        let registrar = &mut self.registrars[level as usize];
        let hurried = registrar.hurried;
        let full = registrar.join(&items, &mut ledger).is_err();
        registrar.hurried = hurried;
        context.counters.table_full += u64::from(full);
    }

    fn leave(&mut self, level: Level, caller: Mac, call: &Call, context: &mut Context<'_>) {
        let (now, settings) = (context.now, context.settings);
        for descriptor in &call.descriptors {
            let items = Item::read(descriptor);
            if let Some(client) = self.client(level) {
                client.hear_leave(now, &items, descriptor.delay, context.random);
            }
            for item in &items {
                if !descriptor.delay.is_zero() {
                    self.overhear_interrogator(level, caller, item, descriptor.delay, context);
                } else if call.program == Program::Server && self.registers(level, item) {
                    let mut timing = self.timing(level, settings);
                    if self.settings.fast_leave && level == Level::Endstation {
                        timing.queries = 0;
                    }
                    let registrar = &mut self.registrars[level as usize];
                    let mut ledger = context.ledger(self.id, level);
                    // A station gets its own frames unasked, so it can leave a source unjoined.
                    if matches!(item, Item::Group { group, .. } if *group == caller)
                        && registrar.held().sources(caller).is_none()
                    {
                        registrar.overflows += u64::from(
                            registrar
                                .join(&[Item::group(caller, Filter::ALL)], &mut ledger)
                                .is_err(),
                        );
                    }
                    registrar.leave(now, item, timing, &mut ledger);
                }
            }
        }
    }

    fn overhear_interrogator(
        &mut self,
        level: Level,
        caller: Mac,
        item: &Item,
        delay: Duration,
        context: &Context<'_>,
    ) {
        let (now, settings) = (context.now, context.settings);
        // Members are owed the usual time, and a forged delay must not stall the registrar.
        let delay = delay.min(settings.leave_all_period).max(settings.leave_delay);
        let registrar = &mut self.registrars[level as usize];
        registrar.overhear_query(now, item, delay);
        let Item::All { class, except } = item else {
            return;
        };
        if caller < self.link.address {
            registrar.start_round(now, *class, except, delay);
        }
        if level == Level::Endstation && *class == Class::Multicast {
            if caller < self.link.address {
                self.interrogator.defer(now, settings);
            } else {
                self.interrogator.contest(now, settings);
            }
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

/// At the endstation address, a join-all to the client program is a switch's announcement.
fn is_repeatable(level: Level, item: &Item) -> bool {
    item.class() == Class::Multicast
        && (level == Level::Switch || matches!(item, Item::Group { .. }))
}

/// Longer than the two periods after which this switch would take over and ask again.
fn neighbour_lifetime(settings: &Settings) -> Duration {
    3 * settings.leave_all_period
}
