//! Why each port gets a frame, or does not. The data path says which do, and the tables say why.

use egmp_common::{
    Mac, PortId,
    counters::DropReason,
    decision::{BRIDGE_GROUP, Outcome, Verdict},
    packet::{Header, Payload},
    traffic::{Traffic, classify},
};

use super::{Domain, Switch};
use crate::{
    forwarding::{Address, AnyAddress, Class, Control, Maps, Subject},
    view::{
        PortState,
        diagnosis::{Explanation, Reason},
        word,
    },
    wire::ethernet,
};

/// What the tables are asked about.
struct Frame {
    header: Header,
    floods: bool,
    traffic: Traffic,
    /// Its IP group and source, if it is snooped.
    by_ip: Option<(std::net::IpAddr, std::net::IpAddr)>,
}

impl Frame {
    fn read(bytes: &[u8]) -> Option<Self> {
        let (header, mut key) = (Header::read(bytes)?, Default::default());
        let payload = Payload {
            ether_type: header.ether_type,
            offset: Header::LEN,
            is_tagged: Header::is_tag(header.ether_type),
        };
        let traffic = classify(header.destination, payload, bytes, &mut key);
        let address = |words| {
            AnyAddress::from_key(key.group.family, words).ip().filter(|_| traffic.is_snooped())
        };
        Some(Self {
            header,
            floods: header.always_floods(bytes),
            traffic,
            by_ip: address(key.group.address).zip(address(key.source)),
        })
    }
}

impl<M: Maps + 'static> Switch<M> {
    /// `verdict` and `outcome` are the data path's for this frame.
    pub fn explain(
        &self,
        ingress: PortId,
        bytes: &[u8],
        verdict: Verdict,
        outcome: &Outcome,
    ) -> Option<Explanation> {
        let domains = Vec::from_iter(
            outcome.vlans.as_slice().iter().filter_map(|vlan| self.domains.get(vlan)),
        );
        let frame = Frame::read(&if outcome.tag == 0 || domains.is_empty() {
            bytes.to_vec()
        } else {
            ethernet::without_tag(bytes)
        })?;
        let copies = ethernet::copies(bytes, outcome);
        let reason = |(port, config): (PortId, &crate::config::PortConfig)| {
            let (copy, own) = (
                copies.iter().find(|&&(other, _)| other == port),
                domains.iter().filter(|domain| domain.table.policy().ports.contains(port)),
            );
            let reason = if port == ingress {
                "the frame came in here".into()
            } else if copy.is_some() {
                let reasons = own.filter_map(|domain| {
                    Some(format!("{}, in {}", domain.why(port, &frame)?, domain.name))
                });
                reasons
                    .reduce(|a, b| format!("{a}; {b}"))
                    .unwrap_or_else(|| "it floods, whatever the VLAN".into())
            } else if let Some(state) = self.obstacle(port) {
                state
            } else if domains.is_empty()
                || matches!(
                    verdict,
                    Verdict::Control | Verdict::Drop(DropReason::Blocked | DropReason::ToSwitch)
                )
            {
                "the frame is not forwarded at all".into()
            } else {
                let names =
                    Vec::from_iter(domains.iter().map(|domain| domain.name.as_str())).join(" or ");
                own.map(|domain| domain.why_not(port, &frame, |port| self.name(port)))
                    .next()
                    .unwrap_or_else(|| format!("it is not in the VLAN {names}"))
            };
            let vid = copy
                .filter(|_| !outcome.plain.contains(port))
                .map(|(_, copy)| u16::from_be_bytes([copy[14], copy[15]]) & 0xfff);
            Reason { port: config.name.clone(), receives: copy.is_some(), vid, reason }
        };
        let detail = match verdict {
            Verdict::Drop(DropReason::Blocked | DropReason::PortDown) => self.obstacle(ingress),
            Verdict::Control if frame.header.destination == BRIDGE_GROUP => {
                Some("it is a BPDU".into())
            }
            _ => None,
        };
        let vlans = domains.iter().map(|domain| domain.name.clone()).collect();
        Some(Explanation::new(
            verdict,
            detail,
            vlans,
            self.config.present_ports().map(reason).collect(),
        ))
    }

    fn obstacle(&self, port: PortId) -> Option<String> {
        match self.tree().state(port) {
            PortState::Forwarding => None,
            PortState::Down => Some("its link is down".into()),
            _ if self.tree().is_guarded(port) => {
                Some("the spanning tree's BPDU guard has shut it".into())
            }
            state => Some(format!(
                "the spanning tree has it {}, as {} port",
                word(&state),
                word(&self.tree().role(port))
            )),
        }
    }
}

impl Domain {
    /// The protocols by which a port is a member of the frame's destination, and admits its source or does not.
    fn protocols(&self, port: PortId, frame: &Frame, admit: bool) -> Option<String> {
        fn of<A: Address>(
            domain: &Domain,
            port: PortId,
            (group, source): (A, A),
            admit: bool,
        ) -> impl Iterator<Item = String> {
            let own =
                domain.table.members_of(group).iter().filter(move |member| {
                    member.port == port && member.filter.admits(source) == admit
                });
            own.map(move |member| format!("{group} by {}", word(&member.origin)))
        }
        let by_ip = frame.by_ip.into_iter().flat_map(|addresses| of(self, port, addresses, admit));
        by_ip
            .chain(of(self, port, (frame.header.destination, frame.header.source), admit))
            .reduce(|a, b| format!("{a} and {b}"))
    }

    /// The protocol of a port's join-all that leaves the destination out, or that does not.
    fn join_all(&self, port: PortId, to: Mac, excludes: bool) -> Option<String> {
        let mut own = self.table.join_alls().filter(|&(other, class, _, except)| {
            (other, class, except.contains(&to)) == (port, Class::of(to), excludes)
        });
        own.next().map(|(_, _, origin, _)| word(&origin))
    }

    fn has_entry(&self, port: PortId, subject: Subject, control: Control) -> bool {
        self.table.controls().iter().any(|&(a, b, c, _)| (a, b, c) == (subject, port, control))
    }

    fn why(&self, port: PortId, frame: &Frame) -> Option<String> {
        let (to, policy) = (frame.header.destination, self.table.policy());
        let family = frame.by_ip.map(|(group, _)| usize::from(group.is_ipv6()));
        if frame.floods || frame.traffic == Traffic::Hello {
            return Some("broadcasts and link-local groups reach every port".into());
        } else if self.has_entry(port, Subject::Address(to), Control::Forward) {
            return Some("a static entry forwards it".into());
        } else if !to.is_multicast() && self.table.station(to) == Some(port) {
            return Some(format!("{to} was learned here"));
        } else if let Some(protocols) = self.protocols(port, frame, true) {
            return Some(format!("it has joined {protocols}"));
        } else if let Some(protocol) = self.join_all(port, to, false) {
            return Some(format!("it has joined everything by {protocol}"));
        }
        let reasons = [
            (
                !to.is_multicast() && self.table.station(to).is_none(),
                "the destination is not known, so the frame floods",
            ),
            (
                to.is_multicast() && policy.every_group.contains(port),
                "its mode or a static entry gives it every group",
            ),
            (
                family.is_some_and(|family| policy.routers[family].contains(port)),
                "it leads to a multicast router, or to a bridge just after a topology change",
            ),
            (
                frame.traffic == Traffic::Discovery && policy.discovery.contains(port),
                "IPv6 discovery reaches it unasked",
            ),
            (
                family.is_some_and(|family| policy.unsnooped[family].contains(port)),
                "snooping does not know its members, so IP groups flood to it",
            ),
            (
                to.is_multicast() && family.is_none() && policy.unregistered.contains(port),
                "the group has no member, and it takes such groups",
            ),
        ];
        reasons.into_iter().find_map(|(holds, reason)| holds.then(|| reason.into()))
    }

    fn why_not(&self, port: PortId, frame: &Frame, name: impl Fn(PortId) -> String) -> String {
        let to = frame.header.destination;
        if self.has_entry(port, Subject::Address(to), Control::Filter) {
            "a static entry filters it".into()
        } else if let Some(protocols) = self.protocols(port, frame, false) {
            format!("it has joined {protocols}, but not for this source")
        } else if !self.table.is_open(port, to) {
            "a [[rule]] denies it the group".into()
        } else if let Some(protocol) = self.join_all(port, to, true) {
            format!("its join-all by {protocol} leaves this destination out")
        } else if frame.traffic == Traffic::Tagged && self.why(port, frame).is_some() {
            "the frame has an inner tag, and may not leave a trunk untagged".into()
        } else if !to.is_multicast() {
            self.table
                .station(to)
                .map_or("locate-unicast asks it by EGMP, and does not flood it".into(), |home| {
                    format!("{to} was learned on {}", name(home))
                })
        } else if self.has_entry(port, Subject::AllGroups, Control::Filter) {
            "it has not joined the group by name, and a static entry filters all others".into()
        } else if self.table.rgmp_ports().contains(port)
            && frame.by_ip.is_some_and(|(group, _)| group.is_ipv4())
        {
            "its router speaks rgmp, and has not joined the group".into()
        } else {
            "it has not joined the group by any protocol".into()
        }
    }
}
