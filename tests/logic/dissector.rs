//! The Wireshark dissector, run by tshark.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
    time::Duration,
};

use egmp::{
    config::Config,
    decode::{Report, capture::Reader},
    wire::{self, egmp::Program, rpc::Outcome},
};
use egmp_common::Mac;

use crate::{
    common::{capture_files::*, esl_frames::*, frames::*, ip_frames::*, vlan_frames::*},
    hostile::targets::{self, script},
    tshark::captures,
};

const NOBODY: u32 = 65534;

/// One line for each frame, with `|` between its fields. A Lua error fails the test.
fn dissect(file: &[u8], options: &[&str], fields: &str) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let script = include_bytes!("../../packaging/wireshark/egmp.lua");
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    for (name, bytes) in [("egmp.lua", &script[..]), ("capture", file)] {
        fs::write(folder.path().join(name), bytes).unwrap();
        fs::set_permissions(folder.path().join(name), Permissions::from_mode(0o644)).unwrap();
    }
    let mut command = Command::new("tshark");
    // Wireshark may be set up to run no script for root.
    if nix::unistd::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let output = command
        .current_dir(&folder)
        .env("HOME", folder.path())
        .args("-n -X lua_script:egmp.lua -r capture -T fields -E separator=|".split(' '))
        .args(options)
        .args(fields.split(' ').chain(["_ws.lua.error"]).flat_map(|field| ["-e", field]))
        .output()
        .expect("`cargo xtask test` installs tshark");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    let line = |(index, line): (usize, &str)| match line.strip_suffix('|') {
        Some(fields) => fields.trim_end_matches('|').to_owned(),
        None => panic!("a Lua error in frame {}: {line}", index + 1),
    };
    text.lines().enumerate().map(line).collect()
}

#[track_caller]
fn expect(fields: &str, cases: &[(Vec<u8>, &str)]) {
    let (frames, lines): (Vec<_>, Vec<_>) = cases.iter().cloned().unzip();
    assert_eq!(dissect(&pcap(ETHERNET, 65535, &frames), &[], fields), lines);
}

#[test]
fn egmp_fields() {
    use wire::egmp::{Call, Descriptor, Entry, Procedure, Tag};
    let frame = |payload: &[u8]| ethernet(ENDSTATIONS, station(1), EGMP_TYPE, payload);
    let entries = vec![Entry { address: group(1), priority: 5 }, station(2).into()];
    let descriptors = vec![
        Descriptor { tag: Tag::ExcludedSources, delay: Duration::from_millis(12), entries },
        Descriptor {
            tag: Tag::AllUnicast,
            delay: Duration::ZERO,
            entries: vec![station(3).into()],
        },
    ];
    let leave = Call { xid: 9, program: Program::Client, procedure: Procedure::Leave, descriptors };
    let verified = [words(&[0, 0]), descriptor(UNFILTERED, &[group(1), group(2)])].concat();
    expect(
        "egmp.xid egmp.program egmp.procedure egmp.tag egmp.delay egmp.group egmp.source \
         egmp.except egmp.priority egmp.malformed",
        &[
            (
                frame(&leave.encode()),
                "9|0x13333334|2|3,5|12000,0|03:00:00:00:00:01|02:00:00:00:00:02|02:00:00:00:00:03|5,0,0",
            ),
            (
                tagged(&frame(&call(7, 0x1f33_3334, JOIN, &verified)), 10),
                "7|0x1f333334|1|1|0|03:00:00:00:00:01,03:00:00:00:00:02|||0,0",
            ),
            (frame(&call(8, SERVER, PING, &[])), "8|0x13333333|0"),
        ],
    );
    let reply = |outcome| frame(&wire::rpc::encode_reply(7, outcome));
    expect(
        "_ws.col.Info egmp.status egmp.denial egmp.reason egmp.low egmp.high",
        &[
            (reply(Outcome::Success), "Reply SUCCESS|0"),
            (reply(Outcome::ProgramMismatch { low: 1, high: 3 }), "Reply PROG_MISMATCH|2|||1|3"),
            (reply(Outcome::RpcMismatch { low: 2, high: 4 }), "Reply RPC_MISMATCH||0||2|4"),
            (frame(&words(&[7, 1, 1, 1, 5])), "Reply AUTH_ERROR AUTH_TOOWEAK||1|5"),
            (frame(&call(7, SERVER, JOIN, &words(&[6]))), "Server Join [malformed: unknown tag]"),
        ],
    );
}

#[test]
fn vlmp_fields() {
    use wire::vlmp::{Call, Message, embed_vid};
    let (from, red) = (station(1), || "red".parse().unwrap());
    let own = |call| {
        let message = Message::Call { xid: 4, program: Program::Client, call };
        ethernet(VLMP, from, EGMP_TYPE, &message.encode())
    };
    expect(
        "vlmp.xid vlmp.procedure vlmp.delay vlmp.vlan vlmp.address vlmp.vid vlmp.malformed egmp.xid",
        &[
            (vlmp(from, JOIN, &description(0, &["blue", "ip/10.0.0.0"])), "9|1|0|blue,ip/10.0.0.0"),
            (own(Call::Leave(Duration::from_millis(50), vec![red()])), "4|2|50000|red"),
            (vlmp(from, VLANS, &padded(station(2))), "9|5|||02:00:00:00:00:02"),
            (
                own(Call::Membership(red(), vec![station(2), embed_vid(10)])),
                "4|6||red|02:00:00:00:00:02,03:00:00:00:00:0a|10",
            ),
            (vlmp(from, ON_UPDATE, &info(Mac::BROADCAST, &[])), "9|7|||ff:ff:ff:ff:ff:ff"),
            (vlmp_reply(from, 3, &info(station(2), &["a", "b"])), "3|||a,b|02:00:00:00:00:02"),
            (vlmp_reply(from, 3, &[]), "3"),
        ],
    );
}

#[test]
fn esl_fields_and_the_rest_of_igmp() {
    use wire::esl::{GroupSet, Message, Source};
    let (to, rp, sender) = ([239, 1, 0, 1], [10, 4, 0, 1], [10, 2, 0, 7]);
    let frame = |message: &[u8]| esl("10.0.0.1", "224.0.0.2", message);
    let own = Message::JoinPrune(vec![GroupSet {
        group: to.into(),
        joins: vec![Source::Wildcard(rp.into())],
        prunes: vec![Source::Prefix("10.7.0.0/16".parse().unwrap())],
    }]);
    let data = &datagram(station(1), sender.into(), to.into())[14..46];
    expect(
        "_ws.col.Protocol igmp_esl.code igmp_esl.group igmp_esl.join igmp_esl.prune igmp_esl.source igmp_esl.rp igmp_esl.wildcard \
         igmp_esl.mask_length udp.dstport igmp_esl.malformed",
        &[
            (frame(&query()), "ESL|0"),
            (frame(&own.encode()), "ESL|2|239.1.0.1|10.4.0.1|10.7.0.0|||1,0|32,16"),
            (frame(&register(to, sender, data)), "ESL|1|239.1.0.1|||10.2.0.7||0|32|9"),
            (
                frame(&reachable(to, rp, &[(32, sender)])),
                "ESL|3|239.1.0.1|||10.2.0.7|10.4.0.1|0|32",
            ),
            (frame(&[0x14, 0, 0, 0, 0x10, 0, 0, 0, 0x20, 0, 0, 90]), "PIMv1"),
            (Ip::V4.older_report(station(1), to.into()), "IGMPv2"),
            (Ip::V4.report(station(1), &[(TO_EX, to.into(), &[])]), "IGMPv3"),
            (rgmp(station(1), RGMP_JOIN, to.into()), "RGMP"),
        ],
    );
}

fn samples() -> Vec<Vec<u8>> {
    let scripts = [targets::egmp::frames(), targets::vlmp::frames(), targets::esl::frames()];
    scripts.concat().into_iter().map(|(_, frame)| frame).collect()
}

/// `egmp decode`'s reading of each frame.
fn reports(file: &[u8]) -> Vec<serde_json::Value> {
    let report = |frame| serde_json::to_value(Report::new(&frame, &Config::default())).unwrap();
    Reader::new(file).unwrap().map(Result::unwrap).map(report).collect()
}

#[test]
fn it_finds_a_fault_in_just_the_frames_that_the_product_refuses() {
    let mut frames = Vec::new();
    for frame in samples() {
        let start = script::type_offset(&frame) + if frame[12] == 8 { 23 } else { 3 };
        for at in start..frame.len() {
            frames.push(frame[..at].to_vec());
            for bit in [0x01, 0x20, 0x80] {
                frames.push([&frame[..at], &[frame[at] ^ bit], &frame[at + 1..]].concat());
            }
        }
    }
    let unmended = Vec::from_iter(frames.iter().skip(1).step_by(20).cloned());
    frames.iter_mut().for_each(|frame| _ = script::mend(frame));
    frames.extend(unmended);

    let file = pcap(ETHERNET, 65535, &frames);
    let lines =
        dissect(&file, &[], "_ws.col.Protocol egmp.malformed vlmp.malformed igmp_esl.malformed");
    assert_eq!(lines.len(), frames.len());
    let mut counts = [0; 2];
    for ((line, report), frame) in lines.iter().zip(reports(&file)).zip(&frames) {
        let protocol = report["protocol"].as_str().unwrap().to_uppercase();
        // The switch takes a reply whose results are unreadable as one that has none.
        if !["EGMP", "VLMP", "ESL"].contains(&&protocol[..])
            || (protocol == "VLMP" && report["status"] == "success" && report["address"].is_null())
        {
            continue;
        }
        let is_malformed = !report["malformed"].is_null();
        let found = (line.split('|').next().unwrap(), line.contains('|'));
        assert_eq!(found, (&protocol[..], is_malformed), "{report} {frame:02x?}");
        counts[usize::from(is_malformed)] += 1;
    }
    assert!(counts.iter().all(|&count| count > 1000), "{counts:?}");
}

#[test]
fn cooked_and_shortened_captures_have_no_faults() {
    let fields = "_ws.col.Protocol egmp.malformed vlmp.malformed igmp_esl.malformed";
    let mut frames = samples();
    // With no destination, a VLMP ping is an EGMP ping.
    frames.retain(|frame| !is_vlmp(frame, PING, &[]));
    let whole = dissect(&pcap(ETHERNET, 65535, &frames), &[], fields);
    let cooked = Vec::from_iter(frames.iter().map(|frame| cooked(COOKED_V2, frame)));
    assert_eq!(dissect(&pcapng(COOKED_V2, &cooked), &[], fields), whole);
    assert_eq!(dissect(&pcap(ETHERNET, 52, &frames), &[], fields), whole);
    assert!(whole.iter().all(|line| !line.contains('|')), "{whole:?}");
}

#[test]
fn preferences_move_the_ether_type_and_the_address() {
    let ping = |to, kind| ethernet(to, station(1), kind, &call(1, SERVER, PING, &[]));
    let frames = [ping(VLMP, DATA_TYPE), ping(group(0xab), DATA_TYPE), ping(VLMP, EGMP_TYPE)];
    let options = ["-o", "egmp.ether_type:0x88b6", "-o", "vlmp.address:03-00-00-00-00-AB"];
    let lines = dissect(&pcap(ETHERNET, 65535, &frames), &options, "egmp.xid vlmp.xid");
    assert_eq!(lines, ["1", "|1", ""]);
}

#[test]
fn a_routers_pim_version_1_is_left_to_wireshark() {
    let Some(folder) = captures() else { return };
    let file = fs::read(folder.join("tcpdump-PIM-SM_join_prune.pcap")).unwrap();
    let lines =
        dissect(&file, &["-Y", "ip.proto == 2"], "_ws.col.Protocol _ws.malformed igmp_esl.code");
    assert!(!lines.is_empty() && lines.iter().all(|line| line == "PIMv1"), "{lines:?}");
}
