//! The long-running programs: the switch and the agents.

pub mod agent;
pub mod control;
pub mod rgmp;
mod scheduling;
pub mod switch;
mod wait;

use anyhow::Result;

/// Runs a daemon on this thread, which keeps it in the network namespace that it started in.
fn block_on(daemon: impl Future<Output = Result<()>>) -> Result<()> {
    scheduling::prefer_this_thread();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(daemon)
}
