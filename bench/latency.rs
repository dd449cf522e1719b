//! The time from a join to the first frame, and from a leave to the last.
//!
//! ```text
//! sender -- p0 [switch] p1 -- member
//! ```
//!
//! One thread sends the stream as fast as it can, and looks for its arrival after each frame.

use std::{
    net::{Ipv4Addr, UdpSocket},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use egmp::{
    forwarding::Filter,
    lab::{Daemon, Host, Namespace, PATIENCE},
    protocol::egmp::{Item, Link, Route},
    wire::{
        egmp::{ENDSTATION_ADDRESS, ETHER_TYPE, Procedure},
        ip::group_mac,
    },
};

use crate::{
    contender::{Contender, EGMP, Running, run},
    statistics::quantile,
    traffic::{datagram, igmp_report},
};

/// The stream has stopped when this many frames in a row have not arrived.
const SILENCE: u32 = 2000;

struct Rig {
    _daemons: (Option<Daemon>, Running),
    _switch: Namespace,
    igmp: bool,
    sender: Host,
    member: Host,
    /// When the member is an application, its socket. Otherwise joins and leaves are raw frames.
    application: Option<UdpSocket>,
}

impl Rig {
    fn new(contender: Contender, igmp: bool, by_application: bool) -> Result<Self> {
        let switch = Namespace::new()?;
        let (sender, member) = (
            Host::plug(&switch, "p0", 1)?.prepared_for_xdp()?,
            Host::plug(&switch, "p1", 2)?.prepared_for_xdp()?,
        );
        run(&member.namespace, "ip address add 192.0.2.2/24 dev eth0")?;
        run(&member.namespace, "ip route add 224.0.0.0/4 dev eth0")?;
        let daemon = contender.start(&switch, &["p0".into(), "p1".into()], &[], |port| {
            if igmp || port.is_none() { "" } else { "mode = 'normal'" }.into()
        })?;
        let mut agent = member.namespace.command(EGMP);
        agent.args(["host", "eth0", "--log", "error"]).env_remove("EGMP_SOCKET");
        let agent = (by_application && !igmp).then(|| Daemon::start(&mut agent, "")).transpose()?;
        let application = by_application
            .then(|| member.namespace.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)))
            .transpose()?;
        let rig =
            Self { _daemons: (agent, daemon), _switch: switch, igmp, sender, member, application };
        // The first change may meet a switch that still floods, or an agent that is still starting.
        let first = Ipv4Addr::new(239, 2, 0, 1);
        rig.time(first, true).and_then(|_| rig.time(first, false))?;
        Ok(rig)
    }

    fn ask(&self, group: Ipv4Addr, join: bool) -> Result<()> {
        match (&self.application, self.igmp) {
            (Some(socket), _) if join => {
                Ok(socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?)
            }
            (Some(socket), _) => Ok(socket.leave_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED)?),
            (None, true) => self.member.send(&igmp_report(self.member.address, group, join)),
            (None, false) => {
                let mut link = Link::new(self.member.address, 1500, ETHER_TYPE);
                let procedure = if join { Procedure::Join } else { Procedure::Leave };
                link.tell(
                    Route::server(ENDSTATION_ADDRESS),
                    procedure,
                    [Item::group(group_mac(group.into()), Filter::ALL)],
                );
                link.take_frames().iter().try_for_each(|frame| self.member.send(frame))
            }
        }
    }

    /// Sends one frame, and returns whether any such frame has arrived.
    fn flows(&self, frame: &[u8]) -> Result<bool> {
        self.sender.send(frame)?;
        let (mut buffer, mut arrived) = ([0; 128], false);
        while let Some(received) = self.member.socket.receive(&mut buffer)? {
            arrived |= received == frame;
        }
        Ok(arrived)
    }

    /// Milliseconds until the stream starts or stops.
    fn time(&self, group: Ipv4Addr, join: bool) -> Result<f64> {
        let frame = datagram(self.sender.address, group, 64);
        let waiting = Instant::now();
        while self.flows(&frame)? == join {
            ensure!(waiting.elapsed() < PATIENCE, "the stream did not follow the membership");
        }
        let asked = Instant::now();
        self.ask(group, join)?;
        let (mut last, mut missed) = (None, 0);
        while if join { last.is_none() } else { missed < SILENCE } {
            ensure!(asked.elapsed() < PATIENCE, "the stream did not follow the membership");
            (last, missed) =
                if self.flows(&frame)? { (Some(asked.elapsed()), 0) } else { (last, missed + 1) };
        }
        Ok(last.unwrap_or_default().as_secs_f64() * 1e3)
    }
}

pub fn compare() -> Result<()> {
    println!("\nLatency in milliseconds, at each switch's default timers\n");
    println!(
        "| Asked by | Switch | Joins | Median | p99 | Leaves | Median | Longest |\n|---|---|---:|---:|---:|---:|---:|---:|"
    );
    for (by_application, joins) in [(false, 1000), (true, 100)] {
        for (contender, igmp) in
            [(Contender::Bridge, true), (Contender::Xdp, true), (Contender::Xdp, false)]
        {
            let rig = Rig::new(contender, igmp, by_application)?;
            let leaves = if igmp { 3 } else { 100 };
            let (mut starts, mut stops) = (Vec::new(), Vec::new());
            for number in 0..joins {
                // The pause lets the daemon fall asleep, and keeps clear of the phase of any timer.
                std::thread::sleep(Duration::from_micros(rand::random_range(
                    0..if by_application { 20_000 } else { 2000 },
                )));
                let group = Ipv4Addr::from_bits(0xef01_0000 + number);
                starts.push(rig.time(group, true)?);
                if number < leaves {
                    stops.push(rig.time(group, false)?)
                } else {
                    rig.ask(group, false)?
                }
            }
            let [start, slow_start, stop, slowest_stop] =
                [(&starts, 0.5), (&starts, 0.99), (&stops, 0.5), (&stops, 1.0)]
                    .map(|(times, share)| quantile(times.iter().copied(), share));
            let (asker, name) =
                (if by_application { "A socket option" } else { "A frame" }, contender.name());
            let protocol = if igmp { "IGMP" } else { "EGMP" };
            println!(
                "| {asker} | {name}, {protocol} | {joins} | {start:.3} | {slow_start:.3} | {leaves} | {stop:.1} | {slowest_stop:.1} |"
            );
        }
    }
    Ok(())
}
