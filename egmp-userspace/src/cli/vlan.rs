//! `egmp vlan`: changing a running switch's VLANs, and asking a neighbour about its own.

use std::{
    collections::BTreeSet,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use egmp_common::Mac;

use super::{Socket, config_or_default, print};
use crate::{
    daemon::control::{PortChange, Request, ask},
    datapath::{
        link::Links,
        packet::{Listen, PacketSocket},
        privileges,
    },
    protocol::{
        egmp::Status,
        vlmp::{Mode, Settings, VlanSpec},
    },
    wire::{
        egmp::Program,
        ethernet,
        vlmp::{Call, Message, Name, embed_vid},
    },
};

#[derive(clap::Subcommand)]
pub enum VlanCommand {
    /// Declare a VLAN, in place of any with that name
    Add {
        name: Name,
        /// Its 802.1Q id
        #[arg(long)]
        vid: Option<u16>,
        /// The stations that are in it, on whatever port
        #[arg(long, value_name = "MAC,...", value_delimiter = ',')]
        macs: Vec<Mac>,
        /// For a name such as ip/192.0.2.0
        #[arg(long, value_name = "BITS")]
        prefix_length: Option<u8>,
        /// Do not share it with other switches
        #[arg(long)]
        local: bool,
    },
    /// Remove a VLAN that no port is in
    Remove { name: Name },
    /// Change a port's VLANs. What is not named stays, and a list may be empty
    Port {
        port: String,
        /// Its untagged VLANs, or on a backbone port those that it may carry
        #[arg(long, value_name = "NAME,...", value_delimiter = ',', num_args = 0..)]
        vlans: Option<Vec<Name>>,
        /// The VLANs that it carries under their tags
        #[arg(long, value_name = "NAME,...", value_delimiter = ',', num_args = 0..)]
        tagged: Option<Vec<Name>>,
        /// What is on its link
        #[arg(long, value_name = "MODE")]
        vlmp: Option<Mode>,
        /// Start from the defaults
        #[arg(long)]
        reset: bool,
    },
    /// Ask the switch on a link for its VLANs, or for those of one station or one id
    Query {
        #[arg(value_name = "IFACE")]
        interface: String,
        #[arg(conflicts_with = "vid")]
        address: Option<Mac>,
        #[arg(long)]
        vid: Option<u16>,
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// A configuration file that sets the EtherType and VLMP's address
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
    },
}

pub fn execute(command: VlanCommand, socket: Socket) -> Result<Status> {
    let request = match command {
        VlanCommand::Add { name, vid, macs, prefix_length, local } => Request::SetVlan(
            name,
            Some(VlanSpec { vid, macs: macs.into_iter().collect(), prefix_length, local }),
        ),
        VlanCommand::Remove { name } => Request::SetVlan(name, None),
        VlanCommand::Port { port, vlans, tagged, vlmp, reset } => Request::SetPortVlans(
            port,
            PortChange {
                reset,
                vlans: vlans.map(BTreeSet::from_iter),
                tagged: tagged.map(BTreeSet::from_iter),
                mode: vlmp,
            },
        ),
        VlanCommand::Query { interface, address, vid, json, config } => {
            let subject = address.or(vid.map(embed_vid)).unwrap_or(Mac::ZERO);
            let Some(names) =
                query(&interface, subject, &config_or_default(config.as_deref())?.vlmp)?
            else {
                return print(&Status::Unanswered.to_string()).map(|()| Status::Unanswered);
            };
            let lines = if json {
                vec![serde_json::to_string_pretty(&names)?]
            } else {
                names.into_iter().map(String::from).collect()
            };
            return lines.iter().try_for_each(|line| print(line)).map(|()| Status::Granted);
        }
    };
    ask::<()>(&socket.of(None)?, &request).map(|()| Status::Granted)
}

fn query(interface: &str, subject: Mac, settings: &Settings) -> Result<Option<BTreeSet<Name>>> {
    const TRIES: usize = 4;
    const PATIENCE: Duration = Duration::from_millis(200);
    privileges::require(&[privileges::NET_RAW])?;
    let link = Links::open()?.ethernet(interface)?;
    ensure!(link.running, "{interface}: the link is down");
    // On a switch's own port, only a socket for every type sees the reply before the data path takes it.
    let socket = PacketSocket::open()?;
    socket.bind(link.ifindex, PacketSocket::EVERY_TYPE, 8 << 20)?;
    socket.listen(link.ifindex, Listen::Group(settings.address), true)?;
    let call = Message::Call {
        xid: rand::random::<u32>() | 1 << 31,
        program: Program::Server,
        call: Call::Vlans(subject),
    };
    let mut names: Option<BTreeSet<_>> = None;
    for _ in 0..TRIES {
        socket
            .send(
                link.ifindex,
                &ethernet::frame(
                    settings.address,
                    link.address,
                    settings.ether_type,
                    &call.encode(),
                ),
            )
            .context("cannot send")?;
        // A long list comes in several replies, and several switches may answer.
        let deadline = Instant::now() + PATIENCE;
        while let Some(frame) =
            socket.receive_until(deadline)?.filter(|_| Instant::now() < deadline)
        {
            if let Some((_, payload)) =
                ethernet::split(&frame).filter(|(header, _)| header.destination == settings.address)
                && let (
                    Ok(Message::Reply { xid, info: Some((_, list)), .. }),
                    &Message::Call { xid: asked, .. },
                ) = (Message::decode(payload), &call)
                && xid == asked
            {
                names.get_or_insert_default().extend(list);
            }
        }
        if names.is_some() {
            break;
        }
    }
    Ok(names)
}
