//! How soon a station that changes VLAN is cut off, and what a campus costs.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use egmp::{
    daemon::control::{PortChange, Request, ask, default_path},
    lab::{Host, Namespace, PATIENCE},
};
use egmp_common::Mac;

use crate::{
    campus, common::frames::data, contender::start_egmp, statistics::quantile, usage::resident,
};

const MOVES: usize = 100;

/// ```text
/// mover -- [0] -- [no VLAN] -- [2] -- red, blue
/// ```
///
/// Each time runs from the command to the first frame in the new VLAN or the last in the old,
/// whichever is later.
fn moves() -> Result<Vec<f64>> {
    let spaces = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
    spaces[0].connect("right", &spaces[1], "left", None)?;
    spaces[1].connect("right", &spaces[2], "left", None)?;
    let (mover, far) = (
        Host::plug(&spaces[0], "p0", 1)?,
        [Host::plug(&spaces[2], "p0", 2)?, Host::plug(&spaces[2], "p1", 3)?],
    );
    let [left, right] = ["left", "right"].map(|port| format!("port.{port}.vlmp = 'backbone'\n"));
    let configs = [
        format!("{right}port.p0.vlans = ['red']"),
        format!("{left}{right}"),
        format!("{left}port.p0.vlans = ['red']\nport.p1.vlans = ['blue']"),
    ];
    let _daemons = spaces
        .iter()
        .zip(configs)
        .map(|(space, config)| start_egmp(space, "tc", &format!("stp.enabled = false\n{config}")))
        .collect::<Result<Vec<_>>>()?;
    let (socket, frame) =
        (spaces[0].enter(|| default_path(None))?, data(Mac::BROADCAST, mover.address));
    let mut times = Vec::new();
    for round in 0..=MOVES {
        let vlans = Some([["red", "blue"][round % 2].parse().map_err(anyhow::Error::msg)?].into());
        let started = Instant::now();
        ask::<()>(
            &socket,
            &Request::SetPortVlans(
                "p0".into(),
                PortChange { reset: false, vlans, tagged: None, mode: None },
            ),
        )?;
        let (mut buffer, mut first_new, mut last_old) = ([0; 128], None, Duration::ZERO);
        while first_new.is_none() || started.elapsed() < Duration::from_millis(150) {
            ensure!(started.elapsed() < PATIENCE, "the new VLAN was never reached");
            mover.send(&frame)?;
            for (index, host) in far.iter().enumerate() {
                while let Some(received) = host.socket.receive(&mut buffer)? {
                    if received == frame && index == round % 2 {
                        first_new.get_or_insert(started.elapsed());
                    } else if received == frame {
                        last_old = started.elapsed();
                    }
                }
            }
        }
        times.push(last_old.max(first_new.unwrap_or_default()).as_secs_f64() * 1e3);
    }
    Ok(times.split_off(1))
}

pub fn measure() -> Result<()> {
    let before = resident(std::process::id())?;
    let mut network = campus::build();
    let mark = network.log.len();
    let settled = campus::wake(&mut network);
    network.run(Duration::from_secs(1));
    let (waking, memory) =
        (campus::traffic(&network, mark), resident(std::process::id())? - before);
    let mark = network.log.len();
    network.run(Duration::from_secs(30));
    let (steady, links) = (campus::traffic(&network, mark), (campus::SWITCHES - 1) as f64);
    ensure!(
        (0..campus::STATIONS).all(|number| campus::is_isolated(&mut network, number)),
        "a VLAN leaks"
    );
    let times = moves()?;

    println!("\n| VLANs | Result |\n|---|---:|");
    println!(
        "| A move takes effect two switches away: median and longest of {MOVES} | {:.1} ms, {:.1} ms |",
        quantile(times.clone(), 0.5),
        quantile(times, 1.0)
    );
    println!(
        "| Simulated campus: from the last new station until all switches know all | {settled:?} |"
    );
    println!("| Its VLMP frames on each link meanwhile | {:.0} |", waking.0 as f64 / links);
    println!(
        "| Its steady VLMP traffic on each link | {:.0} kbit/s |",
        steady.1 as f64 * 8.0 / 30e3 / links
    );
    println!(
        "| Its memory for each switch, with the maps and the simulator's log | {:.1} MB |",
        memory / 1e6 / campus::SWITCHES as f64
    );
    Ok(())
}
