//! Measures egmp and its peers in turn. docs/performance.md gives the method.

#[path = "../tests/common/campus.rs"]
mod campus;
mod chart;
#[path = "../tests/common/mod.rs"]
mod common;
mod contender;
mod crowd;
mod failover;
mod latency;
#[path = "../tests/logic/network.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod network;
mod rig;
mod scale;
mod statistics;
mod tcp;
mod throughput;
mod traffic;
mod usage;
mod vlans;

use std::{path::Path, time::Duration};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    WireFed,
    Discarding,
    SocketFed,
    Tcp,
    Variants,
    Scale,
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
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// How long each throughput measurement lasts
    #[arg(long, default_value = "200ms", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Where the wire-fed part draws its chart, from the top of the repository
    #[arg(long, default_value = "docs/throughput.svg")]
    chart: std::path::PathBuf,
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

    let method =
        throughput::Method { rounds: options.rounds, time: options.time, cpus: [cpus[0], cpus[1]] };
    for part in Part::value_variants()
        .iter()
        .filter(|part| options.parts.is_empty() || options.parts.contains(part))
    {
        match part {
            Part::WireFed => chart::draw(
                &throughput::wire_fed(method)?,
                &Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(&options.chart),
            )?,
            Part::Discarding => throughput::discarding(method)?,
            Part::SocketFed => throughput::socket_fed(method)?,
            Part::Tcp => tcp::compare(method)?,
            Part::Variants => throughput::variants(method)?,
            Part::Scale => scale::measure(method)?,
            Part::Latency => latency::compare()?,
            Part::Failover => failover::compare()?,
            Part::Vlans => vlans::measure()?,
        }
    }
    Ok(())
}
