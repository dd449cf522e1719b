//! A daemon run as a child process.

use std::{
    io::Write,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

/// Dropping it stops the process.
pub struct Daemon(Child);

impl Daemon {
    /// Starts `command` with `input` on its standard input.
    pub fn start(command: &mut Command, input: &str) -> Result<Self> {
        let mut daemon = Self(
            command
                .stdin(Stdio::piped())
                .spawn()
                .with_context(|| format!("cannot run {command:?}"))?,
        );
        if let Some(mut pipe) = daemon.0.stdin.take() {
            pipe.write_all(input.as_bytes())?;
        }
        Ok(daemon)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// Waits until `holds`, and fails at once if the process ends first.
    pub fn wait_until(&mut self, what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
        super::wait_until(what, || self.has_ended() || holds())?;
        if let Some(status) = self.0.try_wait()? {
            bail!("the daemon ended ({status}) while waiting for {what}");
        }
        Ok(())
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once the process has been reaped its id may be another's.
        if !self.has_ended() {
            kill(Pid::from_raw(self.0.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    /// Stops the process, and fails unless it ends well.
    pub fn stop(&mut self) -> Result<()> {
        self.signal(Signal::SIGINT)?;
        super::wait_until("the daemon to stop", || self.has_ended())?;
        let status = self.0.wait()?;
        ensure!(status.success(), "the daemon ended with {status}");
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.stop().is_err() {
            let _ = self.0.kill();
            let _ = self.0.wait();
        }
    }
}
