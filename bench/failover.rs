//! How long a numbered stream stops when a cable in a ring of three is cut.
//!
//! ```text
//! sender -- [0] -- x -- [2] -- member        The stream moves to the way through [1].
//!             +-- [1] --+
//! ```

use std::{
    net::Ipv4Addr,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use egmp::lab::{Host, Namespace, PATIENCE};

use crate::{
    common::open_vswitch::OpenVswitch,
    contender::{run, start_egmp},
    statistics::quantile,
    traffic::datagram,
};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const GAP: Duration = Duration::from_micros(200);
const CUTS: usize = 5;

fn start_open_vswitch(namespace: &Namespace, priority: usize) -> Result<OpenVswitch> {
    let switch = OpenVswitch::start(
        namespace,
        &format!("rstp_enable=true other_config:rstp-priority={priority}"),
    )?;
    switch.run("ovs-vsctl add-port br0 left -- add-port br0 right -- add-port br0 p0 -- set port p0 other_config:rstp-port-admin-edge=true")?;
    Ok(switch)
}

/// Streams while `action` runs, and until the stream has flowed for `calm` after it. Returns the
/// longest silence in milliseconds, and the number of frames that came twice.
fn stream(
    sender: &Host,
    member: &Host,
    calm: Duration,
    action: impl FnOnce() -> Result<()> + Send,
) -> Result<(f64, usize)> {
    let (mut frame, done) = (datagram(sender.address, GROUP, 64), AtomicBool::new(false));
    thread::scope(|scope| {
        let action = scope.spawn(|| {
            thread::sleep(Duration::from_millis(100));
            (action(), done.store(true, Ordering::Relaxed)).0
        });
        let (started, mut buffer, mut seen) =
            (Instant::now(), [0; 128], std::collections::HashSet::new());
        let (mut last, mut steady_since, mut longest, mut doubled) =
            (started, started, Duration::ZERO, 0);
        for number in 0u32.. {
            frame[60..].copy_from_slice(&number.to_be_bytes());
            sender.send(&frame)?;
            thread::sleep(GAP);
            while let Some(received) = member.socket.receive(&mut buffer)? {
                if received.starts_with(&frame[..60]) {
                    doubled += usize::from(!seen.insert(received[60..].to_vec()));
                    (longest, last) = (longest.max(last.elapsed()), Instant::now());
                }
            }
            if !done.load(Ordering::Relaxed) || last.elapsed() > calm / 10 {
                steady_since = Instant::now();
            } else if steady_since.elapsed() > calm {
                break;
            }
            ensure!(last.elapsed() < PATIENCE, "the stream did not come back");
        }
        action.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok((longest.as_secs_f64() * 1e3, doubled))
    })
}

pub fn compare() -> Result<()> {
    println!("\nThe longest silence of a stream in milliseconds, over {CUTS} cuts and mends\n");
    println!(
        "| Switch | Cut, median | Cut, longest | Mend, median | Mend, longest | Duplicates |\n|---|---:|---:|---:|---:|---:|"
    );
    for (name, datapath) in
        [("egmp XDP", Some("xdp")), ("egmp tc", Some("tc")), ("Open vSwitch", None)]
    {
        let spaces = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        let (mut hosts, mut daemons, mut peers) = (Vec::new(), Vec::new(), Vec::new());
        for (index, space) in spaces.iter().enumerate() {
            space.connect("right", &spaces[(index + 1) % 3], "left", None)?;
            hosts.push(Host::plug(space, "p0", index as u16 + 1)?.prepared_for_xdp()?);
        }
        for (index, space) in spaces.iter().enumerate() {
            match datapath {
                Some(datapath) => daemons.push(start_egmp(
                    space,
                    datapath,
                    &format!(
                        "stp.priority = {}\n[port.left]\n[port.right]\n[port.p0]\nedge = true",
                        4096 * (index + 1)
                    ),
                )?),
                None => peers.push(start_open_vswitch(space, 4096 * (index + 1))?),
            }
        }
        // The member is the kernel's own IGMP stack. Open vSwitch does not snoop here, and floods.
        run(&hosts[2].namespace, &format!("ip address add {GROUP}/32 dev eth0 autojoin"))?;
        // It lasts until the topology change is over, and the tables alone carry the stream.
        let calm = Duration::from_millis(4500);
        let measure = |up| stream(&hosts[0], &hosts[2], calm, || spaces[0].set_up("left", up));
        measure(true)?;
        let results =
            (0..2 * CUTS).map(|round| measure(round % 2 == 1)).collect::<Result<Vec<_>>>()?;
        let [a, b, c, d] = [(0, 0.5), (0, 1.0), (1, 0.5), (1, 1.0)].map(|(first, share)| {
            quantile(results.iter().skip(first).step_by(2).map(|result| result.0), share)
        });
        println!(
            "| {name} | {a:.1} | {b:.1} | {c:.1} | {d:.1} | {} |",
            results.iter().map(|result| result.1).sum::<usize>()
        );
    }
    Ok(())
}
