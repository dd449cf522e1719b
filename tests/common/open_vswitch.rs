//! Open vSwitch's userspace data path in a namespace, with a database of its own.

use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use egmp::lab::{Daemon, Namespace};
use tempfile::TempDir;

pub struct OpenVswitch {
    daemons: Vec<Daemon>,
    namespace: Namespace,
    folder: TempDir,
}

impl OpenVswitch {
    /// Makes a bridge `br0` with these settings, such as `rstp_enable=true`, and no port.
    pub fn start(namespace: &Namespace, settings: &str) -> Result<Self> {
        let mut switch =
            Self { daemons: Vec::new(), namespace: namespace.clone(), folder: TempDir::new()? };
        let socket = switch.folder.path().join("db.sock");
        switch.run("ovsdb-tool create")?;
        let mut database = Daemon::start(
            switch.command("ovsdb-server --remote=punix:db.sock").stderr(Stdio::null()),
            "",
        )?;
        database.wait_until("Open vSwitch's database", || socket.exists())?;
        let daemon = Daemon::start(
            switch.command("ovs-vswitchd --pidfile --disable-system").stderr(Stdio::null()),
            "",
        )?;
        switch.daemons = vec![daemon, database];
        switch.run(&format!("ovs-vsctl --timeout=30 init -- add-br br0 -- set bridge br0 datapath_type=netdev {settings}"))?;
        Ok(switch)
    }

    /// The process that forwards.
    pub fn process(&self) -> u32 {
        self.daemons[0].id()
    }

    fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.namespace.command(words.next().unwrap_or_default());
        command
            .args(words)
            .envs(["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"].map(|name| (name, self.folder.path())));
        command
    }

    /// Runs one of its programs, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        let output = self.command(line).output()?;
        ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }
}
