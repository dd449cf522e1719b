//! `egmp ping`, `join` and `leave`: single calls, for trying a switch by hand.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use egmp_common::Mac;

use super::{
    config_or_default,
    membership::{Sources, target},
    print,
};
use crate::{
    datapath::{link::Links, packet::PacketSocket, privileges},
    protocol::egmp::{Item, Link, Route, Settings, Status},
    view::Target,
    wire::{
        egmp::{Message, Procedure},
        ethernet,
        rpc::Outcome,
    },
};

/// Appendix A's first transmission and five more, with more patience than its 20 ms.
const TRIES: u32 = 6;
const INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Interface {
    #[arg(value_name = "IFACE")]
    name: String,
    /// A configuration file whose [egmp] section sets the EtherType and addresses
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct MembershipArguments {
    #[command(flatten)]
    interface: Interface,
    /// A MAC address, an IP group (for its MAC address), all-multicast or all-unicast
    #[arg(value_name = "GROUP", required = true, value_parser = target)]
    groups: Vec<Target>,
    #[command(flatten)]
    sources: Sources,
}

/// Makes calls from an interface, one at a time.
pub struct Caller {
    socket: PacketSocket,
    ifindex: u32,
    link: Link,
    route: Route,
}

impl Caller {
    pub fn open(name: &str, settings: &Settings) -> Result<Self> {
        privileges::require(&[privileges::NET_RAW])?;
        let interface = Links::open()?.ethernet(name)?;
        ensure!(interface.running, "{name}: the link is down");
        let socket = PacketSocket::open()?;
        socket.bind(interface.ifindex, settings.ether_type, 1 << 20)?;
        Ok(Self {
            socket,
            ifindex: interface.ifindex,
            link: Link::new(interface.address, interface.mtu as usize, settings.ether_type),
            route: Route::server(settings.endstation_address),
        })
    }

    fn send(&mut self) -> Result<()> {
        let frames = self.link.take_frames();
        frames
            .iter()
            .try_for_each(|frame| self.socket.send(self.ifindex, frame))
            .context("cannot send")
    }

    /// Returns who answered, with what, and how long after the last transmission.
    fn call(
        &mut self,
        procedure: Procedure,
        items: &[Item],
    ) -> Result<Option<(Mac, Outcome, Duration)>> {
        // An agent on the same interface counts from 1, and must not take this reply for its own.
        let xid = rand::random::<u32>() | 1 << 31;
        for _ in 0..TRIES {
            self.link.call(self.link.address, self.route, xid, procedure, items);
            let sent = Instant::now();
            self.send()?;
            while let Some(frame) = self.socket.receive_until(sent + INTERVAL)? {
                if let Some((header, payload)) = ethernet::split(&frame)
                    && let Ok(Message::Reply { xid: answered, outcome }) = Message::decode(payload)
                    && (answered, header.destination) == (xid, self.link.address)
                {
                    return Ok(Some((header.source, outcome, sent.elapsed())));
                }
            }
        }
        Ok(None)
    }

    /// Joins the items, and stops at the first call that is not granted.
    pub fn join(&mut self, items: Vec<Item>) -> Result<Status> {
        let surplus: Vec<_> =
            items.iter().flat_map(|item| item.surplus(self.link.entries())).collect();
        for items in self.link.pack(items) {
            match self.call(Procedure::Join, &items)? {
                Some((_, Outcome::Success, _)) => {}
                Some((_, outcome, _)) => return Ok(Status::of(outcome)),
                None => return Ok(Status::Unanswered),
            }
        }
        self.leave(surplus).map(|()| Status::Granted)
    }

    pub fn leave(&mut self, items: Vec<Item>) -> Result<()> {
        let most = self.link.entries() - 1;
        ensure!(
            items.iter().all(|item| item.surplus(most + 1).is_empty()),
            "a leave can spare at most {most} addresses"
        );
        self.link.tell(self.route, Procedure::Leave, items);
        self.send()
    }
}

impl Interface {
    fn caller(&self) -> Result<Caller> {
        Caller::open(&self.name, &config_or_default(self.config.as_deref())?.egmp)
    }
}

pub fn ping(interface: &Interface) -> Result<Status> {
    let Some((switch, outcome, time)) = interface.caller()?.call(Procedure::Ping, &[])? else {
        print(&Status::Unanswered.to_string())?;
        return Ok(Status::Unanswered);
    };
    let verb = if outcome == Outcome::Success {
        "answered".to_owned()
    } else {
        format!("refused ({outcome:?})")
    };
    print(&format!("switch {switch} {verb} in {:.3} ms", time.as_secs_f64() * 1e3))?;
    Ok(Status::of(outcome))
}

pub fn membership(procedure: Procedure, arguments: MembershipArguments) -> Result<Status> {
    let items = arguments
        .groups
        .iter()
        .map(|&group| arguments.sources.item(group))
        .collect::<Result<_>>()?;
    let mut caller = arguments.interface.caller()?;
    if procedure == Procedure::Leave {
        caller.leave(items)?;
        print("sent; a leave has no reply")?;
        return Ok(Status::Granted);
    }
    let status = caller.join(items)?;
    print(&status.to_string())?;
    Ok(status)
}
