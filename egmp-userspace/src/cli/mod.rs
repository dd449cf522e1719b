//! The command line.

mod agent;
mod call;
mod decode;
mod demo;
mod doctor;
mod explain;
mod manual;
mod membership;
mod rgmp;
mod routes;
mod show;
mod table;
mod vlan;
mod watch;

use std::{
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Parser, Subcommand};

use log::LevelFilter;

use crate::{
    config::{Config, Datapath, StaticTarget},
    daemon::{
        self,
        control::{NotRunning, Request, ask, default_path},
        switch::Setup,
    },
    forwarding::{AnyAddress, Control},
    protocol::egmp::Status,
    wire::{egmp::Procedure, vlmp::Name},
};

/// A multicast switch for Linux, on XDP
#[derive(Parser)]
#[command(name = "egmp", version, max_term_width = 100)]
struct Arguments {
    /// The daemon's control socket [default: one for each network namespace, in /run/egmp]
    #[arg(long, global = true, env = "EGMP_SOCKET", value_name = "PATH")]
    socket: Option<PathBuf>,
    /// How much a daemon logs: error, warn, info, or debug for a line about every frame
    #[arg(long, global = true, env = "EGMP_LOG", default_value = "info", value_name = "LEVEL")]
    log: LevelFilter,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build a private lab and show the switch at work
    Demo,
    /// Run the switch in the foreground. SIGINT ends forwarding, SIGTERM leaves it for a restart, and SIGHUP reloads
    Run {
        /// The configuration file
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Where frames are first seen [default: the file's setting, else auto]
        #[arg(long)]
        datapath: Option<Datapath>,
        /// Interfaces to switch, besides those in the file. A name may be a pattern with * and ?
        #[arg(value_name = "PORT")]
        ports: Vec<String>,
    },
    /// End all forwarding and restore the interfaces, whether a daemon is running or has been killed
    Stop,
    /// Have the running switch read its file again
    Reload,
    /// Add or remove a port of the running switch
    #[command(subcommand)]
    Port(PortCommand),
    /// Say which ports would get a frame, and why
    Explain(explain::ExplainArguments),
    /// Print the running switch's events as they happen
    Monitor {
        /// Print a line of JSON for each
        #[arg(long)]
        json: bool,
    },
    /// Show live rates by port and by group
    Top(watch::TopArguments),
    /// Check the kernel, the privileges and the interfaces
    Doctor(doctor::DoctorArguments),
    /// Check a configuration file
    Check { file: PathBuf },
    /// Print the frames of a pcap or pcapng file, one on each line
    Decode(decode::DecodeArguments),
    /// Show the running switch's state
    Show {
        subject: show::Subject,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change the running switch's static memberships and filters
    #[command(subcommand)]
    Static(StaticCommand),
    /// Change the running switch's VLANs, or ask a neighbour about its own
    #[command(subcommand)]
    Vlan(vlan::VlanCommand),
    /// Run the endstation agent, which joins what an interface listens to
    Host(agent::HostArguments),
    /// Show or change a running agent's memberships
    #[command(subcommand)]
    Agent(agent::AgentCommand),
    /// Run or talk to the RGMP agent of a multicast router
    #[command(subcommand)]
    Rgmp(rgmp::RgmpCommand),
    /// Ask whether an EGMP switch is on a link
    Ping(call::Interface),
    /// Send one join. It lasts until the switch's next leave-all
    Join(call::MembershipArguments),
    /// Send one leave
    Leave(call::MembershipArguments),
    /// Write the man pages and shell completions into a folder that stands for /usr/share
    #[command(hide = true)]
    Manual { share: PathBuf },
}

#[derive(Subcommand)]
enum PortCommand {
    /// Add an interface, with the settings that the file has for it
    Add { name: String },
    /// Remove one, and restore its settings
    Remove { name: String },
}

#[derive(Subcommand)]
enum StaticCommand {
    /// Send a group or an address to a port, or keep it away, in place of any entry that it has for that
    Add {
        port: String,
        /// A MAC address, an IP group, all-groups or unregistered-groups
        group: StaticTarget,
        /// What to do with the frames
        #[arg(long, default_value = "forward")]
        action: Control,
        /// Only in this VLAN [default: in all of the port's]
        #[arg(long, value_name = "NAME")]
        vlan: Option<Name>,
        /// Only frames from these addresses, which are of the group's kind
        #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',', conflicts_with = "exclude")]
        include: Vec<AnyAddress>,
        /// Only frames from other addresses
        #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',')]
        exclude: Vec<AnyAddress>,
    },
    /// Remove a static entry
    Remove {
        port: String,
        group: StaticTarget,
        /// The VLAN that it was added for
        #[arg(long, value_name = "NAME")]
        vlan: Option<Name>,
    },
}

/// The control socket that the user named, if any.
struct Socket(Option<PathBuf>);

impl Socket {
    fn of(self, agent_on: Option<&str>) -> Result<PathBuf> {
        self.0.map_or_else(|| default_path(agent_on), Ok)
    }
}

pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    env_logger::Builder::new()
        .filter_level(arguments.log.min(LevelFilter::Error))
        .filter_module("egmp", arguments.log)
        .filter_module("switch", arguments.log)
        .format_target(false)
        .format_timestamp_millis()
        .init();
    match execute(arguments.command, Socket(arguments.socket)) {
        Ok(code) => code,
        // The reader of a table has seen enough, as `head` does.
        Err(error) if error.is::<ClosedOutput>() => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "egmp: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn stop(socket: &Path) -> Result<()> {
    match ask::<()>(socket, &Request::Stop) {
        Err(error) if error.is::<NotRunning>() => {}
        result => return result,
    }
    let orphans = daemon::switch::release_orphans(socket)?;
    print(&match &orphans.released[..] {
        [] if orphans.others.is_empty() => "No daemon is running, and nothing is attached.".into(),
        [] => "No daemon is running.".into(),
        names => format!("No daemon is running. Detached from {}.", names.join(", ")),
    })?;
    orphans.others.iter().try_for_each(|(socket, names)| {
        let (socket, names) = (socket.display(), names.join(", "));
        print(&format!(
            "Another daemon has left {names} forwarding: run `egmp --socket {socket} stop`."
        ))
    })
}

fn execute(command: Command, socket: Socket) -> Result<ExitCode> {
    match command {
        Command::Demo => demo::run()?,
        Command::Run { config, datapath, ports } => {
            daemon::switch::run(Setup { file: config, datapath, ports, socket: socket.of(None)? })?
        }
        Command::Stop => stop(&socket.of(None)?)?,
        Command::Reload => ask(&socket.of(None)?, &Request::Reload)?,
        Command::Port(PortCommand::Add { name }) => {
            ask(&socket.of(None)?, &Request::AddPort(name))?
        }
        Command::Port(PortCommand::Remove { name }) => {
            ask(&socket.of(None)?, &Request::RemovePort(name))?
        }
        Command::Explain(arguments) => explain::run(arguments, &socket.of(None)?)?,
        Command::Monitor { json } => watch::monitor(json, &socket.of(None)?)?,
        Command::Top(arguments) => watch::top(arguments, &socket.of(None)?)?,
        Command::Doctor(arguments) => {
            return doctor::run(arguments, &socket.of(None)?)
                .map(|is_well| ExitCode::from(u8::from(!is_well)));
        }
        Command::Check { file } => {
            for warning in Config::load(&file)?.warnings() {
                print(&format!("{}: warning: {warning}", file.display()))?;
            }
            print(&format!("{}: valid", file.display()))?;
        }
        Command::Decode(arguments) => decode::run(&arguments)?,
        Command::Show { subject, json } => show::run(subject, json, &socket.of(None)?)?,
        Command::Static(StaticCommand::Add { port, group, action, vlan, include, exclude }) => {
            let request = Request::AddStatic {
                port,
                group,
                action,
                vlan,
                exclude: include.is_empty(),
                sources: [include, exclude].concat(),
            };
            ask::<()>(&socket.of(None)?, &request)?;
        }
        Command::Static(StaticCommand::Remove { port, group, vlan }) => {
            ask::<()>(&socket.of(None)?, &Request::RemoveStatic { port, vlan, group })?;
        }
        Command::Vlan(command) => return vlan::execute(command, socket).map(exit_code),
        Command::Host(arguments) => agent::host(arguments, socket)?,
        Command::Agent(command) => return agent::control(command, socket).map(exit_code),
        Command::Rgmp(command) => rgmp::execute(command, socket)?,
        Command::Ping(interface) => return call::ping(&interface).map(exit_code),
        Command::Join(arguments) => {
            return call::membership(Procedure::Join, arguments).map(exit_code);
        }
        Command::Leave(arguments) => {
            return call::membership(Procedure::Leave, arguments).map(exit_code);
        }
        Command::Manual { share } => manual::write(&share)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// 1 is for any error, and 2 for a wrong command line.
fn exit_code(status: Status) -> ExitCode {
    ExitCode::from(match status {
        Status::Granted | Status::Declared => 0,
        Status::Refused | Status::TableFull => 3,
        Status::Pending | Status::Unanswered => 4,
    })
}

fn config_or_default(file: Option<&std::path::Path>) -> Result<Config> {
    file.map_or_else(|| Ok(Config::default()), Config::load)
}

#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
struct ClosedOutput;

/// Prints a line. Unlike `println!`, it does not panic on a closed pipe.
fn print(text: &str) -> Result<()> {
    writeln!(io::stdout(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedOutput.into(),
        _ => error.into(),
    })
}
