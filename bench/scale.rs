//! The control plane and the decision at 10,000 and at 100,000 groups, and the tables when full.

use std::{
    collections::VecDeque,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use aya::{
    maps::{Array, ProgramArray},
    programs::{TestRun, TestRunOptions},
};
use egmp::{
    daemon::control::{Request, ask},
    datapath::link::Links,
    view::MacView,
};

use crate::{
    common::frames::*,
    crowd::{Crowd, HOLDERS, ip_group},
    rig::{helpers, load},
    statistics::{median, quantile, spread},
    throughput::{Method, heading},
    traffic::{datagram, pin},
    usage::{cpu_time, map_memory, resident},
};

const GROUPS: [usize; 2] = [10_000, 100_000];

fn one_holder(number: usize) -> usize {
    1 << (number % HOLDERS)
}

/// The XDP program's nanoseconds for a frame to a random one of so many groups, on these CPUs at once.
fn decision_time(crowd: &Crowd, groups: usize, cpus: &[usize]) -> Result<f64> {
    const REDIRECT: u32 = 4;
    let link = crowd.switch.enter(|| Links::open()?.ethernet("p0"))?;
    let switch = aya::programs::loaded_programs()
        .flatten()
        .find(|program| Some(program.id()) == link.xdp_program)
        .context("no XDP program")?;
    let (mut helpers, frame) = (helpers()?, datagram(crowd.hosts[0].address, ip_group(0), 64));
    let mut count: Array<_, u32> = helpers.take_map("GROUPS").context("no such map")?.try_into()?;
    let mut next: ProgramArray<_> = helpers.take_map("NEXT").context("no such map")?.try_into()?;
    let spreader = &*load(&mut helpers, "spread")?;
    count.set(0, groups as u32, 0)?;
    let context = Vec::from_iter(
        [0, frame.len() as u32, 0, link.ifindex, 0, 0].into_iter().flat_map(u32::to_ne_bytes),
    );
    let run = |cpu| {
        crowd.switch.enter(|| {
            pin(0, cpu)?;
            Ok(spreader.test_run(TestRunOptions {
                data_in: Some(&frame),
                ctx_in: Some(&context),
                repeat: 1 << 20,
                ..TestRunOptions::default()
            })?)
        })
    };
    let overhead = run(cpus[0])?.duration;
    next.set(0, &switch.fd()?, 0)?;
    let results = thread::scope(|scope| {
        let threads = Vec::from_iter(cpus.iter().map(|&cpu| scope.spawn(move || run(cpu))));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect::<Result<Vec<_>>>()
    })?;
    ensure!(
        results.iter().all(|result| result.return_value == REDIRECT),
        "the frame was not forwarded"
    );
    Ok(median(
        results.iter().map(|result| result.duration.saturating_sub(overhead).as_nanos() as f64),
    ))
}

/// The daemon's CPU time in microseconds, from `action` until it has settled.
fn cost(crowd: &mut Crowd, action: impl FnOnce(&mut Crowd) -> Result<()>) -> Result<f64> {
    let before = cpu_time(crowd.daemon.id())?;
    action(crowd)?;
    thread::sleep(Duration::from_millis(20));
    Ok((cpu_time(crowd.daemon.id())? - before).as_secs_f64() * 1e6)
}

fn probes(crowd: &mut Crowd, count: usize) -> Result<Vec<f64>> {
    // The pause lets the daemon fall asleep.
    (0..count)
        .map(|_| {
            (thread::sleep(Duration::from_micros(rand::random_range(200..1000))), crowd.probe()).1
        })
        .collect()
}

const QUIET: [&str; 13] = [
    "Start to first answer, ms",
    "Joins installed in a second, thousands",
    "Daemon's memory, MB",
    "Kernel's map memory, MB",
    "Idle CPU, %",
    "Decision for one of the groups, ns",
    "Decision spread over all, ns",
    "The same on two CPUs at once, ns",
    "Join to first frame, median, ms",
    "Join to first frame, p99, ms",
    "Daemon's CPU time for one join, µs",
    "Daemon's CPU time for an empty port going down and up, µs",
    "Restart with `kill -9`, to first answer, ms",
];

fn quiet(groups: usize, method: Method) -> Result<[f64; QUIET.len()]> {
    let mut crowd = Crowd::new("")?;
    let (calls, process) = (crowd.joins(groups, one_holder), crowd.daemon.id());
    let started = Instant::now();
    crowd.join(&calls)?;
    let rate = groups as f64 / started.elapsed().as_secs_f64();
    ensure!(crowd.stats()?.tables.groups == groups, "groups are missing");
    let (memory, maps) = (resident(process)?, map_memory(process)?);
    let idle = cost(&mut crowd, |_| {
        thread::sleep(Duration::from_secs(2));
        Ok(())
    })? / 2e6;
    let flap = cost(&mut crowd, |crowd| {
        [false, true].into_iter().try_for_each(|up| {
            crowd.switch.set_up("p1", up).map(|()| thread::sleep(Duration::from_millis(50)))
        })
    })?;
    let decisions = [
        decision_time(&crowd, 1, &method.cpus[..1])?,
        decision_time(&crowd, groups, &method.cpus[..1])?,
        decision_time(&crowd, groups, &method.cpus)?,
    ];
    // The host's end has its carrier back once it has been asked for.
    crowd.hosts[1].namespace.enter(|| Links::open()?.ethernet("eth0"))?;
    let mut times = Vec::new();
    let joining = cost(&mut crowd, |crowd| probes(crowd, 1000).map(|all| times = all))? / 1000.0;
    let start_time = crowd.start_time;
    crowd.restart()?;
    ensure!(crowd.stats()?.tables.groups >= groups, "groups were lost in the restart");
    let ms = |time: Duration| time.as_secs_f64() * 1e3;
    let [one, all, both] = decisions;
    Ok([
        ms(start_time),
        rate / 1e3,
        memory / 1e6,
        maps / 1e6,
        idle * 100.0,
        one,
        all,
        both,
        median(times.clone()),
        quantile(times, 0.99),
        joining,
        flap,
        ms(crowd.start_time),
    ])
}

const BUSY: [&str; 2] = [
    "Join to first frame in a leave-all round, p99, ms",
    "Daemon's CPU time for that round and its joins, ms",
];

/// Every holder answers a leave-all over three quarters of its second, while host 1 joins.
fn in_a_round(groups: usize) -> Result<[f64; BUSY.len()]> {
    let mut crowd = Crowd::new("egmp = { leave-all-period = '3s', leave-all-delay = '1s' }")?;
    let calls = crowd.joins(groups, one_holder);
    crowd.join(&calls)?;
    let is_leave_all = |frame: &[u8]| {
        Heard::read(frame)
            .filter(|heard| heard.to == ENDSTATIONS && heard.has_tag(CLIENT, LEAVE, ALL_MULTICAST))
    };
    crowd.hosts[2].receive(is_leave_all)?;
    let (started, mut times) = (Instant::now(), Vec::new());
    let mut answers = VecDeque::from_iter(calls.iter().enumerate().map(|(index, call)| {
        (started + Duration::from_millis(750).mul_f64(index as f64 / calls.len() as f64), call)
    }));
    let cpu = cost(&mut crowd, |crowd| {
        while started.elapsed() < Duration::from_millis(1200) {
            thread::sleep(Duration::from_micros(rand::random_range(200..1000)));
            while let Some((_, (host, frame))) =
                answers.pop_front_if(|(due, _)| *due <= Instant::now())
            {
                crowd.hosts[*host].send(frame)?;
            }
            times.push(crowd.probe()?);
        }
        Ok(())
    })?;
    ensure!(crowd.stats()?.tables.groups >= groups, "groups were lost in the round");
    Ok([quantile(times, 0.99), cpu / 1e3])
}

/// Fills every table at once, and checks each entry with a real frame.
fn capacity() -> Result<String> {
    const SETS: usize = 6000;
    let (crowd, groups, stations, sources) = (Crowd::new("")?, GROUPS[1], 1 << 16, 1000);
    let sets = Vec::from_iter(
        (0usize..1 << HOLDERS).filter(|set| (5..=6).contains(&set.count_ones())).take(SETS),
    );
    let holders = |number: usize| sets.get(number).copied().unwrap_or(one_holder(number));
    let (mut calls, listed) = (
        crowd.joins(groups, holders),
        Vec::from_iter((0..sources).map(|number| station(1_000_000 + number))),
    );
    calls.extend(
        listed.chunks(180).map(|listed| {
            (2, crowd.call(2, &descriptor(INCLUDE, &[&[group(1)], listed].concat())))
        }),
    );
    crowd.join(&calls)?;
    let address = |number: usize| station(100 + number as u32);
    (0..stations).try_for_each(|number| {
        crowd.hosts[2 + number % HOLDERS].send(&data(address(number), address(number)))
    })?;
    let sender = crowd.hosts[0].address;
    let streams = Vec::from_iter(
        (0..groups).map(|number| (datagram(sender, ip_group(number), 64), holders(number))),
    );
    let mut frames = Vec::from_iter(
        (0..stations).map(|number| (data(address(number), sender), one_holder(number))),
    );
    frames.extend((0..=sources).map(|number| {
        (data(group(1), station(1_000_000 + number)), usize::from(number < sources))
    }));
    // A set's first frame may take the tc path, and a later one XDP.
    [&streams[..], &frames, &streams[..SETS], &streams[..SETS]]
        .into_iter()
        .try_for_each(|frames| crowd.verify(frames))?;
    let (tables, macs) =
        (crowd.stats()?.tables, ask::<Vec<MacView>>(&crowd.socket, &Request::Macs)?.len());
    ensure!(tables.write_errors == 0, "a write failed");
    let [daemon, maps] =
        [resident(crowd.daemon.id())?, map_memory(crowd.daemon.id())?].map(|bytes| bytes / 1e6);
    Ok(format!(
        "Held at once, and each checked with a real frame: {} groups, {macs} addresses, {} sources on one group, and {SETS} distinct port sets, of which {} had a devmap. The daemon then took {daemon:.0} MB, and the maps {maps:.0} MB.",
        tables.groups, tables.sources, tables.port_sets
    ))
}

pub fn measure(method: Method) -> Result<()> {
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..method.rounds.min(5) {
        for (groups, samples) in GROUPS.into_iter().zip(&mut samples) {
            samples.push([&quiet(groups, method)?[..], &in_a_round(groups)?].concat());
        }
    }
    println!();
    heading(&["", "10,000 groups", "100,000 groups"]);
    for (row, title) in QUIET.into_iter().chain(BUSY).enumerate() {
        let cells = samples.each_ref().map(|samples| {
            let (values, middle) = (
                samples.iter().map(|sample| sample[row]),
                median(samples.iter().map(|sample| sample[row])),
            );
            format!(
                "{middle:.0$} ±{1:.0}%",
                if middle < 10.0 { 2 } else { 0 },
                spread(values) * 100.0
            )
        });
        println!("| {title} | {} |", cells.join(" | "));
    }
    println!("\n{}", capacity()?);
    for (title, config) in [
        ("the default limits", ""),
        (
            "limits of 4,096 addresses, groups and sources",
            "limits = { macs = 4096, groups = 4096, sources = 4096, vlans = 64 }",
        ),
    ] {
        let crowd = Crowd::new(config)?;
        println!(
            "An empty switch with {title}: the daemon takes {:.1} MB, and the maps {:.1} MB.",
            resident(crowd.daemon.id())? / 1e6,
            map_memory(crowd.daemon.id())? / 1e6
        );
    }
    Ok(())
}
