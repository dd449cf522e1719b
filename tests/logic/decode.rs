//! `egmp decode`, as a user runs it.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    thread,
};

use serde_json::{Value, json};

use crate::{
    common::{
        bridge_frames::*, capture_files::*, esl_frames::*, frames::*, ip_frames::*, vlan_frames::*,
    },
    tshark::{captures, tshark},
};

fn start(arguments: &[&str]) -> Child {
    Command::new(env!("CARGO_BIN_EXE_egmp"))
        .arg("decode")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap()
}

/// The lines and the error. It exits with 1 if there is an error, and otherwise with 0.
fn decode(arguments: &[&str], input: &[u8]) -> (Vec<String>, String) {
    let mut child = start(arguments);
    let mut stdin = child.stdin.take().unwrap();
    let output = thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    let [lines, error] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert_eq!(output.status.code(), Some((!error.is_empty()).into()), "{error}");
    (lines.lines().map(String::from).collect(), error)
}

fn objects(file: &str, input: &[u8]) -> Vec<Value> {
    let (lines, error) = decode(&[file, "--json"], input);
    assert_eq!(error, "");
    lines.iter().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The lines, from what follows the addresses.
fn contents(arguments: &[&str], file: &[u8]) -> Vec<String> {
    let (lines, error) = decode(&[&["-"], arguments].concat(), file);
    assert_eq!(error, "");
    lines.iter().map(|line| line.splitn(6, ' ').last().unwrap().into()).collect()
}

fn to_switch(payload: &[u8]) -> Vec<u8> {
    ethernet(ENDSTATIONS, station(1), EGMP_TYPE, payload)
}

fn sound_frames() -> (Vec<Vec<u8>>, Vec<&'static str>) {
    let (from, v4, v6) = (station(1), Ip::V4, Ip::V6);
    let (to, rp, sender) = ([239, 1, 0, 1], [10, 4, 0, 1], [10, 2, 0, 7]);
    let routed = |message: &[u8]| esl("10.0.0.1", "224.0.0.2", message);
    let descriptors =
        [descriptor(INCLUDE, &[group(1), station(2)]), delayed(ALL_MULTICAST, 250, &[])];
    [
        (to_switch(&call(7, SERVER, JOIN, &descriptors.concat())), "EGMP join: xid 7, server, group 03:00:00:00:00:01 include [02:00:00:00:00:02]; all-multicast delay 250us"),
        (to_switch(&words(&[7, 1, 1, 1, 5])), "EGMP reply: xid 7, auth-error, reason 5"),
        (vlmp(from, JOIN, &description(0, &["red", "blue"])), "VLMP join: xid 9, server, vlans [red blue]"),
        (vlmp(from, LEAVE, &description(1_000_000, &[])), "VLMP leave-all: xid 9, server, delay 1s"),
        (vlmp(from, MEMBERSHIP, &membership("red", &[station(2)])), "VLMP membership: xid 9, client, vlan red, addresses [02:00:00:00:00:02]"),
        (vlmp_reply(from, 3, &info(station(2), &["red"])), "VLMP reply: xid 3, success, address 02:00:00:00:00:02, vlans [red]"),
        (routed(&query()), "ESL query: 10.0.0.1 > 224.0.0.2"),
        (routed(&join_prune(&[(to, &[(WILDCARD, rp)], &[(32, sender)])])), "ESL join-prune: group 239.1.0.1 join [*@10.4.0.1] prune [10.2.0.7/32], 10.0.0.1 > 224.0.0.2"),
        (routed(&register(to, sender, &[0; 32])), "ESL register: group 239.1.0.1, source 10.2.0.7/32, packet bytes 32, 10.0.0.1 > 224.0.0.2"),
        (routed(&reachable(to, rp, &[])), "ESL rp-reachable: group 239.1.0.1, rp 10.4.0.1, 10.0.0.1 > 224.0.0.2"),
        (rgmp(from, RGMP_JOIN, v4.group(1)), "RGMP join: group 239.1.0.1, 192.0.2.1 > 224.0.0.25"),
        (tagged(&v4.older_leave(from, v4.group(1)), 0xe00a), "vlan 10 IGMP leave: version 2, group 239.1.0.1, 192.0.2.1 > 224.0.0.2"),
        (v4.query(from, v4.source(1), 100, Some(125)), "IGMP query: version 3, general, max response 10s, robustness 2, interval 125s, 192.0.2.1 > 224.0.0.1"),
        (v6.report(from, &[(ALLOW, v6.group(1), &[v6.source(1)])]), "MLD report: version 2, allow ff0e::5:1 sources [2001:db8::1], fe80::1 > ff02::16"),
        (v6.mrd(from, Some(20)), "MRD advertisement: interval 20s, fe80::1 > ff02::6a"),
        (v4.pim_hello(from, 105), "PIM hello: holdtime 105s, 192.0.2.1 > 224.0.0.13"),
        (bpdu(from, 0x80, 2, 0x0e), "STP rapid: root 8000.02:00:00:00:00:01, cost 0, bridge 8000.02:00:00:00:00:01, port 8001, role designated, flags [proposal], age 0s, max age 20s, hello 2s, forward delay 15s"),
        (gmrp(from, JOIN_IN, FORWARD_ALL), "GMRP pdu: join-in all-groups"),
        (udp(station(2), from, [192, 0, 2, 2]), "IPV4: ip protocol 17, 192.0.2.1 > 192.0.2.2"),
        (data(station(2), from), "OTHER: type 0x88b6"),
    ]
    .into_iter()
    .unzip()
}

#[test]
fn every_protocol_in_every_kind_of_file() {
    let (frames, lines) = sound_frames();
    for link in [ETHERNET, COOKED, COOKED_V2] {
        let cook =
            |frame: &Vec<u8>| if link == ETHERNET { frame.clone() } else { cooked(link, frame) };
        let frames = Vec::from_iter(frames.iter().map(cook));
        assert_eq!(contents(&[], &pcap(link, 65535, &frames)), lines, "{link}");
        assert_eq!(contents(&[], &pcapng(link, &frames)), lines, "{link}");
    }
    assert_eq!(contents(&[], &pcap(105, 65535, &frames[..1])), ["OTHER: link type 105"]);
}

#[test]
fn numbers_times_and_addresses() {
    let frames = vec![data(station(2), station(1)); 4];
    let line = |number, time| {
        format!("{number} {time} 02:00:00:00:00:01 > 02:00:00:00:00:02 OTHER: type 0x88b6")
    };
    let time = "2023-11-14T22:13:20.250000Z";
    assert_eq!(decode(&["-"], &pcap(ETHERNET, 65535, &frames[..1])).0, [line(1, time)]);
    assert_eq!(
        decode(&["-"], &pcapng(ETHERNET, &frames)).0,
        [line(1, time), line(2, time), line(3, time), line(4, "-")]
    );
}

#[test]
fn a_frame_as_json() {
    let frame =
        tagged(&to_switch(&call(7, CLIENT, LEAVE, &delayed(UNFILTERED, 12_000, &[group(1)]))), 10);
    let entries = [json!({"address": "03:00:00:00:00:01", "priority": 0})];
    let expected = json!({
        "number": 1, "time": "2023-11-14T22:13:20.250000Z", "length": 70, "captured": 70,
        "from": "02:00:00:00:00:01", "to": "03:45:47:4d:50:00", "vids": [10],
        "protocol": "egmp", "message": "leave", "malformed": null, "xid": 7, "program": "client",
        "descriptors": [{"tag": "groups", "delay_seconds": 0.012, "entries": entries}],
    });
    assert_eq!(objects("-", &pcap(ETHERNET, 65535, &[frame])), [expected]);
}

#[test]
fn malformed_frames_say_so_and_shortened_ones_are_not_blamed() {
    let mut report = Ip::V4.older_report(station(1), Ip::V4.group(1));
    report[45] ^= 1;
    let frames = [
        to_switch(&call(7, SERVER, JOIN, &words(&[6]))),
        vlmp(station(1), JOIN, &description(0, &["\x1b[2J"])),
        report,
        llc(BRIDGES, station(1), &[0, 0, 2, 2]),
        llc(GMRP, station(1), &[0, 1, 1, 99]),
        vec![0; 13],
    ];
    assert_eq!(
        contents(&[], &pcap(ETHERNET, 65535, &frames)),
        [
            "EGMP malformed (garbage-arguments): xid 7",
            "VLMP malformed (garbage-arguments): xid 9",
            "IGMP malformed (bad-checksum): 192.0.2.1 > 239.1.0.1",
            "STP malformed (invalid)",
            "GMRP malformed (invalid)",
            "ETHERNET malformed (truncated)",
        ]
    );
    assert_eq!(
        contents(&[], &pcap(ETHERNET, 64, &sound_frames().0[..1])),
        ["EGMP malformed (not-captured): xid 7 (64 of 86 bytes captured)"]
    );
}

#[test]
fn a_bad_file_gives_its_frames_so_far_and_one_error() {
    let frames = &sound_frames().0[..3];
    let (old, new) = (pcap(ETHERNET, 65535, frames), pcapng(ETHERNET, frames));
    let spoilt = [&new[..new.len() - 1], &[9]].concat();
    let zeros = [&old[..], &[0; 64]].concat();
    for (file, count, message) in [
        (&old[..old.len() - 1], 2, "cut short after frame 2"),
        (&new[..new.len() - 1], 2, "cut short after frame 2"),
        (&old[..30], 0, "cut short before its first frame"),
        (&old[..10], 0, "cut short in its header"),
        (&spoilt, 2, "corrupt after frame 2 ("),
        (&zeros, 3, "corrupt after frame 3 ("),
        (b"", 0, "empty"),
        (b"\x1f\x8b\x08\x00", 0, "compressed with gzip"),
        (b"[port.eth1]", 0, "not a pcap or pcapng file"),
    ] {
        let (lines, error) = decode(&["-"], file);
        assert_eq!((lines.len(), error.lines().count()), (count, 1), "{error}");
        assert!(error.starts_with(&format!("egmp: standard input: {message}")), "{error}");
    }
    assert_eq!(decode(&["-"], &old[..24]), (vec![], String::new()));
    assert!(decode(&["no-such.pcap"], b"").1.starts_with("egmp: no-such.pcap: No such file"));
}

#[test]
fn the_configuration_gives_the_ether_type_and_the_address() {
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, "egmp.ether-type = 0x88b6\nvlmp.address = '03:00:00:00:00:01'").unwrap();
    let ping = |to, kind| ethernet(to, station(1), kind, &call(1, SERVER, PING, &[]));
    let frames = [ping(ENDSTATIONS, DATA_TYPE), ping(group(1), DATA_TYPE), ping(VLMP, EGMP_TYPE)];
    assert_eq!(
        contents(&["--config", config.path().to_str().unwrap()], &pcap(ETHERNET, 65535, &frames)),
        ["EGMP ping: xid 1, server", "VLMP ping: xid 1, server", "OTHER: type 0x88b5"]
    );
}

#[test]
fn a_frame_is_printed_before_the_input_ends_and_a_closed_output_is_no_error() {
    let (mut child, file) = (start(&["-"]), pcap(ETHERNET, 65535, &sound_frames().0[..1]));
    let (mut input, mut line) = (child.stdin.take().unwrap(), String::new());
    input.write_all(&file).unwrap();
    BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert!(line.contains("EGMP join"), "{line}");
    while input.write_all(&file[24..]).is_ok() {}
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn public_captures_read_as_in_tshark() {
    let Some(folder) = captures() else { return };
    let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut compared = 0;
    for file in files.filter(|file| file.extension().is_some_and(|end| end != "md")) {
        let fields =
            "frame.time_epoch eth.src eth.dst _ws.col.Protocol igmp.maddr stp.root.hw pim.holdtime";
        let rows = tshark(&file, "frame", &Vec::from_iter(fields.split(' ')));
        let objects = objects(file.to_str().unwrap(), b"");
        assert_eq!(objects.len(), rows.len(), "{file:?}");
        for (object, row) in objects.iter().zip(&rows) {
            let [time, from, to, protocol, group, root, holdtime] = &row[..] else {
                panic!("{row:?}")
            };
            let text = |key: &str| object[key].as_str().unwrap_or_default();
            let own = humantime::parse_rfc3339(text("time")).unwrap();
            let own = own.duration_since(std::time::UNIX_EPOCH).unwrap();
            assert!(time.starts_with(&format!("{}.{:06}", own.as_secs(), own.subsec_micros())));
            assert_eq!((text("from"), text("to"), text("malformed")), (&from[..], &to[..], ""));
            let agrees = match &protocol[..] {
                "IGMPv1" | "IGMPv2" | "IGMPv3" => {
                    *protocol == format!("IGMPv{}", object["version"])
                        && text("group") == group.replace("0.0.0.0", "")
                }
                "STP" => text("root").ends_with(root),
                "RGMP" => text("protocol") == "rgmp",
                "PIMv1" | "PIMv2" => {
                    text("protocol") == "pim"
                        && (text("message") != "hello"
                            || object["holdtime_seconds"].as_f64() == holdtime.parse().ok())
                }
                "ICMPv6" => ["mld", "ipv6"].contains(&text("protocol")),
                _ => ["llc", "other", "ipv4"].contains(&text("protocol")),
            };
            assert!(agrees, "{file:?}: {object} against {row:?}");
            compared += 1;
        }
    }
    assert!(compared > 100);
}
