//! The calls that a port hears: which are allowed, and which machine each goes to.

use std::time::Duration;

use egmp_common::Mac;

use super::{Announcer, Context, Level, Port};
use crate::{
    forwarding::{Class, Filter, PortMode},
    protocol::egmp::{item::Item, registrar::Ledger},
    wire::{
        egmp::{Call, Procedure, Program},
        rpc::{AUTH_TOOWEAK, Outcome},
    },
};

impl Port {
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
        // A neighbour speaks for many, and what it may have must not wait on what it may not.
        let outcome = if permitted < heeded && level == Level::Endstation {
            // A refused call adds nothing, but what it names that the port already has stays.
            registrar.affirm(&items);
            Outcome::AuthError(AUTH_TOOWEAK)
        } else if registrar.join(&items, &mut context.ledger(self.id, level)).is_err() {
            Outcome::SystemError
        } else if permitted < asked {
            Outcome::AuthError(AUTH_TOOWEAK)
        } else {
            Outcome::Success
        };
        context.counters.refused += u64::from(outcome == Outcome::AuthError(AUTH_TOOWEAK));
        context.counters.table_full += u64::from(outcome == Outcome::SystemError);
        self.reply(caller, call.xid, outcome, context);

        // The caller is content with one reply, so another switch, or a pruner, might have missed it.
        let others = self.neighbours.keys().filter(|&&neighbour| neighbour != caller).count();
        let has_pruner =
            level == Level::Endstation && matches!(self.announcer, Announcer::Needs(_));
        if outcome == Outcome::Success
            && (others > 0 || has_pruner)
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
            if matches!(items[..], [Item::All { .. }]) {
                let groups = self.registrar(level).held().len()
                    + self.client(level).map_or(0, |client| client.wanted().len());
                if !self.leave_all_work.take_many(now, groups as u32) {
                    context.counters.throttled += 1;
                    continue;
                }
            }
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
        // The interrogator asks for itself, whoever else does (§6.4).
        if !self.interrogator.is_active() || caller < self.link.address {
            registrar.overhear_query(now, item, delay);
        }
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
}

/// At the endstation address, a join-all to the client program is a switch's announcement.
fn is_repeatable(level: Level, item: &Item) -> bool {
    item.class() == Class::Multicast
        && (level == Level::Switch || matches!(item, Item::Group { .. }))
}
