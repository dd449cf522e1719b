//! `egmp host`, which runs the endstation agent, and `egmp agent`, which talks to it.

use std::{
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, ensure};

use super::{
    Socket, config_or_default,
    membership::{Sources, item, target},
    print,
    show::nonzero,
    table::{render, word},
};
use crate::{
    config::check_interface_name,
    daemon::{
        self,
        agent::AgentConfig,
        control::{Request, ask},
    },
    protocol::{
        egmp::{EndstationOptions, Item, Status},
        garp::Kind,
    },
    view::{AgentView, Target},
};

#[derive(clap::Args)]
pub struct HostArguments {
    #[arg(value_name = "IFACE")]
    interface: String,
    /// Also join GROUP, GROUP,include=MAC,... or GROUP,exclude=MAC,... (may be repeated)
    #[arg(long, value_name = "MEMBERSHIP", value_parser = item)]
    join: Vec<Item>,
    /// Join all multicast, and prune what is not IP
    #[arg(long)]
    router: bool,
    /// Hold back this host's streams while nobody wants them
    #[arg(long)]
    prune: bool,
    /// Speak GMRP in place of EGMP, as this kind of participant [default: full]
    #[arg(long, value_name = "KIND", num_args = 0..=1, require_equals = true, default_missing_value = "full")]
    gmrp: Option<Kind>,
    /// A configuration file whose [egmp] or [gmrp] section sets the EtherType, addresses and timers
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
pub enum AgentCommand {
    /// List the agent's memberships, and what the switch said to each
    Show {
        #[arg(value_name = "IFACE")]
        interface: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add a membership or change its sources, and wait for the switch's answer
    Join {
        #[arg(value_name = "IFACE")]
        interface: String,
        /// A MAC address, an IP group (for its MAC address), all-multicast or all-unicast
        #[arg(value_parser = target)]
        group: Target,
        #[command(flatten)]
        sources: Sources,
    },
    /// Remove a membership that was added
    Leave {
        #[arg(value_name = "IFACE")]
        interface: String,
        #[arg(value_parser = target)]
        group: Target,
    },
}

fn socket_of(interface: &str, socket: Socket) -> Result<PathBuf> {
    check_interface_name(interface)?;
    socket.of(Some(interface))
}

pub fn host(arguments: HostArguments, socket: Socket) -> Result<()> {
    let HostArguments { interface, join, router, prune, gmrp, config } = arguments;
    ensure!(
        !prune || gmrp.is_none_or(|kind| kind == Kind::Full),
        "--prune needs a registrar, which only --gmrp=full has"
    );
    let socket = socket_of(&interface, socket)?;
    let config = config_or_default(config.as_deref())?;
    let (settings, gmrp) = (config.egmp, gmrp.map(|kind| (kind, config.gmrp.timing)));
    let options = EndstationOptions { router, prune };
    daemon::agent::run(
        AgentConfig { interface, settings, gmrp, options, memberships: join },
        &socket,
    )
}

pub fn control(command: AgentCommand, socket: Socket) -> Result<Status> {
    match command {
        AgentCommand::Show { interface, json } => {
            let view: AgentView = ask(&socket_of(&interface, socket)?, &Request::Agent)?;
            print(&if json { serde_json::to_string_pretty(&view)? } else { table(&view) })?;
        }
        AgentCommand::Join { interface, group, sources } => {
            let socket = socket_of(&interface, socket)?;
            ask::<()>(&socket, &Request::AgentJoin(sources.item(group)?.into()))?;
            let status = outcome(&socket, group)?;
            print(&status.to_string())?;
            return Ok(status);
        }
        AgentCommand::Leave { interface, group } => {
            ask::<()>(&socket_of(&interface, socket)?, &Request::AgentLeave(group))?
        }
    }
    Ok(Status::Granted)
}

/// Waits while the agent retransmits, which ends by itself.
fn outcome(socket: &Path, group: Target) -> Result<Status> {
    let mut pause = Duration::from_millis(1);
    loop {
        let view: AgentView = ask(socket, &Request::Agent)?;
        let membership =
            view.memberships.iter().find(|membership| membership.selection.group == group);
        match membership.with_context(|| format!("{group} was removed meanwhile"))?.status {
            Status::Pending if !view.up => return Ok(Status::Unanswered),
            Status::Pending => thread::sleep(pause),
            status => return Ok(status),
        }
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

fn table(view: &AgentView) -> String {
    let rows = view.memberships.iter().map(|membership| {
        let origin = if membership.added { "added" } else { "interface" };
        [
            membership.selection.group.to_string(),
            word(&membership.status),
            origin.into(),
            membership.selection.describe(),
        ]
    });
    let mut text = render(["GROUP", "STATUS", "FROM", "SOURCES"], rows);
    text += &format!("\n\n{} is {}", view.interface, if view.up { "up" } else { "down" });
    if view.pruning {
        text += &format!(" and pruning; {} frames held back", view.held_frames);
    }
    for (protocol, counters) in
        [("egmp", nonzero(&view.counters.egmp)), ("gmrp", nonzero(&view.counters.gmrp))]
    {
        if !counters.is_empty() {
            text += &format!("\n{protocol}: {counters}");
        }
    }
    text
}
