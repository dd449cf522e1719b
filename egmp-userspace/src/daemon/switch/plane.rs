//! One set of programs and maps, with the switch and the router that feed them and the ports that
//! run them. A reload makes a new one.

use std::{
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Result;
use aya_log::EbpfLogger;
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    maps::{Bridge, LAYOUT},
};

use super::{
    ageing::{self, Epochs},
    journal::Journal,
    queues::Queues,
    record::{self, Record, Seat},
    reports::Reports,
    routing::Routing,
    succession::Predecessors,
};
use crate::{
    config::Config,
    daemon::{control::Request, wait::Readable},
    datapath::{
        self, KernelMaps, Loaded, Programs,
        events::{Event, Events},
        interfaces::Interfaces,
        legacy::Handles,
        ports::Ports,
        stations,
    },
    switch::Switch,
};

/// How long events are handled before replies go out and other work gets a turn.
const BATCH: Duration = Duration::from_millis(1);
/// For how many of the data path's ticks it trusts that the daemon runs: a little over two seconds.
/// Neighbours must hear each other's BPDUs before they give up on this switch's.
const LEASE: u32 = 8;

pub struct Plane {
    /// The file and the command line, without the changes made since.
    pub base: Config,
    pub journal: Journal,
    pub ports: Ports,
    pub programs: Programs,
    pub handles: Handles,
    pub switch: Switch<KernelMaps>,
    pub routing: Option<Routing>,
    pub events: Readable<Events>,
    pub log: Option<Readable<EbpfLogger<&'static dyn log::Log>>>,
    pub queues: Queues,
    /// Until when frames are counted by group.
    pub metering: Option<Instant>,
    pub seat: Seat,
    /// The record that was last written, and whether the last attempt failed.
    saved: (Option<Record>, bool),
    /// Takes the ports' epochs after a flush, and has the last that it was sent.
    ageing: (mpsc::Sender<Epochs>, Epochs),
    reports: Reports,
}

/// Whether the file or the command line names an interface, other than by a pattern.
fn names(base: &Config, interface: &str) -> bool {
    base.port_named(interface).is_some() || base.esl.interfaces.iter().any(|name| name == interface)
}

impl Plane {
    /// Does all that leaves an earlier daemon's forwarding untouched. [`Self::take_over`] must follow.
    pub fn prepare(
        base: Config,
        seat: Seat,
        interfaces: &mut Interfaces,
        earlier: &Predecessors,
    ) -> Result<Self> {
        let Loaded { programs, maps, routes, handles, events, log } = datapath::load(&base)?;
        let (mut config, record) = (base.clone(), earlier.record());
        let addresses = config
            .present_ports()
            .filter_map(|(_, port)| Some(interfaces.links.find(&port.name).ok()??.address))
            .min();
        config.stp.address = config
            .stp
            .address
            .or(record.and_then(|record| record.switch.bridge_address))
            .or(addresses);
        let ageing = ageing::start(maps.stations.try_clone()?, config.ageing_time)?;
        let mut switch = Switch::new(Instant::now(), config, maps, rand::random())?;
        let mut journal = record.map(|record| record.journal.clone()).unwrap_or_default();
        journal.replay(&base, &mut switch, &interfaces.links.all()?);
        switch.maps_mut().mend()?;
        let routing =
            (!base.esl.interfaces.is_empty()).then(|| Routing::new(&base, routes)).transpose()?;
        let (events, log) = (Readable::new(events)?, log.map(Readable::new).transpose()?);

        let was_port = |name: &str| record.is_some_and(|record| record.has(name));
        let ports = Ports::claim(switch.config(), interfaces, |name| names(&base, name), was_port)?;
        let mut plane = Self {
            base,
            journal,
            ports,
            programs,
            handles,
            switch,
            routing,
            events,
            log,
            queues: Queues::default(),
            metering: None,
            seat,
            saved: (None, false),
            ageing: (ageing, [0; MAX_PORTS]),
            reports: Reports::default(),
        };
        plane.ports.ids().into_iter().try_for_each(|id| {
            plane.ports.describe(id, interfaces, &mut plane.switch.maps_mut())
        })?;
        plane.switch.maps_mut().wait_for_devmaps();
        Ok(plane)
    }

    /// Adopts what the earlier daemon knew, and then puts the programs on every port.
    pub fn take_over(&mut self, earlier: Predecessors, interfaces: &mut Interfaces) -> Result<()> {
        let owner = self.programs.owner;
        earlier.hand_over(self);
        if let Err(error) = self.handles.publish(owner) {
            log::warn!(
                "a restart will interrupt forwarding, for lack of CAP_SYS_ADMIN or a BPF file system: {error:#}"
            );
        }
        let installed = self.tick(Instant::now()).and_then(|()| {
            self.ports.install(interfaces, &self.programs, |name| names(&self.base, name))?;
            self.refresh(&self.ports.ids(), interfaces)
        });
        if installed.is_err() && interfaces.marked()?.iter().all(|(_, mark)| mark.owner != owner) {
            record::discard(owner);
        }
        installed?;
        earlier.retire(self, interfaces);
        self.switch.maps_mut().wait_for_devmaps();
        let everyone = self.switch.fabric().bridge().up;
        self.switch.maps_mut().cache_port_set(everyone);
        Ok(())
    }

    /// Takes the ports back from a successor that has failed.
    pub fn resume(&mut self, successor: &Self, interfaces: &mut Interfaces) -> Result<()> {
        self.ports.install(interfaces, &self.programs, |_| false)?;
        record::discard(successor.programs.owner);
        self.refresh(&self.ports.ids(), interfaces)
    }

    pub fn summary(&self) -> String {
        let routed = self
            .routing
            .as_ref()
            .map(|_| format!(" and routing between {}", self.base.esl.interfaces.len()));
        format!(
            "switching {} ports{}",
            self.switch.config().present_ports().count(),
            routed.unwrap_or_default()
        )
    }

    /// Brings the switch and the router into line with these ports' interfaces.
    pub fn refresh(&mut self, ids: &[PortId], interfaces: &mut Interfaces) -> Result<()> {
        let is_switched = |ports: &Ports, id| ports.get(id).is_some_and(|port| !port.is_routed);
        // All let go before any takes up, because an interface may have taken another port's name.
        for &id in ids {
            if self.ports.let_go(id, interfaces)? {
                if is_switched(&self.ports, id) {
                    self.switch.set_link(Instant::now(), id, None);
                }
                self.switch.maps_mut().set_port(id, None)?;
            }
        }
        for &id in ids {
            self.ports.take_up(id, interfaces, &self.programs);
            self.ports.describe(id, interfaces, &mut self.switch.maps_mut())?;
            let Some(port) = self.ports.get(id) else { continue };
            self.reports.warn(id, port);
            if !port.is_routed {
                self.switch.set_link(Instant::now(), id, port.carrier());
            }
        }
        if let Some(routing) =
            self.routing.as_mut().filter(|_| ids.iter().any(|&id| !is_switched(&self.ports, id)))
        {
            routing.follow_kernel(&self.ports);
        }
        Ok(())
    }

    /// Makes a change that lasts until `egmp stop`.
    pub fn change(&mut self, request: Request, interfaces: &mut Interfaces) -> Result<()> {
        if let Request::AddPort(name) = &request {
            self.ports.examine(interfaces, name)?;
        }
        self.journal.make(request, &self.base, &mut self.switch)?;
        self.follow_ports(interfaces)?;
        self.save();
        Ok(())
    }

    pub fn follow_patterns(&mut self, interfaces: &mut Interfaces) -> Result<()> {
        if self.base.has_patterns() {
            self.journal.follow_patterns(&self.base, &mut self.switch, &interfaces.links.all()?);
            self.follow_ports(interfaces)?;
        }
        Ok(())
    }

    /// Takes up the ports that the switch has gained, and gives back those that it has lost.
    fn follow_ports(&mut self, interfaces: &mut Interfaces) -> Result<()> {
        let config = self.switch.config();
        let kept: PortSet = config
            .present_ports()
            .filter(|&(id, own)| self.ports.get(id).is_some_and(|port| port.name == own.name))
            .map(|(id, _)| id)
            .collect();
        let gained = Vec::from_iter(
            config
                .present_ports()
                .filter(|&(id, _)| !kept.contains(id))
                .map(|(id, port)| (id, port.name.clone())),
        );
        let lost = Vec::from_iter(
            self.ports
                .iter()
                .filter(|&(id, port)| !port.is_routed && !kept.contains(id))
                .map(|(id, _)| id),
        );
        for id in lost {
            self.ports.remove(id, interfaces);
            self.switch.maps_mut().set_port(id, None)?;
            self.reports.forget(id);
            self.queues.forget(id);
        }
        for (id, name) in &gained {
            self.ports.add(*id, name);
            self.switch.maps_mut().set_counters(*id, Default::default())?;
        }
        self.refresh(&Vec::from_iter(gained.into_iter().map(|(id, _)| id)), interfaces)
    }

    /// Handles a batch of events. Returns whether none is left.
    pub fn handle_events(&mut self) -> bool {
        let started = Instant::now();
        loop {
            // The daemon never hears twice of a station, so one that it has missed must be learned again.
            let forgotten = self.queues.fill(self.events.get_mut());
            if !forgotten.is_empty() {
                self.switch.fabric_mut().flush(forgotten);
            }
            let (event, now) = (self.queues.take(), Instant::now());
            let has_registered =
                self.routing.as_mut().is_some_and(|routing| routing.receive_register(now));
            match event {
                Some(event) => self.handle(now, event),
                None if has_registered => {}
                None => return true,
            }
            if now >= started + BATCH {
                return false;
            }
        }
    }

    fn handle(&mut self, now: Instant, event: Event) {
        let switch = &mut self.switch;
        match event {
            Event::MissingPortSet(ports) => switch.maps_mut().cache_port_set(ports),
            Event::Routed { port, reports, frame } => self
                .routing
                .iter_mut()
                .for_each(|routing| routing.router.receive(now, port, reports, &frame)),
            Event::Control { port, frame } => switch.control_frame(now, port, &frame),
            Event::Unknown { port, frame } => switch.unknown_frame(now, port, &frame),
            Event::Stranger { port, frame } => switch.stranger(now, port, &frame),
            // The port has been flushed since, so the station's next frame will tell anew.
            Event::Learned { port, epoch, .. }
                if switch.fabric().bridge().epochs[usize::from(port)] != epoch => {}
            Event::Learned { port, vlan, address, .. } => switch.learned(now, port, vlan, address),
            Event::Unwanted { port, vlan, group } => switch.unwanted(now, port, vlan, group),
        }
    }

    pub fn send_frames(&mut self, now: Instant, interfaces: &Interfaces) {
        for (port, frame) in self.switch.take_frames(now) {
            self.ports.send(port, interfaces, &frame);
        }
        if let Some(routing) = &mut self.routing {
            let outgoing = routing.router.poll(now);
            routing.send(outgoing, &mut self.ports, interfaces);
        }
    }

    /// Logs and records the ports' new states, and has flushed addresses deleted. Returns whether
    /// any state is new.
    pub fn follow_states(&mut self, now: Instant) -> bool {
        let epochs = self.switch.fabric().bridge().epochs;
        if std::mem::replace(&mut self.ageing.1, epochs) != epochs {
            // The thread outlives this sender.
            let _ = self.ageing.0.send(epochs);
        }
        let has_moved = self.reports.follow_states(now, &self.switch);
        if has_moved {
            self.save();
        }
        has_moved
    }

    pub fn tick(&mut self, now: Instant) -> Result<()> {
        if self.metering.take_if(|until| *until <= now).is_some() {
            self.switch.fabric_mut().edit(|bridge| bridge.features &= !Bridge::METER);
            self.switch.maps_mut().clear_meters();
        }
        self.switch
            .fabric_mut()
            .edit(|bridge| bridge.lease = stations::now().wrapping_add(LEASE).max(1));
        self.switch.maps_mut().mend()?;
        self.routing.iter_mut().for_each(|routing| routing.tick(&self.ports));
        self.reports.raise_alerts(
            now,
            &self.switch,
            self.routing.as_ref().map(|routing| routing.router.totals()),
            &self.queues,
        );
        self.save();
        Ok(())
    }

    pub fn record(&self) -> Result<Record> {
        Ok(Record {
            layout: LAYOUT,
            seat: self.seat.clone(),
            maps: self
                .saved
                .0
                .as_ref()
                .map_or_else(|| self.handles.ids(), |saved| Ok(saved.maps.clone()))?,
            switch: self.switch.memory(),
            routed: self.base.esl.numbered().map(|(port, name)| (port, name.clone())).collect(),
            neighbours: self
                .routing
                .as_ref()
                .map(|routing| routing.router.neighbours())
                .unwrap_or_default(),
            journal: self.journal.clone(),
        })
    }

    /// Writes the record for the next daemon, if it has changed. A full disk does not stop the switch.
    pub fn save(&mut self) {
        let result = self.record().and_then(|record| {
            if self.saved.0.as_ref() != Some(&record) {
                record.write(self.programs.owner)?;
                self.saved.0 = Some(record);
            }
            Ok(())
        });
        if let (false, Err(error)) = (std::mem::replace(&mut self.saved.1, result.is_err()), result)
        {
            log::warn!("a restart may interrupt forwarding: {error:#}");
        }
    }

    /// Says goodbye, and gives every interface back.
    pub fn stop(&mut self, interfaces: &mut Interfaces) {
        for (port, frame) in self.switch.farewell(Instant::now()) {
            self.ports.send(port, interfaces, &frame);
        }
        if let Some(routing) = &mut self.routing {
            let outgoing = routing.router.farewell(Instant::now());
            routing.send(outgoing, &mut self.ports, interfaces);
        }
        self.ports.ids().into_iter().for_each(|id| self.ports.remove(id, interfaces));
        record::discard(self.programs.owner);
    }
}
