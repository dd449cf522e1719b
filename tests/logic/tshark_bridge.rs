//! Wireshark's reading of BPDUs and GARP, beside the product's.

use std::{collections::BTreeSet, fs::File};

use egmp::{
    config::Static,
    forwarding::Filter,
    wire::{
        bpdu::Bpdu,
        ethernet,
        garp::{self, Message},
    },
};
use egmp_common::Mac;
use pcap_file::{
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader},
};

use crate::{
    common::{bridge_frames::*, frames::*},
    network::{Network, ms},
    tshark::{capture, captures, tshark},
};

#[test]
fn every_bpdu_and_gmrp_pdu_that_the_product_sends_decodes() {
    let mut network = Network::new(1);
    for segments in [[0, 1, 2], [0, 1, 3]] {
        network.add_switch(
            &segments,
            |_| String::new(),
            "[stp]\n[egmp]\nenabled = false\n[snooping]\nenabled = false",
        );
    }
    for number in 0..400 {
        network
            .with_switch(0, |switch, _| {
                switch.add_static(2, None, &Static::Mac(group(number), Filter::ALL))
            })
            .unwrap();
    }
    for _ in 0..25 {
        network.inject(2, bpdu(station(1), 0, 0, 0));
        network.inject(3, bpdu(station(2), 0xf0, 0, 0));
        network.run(ms(2000));
    }
    network.inject(2, gmrp(station(1), JOIN_IN, FORWARD_ALL));
    network.run(ms(16_000));
    let frames: Vec<_> =
        network.log.into_iter().map(|sent| sent.frame).filter(|frame| frame[6] == 6).collect();
    let file = capture(&frames);
    let values = |filter, field| {
        let rows = tshark(file.path(), filter, &[field]).concat();
        Vec::from_iter(
            rows.iter().flat_map(|row| row.split(',')).map(String::from).collect::<BTreeSet<_>>(),
        )
    };
    assert_eq!(
        values("_ws.malformed || _ws.expert.severity >= warning || !(stp || gmrp)", "frame.number"),
        [""; 0]
    );
    assert_eq!(values("stp", "stp.type"), ["0x00", "0x02", "0x80"]);
    assert_eq!(values("stp.type == 2", "stp.flags.port_role"), ["1", "2", "3"]);
    assert_eq!(values("stp.msg_age == 2", "stp.root.cost"), ["40000"]);
    assert_eq!(values("gmrp", "gmrp.attribute_event"), ["0", "1", "2", "3", "5"]);
    assert_eq!(
        values("gmrp.attribute_value_group_membership", "gmrp.attribute_value_group_membership")
            .len(),
        400
    );
    assert_eq!(
        values(
            "gmrp.attribute_value_service_requirement",
            "gmrp.attribute_value_service_requirement"
        ),
        ["0x00", "0x01"]
    );
}

#[test]
fn captured_bpdus_read_as_tshark_reads_them() {
    let Some(folder) = captures() else { return };
    for name in ["802.1D_spanning_tree", "802.1w_rapid_STP", "MSTP_Intra-Region_BPDUs"] {
        let file = folder.join(format!("tcpdump-{name}.pcap"));
        let mut reader = PcapReader::new(File::open(&file).unwrap()).unwrap();
        let rows = tshark(
            &file,
            "frame",
            &["stp.root.hw", "stp.root.cost", "stp.port", "stp.max_age", "stp.hello"],
        );
        assert!(rows.len() >= 10);
        for row in rows {
            let mut frame = reader.next_packet().unwrap().unwrap().data.to_vec();
            if frame[12] == 0x81 {
                frame.drain(12..16);
            }
            let (header, payload) = ethernet::split(&frame).unwrap();
            let Some(Bpdu::Offer { rapid, vector, times, .. }) =
                ethernet::llc_body(&header, payload).and_then(Bpdu::decode)
            else {
                panic!("{name}")
            };
            let ours = format!(
                "{} {} {:#06x} {} {}",
                vector.root.address,
                vector.cost,
                vector.port,
                times.max_age.as_secs(),
                times.hello.as_secs()
            );
            let theirs: Vec<_> = row.iter().map(|field| field.split(',').next().unwrap()).collect();
            assert_eq!((ours, rapid), (theirs.join(" "), !name.contains("1D")));
        }
    }
}

/// GVRP's attribute, to show that the codec serves any GARP application.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Vid(u16);

impl garp::Attribute for Vid {
    const ADDRESS: Mac = Mac::new([1, 0x80, 0xc2, 0, 0, 0x21]);
    const KINDS: &[u8] = &[1];

    fn kind(self) -> u8 {
        1
    }

    fn value(self) -> Vec<u8> {
        self.0.to_be_bytes().into()
    }

    fn read(_: u8, value: &[u8]) -> Option<Self> {
        Some(Self(u16::from_be_bytes(value.try_into().ok()?)))
    }
}

#[test]
fn captured_gvrp_reads_as_tshark_reads_it() {
    let Some(file) = captures().map(|folder| folder.join("scapy-gvrp.pcapng")) else { return };
    let (mut reader, mut ours) =
        (PcapNgReader::new(File::open(&file).unwrap()).unwrap(), Vec::new());
    while let Some(block) = reader.next_block() {
        let Block::EnhancedPacket(packet) = block.unwrap() else { continue };
        let (header, payload) = ethernet::split(&packet.data).unwrap();
        if header.destination == <Vid as garp::Attribute>::ADDRESS {
            let (mut events, mut values) = (Vec::new(), Vec::new());
            for message in garp::decode(ethernet::llc_body(&header, payload).unwrap()).unwrap() {
                let Message::About(Vid(vid), event) = message else {
                    events.push("0".to_owned());
                    continue;
                };
                events.push((event as u8).to_string());
                values.push(vid.to_string());
            }
            ours.push(vec![events.join(","), values.join(",")]);
        }
    }
    assert!(ours.len() > 5);
    assert_eq!(ours, tshark(&file, "gvrp", &["gvrp.attribute_event", "gvrp.attribute_value"]));
}
