//! The guest's virtio NICs, which QEMU has cabled in pairs.

use std::{
    fs::{self, File},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    process::{self, Command},
};

use egmp::{
    datapath::{link::Links, packet::PacketSocket},
    lab::{Host, Namespace},
};

use crate::{common::frames::station, harness::*};

const DRIVER: &str = "/sys/bus/virtio/drivers/virtio_net";

/// A switch with a host on each cable, laid out as by [`Lab::new`].
pub fn lab(path: &str, config: &str) -> Lab {
    let namespace = namespace();
    let lab = Lab::around(&namespace, plug_all(&namespace), path, config);
    (0..lab.hosts.len()).for_each(|port| lab.switch.await_port(port, "state", "forwarding"));
    lab
}

/// Makes one end of cable n the interface `pn` in `switch`, and the other host n's `eth0`.
pub fn plug_all(switch: &Namespace) -> Vec<Host> {
    let plug = |(cable, [port, nic]): (u32, &[PathBuf; 2])| {
        hand_over(port, switch, &format!("p{cable}"), 0x100 + cable);
        let (namespace, address) = (namespace(), station(cable + 1));
        hand_over(nic, &namespace, Host::INTERFACE, cable + 1);
        // Otherwise the NIC's own filter would hide frames that the switch should not have sent.
        ip(&namespace, "link set eth0 promisc on");
        let open = || {
            let ifindex = Links::open()?.ethernet(Host::INTERFACE)?.ifindex;
            let socket = PacketSocket::open()?;
            socket.bind(ifindex, PacketSocket::EVERY_TYPE, 8 << 20)?;
            Ok((ifindex, socket))
        };
        let (ifindex, socket) = namespace.enter(open).unwrap();
        Host { namespace, address, ifindex, socket }
    };
    (0..).zip(devices().as_chunks().0).map(plug).collect()
}

/// The NICs in the order of their slots, in which each cable's two ends follow each other.
fn devices() -> Vec<PathBuf> {
    assert!(Path::new("/vm/tests").exists(), "run these tests by `cargo xtask test --vm`");
    let links = fs::read_dir("/sys/bus/virtio/devices").unwrap();
    let mut devices: Vec<_> =
        links.map(|link| fs::canonicalize(link.unwrap().path()).unwrap()).collect();
    devices.sort();
    devices
}

/// Brings a NIC up in `namespace`, with this name and the address `station(number)`.
fn hand_over(device: &Path, namespace: &Namespace, name: &str, number: u32) {
    // Binding the driver anew makes an interface that no earlier test has touched.
    for step in ["unbind", "bind"] {
        let device = device.file_name().unwrap().as_encoded_bytes();
        fs::write(Path::new(DRIVER).join(step), device).unwrap();
    }
    let interface = fs::read_dir(device.join("net")).unwrap().next().unwrap().unwrap().file_name();

    // The namespace has no name, but `ip` also takes a path.
    let handle = namespace.enter(|| Ok(File::open("/proc/thread-self/ns/net")?)).unwrap();
    let path = format!("/proc/{}/fd/{}", process::id(), handle.as_raw_fd());
    let settings = format!("link set {} netns {path} name {name}", interface.display());
    assert!(Command::new("ip").args(settings.split(' ')).status().unwrap().success());
    ip(namespace, &format!("link set {name} address {} up", station(number)));
}
