//! A network of private namespaces, for the demo, the tests and the benchmark.
//!
//! The namespaces have no names. They vanish with the process, however it ends.

mod host;
mod namespace;
mod process;

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};

pub use self::{
    host::{Host, deliveries},
    namespace::Namespace,
    process::Daemon,
};

/// How long anything in the lab may take before it counts as never happening.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
    let started = Instant::now();
    while !holds() {
        ensure!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(
            (started.elapsed() / 8).clamp(Duration::from_millis(1), Duration::from_millis(50)),
        );
    }
    Ok(())
}
