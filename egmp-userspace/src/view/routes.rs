//! What `egmp show routes` reports.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::Path;
use crate::protocol::esl::{Counters, Totals};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct RoutesView {
    pub routes: Vec<RouteView>,
    pub interfaces: Vec<InterfaceView>,
    pub rps: Vec<RangeView>,
    pub counters: Totals,
    /// Unicast messages that the kernel would not take.
    pub send_errors: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RouteFlag {
    Wildcard,
    Rp,
    Negative,
    Spt,
    Registering,
    Pruned,
    Unreachable,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteView {
    pub group: Ipv4Addr,
    /// `None` in a (*,G) entry.
    pub source: Option<Ipv4Net>,
    pub rp: Option<Ipv4Addr>,
    pub flags: Vec<RouteFlag>,
    pub incoming: Option<String>,
    pub upstream: Option<Ipv4Addr>,
    pub outgoing: Vec<OutgoingView>,
    /// For (*,G), when the rendezvous point counts as unreachable.
    pub expires_seconds: Option<u64>,
    pub packets: u64,
    pub bytes: u64,
    pub wrong_interface: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct OutgoingView {
    pub name: String,
    pub members: bool,
    /// When a router's join there ends. `None` if it has only members.
    pub expires_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InterfaceView {
    pub name: String,
    /// These two are `None` while it is down or has no address.
    pub address: Option<Ipv4Addr>,
    pub designated_router: Option<Ipv4Addr>,
    pub rgmp: bool,
    pub neighbours: Vec<NeighbourView>,
    pub esl: Counters,
    pub datapath: Option<Path>,
    pub warning: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighbourView {
    pub address: Ipv4Addr,
    pub expires_seconds: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RangeView {
    pub groups: Ipv4Net,
    pub addresses: Vec<Ipv4Addr>,
}
