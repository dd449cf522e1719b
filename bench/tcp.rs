//! One TCP connection between two veth hosts with their default offloads.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::Instant,
};

use anyhow::{Result, ensure};
use egmp::lab::{Host, Namespace, PATIENCE};

use crate::{
    contender::{Contender, Running, run},
    statistics::{median, spread},
    throughput::{Method, heading},
    traffic::pin,
};

struct Connection {
    client: TcpStream,
    server: TcpStream,
    _rig: (Running, Namespace, [Host; 2]),
}

impl Connection {
    fn through(contender: Contender) -> Result<Self> {
        let switch = Namespace::new()?;
        let hosts = [Host::plug(&switch, "p0", 1)?, Host::plug(&switch, "p1", 2)?];
        for (number, host) in (1..).zip(&hosts) {
            run(&host.namespace, &format!("ip address add 192.0.2.{number}/24 dev eth0"))?;
            // The host's own packet socket would get a copy of everything.
            host.socket.bind(host.ifindex, 0x88b7, 1 << 16)?;
        }
        let running =
            contender.start(&switch, &["p0".into(), "p1".into()], &[], |_| String::new())?;
        let listener = hosts[1].namespace.enter(|| Ok(TcpListener::bind("0.0.0.0:80")?))?;
        let client = hosts[0]
            .namespace
            .enter(|| Ok(TcpStream::connect_timeout(&"192.0.2.2:80".parse()?, PATIENCE)?))?;
        Ok(Self { client, server: listener.accept()?.0, _rig: (running, switch, hosts) })
    }

    /// In Gbit/s. A block of ones marks the end.
    fn measure(&mut self, method: Method) -> Result<f64> {
        const BLOCK: usize = 128 << 10;
        let (Self { client, server, .. }, started) = (self, Instant::now());
        let [sent, received] = thread::scope(|scope| {
            let sender = scope.spawn(|| {
                pin(0, method.cpus[0])?;
                let (block, mut blocks) = (vec![0; BLOCK], 0);
                while started.elapsed() < 2 * method.time {
                    client.write_all(&block)?;
                    blocks += 1;
                }
                client.write_all(&vec![1; BLOCK]).map(|()| blocks).map_err(anyhow::Error::from)
            });
            let receiver = scope.spawn(|| {
                pin(0, method.cpus[1])?;
                let (mut block, mut blocks) = (vec![0; BLOCK], 0);
                while server.read_exact(&mut block).map(|()| block[0] == 0)? {
                    blocks += 1;
                }
                Ok(blocks)
            });
            [sender, receiver].map(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        });
        let (sent, received): (usize, usize) = (sent?, received?);
        ensure!(sent == received, "{sent} blocks were sent, and {received} received");
        Ok((received * BLOCK * 8) as f64 / started.elapsed().as_secs_f64() / 1e9)
    }
}

pub fn compare(method: Method) -> Result<()> {
    let (mut connections, mut samples) = (
        [Connection::through(Contender::Bridge)?, Connection::through(Contender::Tc)?],
        [Vec::new(), Vec::new()],
    );
    for _ in 0..method.rounds {
        for (connection, samples) in connections.iter_mut().zip(&mut samples) {
            samples.push(connection.measure(method)?);
        }
    }
    println!("\nTCP between plain veth hosts, in Gbit/s\n");
    heading(&["Linux bridge", "egmp tc", "Ratio"]);
    let cells = samples
        .clone()
        .map(|samples| format!("{:.1} ±{:.0}%", median(samples.clone()), spread(samples) * 100.0));
    let [bridge, tc] = samples.map(median);
    println!("| {} | {:.2} |", cells.join(" | "), tc / bridge);
    Ok(())
}
