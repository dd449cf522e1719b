//! `egmp rgmp`: a router's RGMP agent, and the commands that talk to it.

use std::{net::Ipv4Addr, path::PathBuf};

use anyhow::Result;

use super::{Socket, config_or_default, print, table::render};
use crate::{
    config::check_interface_name,
    daemon::{
        self,
        control::{Request, ask},
        rgmp::RgmpConfig,
    },
    view::RgmpAgentView,
};

#[derive(clap::Args)]
pub struct Membership {
    #[arg(value_name = "IFACE")]
    interface: String,
    group: Ipv4Addr,
}

#[derive(clap::Subcommand)]
pub enum RgmpCommand {
    /// Ask the switch for these groups and for those that the kernel routes, and for no others
    Run {
        #[arg(value_name = "IFACE")]
        interface: String,
        #[arg(value_name = "GROUP")]
        groups: Vec<Ipv4Addr>,
        /// Send no leave when an unwanted group's packets arrive
        #[arg(long)]
        no_data_leaves: bool,
        /// Send none for a group that has the MAC address of a wanted one
        #[arg(long)]
        spare_aliases: bool,
        /// A configuration file whose [rgmp] section sets the intervals
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
    /// List the running agent's groups
    Show {
        #[arg(value_name = "IFACE")]
        interface: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Add a group
    Join(Membership),
    /// Remove a group that was added
    Leave(Membership),
}

pub fn execute(command: RgmpCommand, socket: Socket) -> Result<()> {
    let socket_of = |interface: &str| {
        check_interface_name(interface)?;
        // No interface has a colon in its name, so this is no EGMP agent's socket.
        socket.of(Some(&format!("{interface}:rgmp")))
    };
    match command {
        RgmpCommand::Run { interface, groups, no_data_leaves, spare_aliases, config } => {
            let (socket, settings) =
                (socket_of(&interface)?, config_or_default(config.as_deref())?.rgmp);
            daemon::rgmp::run(
                RgmpConfig {
                    interface,
                    settings,
                    groups,
                    data_leaves: !no_data_leaves,
                    spare_aliases,
                },
                &socket,
            )
        }
        RgmpCommand::Show { interface, json } => {
            let view: RgmpAgentView = ask(&socket_of(&interface)?, &Request::Rgmp)?;
            print(&if json { serde_json::to_string_pretty(&view)? } else { table(&view) })
        }
        RgmpCommand::Join(Membership { interface, group }) => {
            ask(&socket_of(&interface)?, &Request::RgmpJoin(group))
        }
        RgmpCommand::Leave(Membership { interface, group }) => {
            ask(&socket_of(&interface)?, &Request::RgmpLeave(group))
        }
    }
}

fn table(view: &RgmpAgentView) -> String {
    let rows = view.groups.iter().map(|row| {
        let reasons = [("added", row.added), ("routed", row.routed)]
            .into_iter()
            .filter_map(|(reason, holds)| holds.then_some(reason));
        [row.group.to_string(), reasons.collect::<Vec<_>>().join(", ")]
    });
    let RgmpAgentView { interface, up, source, sent, send_errors, .. } = view;
    let state = if *up { "up" } else { "down" };
    format!(
        "{}\n\n{interface} is {state}; {sent} messages sent from {source}, {send_errors} failed",
        render(["GROUP", "FROM"], rows)
    )
}
