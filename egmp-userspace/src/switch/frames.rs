//! Handing what the data path reports to the protocol, and the VLANs, that it concerns.

use std::{collections::BTreeSet, time::Instant};

use egmp_common::{
    Mac, PortId, PortSet,
    decision::{BRIDGE_GROUP, GMRP_ADDRESS, Outcome, Verdict},
    maps::{Bridge, Vlan},
    packet::{Header, Packet},
    traffic::{Traffic, classify},
    vlan::DEFAULT_VLAN,
};

use super::Switch;
use crate::{
    forwarding::Maps,
    wire::{
        egmp::{Call, Message, Procedure, Program},
        ethernet, ip,
    },
};

impl<M: Maps + 'static> Switch<M> {
    pub(super) fn has_vlans(&self) -> bool {
        self.fabric().bridge().features & Bridge::VLANS != 0
    }

    /// Gives a frame that the data path kept or copied to its protocol.
    pub fn control_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((header, payload)) = ethernet::split(frame) else { return };
        if header.destination == BRIDGE_GROUP {
            // Some bridges give their BPDUs a priority tag.
            if Header::is_tag(header.ether_type)
                && payload.u16_at(0).is_some_and(|control| control & 0xfff == 0)
                && payload.u16_at(2).is_some_and(|inner| !Header::is_tag(inner))
            {
                return self.control_frame(now, port, &ethernet::without_tag(frame));
            }
            self.topology.tree.receive(
                now,
                port,
                header.source,
                ethernet::llc_body(&header, payload),
            );
            return self.follow_topology(now);
        }
        if !self.fabric().bridge().forwarding.contains(port) {
            return;
        }
        if header.destination == self.config.vlmp.address {
            self.vlmp.receive(now, port, &header, payload);
        } else if !self.has_vlans() {
            return self.with_domain(DEFAULT_VLAN, |domain| domain.receive(now, port, frame));
        } else {
            self.note_endstation(now, port, &header, payload);
            let rehearsed = self.maps_mut().rehearse(port, frame);
            if let Some((Verdict::Control | Verdict::Copy, outcome)) = rehearsed {
                self.share_out(now, port, frame, &outcome);
            }
        }
        self.follow_vlans(now, PortSet::EMPTY);
    }

    /// Only an endstation joins at the endstation address and asks for service.
    fn note_endstation(&mut self, now: Instant, port: PortId, header: &Header, payload: &[u8]) {
        let is_egmp = (header.destination, header.ether_type)
            == (self.config.egmp.endstation_address, self.config.egmp.ether_type);
        if is_egmp
            && self.vlmp.asks(port)
            && matches!(
                Message::decode(payload),
                Ok(Message::Call(Call {
                    program: Program::Server,
                    procedure: Procedure::Join,
                    ..
                }))
            )
        {
            self.vlmp.hear_endstation(now, port, header.source);
        }
    }

    fn share_out(&mut self, now: Instant, port: PortId, frame: &[u8], outcome: &Outcome) {
        let mut vlans: BTreeSet<_> = outcome.vlans.as_slice().iter().copied().collect();
        // A call that is not IP speaks for its sender's subnet too.
        if let Some(header) = Header::read(frame)
            .filter(|header| !header.destination.is_ip_multicast() && outcome.tag & 0xfff == 0)
        {
            let is_untagged = |vlan: &Vlan| {
                self.domains
                    .get(vlan)
                    .is_some_and(|domain| !domain.table.policy().shape.tagged.contains(port))
            };
            vlans.extend(self.vlmp.vlans_of(port, header.source).filter(is_untagged));
        }
        let frame = if outcome.tag == 0 { frame.to_vec() } else { ethernet::without_tag(frame) };
        vlans
            .into_iter()
            .for_each(|vlan| self.with_domain(vlan, |domain| domain.receive(now, port, &frame)));
    }

    /// Handles a frame to an unknown address that was not flooded to every port.
    pub fn unknown_frame(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((_, outcome)) = self.maps_mut().rehearse(port, frame) else { return };
        let frame = if outcome.tag == 0 { frame.to_vec() } else { ethernet::without_tag(frame) };
        let Some(header) = Header::read(&frame[..]) else { return };
        for &vlan in outcome.vlans.as_slice() {
            self.with_domain(vlan, |domain| {
                domain.egmp.unknown(now, port, &header, &frame, &domain.table)
            });
        }
    }

    /// Handles a frame whose source's VLANs the data path did not know.
    pub fn stranger(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((header, payload)) = ethernet::split(frame) else { return };
        self.note_endstation(now, port, &header, payload);
        self.follow_vlans(now, PortSet::EMPTY);
        let is_control = self.is_control(&header, frame);
        let rehearsed = self.maps_mut().rehearse(port, frame);
        match rehearsed {
            Some((Verdict::Stranger, _)) => {
                self.vlmp.stranger(now, port, header.source, frame, is_control)
            }
            // The answer came while the frame was on its way here.
            _ if is_control || !self.vlmp.floods_strangers(port) => self.replay(now, port, frame),
            _ => {}
        }
    }

    fn is_control(&self, header: &Header, frame: &[u8]) -> bool {
        let payload = egmp_common::packet::Payload {
            ether_type: header.ether_type,
            offset: Header::LEN,
            is_tagged: false,
        };
        header.ether_type == self.config.egmp.ether_type
            || header.destination == GMRP_ADDRESS
            || classify(header.destination, payload, frame, &mut Default::default())
                == Traffic::Membership
    }

    /// Does with a held frame what the data path would now do.
    pub(super) fn replay(&mut self, now: Instant, port: PortId, frame: &[u8]) {
        let Some((verdict, outcome)) = self.maps_mut().rehearse(port, frame) else { return };
        if matches!(verdict, Verdict::Control | Verdict::Copy) {
            self.share_out(now, port, frame, &outcome);
        }
        if matches!(verdict, Verdict::Forward | Verdict::Copy | Verdict::Locate) {
            let mut frame = frame.to_vec();
            ip::finish_checksum(&mut frame);
            self.outbox.extend(ethernet::copies(&frame, &outcome));
        }
    }

    /// Handles the news that a station is new on a port, or in a VLAN.
    pub fn learned(&mut self, now: Instant, port: PortId, vlan: Vlan, address: Mac) {
        self.vlmp.learned(now, port, vlan, address);
        self.follow_vlans(now, PortSet::EMPTY);
    }

    /// Handles the news that a frame to `group` went nowhere: in one VLAN, or in several.
    pub fn unwanted(&mut self, now: Instant, port: PortId, vlan: Option<Vlan>, group: Mac) {
        let prunes =
            |(_, domain): &(Vlan, &super::Domain)| domain.table.policy().pruning.contains(port);
        for vlan in vlan.map_or_else(
            || self.domains().filter(prunes).map(|(vlan, _)| vlan).collect(),
            |vlan| vec![vlan],
        ) {
            self.with_domain(vlan, |domain| {
                domain.egmp.unwanted(now, port, group, &mut domain.table)
            });
        }
    }
}
