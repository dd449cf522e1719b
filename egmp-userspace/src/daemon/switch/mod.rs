//! The switch daemon: it carries events from the kernel to the switch and the router, and frames back.

mod ageing;
mod journal;
mod metrics;
mod monitor;
mod plane;
mod queues;
mod record;
mod reports;
mod requests;
mod routing;
mod succession;

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use sd_notify::NotifyState;
use tokio::{signal::unix::SignalKind, sync::mpsc};

pub use self::succession::release_orphans;
use self::{
    metrics::Metrics, monitor::Monitor, plane::Plane, record::Seat, succession::Predecessors,
};
use super::{
    control::{Answer, Call, Listener, Request},
    wait::{Readable, Stop, Timer},
};
use crate::{
    config::{Config, Datapath},
    datapath::{interfaces::Interfaces, privileges},
};

/// How long waiting events may hold up the timers. One of them might be a join that came in time.
const MAX_BACKLOG: Duration = Duration::from_millis(250);
/// How often the daemon shows that it lives, tries failed map writes again, and raises alerts.
const TICK: Duration = Duration::from_millis(500);

/// What `egmp run` was given.
pub struct Setup {
    pub file: Option<PathBuf>,
    pub datapath: Option<Datapath>,
    pub ports: Vec<String>,
    pub socket: PathBuf,
}

impl Setup {
    pub fn config(&self) -> Result<Config> {
        let mut config =
            self.file.as_deref().map_or_else(|| Ok(Config::default()), Config::load)?;
        config.datapath = self.datapath.unwrap_or(config.datapath);
        self.ports.iter().try_for_each(|name| config.add_port(name).map(drop))?;
        config.warnings().iter().for_each(|warning| log::warn!("{warning}"));
        Ok(config)
    }
}

struct Daemon {
    setup: Setup,
    interfaces: Interfaces,
    plane: Plane,
    monitor: Monitor,
    metrics: Option<Metrics>,
    calls: mpsc::Sender<Call>,
}

/// Runs a switch. Its programs stay attached and go on forwarding, unless SIGINT or a request stops it.
pub fn run(setup: Setup) -> Result<()> {
    let config = setup.config()?;
    super::block_on(serve(setup, config))
}

async fn serve(setup: Setup, config: Config) -> Result<()> {
    privileges::require(privileges::FOR_EBPF)?;
    let mut signals = Stop::new()?;
    let listener = Listener::bind(&setup.socket)?;
    let (calls, mut requests) = mpsc::channel(1);
    let metrics =
        config.metrics.map(|address| Metrics::serve(address, calls.clone())).transpose()?;
    let (mut interfaces, notices) = Interfaces::open()?;
    let seat = Seat::at(&setup.socket)?;
    let earlier = Predecessors::find(&mut interfaces, &config, &seat)?;
    let mut plane = Plane::prepare(config, seat, &mut interfaces, &earlier)?;
    plane.take_over(earlier, &mut interfaces)?;
    let (links, features) =
        (Readable::new(notices.links)?, notices.features.map(Readable::new).transpose()?);
    let timer = Timer::new()?;
    listener.serve_to(calls.clone())?;
    log::info!("{}; the control socket is {}", plane.summary(), setup.socket.display());
    let mut daemon =
        Daemon { setup, interfaces, plane, monitor: Monitor::default(), metrics, calls };
    notify(NotifyState::Ready);

    let (mut ticked, mut timers_resume, mut backlog_since) = (Instant::now(), Instant::now(), None);
    let asker = loop {
        let Daemon { plane, interfaces, monitor, .. } = &mut daemon;
        let drained = plane.handle_events();
        let now = Instant::now();
        let expires = now >= timers_resume
            && (drained || now > *backlog_since.get_or_insert(now) + MAX_BACKLOG);
        if expires {
            plane.switch.expire(now);
            backlog_since = None;
        }
        let has_moved = plane.follow_states(now);
        plane.send_frames(now, interfaces);
        monitor.follow(now, plane, has_moved);
        let leave_delay = plane.switch.config().egmp.leave_delay;
        if expires && now.elapsed() > leave_delay / 4 {
            // Queries left later than their timers assume, so members get their full time from now.
            timers_resume = Instant::now() + leave_delay;
        }
        if now >= ticked + TICK {
            plane.tick(now)?;
            notify(NotifyState::Watchdog);
            ticked = now;
        }
        let routing = plane.routing.as_ref();
        let deadlines = [
            plane.switch.deadline().map(|due| due.max(timers_resume)),
            routing.and_then(|routing| routing.router.deadline()),
        ];
        let wake = deadlines
            .into_iter()
            .flatten()
            .fold(if drained { ticked + TICK } else { now }, Instant::min);

        let (mut links_changed, mut routes_changed) = (false, false);
        tokio::select! {
            signal = signals.requested() => if signal == SignalKind::hangup() {
                daemon.reload().unwrap_or_else(|error| log::error!("nothing was reloaded: {error:#}"));
            } else if signal == SignalKind::terminate() {
                daemon.plane.save();
                log::info!("leaving the forwarding in place for a restart; `egmp stop` ends it");
                return Ok(());
            } else {
                break None;
            },
            result = timer.until(wake) => result?,
            result = plane.events.arrival() => result?,
            result = links.arrival() => links_changed = result.map(|()| true)?,
            result = Readable::arrival_if_any(features.as_ref()) => links_changed = result.map(|()| true)?,
            result = Readable::arrival_if_any(routing.map(|routing| &routing.socket)) => result?,
            result = Readable::arrival_if_any(routing.map(|routing| &routing.notices)) => routes_changed = result.map(|()| true)?,
            result = Readable::arrival_if_any(plane.log.as_ref()) => {
                result?;
                plane.log.iter_mut().for_each(|log| log.get_mut().flush());
            }
            Some((request, answer)) = requests.recv() => if request == Request::Stop {
                break Some(answer);
            } else {
                // The client may have given up.
                let _ = answer.send(daemon.handle(request));
            },
        }
        let Daemon { plane, interfaces, .. } = &mut daemon;
        if links_changed {
            let concerned =
                plane.ports.concerned(links.get(), features.as_ref().map(Readable::get));
            plane.refresh(&concerned, interfaces)?;
            plane.follow_patterns(interfaces)?;
        }
        if let Some(routing) = plane.routing.as_mut().filter(|_| routes_changed) {
            routing.follow_kernel(&plane.ports);
        }
    };
    log::info!("stopping");
    notify(NotifyState::Stopping);
    daemon.plane.stop(&mut daemon.interfaces);
    drop((daemon.interfaces, daemon.metrics, requests));
    let _ = asker.map(|asker| asker.send(Ok(Answer::of(()))));
    listener.close().await;
    Ok(())
}

/// Tells systemd, if that started the daemon.
fn notify(state: NotifyState<'_>) {
    let _ = sd_notify::notify(&[state]);
}

impl Daemon {
    fn handle(&mut self, request: Request) -> Result<Answer> {
        match request {
            Request::Reload => self.reload().map(Answer::of),
            Request::Events(from) => Ok(Answer::of(self.monitor.read(from, &mut self.plane))),
            _ if journal::is_change(&request) => {
                self.plane.change(request, &mut self.interfaces).map(Answer::of)
            }
            _ => requests::answer(request, &mut self.plane),
        }
    }

    fn replace_plane(&mut self, config: Config) -> Result<()> {
        let Self { plane: old, interfaces, .. } = self;
        let earlier = Predecessors::of(old, interfaces)?;
        let mut new = Plane::prepare(config, old.seat.clone(), interfaces, &earlier)?;
        // The maps do not tell a static entry from a learned one, which would be adopted for a while.
        let dropped = old.switch.drop_statics_not_in(&new.switch);
        let result = Predecessors::of(old, interfaces)
            .and_then(|earlier| new.take_over(earlier, interfaces));
        if result.is_ok() {
            *old = new;
        } else {
            dropped
                .into_iter()
                .try_for_each(|(port, vlan, entry)| old.switch.add_static(port, vlan, &entry))?;
            old.resume(&new, interfaces)?;
        }
        result
    }

    /// Builds a whole new switch from the file, which takes over as a new daemon's would.
    fn reload(&mut self) -> Result<()> {
        if let Some(file) = &self.setup.file {
            let is_file =
                std::fs::metadata(file).with_context(|| file.display().to_string())?.is_file();
            ensure!(is_file, "{} is not a regular file, and cannot be read again", file.display());
        }
        let config = self.setup.config()?;
        if config != self.plane.base {
            let moved = config.metrics.filter(|_| config.metrics != self.plane.base.metrics);
            let metrics =
                moved.map(|address| Metrics::serve(address, self.calls.clone())).transpose()?;
            self.replace_plane(config)?;
            self.metrics =
                metrics.or(self.metrics.take()).filter(|_| self.plane.base.metrics.is_some());
            self.monitor.note("reload");
        }
        log::info!("reloaded: {}", self.plane.summary());
        Ok(())
    }
}
