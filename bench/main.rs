//! Measures egmp and the Linux bridge in turn. docs/performance.md gives the method.

#[path = "../tests/common/campus.rs"]
mod campus;
#[path = "../tests/common/mod.rs"]
mod common;
mod contender;
mod failover;
mod latency;
#[path = "../tests/logic/network.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod network;
mod statistics;
mod throughput;
mod traffic;
mod vlans;

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Parser;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    WireFed,
    SocketFed,
    Latency,
    Failover,
    Vlans,
}

#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Options {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// How often each throughput case is measured
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each throughput measurement lasts
    #[arg(long, default_value = "400ms", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let cpus = traffic::allowed_cpus()?;
    ensure!(cpus.len() >= 2, "the benchmark needs two CPUs");
    let description = std::fs::read_to_string("/proc/cpuinfo")?;
    let model =
        description.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    println!("Linux {}, {} CPUs, {}", kernel.trim(), cpus.len(), model.unwrap_or("unknown model"));

    let is_chosen = |part| options.parts.is_empty() || options.parts.contains(&part);
    for (part, feed) in
        [(Part::WireFed, throughput::Feed::Wire), (Part::SocketFed, throughput::Feed::Socket)]
    {
        if is_chosen(part) {
            throughput::compare(feed, options.rounds, options.time, [cpus[0], cpus[1]])?;
        }
    }
    if is_chosen(Part::Latency) {
        latency::compare()?;
    }
    if is_chosen(Part::Failover) {
        failover::compare()?;
    }
    if is_chosen(Part::Vlans) {
        vlans::measure()?;
    }
    Ok(())
}
