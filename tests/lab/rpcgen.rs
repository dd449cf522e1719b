//! An encoder that owes nothing to this project: rpcgen's stubs on libtirpc. The test carries
//! their datagrams to a switch in Ethernet frames, and the replies back.

use std::{net::UdpSocket, os::fd::OwnedFd, path::Path, process::Command};

use egmp::lab::PATIENCE;
use egmp_common::Mac;

use crate::{common::frames::*, harness::*};

const RPC_SUCCESS: i32 = 0;
const RPC_TIMEDOUT: i32 = 5;
const RPC_AUTHERROR: i32 = 7;
const RPC_SYSTEMERROR: i32 = 12;

/// The hand-written C is held to the compiler's warnings and its static analyser.
const BUILD: &str = "rpcgen egmp.x && flags=$(pkg-config --cflags --libs libtirpc) \
    && cc -Wall -Wextra -Werror -fanalyzer -c client.c $flags && cc -o client client.o egmp_clnt.c egmp_xdr.c $flags";

fn rpc(lab: &Lab, client: &Path, procedure: &str, tag: u32, addresses: &[Mac]) -> i32 {
    let host = &lab.hosts[1];
    let pair = || {
        let (near, far) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
        far.connect(near.local_addr()?)?;
        Ok((near, far))
    };
    let (near, far) = host.namespace.enter(pair).unwrap();
    near.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = host.namespace.command(client);
    command.args([procedure, &tag.to_string()]).args(addresses.iter().map(Mac::to_string));
    let mut child = command.stdin(OwnedFd::from(far)).spawn().unwrap();

    let mut payload = [0; 1500];
    let (length, caller) = near.recv_from(&mut payload).unwrap();
    host.send(&ethernet(ENDSTATIONS, host.address, EGMP_TYPE, &payload[..length])).unwrap();
    if procedure != "leave" {
        let reply =
            host.hear(|heard| heard.reply().is_some() && words(&[heard.xid()]) == payload[..4]);
        near.send_to(&words(&reply.words), caller).unwrap();
    }
    child.wait().unwrap().code().unwrap()
}

#[test]
fn calls_built_by_rpcgen_and_libtirpc_are_understood_and_so_are_the_replies() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("egmp.x"), include_str!("rpcgen/egmp.x")).unwrap();
    std::fs::write(folder.path().join("client.c"), include_str!("rpcgen/client.c")).unwrap();
    let built = Command::new("sh").args(["-c", BUILD]).current_dir(&folder).output().unwrap();
    assert!(
        built.status.success(),
        "`cargo xtask test` installs the tools: {}",
        text(&built.stderr)
    );
    let client = folder.path().join("client");

    let lab = Lab::new("xdp", 3, &(normal_ports(3) + "[limits]\ngroups = 200"));
    ip(&lab.hosts[1].namespace, "link set lo up");
    let rpc = |procedure, tag, addresses: &[Mac]| rpc(&lab, &client, procedure, tag, addresses);
    let many: Vec<_> = (100..281).map(group).collect();
    assert_eq!(rpc("ping", 0, &[]), RPC_SUCCESS);
    assert_eq!(rpc("join", UNFILTERED, &many), RPC_SUCCESS);
    assert_eq!(rpc("join", INCLUDE, &[group(1), station(1)]), RPC_SUCCESS);
    assert_eq!(rpc("join", EXCLUDE, &[group(2), station(1)]), RPC_SUCCESS);
    let gets = |from, number| lab.reach(from, group(number)) == [1];
    assert_eq!(
        [gets(0, 280), gets(0, 1), gets(2, 1), gets(0, 2), gets(2, 2), gets(0, 3)],
        [true, true, false, false, true, false]
    );

    assert_eq!(rpc("join", ALL_UNICAST, &[]), RPC_AUTHERROR);
    assert_eq!(
        rpc("join", UNFILTERED, &(300..400).map(group).collect::<Vec<_>>()),
        RPC_SYSTEMERROR
    );
    assert_eq!(rpc("leave", UNFILTERED, &many), RPC_TIMEDOUT);
    until("the leave", || lab.switch.rows("groups").len() == 2);
    assert_eq!(rpc("join", ALL_MULTICAST, &[group(4)]), RPC_SUCCESS);
    assert_eq!([gets(0, 3), gets(0, 4)], [true, false]);
}
