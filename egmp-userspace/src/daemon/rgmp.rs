//! The RGMP agent of a multicast router.

use std::{
    collections::BTreeSet,
    net::Ipv4Addr,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Result, bail, ensure};
use egmp_common::packet::Packet as _;

use super::{
    control::{Answer, Listener, Request},
    wait::{Readable, Stop, Timer},
};
use crate::{
    datapath::{
        link::{Link, Links},
        listening::{ipv4_addresses, sample_ipv4_multicast},
        multicast_routes::routed_groups,
        packet::PacketSocket,
        privileges,
    },
    protocol::rgmp::{RouterSide, Settings, is_joinable},
    view::{RgmpAgentView, RgmpGroup},
};

/// How often the routing cache and the samples are read. The kernel gives no notice of either.
const INTERVAL: Duration = Duration::from_millis(100);
const MAX_ADDED: usize = 1 << 17;

pub struct RgmpConfig {
    pub interface: String,
    pub settings: Settings,
    pub groups: Vec<Ipv4Addr>,
    /// Whether an unwanted group's packets trigger a leave.
    pub data_leaves: bool,
    /// Whether they do not if a wanted group has the same MAC address.
    pub spare_aliases: bool,
}

struct Agent {
    config: RgmpConfig,
    links: Links,
    socket: PacketSocket,
    /// While the interface is up: it, and the socket that samples its multicast.
    running: Option<(Link, Option<PacketSocket>)>,
    source: Ipv4Addr,
    router: RouterSide,
    added: BTreeSet<Ipv4Addr>,
    routed: BTreeSet<Ipv4Addr>,
    sent: u64,
    send_errors: u64,
}

/// Runs the agent until a signal stops it, and then says Bye.
pub fn run(config: RgmpConfig, socket: &Path) -> Result<()> {
    super::block_on(serve(config, socket))
}

async fn serve(config: RgmpConfig, socket: &Path) -> Result<()> {
    privileges::require(&[privileges::NET_RAW])?;
    let mut stop = Stop::new()?;
    let notices = Readable::new(Links::subscribe()?)?;
    let mut agent = Agent::start(config)?;
    let listener = Listener::bind(socket)?;
    let mut calls = listener.serve()?;
    let timer = Timer::new()?;
    log::info!(
        "speaking RGMP on {}; the control socket is {}",
        agent.config.interface,
        socket.display()
    );

    let mut due = Instant::now();
    loop {
        let now = Instant::now();
        if now >= due {
            agent.follow_kernel(now)?;
            due = now + INTERVAL;
        }
        agent.send(now);
        tokio::select! {
            _ = stop.requested() => break,
            result = timer.until(agent.router.deadline().map_or(due, |deadline| deadline.min(due))) => result?,
            result = notices.arrival() => {
                result?;
                notices.get().drain(|_| ());
                due = now;
            }
            Some((request, answer)) = calls.recv() => {
                // The client may have given up.
                let _ = answer.send(agent.handle(request));
            }
        }
    }
    Ok(())
}

/// Says Bye, whether a signal or an error ends the agent.
impl Drop for Agent {
    fn drop(&mut self) {
        self.router.set_enabled(Instant::now(), false);
        self.send(Instant::now());
    }
}

impl Agent {
    fn start(mut config: RgmpConfig) -> Result<Self> {
        let mut links = Links::open()?;
        links.ethernet(&config.interface)?;
        let groups = std::mem::take(&mut config.groups);
        let mut agent = Self {
            links,
            socket: PacketSocket::open()?,
            running: None,
            source: Ipv4Addr::UNSPECIFIED,
            router: RouterSide::new(config.settings),
            added: BTreeSet::new(),
            routed: BTreeSet::new(),
            sent: 0,
            send_errors: 0,
            config,
        };
        groups.into_iter().try_for_each(|group| agent.add(group))?;
        Ok(agent)
    }

    fn add(&mut self, group: Ipv4Addr) -> Result<()> {
        ensure!(group.is_multicast(), "{group} is not a multicast address");
        ensure!(is_joinable(group), "{group} is always forwarded, and RGMP may not join it");
        ensure!(self.added.len() < MAX_ADDED, "the agent holds at most {MAX_ADDED} added groups");
        self.added.insert(group);
        self.router.want(group, true);
        Ok(())
    }

    fn follow_kernel(&mut self, now: Instant) -> Result<()> {
        let link = self
            .links
            .find(&self.config.interface)?
            .filter(|link| link.running && link.is_ethernet);
        if self
            .running
            .take_if(|(old, _)| link.as_ref().is_none_or(|link| link.ifindex != old.ifindex))
            .is_some()
        {
            self.router.set_enabled(now, false);
            self.send(now);
        }
        if let Some(link) = link {
            let samples = match self.running.take() {
                Some((_, samples)) => samples,
                // If the interface has just gone again, a notice follows.
                None => self
                    .config
                    .data_leaves
                    .then(|| sample_ipv4_multicast(link.ifindex).ok())
                    .flatten(),
            };
            self.running = Some((link, samples));
            self.source = ipv4_addresses(&self.config.interface)
                .first()
                .map_or(Ipv4Addr::UNSPECIFIED, |own| own.addr());
            self.router.set_enabled(now, true);
        }

        let routed = routed_groups(&self.config.interface);
        for &group in routed.symmetric_difference(&self.routed) {
            self.router.want(group, routed.contains(&group) || self.added.contains(&group));
        }
        self.routed = routed;

        let Some((_, Some(samples))) = &self.running else { return Ok(()) };
        const DESTINATION: usize = 30;
        let mut buffer = [0; DESTINATION + 4];
        for _ in 0..256 {
            let Some(group) =
                samples.receive(&mut buffer)?.and_then(|frame| frame.u32_at(DESTINATION))
            else {
                break;
            };
            self.router.saw(now, group.into(), self.config.spare_aliases);
        }
        Ok(())
    }

    fn send(&mut self, now: Instant) {
        for message in self.router.poll(now) {
            if let Some((link, _)) = &self.running {
                let result =
                    self.socket.send(link.ifindex, &message.frame(link.address, self.source));
                *if result.is_ok() { &mut self.sent } else { &mut self.send_errors } += 1;
            }
        }
    }

    fn handle(&mut self, request: Request) -> Result<Answer> {
        match request {
            Request::Rgmp => {
                let group = |&group| RgmpGroup {
                    group,
                    added: self.added.contains(&group),
                    routed: self.routed.contains(&group),
                };
                Ok(Answer::of(RgmpAgentView {
                    interface: self.config.interface.clone(),
                    up: self.running.is_some(),
                    source: self.source,
                    groups: self.router.groups().iter().map(group).collect(),
                    sent: self.sent,
                    send_errors: self.send_errors,
                }))
            }
            Request::RgmpJoin(group) => self.add(group).map(Answer::of),
            Request::RgmpLeave(group) => {
                ensure!(self.added.remove(&group), "{group} was not added to this agent");
                self.router.want(group, self.routed.contains(&group));
                Ok(Answer::of(()))
            }
            _ => bail!(
                "this socket belongs to an RGMP agent: try `egmp rgmp show {}`",
                self.config.interface
            ),
        }
    }
}
