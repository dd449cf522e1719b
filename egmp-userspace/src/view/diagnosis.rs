//! What `egmp explain`, `egmp monitor` and `egmp top` are told.

use egmp_common::decision::Verdict;
use serde::{Deserialize, Serialize};

use crate::{forwarding::AnyAddress, wire::vlmp::Name};

#[derive(Debug, Serialize, Deserialize)]
pub struct Explanation {
    /// `forward`, `drop`, `daemon`, `host`, or `hold` while the switch asks.
    pub verdict: String,
    /// The counter that a drop adds to.
    pub drop_reason: Option<String>,
    pub detail: Option<String>,
    pub vlans: Vec<Name>,
    pub ports: Vec<Reason>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reason {
    pub port: String,
    pub receives: bool,
    /// The tag that its copy has.
    pub vid: Option<u16>,
    pub reason: String,
}

impl Explanation {
    pub fn new(
        verdict: Verdict,
        detail: Option<String>,
        vlans: Vec<Name>,
        ports: Vec<Reason>,
    ) -> Self {
        let or_hold = if ports.iter().any(|port| port.receives) { "forward" } else { "hold" };
        let (word, plain) = match verdict {
            Verdict::Forward => ("forward", None),
            Verdict::Copy => ("forward", Some("the daemon gets a copy")),
            Verdict::Locate => (or_hold, Some("the daemon asks for the destination by EGMP")),
            Verdict::Stranger => (or_hold, Some("the daemon asks for the source's VLANs by VLMP")),
            Verdict::Control => ("daemon", Some("it is a control frame")),
            Verdict::LinkLocal => ("host", Some("it is left to the host's own stack")),
            Verdict::Drop(_) => ("drop", None),
        };
        let drop_reason =
            if let Verdict::Drop(reason) = verdict { Some(reason.name().into()) } else { None };
        Self {
            verdict: word.into(),
            drop_reason,
            detail: detail.or(plain.map(String::from)),
            vlans,
            ports,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Event {
    /// In RFC 3339 form.
    pub time: String,
    pub event: String,
    pub port: Option<String>,
    pub vlan: Option<Name>,
    pub address: Option<String>,
    pub protocol: Option<String>,
    pub detail: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Events {
    pub events: Vec<Event>,
    /// The number to ask from next time.
    pub next: u64,
}

/// What has come in for one group since counting began.
#[derive(Debug, Serialize, Deserialize)]
pub struct GroupCount {
    /// `None` for a routed group.
    pub vlan: Option<Name>,
    pub group: AnyAddress,
    pub frames: u64,
    pub bytes: u64,
}
