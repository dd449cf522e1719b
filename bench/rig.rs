//! One ingress port and its receivers, with a feeder and counting sinks.
//!
//! ```text
//! wire-fed:   socket -- veth -- feed0 [XDP: 64 copies] --+
//!                                                        e0 = ingress [switch] p1 = e1 [XDP: count] ...
//! socket-fed: UDP socket --------------------------------+
//! ```

use std::{
    fs,
    net::{Ipv4Addr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use aya::{
    Ebpf,
    maps::{DevMap, PerCpuArray},
    programs::{Xdp, XdpMode},
};
use egmp::{
    datapath::{ethtool::Offload, link::Links, packet::PacketSocket},
    lab::{Namespace, wait_until},
};
use egmp_common::Mac;
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{LinkAttribute, LinkMessage},
};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};

use crate::{
    contender::{Contender, Member, Running, run, start_egmp},
    traffic::{HEADERS, SOURCE, datagram, igmp_report, pin},
    usage::cpu_time,
};

pub const FAN_OUTS: [usize; 5] = [1, 2, 4, 8, 16];
const SENDER: Mac = Mac::new([2, 0, 0, 0, 0, 1]);
/// A measurement in which a member misses more than this share of its frames is void.
const MOST_LOSS: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub enum Feed {
    Wire,
    Socket,
    /// As from the wire, into this many receive queues. Each CPU runs its own feeder and its queue.
    Queues(usize),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    Plain,
    Routed,
    /// Every receiver is a trunk, or every second one is.
    Tagged,
    Mixed,
}

#[derive(Clone, Copy)]
pub struct Plan {
    pub contender: Contender,
    pub feed: Feed,
    pub variant: Variant,
    pub ports: usize,
    pub cpus: [usize; 2],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Case {
    Unwanted,
    Filtered,
    Members(usize),
}

impl Case {
    fn group(self) -> Ipv4Addr {
        Ipv4Addr::new(239, 1, 1, if self == Self::Filtered { 100 } else { self.fan_out() as u8 })
    }

    pub fn fan_out(self) -> usize {
        if let Self::Members(count) = self { count } else { 0 }
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    /// Copies delivered in a second; with no member, frames discarded.
    pub rate: f64,
    /// When wire-fed: the switch's CPU time for each frame, and the share of the time that it ran.
    pub nanoseconds: f64,
    pub busy: f64,
    /// The share of its copies that the worst served member missed.
    pub loss: f64,
}

pub struct Rig {
    plan: Plan,
    running: Running,
    helpers: Ebpf,
    switch: Namespace,
    outside: Namespace,
    ingress: String,
    /// The interface index of each receiver, and that of its port.
    receivers: Vec<u32>,
    egress: Vec<u32>,
    /// When wire-fed, the kernel thread that polls the ingress port.
    poller: Option<i32>,
}

pub fn helpers() -> Result<Ebpf> {
    Ok(Ebpf::load(aya::include_bytes_aligned!("../egmp-userspace/bpf/bench.o"))?)
}

pub fn load<'a>(helpers: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let program: &mut Xdp = helpers.program_mut(name).context("no such helper")?.try_into()?;
    program.load()?;
    Ok(program)
}

fn attach(helpers: &mut Ebpf, name: &str, interfaces: &[String]) -> Result<()> {
    let program = load(helpers, name)?;
    Ok(interfaces
        .iter()
        .try_for_each(|interface| program.attach(interface, XdpMode::Driver).map(drop))?)
}

fn indices(names: &[String]) -> Result<Vec<u32>> {
    let mut links = Links::open()?;
    names.iter().map(|name| Ok(links.ethernet(name)?.ifindex)).collect()
}

fn start(plan: Plan, switch: &Namespace, ports: &[String], members: &[Member]) -> Result<Running> {
    if plan.variant == Variant::Routed {
        for (index, port) in ports.iter().enumerate() {
            run(switch, &format!("ip address add 192.0.{}.254/24 dev {port}", index + 2))?;
        }
        let config = format!(
            "[esl]\ninterfaces = {ports:?}\nrp.'239.0.0.0/8' = ['192.0.2.254']\n[snooping]\nquery-interval = '1h'"
        );
        return Ok((Box::new(start_egmp(switch, plan.contender.datapath(), &config)?), None));
    }
    plan.contender.start(switch, ports, members, |port| {
        match (plan.variant, port) {
            (Variant::Plain | Variant::Routed, _) => "",
            (_, None) => "vlan.red.vid = 10",
            (Variant::Mixed, Some(port)) if port % 2 == 0 => "vlans = ['red']",
            (_, Some(0)) => "vlans = ['red']",
            _ => "tagged = ['red']",
        }
        .into()
    })
}

impl Rig {
    pub fn new(plan: Plan) -> Result<Self> {
        let (switch, outside) = (Namespace::new()?, Namespace::new()?);
        // The name tells this port's kernel thread from any other's.
        let ingress = format!("i{:06x}", rand::random::<u32>() >> 8);
        let ports: Vec<_> = [ingress.clone()]
            .into_iter()
            .chain((1..plan.ports).map(|port| format!("p{port}")))
            .collect();
        let ends: Vec<_> = (0..plan.ports).map(|port| format!("e{port}")).collect();
        ports
            .iter()
            .zip(&ends)
            .try_for_each(|(port, end)| switch.connect(port, &outside, end, None))?;
        let feeds = [0, 1].map(|number| format!("feed{number}"));
        feeds
            .iter()
            .try_for_each(|feed| outside.connect(&format!("to{feed}"), &outside, feed, None))?;
        run(&outside, &format!("ip address add {SOURCE}/24 dev e0"))?;
        run(&outside, "ip route add 224.0.0.0/4 dev e0")?;
        if let Feed::Queues(_) = plan.feed {
            let queued = ports
                .iter()
                .map(|port| (&switch, port.as_str()))
                .chain(ends.iter().map(|end| (&outside, end.as_str())));
            queued.into_iter().try_for_each(|(space, name)| {
                run(space, &format!("ethtool -L {name} rx 2 tx 2"))
            })?;
        }
        let mut helpers = helpers()?;
        let mut receivers = outside.enter(|| {
            let ends_indices = indices(&ends)?;
            let mut copies: DevMap<_> =
                helpers.map_mut("COPIES").context("no such map")?.try_into()?;
            (0..copies.len()).try_for_each(|copy| copies.set(copy, ends_indices[0], None, 0))?;
            attach(&mut helpers, "feed", &feeds)?;
            attach(&mut helpers, "sink", &ends[1..])?;
            let is_xdp = matches!(plan.contender, Contender::Xdp | Contender::Ceiling);
            Offload::TxChecksum.set("e0", !is_xdp && plan.contender != Contender::OpenVswitch)?;
            Offload::Gro.set("e0", is_xdp)?;
            Ok(ends_indices)
        })?;
        let fan_outs = FAN_OUTS.into_iter().filter(|&fan_out| fan_out < plan.ports);
        let members = fan_outs.flat_map(|fan_out| {
            (1..=fan_out).map(move |port| Member {
                port,
                group: Case::Members(fan_out).group(),
                is_filtered: false,
            })
        });
        let members = Vec::from_iter(members.chain([Member {
            port: 1,
            group: Case::Filtered.group(),
            is_filtered: true,
        }]));
        let running = start(plan, &switch, &ports, &members)?;
        if plan.variant == Variant::Routed {
            let socket = outside.enter(|| Ok(PacketSocket::open()?))?;
            members.iter().filter(|member| !member.is_filtered).try_for_each(|member| {
                socket.send(receivers[member.port], &igmp_report(SENDER, member.group, true))
            })?;
        }
        let egress = switch.enter(|| {
            if plan.contender == Contender::Ceiling {
                attach(&mut helpers, "ceiling", &ports[..1])?;
            }
            indices(&ports[1..])
        })?;
        running.1.map(|process| pin(process.cast_signed(), plan.cpus[1])).transpose()?;
        let poller = (plan.feed == Feed::Wire)
            .then(|| start_poller(&switch, &ingress, plan.cpus[1]))
            .transpose()?;
        receivers.remove(0);
        let mut rig =
            Self { plan, running, helpers, switch, outside, ingress, receivers, egress, poller };
        let cases = Vec::from_iter(
            FAN_OUTS.into_iter().filter(|&fan_out| fan_out < plan.ports).map(Case::Members),
        );
        let mut last = Ok(());
        let ready = wait_until("the switch to filter", || {
            last = [Case::Unwanted]
                .iter()
                .chain(&cases)
                .try_for_each(|&case| rig.measure(case, 64, Duration::from_millis(10)).map(drop));
            last.is_ok()
        });
        last.and(ready).with_context(|| plan.contender.name()).map(|()| rig)
    }

    /// The frames that the switch has taken in, and those that each receiver has counted.
    fn counts(&self) -> Result<(u64, Vec<u64>)> {
        let mut request = LinkMessage::default();
        request.attributes.push(LinkAttribute::IfName(self.ingress.clone()));
        let answers = self
            .switch
            .enter(|| Ok(Links::open()?.0.request(RouteNetlinkMessage::GetLink(request), 0)?))?;
        let [RouteNetlinkMessage::NewLink(link)] = &answers[..] else {
            anyhow::bail!("no ingress port")
        };
        let taken = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(statistics) => Some(statistics.rx_packets),
            _ => None,
        });
        let received: PerCpuArray<_, u64> =
            self.helpers.map("RECEIVED").context("no such map")?.try_into()?;
        let received =
            self.receivers.iter().map(|ifindex| Ok(received.get(ifindex, 0)?.iter().sum()));
        Ok((taken.context("no statistics")?, received.collect::<Result<_>>()?))
    }

    /// The counts once no frame is on its way. The pause outlasts most stalls of a virtual CPU.
    fn settled_counts(&self) -> Result<(u64, Vec<u64>)> {
        let mut last = self.counts()?;
        loop {
            std::thread::sleep(Duration::from_millis(10));
            if std::mem::replace(&mut last, self.counts()?) == last {
                return Ok(last);
            }
        }
    }

    fn switch_time(&self) -> Result<Duration> {
        self.poller.map(i32::cast_unsigned).into_iter().chain(self.running.1).map(cpu_time).sum()
    }

    /// Sends as fast as it can, and returns for how long it did.
    fn send(&self, cpu: usize, group: Ipv4Addr, size: usize, time: Duration) -> Result<Duration> {
        pin(0, cpu)?;
        let (raw, feed, frame) = (
            PacketSocket::open()?,
            Links::open()?
                .ethernet(&format!("tofeed{}", u8::from(cpu == self.plan.cpus[1])))?
                .ifindex,
            datagram(SENDER, group, size),
        );
        let udp = UdpSocket::bind((SOURCE, 0))?;
        udp.set_multicast_loop_v4(false)?;
        udp.connect((group, 5000))?;
        let started = Instant::now();
        while started.elapsed() < time {
            for _ in 0..8 {
                match self.plan.feed {
                    Feed::Socket => _ = udp.send(&frame[HEADERS..])?,
                    _ => raw.send(feed, &frame)?,
                }
            }
        }
        Ok(started.elapsed())
    }

    /// Fails unless the members, and only they, got what the switch took in.
    pub fn measure(&mut self, case: Case, size: usize, time: Duration) -> Result<Sample> {
        if self.plan.contender == Contender::Ceiling {
            let mut members: DevMap<_> =
                self.helpers.map_mut("MEMBERS").context("no such map")?.try_into()?;
            let member = |index: u32| {
                if (index as usize) < case.fan_out() { self.egress[index as usize] } else { 0 }
            };
            self.switch.enter(|| {
                Ok((0..members.len())
                    .try_for_each(|index| members.set(index, member(index), None, 0))?)
            })?;
        }
        let (rig, senders) =
            (&*self, if let Feed::Queues(count) = self.plan.feed { count } else { 1 });
        let (before, ran) = (rig.settled_counts()?, rig.switch_time()?);
        let times = thread::scope(|scope| {
            let send = |&cpu: &usize| {
                scope.spawn(move || rig.outside.enter(|| rig.send(cpu, case.group(), size, time)))
            };
            let threads = Vec::from_iter(rig.plan.cpus[..senders].iter().map(send));
            threads
                .into_iter()
                .map(|thread| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
                .collect::<Result<Vec<_>>>()
        })?;
        let (after, ran) = (rig.settled_counts()?, (rig.switch_time()? - ran).as_secs_f64());
        let seconds = times.into_iter().max().unwrap_or(time).as_secs_f64();
        let copies: Vec<_> =
            after.1.iter().zip(before.1).map(|(after, before)| after - before).collect();
        let (members, others) = copies.split_at(case.fan_out());
        // Open vSwitch reads its port from a socket, which drops what it has no time for.
        let best = members.iter().max().copied().filter(|_| rig.running.1.is_some());
        let taken = best.unwrap_or(after.0 - before.0);
        let loss = 1.0 - *members.iter().min().unwrap_or(&taken) as f64 / taken as f64;
        ensure!(
            taken > 0
                && loss <= MOST_LOSS
                && members.iter().all(|&copies| copies <= taken)
                && others.iter().all(|&copies| copies == 0),
            "wrong delivery: {taken} frames to {} members made {copies:?}",
            members.len()
        );
        let frames = if members.is_empty() { taken } else { members.iter().sum() };
        Ok(Sample {
            rate: frames as f64 / seconds,
            nanoseconds: ran * 1e9 / taken as f64,
            busy: ran / seconds,
            loss,
        })
    }
}

/// Gives the port a polling thread on a CPU of its own, as a NIC's interrupt would have.
fn start_poller(switch: &Namespace, port: &str, cpu: usize) -> Result<i32> {
    switch.enter(|| {
        Offload::Gro.set(port, true)?;
        // This thread's own mounts, which end with it, so that sysfs shows the switch's namespace.
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(
            None::<&str>,
            "/",
            None::<&str>,
            MsFlags::MS_REC | MsFlags::MS_PRIVATE,
            None::<&str>,
        )?;
        mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), None::<&str>)?;
        Ok(fs::write(format!("/sys/class/net/{port}/threaded"), "1")?)
    })?;
    let is_poller = |id: &i32| {
        fs::read_to_string(format!("/proc/{id}/comm"))
            .is_ok_and(|name| name.starts_with(&format!("napi/{port}-")))
    };
    let mut processes = fs::read_dir("/proc")?
        .flatten()
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let poller =
        processes.find(is_poller).context("the port's kernel thread is not visible from here")?;
    pin(poller, cpu).map(|()| poller)
}
