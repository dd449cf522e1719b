//! Wireshark as an independent reader: of what the product sends, and of public captures.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io::Write,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use egmp::wire::rgmp::Message;
use pcap_file::pcap::{PcapPacket, PcapReader, PcapWriter};

use crate::{
    common::{frames::station, ip_frames::*},
    snooping::snooping,
};

/// The fields of each frame that passes a display filter.
pub fn tshark(file: &Path, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command
        .args(["-n", "-o", "ip.check_checksum:TRUE", "-T", "fields", "-Y", filter, "-r"])
        .arg(file);
    let output = command
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .output()
        .expect("`cargo xtask test` installs tshark");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(|line| line.split('\t').map(String::from).collect())
        .collect()
}

pub fn capture(frames: &[Vec<u8>]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = PcapWriter::new(file.as_file()).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame)).unwrap();
    }
    file
}

#[test]
fn no_frame_that_the_product_sends_has_a_fault() {
    let mut frames = Vec::new();
    for settings in [
        "",
        "igmp-version = 2\nmld-version = 1\nquerier-address = '192.0.2.50'",
        "query-interval = '1000s'\nquery-response-interval = '20s'",
    ] {
        let mut switch = snooping(
            ["", "rgmp-upstream = true", ""],
            &format!("[egmp]\nenabled = false\n[gmrp]\nenabled = false\n[snooping]\n{settings}"),
        );
        for ip in Ip::BOTH {
            let sources = [ip.source(1), ip.source(2)];
            switch.feed(
                1,
                ip.report(station(1), &[(TO_EX, ip.group(1), &[]), (ALLOW, ip.group(2), &sources)]),
            );
            switch.feed(
                1,
                ip.report(station(1), &[(TO_IN, ip.group(1), &[]), (BLOCK, ip.group(2), &sources)]),
            );
        }
        switch.wait(300_000);
        frames.extend(
            switch.network.log.into_iter().map(|sent| sent.frame).filter(|frame| frame[6] == 6),
        );
    }
    frames.push(Message::Bye.frame(station(1), [192, 0, 2, 1].into()));
    let file = capture(&frames);

    let fields = ["_ws.col.Protocol", "_ws.col.Info", "_ws.expert.message"];
    assert_eq!(
        tshark(file.path(), "_ws.malformed || _ws.expert.severity >= warning", &fields),
        Vec::<Vec<String>>::new()
    );
    let sound =
        "igmp.checksum.status == 1 || icmpv6.checksum.status == 1 || rgmp.checksum.status == 1 ";
    assert_eq!(tshark(file.path(), &format!("!({sound})"), &fields), Vec::<Vec<String>>::new());
    let values = |filter, field| {
        tshark(file.path(), filter, &[field])
            .concat()
            .into_iter()
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect::<Vec<_>>()
    };
    assert_eq!(values("rgmp", "rgmp.type"), ["0xfc", "0xfd", "0xfe", "0xff"]);
    assert_eq!(values("igmp.type == 0x11", "igmp.max_resp"), ["10", "100", "200", "7"]);
    assert_eq!(values("igmp.num_src > 0", "igmp.saddr"), ["192.0.2.1,192.0.2.2"]);
    assert_eq!(values("icmpv6.mld.qqi", "icmpv6.mld.qqi"), ["1024", "125"]);
}

/// The folder of public captures, which are not part of the project.
pub fn captures() -> Option<PathBuf> {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures");
    let folder = std::env::var_os("EGMP_CAPTURES").map_or_else(beside, PathBuf::from);
    if !folder.is_dir() {
        // Written past the test harness, which would hide it.
        // Unlike `eprintln!`, this gets past the harness.
        let _ = writeln!(
            std::io::stderr(),
            "SKIPPED a capture test: set EGMP_CAPTURES to the folder of captures"
        );
    }
    folder.is_dir().then_some(folder)
}

/// Each sender of a capture gets one of ports 1 to 3. At the end, the switch must hold what the
/// last word of each port, in tshark's reading, asks for.
#[test]
fn captures_replay_to_the_state_that_they_imply() {
    let Some(folder) = captures() else { return };
    for name in [
        "packetnet-IGMP-dataset",
        "tcpdump-IGMP_V1",
        "tcpdump-IGMP_V2",
        "tcpdump-igmpv3-queries",
        "tcpdump-icmpv6",
        "tcpdump-PIMv2_hellos",
        "tcpdump-PIM-SM_join_prune",
    ] {
        let file = folder.join(format!("{name}.pcap"));
        let fields = [
            "ip.src",
            "ipv6.src",
            "igmp.type",
            "igmp.maddr",
            "icmpv6.type",
            "icmpv6.mldr.mar.record_type",
            "icmpv6.mldr.mar.multicast_address",
            "rgmp.type",
            "pim.type",
            "pim.holdtime",
        ];
        let mut switch = snooping([""; 3], "[egmp]\nenabled = false");
        let (mut reader, mut last) = (PcapReader::new(File::open(&file).unwrap()).unwrap(), None);
        // What each port has asked for, and until when.
        let mut implied = BTreeMap::new();
        for row in tshark(&file, "frame", &fields) {
            let packet = reader.next_packet().unwrap().unwrap();
            // One capture has a pause of months, in which nothing more happens than in minutes.
            switch.network.run(
                last.replace(packet.timestamp)
                    .map_or(Duration::ZERO, |last| packet.timestamp - last)
                    .min(Duration::from_secs(600)),
            );
            let port = 1 + usize::from(packet.data[11]) % 3;
            switch.feed(port, packet.data.to_vec());

            let [v4, v6, igmp, group, icmp, records, groups, rgmp, pim, holdtime] = &row[..] else {
                panic!("{row:?}")
            };
            let mut imply = |what: String, seconds: u64| {
                _ = implied.insert(
                    format!("p{port} {what}"),
                    switch.network.now + Duration::from_secs(seconds),
                )
            };
            match (&igmp[..], &icmp[..], &rgmp[..], &pim[..]) {
                ("0x12" | "0x16", ..) if !group.starts_with("224.0.0.") => {
                    imply(format!("Igmp {group}"), 260)
                }
                ("0x17", ..) => imply(format!("Igmp {group}"), 2),
                ("0x11", ..) if group == "0.0.0.0" => imply(format!("Query {v4}"), 250),
                (_, "130", ..) => imply(format!("Query {v6}"), 120),
                (_, "143", ..) => {
                    // No record has sources, so one of type 3 is a leave.
                    for (kind, group) in records.split(',').zip(groups.split(',')) {
                        imply(format!("Mld {group}"), if kind == "3" { 2 } else { 130 });
                    }
                }
                (_, _, "0xff", _) => ["224.0.1.39", "224.0.1.40", v4]
                    .iter()
                    .for_each(|address| imply(format!("Rgmp {address}"), 300)),
                (.., "0") => imply(format!("Pim {v4}"), holdtime.parse().unwrap()),
                _ => {}
            }
        }
        let (now, product) = (switch.network.now, switch.network.switch(0));
        let members = product
            .groups(now)
            .into_iter()
            .map(|row| format!("{} {:?} {}", row.port, row.protocol, row.selection.group));
        let routers = product
            .routers(now)
            .into_iter()
            .map(|row| format!("{} {:?} {}", row.port, row.found_by, row.address.unwrap()));
        let implied: BTreeSet<_> =
            implied.into_iter().filter(|&(_, until)| until > now).map(|(what, _)| what).collect();
        assert!(!implied.is_empty());
        assert_eq!(members.chain(routers).collect::<BTreeSet<_>>(), implied, "{name}");
        let faults = (1..4)
            .map(|port| product.domain().snooper.counters(port))
            .map(|count| count.faults.truncated + count.faults.bad_checksum + count.faults.invalid);
        assert_eq!(faults.sum::<u64>(), 0, "{name}");
    }
}
