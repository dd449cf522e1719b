//! The switch daemon: it carries events from the kernel to the [`Switch`], and frames back.

use std::{
    path::Path,
    sync::mpsc,
    time::{Duration, Instant},
};

use anyhow::Result;
use egmp_common::{MAX_PORTS, PortId};

use super::{
    ageing::{self, Epochs},
    control::Listener,
    requests,
    wait::{Readable, Stop, Timer},
};
use crate::{
    config::Config,
    datapath::{
        self, KernelMaps, Loaded, Programs,
        events::{Event, Events},
        ports::Ports,
        privileges,
    },
    protocol::{TokenBucket, rstp::Role},
    switch::Switch,
    view::{MembershipCounters, PortState, word},
};

/// The most events handled before replies go out and other work gets a turn.
const BATCH: usize = 64;
/// How long waiting events may hold up the timers. One of them might be a join that came in time.
const MAX_BACKLOG: Duration = Duration::from_millis(250);
/// How often failed map writes are tried again, and alerts are raised.
const MEND_INTERVAL: Duration = Duration::from_secs(1);

struct Daemon {
    ports: Ports,
    programs: Programs,
    switch: Switch<KernelMaps>,
    /// Takes the ports' epochs after a flush, and has the last that it was sent.
    ageing: (mpsc::Sender<Epochs>, Epochs),
    /// The state and role last logged for each port.
    states: Vec<(PortState, Option<Role>)>,
    /// The warning last logged for each port.
    warnings: Vec<Option<String>>,
    /// For each port, the RGMP conflicts and the overflows that have been logged.
    alerted: Vec<[u64; 2]>,
    alert_budget: TokenBucket,
    state_budget: TokenBucket,
}

/// Runs a switch until a signal stops it. However this returns, nothing stays attached.
pub fn run(config: Config, socket: &Path) -> Result<()> {
    super::block_on(serve(config, socket))
}

async fn serve(config: Config, socket: &Path) -> Result<()> {
    privileges::require(privileges::FOR_EBPF)?;
    let mut stop = Stop::new()?;
    let listener = Listener::bind(socket)?;
    let (ports, notices) = Ports::claim(&config)?;
    let Loaded { programs, maps, events, log } = datapath::load(&config)?;
    let mut daemon = Daemon::start(config, ports, programs, maps)?;

    let mut events = Readable::new(events)?;
    let mut log = log.map(Readable::new).transpose()?;
    let links = Readable::new(notices.links)?;
    let features = notices.features.map(Readable::new).transpose()?;
    let timer = Timer::new()?;
    let mut calls = listener.serve()?;
    log::info!(
        "switching {} ports; the control socket is {}",
        daemon.warnings.len(),
        socket.display()
    );

    let mut mended = Instant::now();
    let mut backlog_since = None;
    let mut timers_resume = Instant::now();
    let leave_delay = daemon.switch.config().egmp.leave_delay;
    loop {
        let drained = daemon.handle_events(events.get_mut());
        let now = Instant::now();
        let expires = now >= timers_resume
            && (drained || now > *backlog_since.get_or_insert(now) + MAX_BACKLOG);
        if expires {
            daemon.switch.expire(now);
            backlog_since = None;
        }
        daemon.send_frames(now);
        daemon.follow_states(now);
        if expires && now.elapsed() > leave_delay / 4 {
            // Queries left later than their timers assume, so members get their full time from now.
            timers_resume = Instant::now() + leave_delay;
        }
        if now >= mended + MEND_INTERVAL {
            daemon.switch.maps_mut().mend()?;
            daemon.raise_alerts(now);
            mended = now;
        }

        let wake = if drained { mended + MEND_INTERVAL } else { now };
        let wake =
            daemon.switch.deadline().map_or(wake, |deadline| deadline.max(timers_resume).min(wake));
        let mut links_changed = false;
        tokio::select! {
            () = stop.requested() => break,
            result = timer.until(wake) => result?,
            result = events.arrival() => result?,
            result = links.arrival() => links_changed = result.map(|()| true)?,
            result = Readable::arrival_if_any(features.as_ref()) => links_changed = result.map(|()| true)?,
            result = Readable::arrival_if_any(log.as_ref()) => {
                result?;
                log.iter_mut().for_each(|log| log.get_mut().flush());
            }
            Some((request, answer)) = calls.recv() => {
                // The client may have given up.
                let _ = answer.send(requests::handle(request, &mut daemon.switch, &daemon.ports));
            }
        }
        if links_changed {
            let concerned =
                daemon.ports.concerned(links.get(), features.as_ref().map(Readable::get));
            daemon.refresh(&concerned)?;
        }
    }
    log::info!("stopping");
    for (port, frame) in daemon.switch.farewell(Instant::now()) {
        daemon.ports.send(port, &frame);
    }
    Ok(())
}

impl Daemon {
    fn start(
        mut config: Config,
        mut ports: Ports,
        mut programs: Programs,
        maps: KernelMaps,
    ) -> Result<Self> {
        let ageing = ageing::start(maps.stations.try_clone()?, config.ageing_time)?;
        let addresses = ports.iter().filter_map(|(_, port)| Some(port.link.as_ref()?.address));
        config.stp.address = config.stp.address.or(addresses.min());
        let mut switch = Switch::new(Instant::now(), config, maps, rand::random())?;
        switch.maps_mut().mend()?;
        ports.attach_all(&mut programs)?;
        let ids: Vec<_> = ports.iter().map(|(id, _)| id).collect();
        for &id in &ids {
            ports.take_up(id, &mut programs, &mut switch.maps_mut())?;
        }
        switch.maps_mut().wait_for_devmaps();
        let mut daemon = Self {
            warnings: vec![None; ids.len()],
            alerted: vec![[0; 2]; ids.len()],
            alert_budget: TokenBucket::new(10, Duration::from_secs(10)),
            state_budget: TokenBucket::new(4 * MAX_PORTS as u32, Duration::from_millis(100)),
            ports,
            programs,
            switch,
            ageing: (ageing, [0; MAX_PORTS]),
            states: vec![(PortState::Down, None); ids.len()],
        };
        daemon.refresh(&ids)?;
        let everyone = daemon.switch.fabric().bridge().up;
        daemon.switch.maps_mut().cache_port_set(everyone);
        Ok(daemon)
    }

    /// Brings the switch into line with these ports' interfaces.
    fn refresh(&mut self, ids: &[PortId]) -> Result<()> {
        // All let go before any takes up, because an interface may have taken another port's name.
        for &id in ids {
            if self.ports.let_go(id)? {
                self.switch.set_link(Instant::now(), id, None);
                self.switch.maps_mut().set_port(id, None)?;
            }
        }
        for &id in ids {
            self.ports.take_up(id, &mut self.programs, &mut self.switch.maps_mut())?;
            let port = self.ports.get(id);
            let warning = port.warning();
            if let Some(warning) =
                warning.as_ref().filter(|_| warning != self.warnings[usize::from(id)])
            {
                log::warn!("{}: {warning}", port.name);
            }
            self.warnings[usize::from(id)] = warning;
            self.switch.set_link(Instant::now(), id, port.carrier());
        }
        Ok(())
    }

    /// Logs, sparingly, what may cost a port a stream that it wants.
    fn raise_alerts(&mut self, now: Instant) {
        for (id, port) in self.ports.iter() {
            let (MembershipCounters { egmp, snooping, rgmp, gmrp }, [conflicts, overflows]) =
                (self.switch.counters(id), &mut self.alerted[usize::from(id)]);
            let refused = egmp.table_full
                + snooping.groups_full
                + rgmp.table_full
                + gmrp.table_full
                + self.switch.vlmp().counters(id).table_full;
            if let Some(alert) = requests::rgmp_conflict(&self.switch, id)
                && *conflicts < rgmp.conflicts
                && self.alert_budget.take(now)
            {
                log::warn!("{}: {alert}", port.name);
                *conflicts = rgmp.conflicts;
            }
            if *overflows < refused && self.alert_budget.take(now) {
                log::warn!(
                    "{}: {} requests found the table full: see [limits] in the configuration",
                    port.name,
                    refused - *overflows
                );
                *overflows = refused;
            }
        }
    }

    /// Logs the ports' new states, and has flushed addresses deleted.
    fn follow_states(&mut self, now: Instant) {
        let (bridge, tree) = (*self.switch.fabric().bridge(), self.switch.tree());
        if std::mem::replace(&mut self.ageing.1, bridge.epochs) != bridge.epochs {
            // The thread outlives this sender.
            let _ = self.ageing.0.send(bridge.epochs);
        }
        for ((id, port), logged) in self.ports.iter().zip(&mut self.states) {
            let (state, role) =
                (tree.state(id), tree.role(id).filter(|&role| role != Role::Disabled));
            if *logged != (state, role) && self.state_budget.take(now) {
                *logged = (state, role);
                match (requests::guard_warning(&self.switch, id), role) {
                    (Some(warning), _) => log::warn!("{}: {warning}", port.name),
                    (None, Some(role)) => {
                        log::info!("{}: {}, {}", port.name, word(&state), word(&role))
                    }
                    (None, None) => log::info!("{}: {}", port.name, word(&state)),
                }
            }
        }
    }

    /// Handles a batch of events. Returns whether none is left.
    fn handle_events(&mut self, events: &mut Events) -> bool {
        for _ in 0..BATCH {
            match events.take() {
                Some(Event::Control { port, frame }) => {
                    self.switch.control_frame(Instant::now(), port, &frame)
                }
                Some(Event::Unknown { port, frame }) => {
                    self.switch.unknown_frame(Instant::now(), port, &frame)
                }
                Some(Event::Stranger { port, frame }) => {
                    self.switch.stranger(Instant::now(), port, &frame)
                }
                // The port has been flushed since, so the station's next frame will tell anew.
                Some(Event::Learned { port, epoch, .. })
                    if self.switch.fabric().bridge().epochs[usize::from(port)] != epoch => {}
                Some(Event::Learned { port, vlan, address, .. }) => {
                    self.switch.learned(Instant::now(), port, vlan, address)
                }
                Some(Event::Unwanted { port, vlan, group }) => {
                    self.switch.unwanted(Instant::now(), port, vlan, group)
                }
                Some(Event::MissingPortSet(ports)) => self.switch.maps_mut().cache_port_set(ports),
                None => return true,
            }
        }
        false
    }

    fn send_frames(&mut self, now: Instant) {
        for (port, frame) in self.switch.take_frames(now) {
            self.ports.send(port, &frame);
        }
    }
}
