//! EGMP for a whole switch: its ports, and the searches that span them.

use std::{collections::BTreeMap, time::Instant};

use egmp_common::{Mac, PortId, PortSet, packet::Header};
use rand::{SeedableRng, rngs::SmallRng};

use super::{
    Counters, PortSettings, Settings, earliest,
    item::{Item, Key},
    link::{Link, Route},
    locate::{Locator, Search},
    port::{Context, Level, Port},
};
use crate::{
    forwarding::{Changes, Filter, Origin, Table},
    protocol::put,
    view::EgmpPortView,
    wire::{
        egmp::{Call, Error, Message, Procedure, Program},
        ip,
    },
};

pub struct Server {
    settings: Settings,
    /// By port number; `None` while the link is down.
    ports: Vec<Option<Port>>,
    counters: Vec<Counters>,
    locator: Locator,
    /// Data frames whose destination has been found.
    released: Vec<(PortId, Vec<u8>)>,
    random: SmallRng,
}

impl Server {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            ports: Vec::new(),
            counters: Vec::new(),
            locator: Locator::new(settings.leave_delay),
            released: Vec::new(),
            random: SmallRng::seed_from_u64(seed),
        }
    }

    /// Adds a port, or makes one that is down anew.
    pub fn add_port(&mut self, id: PortId) {
        put(&mut self.ports, id, None);
        put(&mut self.counters, id, Counters::default());
    }

    /// Runs `action` on a port, if its link is up.
    fn with_port(
        &mut self,
        now: Instant,
        id: PortId,
        table: &mut Table,
        action: impl FnOnce(&mut Port, &mut Context<'_>),
    ) {
        if let Some(Some(port)) = self.ports.get_mut(usize::from(id)) {
            let counters = &mut self.counters[usize::from(id)];
            action(
                port,
                &mut Context {
                    now,
                    settings: &self.settings,
                    table,
                    random: &mut self.random,
                    counters,
                },
            );
        }
    }

    fn link(&mut self, id: PortId) -> Option<&mut Link> {
        Some(&mut self.ports.get_mut(usize::from(id))?.as_mut()?.link)
    }

    fn ids(&self) -> impl Iterator<Item = PortId> + use<> {
        (0..=PortId::MAX).take(self.ports.len())
    }

    /// Starts a port, or tells a running one its new address and MTU.
    pub fn port_up(
        &mut self,
        now: Instant,
        id: PortId,
        address: Mac,
        mtu: usize,
        settings: PortSettings,
    ) {
        if let Some(link) = self.link(id) {
            (link.address, link.mtu) = (address, mtu);
        } else if self.settings.enabled {
            let link = Link::new(address, mtu, self.settings.ether_type);
            self.ports[usize::from(id)] = Some(Port::new(now, id, link, settings, &self.settings));
        }
    }

    pub fn port_down(&mut self, now: Instant, id: PortId, table: &mut Table) {
        self.with_port(now, id, table, |port, context| port.close(context));
        self.ports[usize::from(id)] = None;
    }

    /// Declares everything again, and asks the others to.
    pub fn redeclare(&mut self, now: Instant, id: PortId, table: &mut Table) {
        self.with_port(now, id, table, |port, _| port.redeclare(now));
    }

    pub fn neighbours(&self, id: PortId) -> Vec<Mac> {
        self.ports[usize::from(id)].iter().flat_map(Port::neighbours).collect()
    }

    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        header: &Header,
        payload: &[u8],
        table: &mut Table,
    ) {
        let level = if header.destination == self.settings.inter_switch_address {
            Level::Switch
        } else {
            Level::Endstation
        };
        let caller = header.source;
        let mut heard = None;
        self.with_port(now, id, table, |port, context| {
            if !port.speaks(level) || caller == port.link.address {
                return;
            }
            let is_egmp = header.ether_type == context.settings.ether_type;
            match if is_egmp { Message::decode(payload) } else { Err(Error::Unanswerable) } {
                // A unicast call may come from any segment, and no member here has heard it.
                Ok(Message::Call(call))
                    if !header.destination.is_multicast() && call.procedure != Procedure::Ping =>
                {
                    context.counters.malformed += 1
                }
                Ok(Message::Call(call)) => {
                    *match call.procedure {
                        Procedure::Ping => &mut context.counters.pings,
                        Procedure::Join => &mut context.counters.joins,
                        Procedure::Leave => &mut context.counters.leaves,
                    } += 1;
                    port.hear_call(level, caller, &call, context);
                    heard = Some(call);
                }
                Ok(Message::Reply { xid, outcome }) => {
                    context.counters.replies += 1;
                    if !header.destination.is_multicast() {
                        port.hear_reply(xid, outcome, context);
                    }
                }
                Err(error) => {
                    context.counters.malformed += 1;
                    if let Error::BadCall { xid, outcome } = error {
                        port.reply(caller, xid, outcome, context);
                    }
                }
            }
        });
        if let Some(call) = heard {
            self.follow_searches(now, id, level, caller, &call, table);
        }
    }

    /// Takes the questions and answers about unicast addresses from a call (§6.8).
    fn follow_searches(
        &mut self,
        now: Instant,
        id: PortId,
        level: Level,
        caller: Mac,
        call: &Call,
        table: &mut Table,
    ) {
        if level == Level::Endstation {
            // Any frame from the address has already taught the data path where it is.
            if let Some(search) = self.locator.finish(caller) {
                self.found(caller, id, search, table);
            }
            return;
        }
        let keys = call.descriptors.iter().flat_map(Item::read).map(|item| item.key());
        for key in keys {
            let Key::Group(address) = key else { continue };
            if !address.is_station() {
                continue;
            }
            if call.procedure == Procedure::Leave {
                match table.station(address) {
                    Some(home) if home == id => {}
                    Some(_) => self.answer(id, address),
                    None => self.locator.relay(
                        now,
                        address,
                        table.policy().ports - PortSet::only(id),
                        id,
                    ),
                }
            } else if call.program == Program::Server
                && self.locator.has_asked(address, id)
                && let Some(search) = self.locator.finish(address)
            {
                table.set_station(address, Some(id));
                self.found(address, id, search, table);
            }
        }
    }

    fn answer(&mut self, id: PortId, address: Mac) {
        let route = Route::server(self.settings.inter_switch_address);
        if let Some(link) = self.link(id) {
            link.tell(route, Procedure::Join, [Item::group(address, Filter::ALL)]);
        }
    }

    fn found(&mut self, address: Mac, home: PortId, search: Search, table: &Table) {
        for asker in (search.askers - PortSet::only(home)).iter() {
            self.answer(asker, address);
        }
        // A port that is flooded or that takes all unicast has had the frames already.
        if !(table.policy().locating - table.policy().all_unicast).contains(home) {
            return;
        }
        let filter = table.wanted_on(home, address).unwrap_or(Filter::ALL);
        for (ingress, mut frame) in search.held {
            if ingress != home
                && Header::read(&frame[..]).is_some_and(|header| filter.admits(header.source))
            {
                ip::finish_checksum(&mut frame);
                self.released.push((home, frame));
            }
        }
    }

    /// Handles a data frame to an unknown address, which was not flooded to the locating ports.
    pub fn unknown(
        &mut self,
        now: Instant,
        id: PortId,
        header: &Header,
        frame: &[u8],
        table: &Table,
    ) {
        let ports = (table.policy().locating & table.policy().ports) - PortSet::only(id);
        if !self.locator.hold(now, header.destination, ports, id, frame) {
            self.counters[usize::from(id)].not_located += 1;
        }
    }

    /// Handles a multicast frame that went nowhere.
    pub fn unwanted(&mut self, now: Instant, id: PortId, group: Mac, table: &mut Table) {
        self.with_port(now, id, table, |port, context| port.unwanted(group, context.table));
    }

    /// Runs the timers that may change the table.
    pub fn expire(&mut self, now: Instant, table: &mut Table) {
        for id in self.ids() {
            self.with_port(now, id, table, Port::expire);
        }
        let (asks, failed) = self.locator.poll(now);
        for (address, search) in failed {
            // The station may have shown itself by a frame of its own.
            match table.station(address) {
                Some(home) => self.found(address, home, search, table),
                None => search
                    .held
                    .iter()
                    .for_each(|&(id, _)| self.counters[usize::from(id)].not_located += 1),
            }
        }
        let mut queries = BTreeMap::<(PortId, Mac), Vec<Item>>::new();
        for ask in asks {
            for id in ask.ports.iter() {
                let Some(Some(port)) = self.ports.get(usize::from(id)) else { continue };
                let switches =
                    (ask.switches && port.inter_switch().is_some()).then_some(Level::Switch);
                for level in switches.into_iter().chain([Level::Endstation]) {
                    let item = Item::group(ask.address, Filter::ALL);
                    queries.entry((id, level.address(&self.settings))).or_default().push(item);
                }
            }
        }
        for ((id, to), items) in queries {
            let route = Route::client(to, self.settings.leave_delay);
            if let Some(link) = self.link(id) {
                link.tell(route, Procedure::Leave, items);
            }
        }
    }

    /// Tells neighbours and pruning endstations of `changes`, and hands over all frames to send.
    pub fn declare(
        &mut self,
        now: Instant,
        changes: &Changes,
        table: &mut Table,
        out: &mut Vec<(PortId, Vec<u8>)>,
    ) {
        for id in self.ids() {
            self.with_port(now, id, table, |port, context| {
                port.follow(changes, context.table);
                port.declare(context);
                let frames = port.link.take_frames();
                context.counters.sent += frames.len() as u64;
                out.extend(frames.into_iter().map(|frame| (id, frame)));
            });
        }
        out.append(&mut self.released);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let ports = self.ports.iter().flatten().map(|port| port.deadline(&self.settings));
        earliest(ports.chain([self.locator.deadline()]))
    }

    pub fn counters(&self, id: PortId) -> Counters {
        self.counters[usize::from(id)]
    }

    pub fn port_view(&self, id: PortId) -> Option<EgmpPortView> {
        let port = self.ports[usize::from(id)].as_ref()?;
        Some(EgmpPortView {
            interrogator: port.is_interrogator(),
            neighbours: port.neighbours().collect(),
            inter_switch: port.inter_switch(),
        })
    }

    /// A membership's priority, and whether a leave for it is under way.
    pub fn details(&self, id: PortId, origin: Origin, key: Key) -> (u16, bool) {
        let level = match origin {
            Origin::Egmp => Level::Endstation,
            Origin::EgmpSwitch => Level::Switch,
            _ => return (0, false),
        };
        let Some(registrar) =
            self.ports[usize::from(id)].as_ref().map(|port| port.registrar(level))
        else {
            return (0, false);
        };
        let priority = match key {
            Key::Group(group) => registrar.priority(group),
            Key::All(_) => 0,
        };
        (priority, registrar.is_leaving(key))
    }
}
