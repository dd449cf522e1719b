//! The tc filter on each interface. It outlasts the daemon, and its name tells the next one whose
//! it is and what to restore: `egmp layout=1 owner=9f3c... xdp=57 undo=qdisc,promisc,rxvlan`.
//! Every release must be able to read that name, whatever the layout.

use std::{
    fmt, io,
    os::fd::{AsRawFd, BorrowedFd},
};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::LinkFlags,
    tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption},
};

use super::{
    ethtool::Offload,
    link::{Link, Links},
};

const PRIORITY: u32 = 230;
const CLSACT: TcHandle = TcHandle { major: 0xffff, minor: 0xfff1 };
const INGRESS: TcHandle = TcHandle { major: 0xffff, minor: 0xfff2 };

/// Something that was done to an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The interface itself was made.
    Link,
    Qdisc,
    Promiscuous,
    AllMulticast,
    TurnedOff(Offload),
}

impl Change {
    fn name(self) -> &'static str {
        match self {
            Self::Link => "link",
            Self::Qdisc => "qdisc",
            Self::Promiscuous => "promisc",
            Self::AllMulticast => "allmulti",
            Self::TurnedOff(offload) => offload.name(),
        }
    }

    fn named(name: &str) -> Option<Self> {
        let plain = [Self::Link, Self::Qdisc, Self::Promiscuous, Self::AllMulticast];
        plain
            .into_iter()
            .chain(Offload::ALL.map(Self::TurnedOff))
            .find(|change| change.name() == name)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub layout: u32,
    /// The name of the record that goes with the programs.
    pub owner: u64,
    pub xdp_program: Option<u32>,
    /// The one that is about to take its place, in case the daemon dies in between.
    pub next_xdp_program: Option<u32>,
    pub changes: Vec<Change>,
}

impl fmt::Display for Mark {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (changes, xdp) = (
            Vec::from_iter(self.changes.iter().map(|change| change.name())),
            self.xdp_program.unwrap_or(0),
        );
        write!(
            out,
            "egmp layout={} owner={:016x} xdp={xdp} undo={}",
            self.layout,
            self.owner,
            changes.join(",")
        )?;
        self.next_xdp_program.map_or(Ok(()), |next| write!(out, " next={next}"))
    }
}

fn message(ifindex: u32, parent: TcHandle, handle: TcHandle, kind: &str) -> TcMessage {
    let mut message = TcMessage::with_index(ifindex.cast_signed());
    (message.header.parent, message.header.handle) = (parent, handle);
    message.attributes.push(TcAttribute::Kind(kind.into()));
    message
}

fn qdisc(ifindex: u32) -> TcMessage {
    message(ifindex, CLSACT, TcHandle { major: 0xffff, minor: 0 }, "clsact")
}

fn filter(ifindex: u32) -> TcMessage {
    let mut filter = message(ifindex, INGRESS, TcHandle { major: 0, minor: 1 }, "bpf");
    filter.header.info = PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    filter
}

impl Mark {
    fn parse(name: &str) -> Option<Self> {
        let field = |key: &str| {
            name.strip_prefix("egmp ")?
                .split(' ')
                .find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
        };
        Some(Self {
            layout: field("layout")?.parse().ok()?,
            owner: u64::from_str_radix(field("owner")?, 16).ok()?,
            xdp_program: field("xdp")?.parse().ok().filter(|&id| id != 0),
            next_xdp_program: field("next").and_then(|id| id.parse().ok()),
            changes: field("undo")?.split(',').filter_map(Change::named).collect(),
        })
    }

    pub fn on(links: &mut Links, ifindex: u32) -> Option<Self> {
        let answers = links
            .0
            .request(RouteNetlinkMessage::GetTrafficFilter(filter(ifindex)), NLM_F_DUMP)
            .ok()?;
        let filters = answers.into_iter().filter_map(|answer| {
            if let RouteNetlinkMessage::NewTrafficFilter(filter) = answer {
                Some(filter)
            } else {
                None
            }
        });
        let options = filters.flat_map(|filter| filter.attributes).filter_map(|attribute| {
            if let TcAttribute::Options(options) = attribute { Some(options) } else { None }
        });
        options.flatten().find_map(|option| {
            if let TcOption::Bpf(TcFilterBpfOption::ProgName(name)) = option {
                Self::parse(&name)
            } else {
                None
            }
        })
    }

    /// Whether the interface has an XDP program, and it is egmp's.
    pub fn owns_xdp(&self, link: &Link) -> bool {
        link.xdp_program.is_some()
            && [self.xdp_program, self.next_xdp_program].contains(&link.xdp_program)
    }

    pub fn note(&mut self, change: Change) {
        if !self.changes.contains(&change) {
            self.changes.push(change);
        }
    }

    /// Attaches `program` under this mark, in one step in place of any earlier one.
    pub fn write(
        &mut self,
        links: &mut Links,
        ifindex: u32,
        program: BorrowedFd<'_>,
    ) -> io::Result<()> {
        // If there is no qdisc and none can be made, the filter fails.
        if !self.changes.contains(&Change::Qdisc)
            && links
                .0
                .request(
                    RouteNetlinkMessage::NewQueueDiscipline(qdisc(ifindex)),
                    NLM_F_CREATE | NLM_F_EXCL,
                )
                .is_ok()
        {
            self.note(Change::Qdisc);
        }
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().cast_unsigned()),
            TcFilterBpfOption::ProgName(self.to_string()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut filter = filter(ifindex);
        filter.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        links.0.request(RouteNetlinkMessage::NewTrafficFilter(filter), NLM_F_CREATE).map(drop)
    }

    /// Detaches the programs and restores the interface. A step fails only if what it would undo
    /// has gone already.
    pub fn undo(&self, links: &mut Links, link: &Link) {
        if self.owns_xdp(link) {
            let _ = links.set_xdp(link.ifindex, None);
        }
        let mut whole = filter(link.ifindex);
        whole.header.handle = TcHandle::UNSPEC;
        let _ = links.0.request(RouteNetlinkMessage::DelTrafficFilter(whole), 0);
        for change in self.changes.iter().rev() {
            let _ = match change {
                Change::Link => links.delete(link.ifindex),
                Change::Qdisc => links
                    .0
                    .request(RouteNetlinkMessage::DelQueueDiscipline(qdisc(link.ifindex)), 0)
                    .map(drop),
                Change::Promiscuous => links.set_flag(link.ifindex, LinkFlags::Promisc, false),
                Change::AllMulticast => links.set_flag(link.ifindex, LinkFlags::Allmulti, false),
                Change::TurnedOff(offload) => offload.set(&link.name, true),
            };
        }
    }
}
