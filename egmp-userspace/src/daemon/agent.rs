//! The endstation agent: it carries the interface's state and frames to a [`Station`].

use std::{
    collections::BTreeSet,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use egmp_common::{Mac, decision::GMRP_ADDRESS, packet::Header};

use super::{
    control::{Answer, Listener, Request},
    wait::{Readable, Stop, Timer},
};
use crate::{
    config::check_sources,
    datapath::{
        egress_filter::EgressFilter,
        link::{Link, Links},
        listening::{multicast_list, sample_other_multicast, unicast_list},
        lock::InterfaceLocks,
        packet::{Listen, PacketSocket},
        privileges,
    },
    forwarding::{Class, Limits},
    protocol::{
        TokenBucket,
        egmp::{Endstation, EndstationOptions, Interface, Item, Key, Settings, Status},
        garp::{Kind, Timing},
        gmrp::GmrpStation,
        station::Station,
    },
    view::{AgentMembership, AgentView, Target},
    wire::ethernet,
};

/// How often the multicast list is read, as the kernel gives no notice of changes to it.
const LIST_INTERVAL: Duration = Duration::from_millis(20);
/// The same for the unicast list, which seldom changes and costs more to read.
const UNICAST_INTERVAL: Duration = Duration::from_secs(1);
/// The most frames handled before timers and requests get a turn.
const BATCH: usize = 256;
const MAX_ADDED: usize = 1 << 16;

pub struct AgentConfig {
    pub interface: String,
    pub settings: Settings,
    /// With this, the agent speaks GMRP in place of EGMP.
    pub gmrp: Option<(Kind, Timing)>,
    pub options: EndstationOptions,
    pub memberships: Vec<Item>,
}

/// The agent's hold on one interface.
struct Binding {
    link: Link,
    socket: Readable<PacketSocket>,
    samples: Option<PacketSocket>,
    filter: Option<EgressFilter>,
    _lock: InterfaceLocks,
}

impl Binding {
    fn new(config: &AgentConfig, link: Link) -> Result<Self> {
        let lock = InterfaceLocks::open()?;
        ensure!(lock.claim(link.ifindex), "another egmp daemon is already running on it");
        let socket = PacketSocket::open()?;
        let (ether_type, address) = match config.gmrp {
            Some(_) => (PacketSocket::LLC, GMRP_ADDRESS),
            None => (config.settings.ether_type, config.settings.endstation_address),
        };
        socket.bind(link.ifindex, ether_type, 4 << 20)?;
        socket.listen(link.ifindex, Listen::Group(address), true)?;
        if config.options.router {
            socket.listen(link.ifindex, Listen::AllMulticast, true)?;
        }
        let filter =
            config.options.prune.then(|| EgressFilter::attach(&config.interface, &config.settings));
        Ok(Self {
            socket: Readable::new(socket)?,
            samples: config
                .options
                .router
                .then(|| sample_other_multicast(link.ifindex))
                .transpose()?,
            filter: filter.transpose().context("cannot attach the egress filter")?,
            link,
            _lock: lock,
        })
    }
}

struct Agent {
    config: AgentConfig,
    links: Links,
    /// `None` while the interface is missing.
    binding: Option<Binding>,
    station: Box<dyn Station>,
    unicast: BTreeSet<Mac>,
    send_errors: u64,
    log_budget: TokenBucket,
}

/// Runs the agent until a signal stops it, and then leaves its groups.
pub fn run(config: AgentConfig, socket: &Path) -> Result<()> {
    super::block_on(serve(config, socket))
}

async fn serve(config: AgentConfig, socket: &Path) -> Result<()> {
    privileges::require(if config.options.prune {
        privileges::FOR_EBPF
    } else {
        &[privileges::NET_RAW]
    })?;
    let mut stop = Stop::new()?;
    let notices = Readable::new(Links::subscribe()?)?;
    let mut agent = Agent::start(config)?;
    let listener = Listener::bind(socket)?;
    let mut calls = listener.serve()?;
    let timer = Timer::new()?;
    log::info!("following {}; the control socket is {}", agent.config.interface, socket.display());

    let (mut list_due, mut unicast_due) = (Instant::now(), Instant::now());
    loop {
        let drained = agent.receive()?;
        let now = Instant::now();
        if now >= unicast_due {
            agent.follow_link()?;
            (list_due, unicast_due) = (now, now + UNICAST_INTERVAL);
        }
        if now >= list_due {
            agent.follow_lists()?;
            list_due = now + LIST_INTERVAL;
        }
        agent.act(now)?;

        let wake = if drained { list_due } else { now };
        let wake = agent.station.deadline().map_or(wake, |deadline| deadline.min(wake));
        tokio::select! {
            _ = stop.requested() => break,
            result = timer.until(wake) => result?,
            result = Readable::arrival_if_any(agent.binding.as_ref().map(|binding| &binding.socket)) => result?,
            result = notices.arrival() => {
                result?;
                notices.get().drain(|_| ());
                unicast_due = now;
            }
            Some((request, answer)) = calls.recv() => {
                // The client may have given up.
                let _ = answer.send(agent.handle(request));
            }
        }
    }
    log::info!("leaving all groups");
    agent.station.leave_everything();
    agent.act(Instant::now())
}

impl Agent {
    fn start(mut config: AgentConfig) -> Result<Self> {
        let mut links = Links::open()?;
        let link = links.ethernet(&config.interface)?;
        let memberships = std::mem::take(&mut config.memberships);
        let mut agent = Self {
            binding: Some(Binding::new(&config, link).context(config.interface.clone())?),
            station: match config.gmrp {
                Some((kind, timing)) => {
                    Box::new(GmrpStation::new(timing, kind, config.options, rand::random()))
                }
                None => Box::new(Endstation::new(config.settings, config.options, rand::random())),
            },
            unicast: BTreeSet::new(),
            send_errors: 0,
            log_budget: TokenBucket::new(20, Duration::from_secs(1)),
            config,
            links,
        };
        memberships.into_iter().try_for_each(|item| agent.join(item))?;
        Ok(agent)
    }

    /// Looks at the interface again, which may have gone or been replaced.
    fn follow_link(&mut self) -> Result<()> {
        let link = self.links.find(&self.config.interface)?.filter(|link| link.is_ethernet);
        if self
            .binding
            .take_if(|old| link.as_ref().is_none_or(|link| link.ifindex != old.link.ifindex))
            .is_some()
        {
            log::warn!("{}: the interface has gone", self.config.interface);
            self.station.set_interface(Interface { up: false, ..self.station.interface().clone() });
        }
        let Some(link) = link else { return Ok(()) };
        self.unicast = unicast_list(&mut self.links, link.ifindex)?;
        match &mut self.binding {
            Some(binding) => binding.link = link,
            None => match Binding::new(&self.config, link) {
                Ok(binding) => self.binding = Some(binding),
                Err(error) => log::warn!("{}: {error:#}", self.config.interface),
            },
        }
        Ok(())
    }

    fn follow_lists(&mut self) -> Result<()> {
        let Some(Binding { link, samples, .. }) = &self.binding else {
            return Ok(());
        };
        let mut listens_to = multicast_list(link.ifindex)?;
        listens_to.extend(self.unicast.iter().chain([&link.address]));
        let interface = Interface {
            up: link.running,
            address: link.address,
            mtu: link.mtu as usize,
            listens_to,
            all_multicast: link.all_multicast,
        };
        if interface != *self.station.interface() {
            self.station.set_interface(interface);
        }
        let mut buffer = [0; Header::LEN];
        for _ in 0..BATCH {
            let sample =
                samples.as_ref().map(|samples| samples.receive(&mut buffer)).transpose()?;
            let Some(header) = sample.flatten().and_then(Header::read) else { break };
            self.station.saw_multicast(header.destination);
        }
        Ok(())
    }

    /// Handles a batch of frames. Returns whether none is left.
    fn receive(&mut self) -> Result<bool> {
        let Some(binding) = &self.binding else { return Ok(true) };
        let mut buffer = [0; 9216];
        for _ in 0..BATCH {
            let Some(frame) = binding.socket.get().receive(&mut buffer)? else {
                return Ok(true);
            };
            if let Some((header, payload)) = ethernet::split(frame) {
                self.station.receive(Instant::now(), &header, payload);
            }
        }
        Ok(false)
    }

    fn act(&mut self, now: Instant) -> Result<()> {
        let frames = self.station.poll(now);
        let verdicts = self.station.take_verdicts();
        if let Some(binding) = &mut self.binding {
            for frame in frames {
                self.send_errors +=
                    u64::from(binding.socket.get().send(binding.link.ifindex, &frame).is_err());
            }
            if let Some(filter) = &mut binding.filter {
                // Stopping detaches the filter, which is better than holding back a wanted stream.
                verdicts
                    .into_iter()
                    .try_for_each(|verdict| filter.apply(verdict))
                    .context("cannot update the egress filter")?;
            }
        }
        for (key, status) in self.station.take_status_changes() {
            let level = if status == Status::Granted { log::Level::Info } else { log::Level::Warn };
            if self.log_budget.take(now) {
                log::log!(level, "{}: {status}", Target::from(key));
            }
        }
        Ok(())
    }

    fn join(&mut self, item: Item) -> Result<()> {
        match &item {
            Item::Group { group, sources, .. } => {
                ensure!(
                    !self.config.settings.is_reserved(*group),
                    "{group} is reserved: no membership changes where it goes"
                );
                check_sources(sources)?;
            }
            Item::All { class, except } => {
                ensure!(
                    except.len() <= Limits::LIST,
                    "an exclusion list holds at most {} addresses",
                    Limits::LIST
                );
                if let Some(stray) = except.iter().find(|&&address| Class::of(address) != *class) {
                    bail!("{stray} is not part of {}", Target::from(Key::All(*class)));
                }
            }
        }
        ensure!(
            self.station.added() < MAX_ADDED,
            "the agent holds at most {MAX_ADDED} added memberships"
        );
        self.station.check(&item)?;
        self.station.join(item);
        Ok(())
    }

    fn handle(&mut self, request: Request) -> Result<Answer> {
        match request {
            Request::Agent => Ok(Answer::of(self.view())),
            Request::AgentJoin(selection) => self.join(selection.into()).map(Answer::of),
            Request::AgentLeave(target) => {
                ensure!(self.station.leave(target.key()), "{target} was not added to this agent");
                Ok(Answer::of(()))
            }
            _ => bail!(
                "this socket belongs to an agent: try `egmp agent show {}`",
                self.config.interface
            ),
        }
    }

    fn view(&self) -> AgentView {
        let membership = |(item, status, added): (Item, _, _)| AgentMembership {
            selection: item.into(),
            status,
            added,
        };
        AgentView {
            interface: self.config.interface.clone(),
            up: self.station.interface().up,
            pruning: self.station.is_pruning(),
            held_frames: self
                .binding
                .as_ref()
                .and_then(|binding| binding.filter.as_ref())
                .map_or(0, EgressFilter::held_frames),
            send_errors: self.send_errors,
            memberships: self.station.memberships().into_iter().map(membership).collect(),
            counters: self.station.counters(),
        }
    }
}
