//! A switch with many groups. Host 0 sends, host 1 makes single joins, and the rest hold the groups.

use std::{
    net::Ipv4Addr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use egmp::{
    daemon::control::{Request, ask, default_path},
    lab::{Daemon, Host, Namespace, PATIENCE, wait_until},
    view::StatsView,
    wire::ip::group_mac,
};
use egmp_common::Mac;

use crate::{common::frames::*, contender::start_egmp, traffic::datagram};

pub const HOLDERS: usize = 16;

pub fn ip_group(number: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(0xef00_0100 + number as u32)
}

pub fn mac_group(number: usize) -> Mac {
    group_mac(ip_group(number).into())
}

pub struct Crowd {
    pub daemon: Daemon,
    pub switch: Namespace,
    pub hosts: Vec<Host>,
    pub socket: PathBuf,
    /// From the command to the first answer.
    pub start_time: Duration,
    config: String,
    probes: usize,
}

impl Crowd {
    pub fn new(config: &str) -> Result<Self> {
        let switch = Namespace::new()?;
        let hosts = (0..HOLDERS + 2)
            .map(|port| {
                Host::plug(&switch, &format!("p{port}"), port as u16 + 1)?.prepared_for_xdp()
            })
            .collect::<Result<Vec<_>>>()?;
        let ports: String =
            (0..hosts.len()).map(|port| format!("[port.p{port}]\nedge = true\n")).collect();
        let started = Instant::now();
        let config = format!("{config}\n{ports}");
        let daemon = start_egmp(&switch, "xdp", &config)?;
        let (start_time, socket) = (started.elapsed(), switch.enter(|| default_path(None))?);
        let crowd = Self { daemon, switch, hosts, socket, start_time, config, probes: 0 };
        wait_until("snooping to settle", || {
            crowd.stats().is_ok_and(|stats| stats.queriers[0].filtering)
        })?;
        Ok(crowd)
    }

    pub fn restart(&mut self) -> Result<()> {
        self.daemon.signal(nix::sys::signal::Signal::SIGKILL)?;
        wait_until("the daemon to end", || self.daemon.has_ended())?;
        let started = Instant::now();
        self.daemon = start_egmp(&self.switch, "xdp", &self.config)?;
        self.start_time = started.elapsed();
        Ok(())
    }

    pub fn stats(&self) -> Result<StatsView> {
        ask(&self.socket, &Request::Stats)
    }

    pub fn call(&self, host: usize, descriptors: &[u8]) -> Vec<u8> {
        ethernet(
            ENDSTATIONS,
            self.hosts[host].address,
            EGMP_TYPE,
            &call(1, SERVER, JOIN, descriptors),
        )
    }

    /// Full frames that join each group on the holders in its mask. The hosts take turns.
    pub fn joins(&self, groups: usize, holders: impl Fn(usize) -> usize) -> Vec<(usize, Vec<u8>)> {
        let mut frames = Vec::new();
        for holder in 0..HOLDERS {
            let own = Vec::from_iter(
                (0..groups).filter(|&number| holders(number) >> holder & 1 != 0).map(mac_group),
            );
            frames.extend(own.chunks(182).enumerate().map(|(turn, groups)| {
                (turn, holder + 2, self.call(holder + 2, &descriptor(UNFILTERED, groups)))
            }));
        }
        frames.sort_by_key(|&(turn, ..)| turn);
        frames.into_iter().map(|(_, host, frame)| (host, frame)).collect()
    }

    /// Sends the calls, and waits until each has been granted.
    pub fn join(&self, calls: &[(usize, Vec<u8>)]) -> Result<()> {
        for calls in calls.chunks(256) {
            calls.iter().try_for_each(|(host, frame)| self.hosts[*host].send(frame))?;
            for (host, _) in calls {
                let reply = self.hosts[*host]
                    .receive(|frame| Some(Heard::read(frame)?.reply()?[..4] == SUCCESS))?;
                ensure!(reply, "a join was refused");
            }
        }
        Ok(())
    }

    /// Milliseconds from the join of a new group to its first frame.
    pub fn probe(&mut self) -> Result<f64> {
        self.probes += 1;
        let number = 200_000 + self.probes;
        let (join, frame) = (
            self.call(1, &descriptor(UNFILTERED, &[mac_group(number)])),
            datagram(self.hosts[0].address, ip_group(number), 64),
        );
        let (mut buffer, started) = ([0; 2048], Instant::now());
        self.hosts[1].send(&join)?;
        loop {
            ensure!(started.elapsed() < PATIENCE, "the stream did not start");
            self.hosts[0].send(&frame)?;
            while let Some(received) = self.hosts[1].socket.receive(&mut buffer)? {
                if received == frame {
                    return Ok(started.elapsed().as_secs_f64() * 1e3);
                }
            }
        }
    }

    /// Sends each frame from host 0, and checks that it reaches the holders in its mask once, and no other.
    pub fn verify(&self, frames: &[(Vec<u8>, usize)]) -> Result<()> {
        let (marker, mut buffer) = (data(Mac::BROADCAST, self.hosts[0].address), [0; 2048]);
        for frames in frames.chunks(200) {
            frames
                .iter()
                .map(|(frame, _)| frame)
                .chain([&marker; 2])
                .try_for_each(|frame| self.hosts[0].send(frame))?;
            for (holder, host) in self.hosts[2..].iter().enumerate() {
                let mut got = Vec::new();
                for _ in 0..2 {
                    host.receive(|frame| {
                        got.extend(frames.iter().position(|(sent, _)| sent == frame));
                        (frame == marker).then_some(())
                    })?;
                }
                got.sort();
                ensure!(
                    got.into_iter()
                        .eq((0..frames.len()).filter(|&index| frames[index].1 >> holder & 1 != 0)),
                    "wrong delivery to holder {holder}"
                );
            }
            while self.hosts[1].socket.receive(&mut buffer)?.is_some() {}
        }
        Ok(())
    }
}
