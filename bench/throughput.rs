//! Frames per second through one ingress port to 0 to 16 members.
//!
//! ```text
//! wire-fed:   socket -- feed0 = feed1 [XDP: 64 copies] --+
//!                                                        e0 = ingress [switch] p1 = e1 [XDP: count] ...
//! socket-fed: UDP socket --------------------------------+
//! ```

use std::{
    fs,
    net::{Ipv4Addr, UdpSocket},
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
    lab::{Daemon, Namespace, wait_until},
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
    contender::{Contender, run},
    statistics::{geometric_mean, median, quantile, spread},
    traffic::{HEADERS, SOURCE, datagram, pin},
};

const FAN_OUTS: [usize; 6] = [0, 1, 2, 4, 8, 16];
const SIZES: [usize; 2] = [64, 1500];
const RECEIVERS: usize = 16;
const SENDER: Mac = Mac::new([2, 0, 0, 0, 0, 1]);
/// A measurement in which a member misses more than this share of its frames is void.
const MOST_LOSS: f64 = 0.01;

#[derive(Clone, Copy, PartialEq)]
pub enum Feed {
    Wire,
    Socket,
}

#[derive(Clone, Copy)]
struct Sample {
    /// Copies delivered in a second; with no member, frames discarded.
    rate: f64,
    /// The share of the time that the ingress port's thread ran.
    busy: f64,
    /// The share of its copies that the worst served member missed.
    loss: f64,
}

/// The group that has this many members.
fn group(fan_out: usize) -> Ipv4Addr {
    Ipv4Addr::new(239, 1, 1, fan_out as u8)
}

struct Rig {
    _daemon: Option<Daemon>,
    helpers: Ebpf,
    switch: Namespace,
    outside: Namespace,
    ingress: String,
    /// The interface index of each receiver.
    receivers: Vec<u32>,
    /// When wire-fed, the kernel thread that polls the ingress port.
    poller: Option<i32>,
    sender_cpu: usize,
}

fn attach(helpers: &mut Ebpf, name: &str, interfaces: &[String]) -> Result<()> {
    let program: &mut Xdp = helpers.program_mut(name).context("no such helper")?.try_into()?;
    program.load()?;
    Ok(interfaces
        .iter()
        .try_for_each(|interface| program.attach(interface, XdpMode::Driver).map(drop))?)
}

impl Rig {
    fn new(contender: Contender, feed: Feed, cpus: [usize; 2]) -> Result<Self> {
        let (switch, outside) = (Namespace::new()?, Namespace::new()?);
        // The name tells this port's kernel thread from any other's.
        let ingress = format!("i{:06x}", rand::random::<u32>() >> 8);
        let ports: Vec<_> = [ingress.clone()]
            .into_iter()
            .chain((1..=RECEIVERS).map(|port| format!("p{port}")))
            .collect();
        let ends: Vec<_> = (0..=RECEIVERS).map(|port| format!("e{port}")).collect();
        ports
            .iter()
            .zip(&ends)
            .try_for_each(|(port, end)| switch.connect(port, &outside, end, None))?;
        outside.connect("feed0", &outside, "feed1", None)?;
        run(&outside, &format!("ip address add {SOURCE}/24 dev e0"))?;
        run(&outside, "ip route add 224.0.0.0/4 dev e0")?;

        let mut helpers = Ebpf::load(aya::include_bytes_aligned!("../egmp-userspace/bpf/bench.o"))?;
        let receivers = outside.enter(|| {
            let mut links = Links::open()?;
            let indices = ends
                .iter()
                .map(|end| Ok(links.ethernet(end)?.ifindex))
                .collect::<Result<Vec<_>>>()?;
            let mut copies: DevMap<_> =
                helpers.map_mut("COPIES").context("no such map")?.try_into()?;
            (0..copies.len()).try_for_each(|copy| copies.set(copy, indices[0], None, 0))?;
            attach(&mut helpers, "feed", &["feed1".into()])?;
            attach(&mut helpers, "sink", &ends[1..])?;
            Offload::TxChecksum.set("e0", contender != Contender::Xdp)?;
            Ok(indices[1..].to_vec())
        })?;

        let members: Vec<_> = FAN_OUTS
            .iter()
            .flat_map(|&fan_out| (1..=fan_out).map(move |port| (port, group(fan_out))))
            .collect();
        let daemon = contender.start(&switch, &ports, &members, true)?;
        let poller =
            (feed == Feed::Wire).then(|| start_poller(&switch, &ingress, cpus[1])).transpose()?;
        let rig = Self {
            _daemon: daemon,
            helpers,
            switch,
            outside,
            ingress,
            receivers,
            poller,
            sender_cpu: cpus[0],
        };
        wait_until("the switch to filter", || {
            [0, RECEIVERS]
                .iter()
                .all(|&fan_out| rig.measure(fan_out, 64, Duration::from_millis(20)).is_ok())
        })?;
        Ok(rig)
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

    /// The counts once no frame is on its way.
    fn settled_counts(&self) -> Result<(u64, Vec<u64>)> {
        let mut last = self.counts()?;
        loop {
            std::thread::sleep(Duration::from_millis(2));
            if std::mem::replace(&mut last, self.counts()?) == last {
                return Ok(last);
            }
        }
    }

    fn poller_time(&self) -> Result<Duration> {
        let Some(poller) = self.poller else { return Ok(Duration::ZERO) };
        let statistics = fs::read_to_string(format!("/proc/{poller}/schedstat"))?;
        Ok(Duration::from_nanos(statistics.split(' ').next().unwrap_or_default().parse()?))
    }

    /// Sends as fast as it can, and returns for how long it did.
    fn send(&self, group: Ipv4Addr, size: usize, time: Duration) -> Result<Duration> {
        pin(0, self.sender_cpu)?;
        let (raw, feed, frame) = (
            PacketSocket::open()?,
            Links::open()?.ethernet("feed0")?.ifindex,
            datagram(SENDER, group, size),
        );
        let udp = UdpSocket::bind((SOURCE, 0))?;
        udp.set_multicast_loop_v4(false)?;
        udp.connect((group, 5000))?;
        let started = Instant::now();
        while started.elapsed() < time {
            for _ in 0..8 {
                match self.poller {
                    Some(_) => raw.send(feed, &frame)?,
                    None => _ = udp.send(&frame[HEADERS..])?,
                }
            }
        }
        Ok(started.elapsed())
    }

    /// Fails unless the members, and only they, got what the switch took in.
    fn measure(&self, fan_out: usize, size: usize, time: Duration) -> Result<Sample> {
        let (before, ran) = (self.settled_counts()?, self.poller_time()?);
        let seconds = self.outside.enter(|| self.send(group(fan_out), size, time))?.as_secs_f64();
        let (after, ran) = (self.settled_counts()?, self.poller_time()? - ran);
        let taken = after.0 - before.0;
        let copies: Vec<_> =
            after.1.iter().zip(before.1).map(|(after, before)| after - before).collect();
        let (members, others) = copies.split_at(fan_out);
        let loss = 1.0 - *members.iter().min().unwrap_or(&taken) as f64 / taken as f64;
        ensure!(
            taken > 0
                && loss <= MOST_LOSS
                && members.iter().all(|&copies| copies <= taken)
                && others.iter().all(|&copies| copies == 0),
            "wrong delivery: {taken} frames to {fan_out} members made {copies:?}"
        );
        let frames = if fan_out == 0 { taken } else { members.iter().sum() };
        Ok(Sample { rate: frames as f64 / seconds, busy: ran.as_secs_f64() / seconds, loss })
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

pub fn compare(feed: Feed, rounds: u16, time: Duration, cpus: [usize; 2]) -> Result<()> {
    let cases: Vec<_> =
        SIZES.into_iter().flat_map(|size| FAN_OUTS.map(|fan_out| (size, fan_out))).collect();
    let mut samples = vec![[const { Vec::new() }; Contender::ALL.len()]; cases.len()];
    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        for (column, contender) in Contender::ALL.into_iter().enumerate() {
            let rig = Rig::new(contender, feed, cpus).context(contender.name())?;
            for (&(size, fan_out), samples) in cases.iter().zip(&mut samples) {
                samples[column].push(rig.measure(fan_out, size, time).context(contender.name())?);
            }
        }
    }
    report(feed, &cases, &samples);
    Ok(())
}

fn report(feed: Feed, cases: &[(usize, usize)], samples: &[[Vec<Sample>; 3]]) {
    let [bridge, xdp, tc] = Contender::ALL.map(Contender::name);
    println!(
        "\n{}: millions of frames delivered in a second (at fan-out 0, discarded)\n",
        if feed == Feed::Wire { "Wire-fed" } else { "Socket-fed" }
    );
    println!(
        "| Bytes | Fan-out | {bridge} | {xdp} | Ratio | {tc} | Ratio |\n|---:|---:|---:|---:|---:|---:|---:|"
    );
    let mut ratios = [Vec::new(), Vec::new()];
    for (&(size, fan_out), samples) in cases.iter().zip(samples) {
        let rates = samples.each_ref().map(|samples| samples.iter().map(|sample| sample.rate));
        let medians = rates.clone().map(median);
        let cell = |column: usize| {
            format!("{:.2} ±{:.0}%", medians[column] / 1e6, spread(rates[column].clone()) * 100.0)
        };
        let [of_xdp, of_tc] = [1, 2].map(|column| medians[column] / medians[0]);
        println!(
            "| {size} | {fan_out} | {} | {} | {of_xdp:.2} | {} | {of_tc:.2} |",
            cell(0),
            cell(1),
            cell(2)
        );
        if fan_out > 0 {
            ratios[0].push(of_xdp);
            ratios[1].push(of_tc);
        }
    }
    let [of_xdp, of_tc] = ratios.map(|ratios| geometric_mean(&ratios));
    println!(
        "\nGeometric mean of the ratios over fan-outs 1 to 16: XDP {of_xdp:.2}, tc {of_tc:.2}."
    );
    for (column, contender) in Contender::ALL.into_iter().enumerate() {
        let loss =
            quantile(samples.iter().flat_map(|case| &case[column]).map(|sample| sample.loss), 1.0);
        let busy = |(&(size, fan_out), case): (&(usize, usize), &[Vec<Sample>; 3])| {
            let busy = median(case[column].iter().map(|sample| sample.busy));
            (feed == Feed::Wire && busy < 0.95)
                .then(|| format!("{size} bytes at {fan_out} ({:.0}%)", busy * 100.0))
        };
        let idle: Vec<_> = cases.iter().zip(samples).filter_map(busy).collect();
        let limited = if idle.is_empty() {
            String::new()
        } else {
            format!(" Its CPU was not full, so the feeder was the limit, in: {}.", idle.join(", "))
        };
        println!(
            "{}: the worst served member missed {:.3}% of its frames.{limited}",
            contender.name(),
            loss * 100.0
        );
    }
}
