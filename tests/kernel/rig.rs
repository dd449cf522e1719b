//! The loaded programs, with a few real interfaces spread over the 256 port numbers.

use std::cell::RefMut;

use aya::programs::{TestRun, TestRunOptions};
use egmp::{
    config::Config,
    datapath::{self, KernelMaps, Loaded, Programs, events::Events, link::Links},
    forwarding::{Fabric, Shared, Table},
    lab::Namespace,
};
use egmp_common::{
    Mac, PortId, PortSet,
    counters::PortCounters,
    maps::{Bridge, Policy, PortEntry},
};

use crate::common::frames::{EGMP_TYPE, ENDSTATIONS, SWITCHES};

/// On both sides of each word of a port set.
pub const PORTS: [PortId; 8] = [0, 1, 63, 64, 127, 128, 192, 255];

pub const XDP_DROP: u32 = 1;
pub const XDP_PASS: u32 = 2;
pub const XDP_REDIRECT: u32 = 4;
pub const TC_OK: u32 = 0;
pub const TC_SHOT: u32 = 2;

pub fn port_address(port: PortId) -> Mac {
    Mac::new([0x06, 0, 0, 0, 0, port])
}

/// Runs `test` in a private namespace that has an interface for each of `ports`.
pub fn in_namespace(ports: &[PortId], test: impl FnOnce() + Send) {
    let (namespace, far) =
        (Namespace::new().expect("these tests need root"), Namespace::new().unwrap());
    for port in ports {
        namespace.connect(&format!("p{port}"), &far, &format!("p{port}"), None).unwrap();
    }
    let run = || {
        test();
        Ok(())
    };
    namespace.enter(run).unwrap();
}

pub struct Rig {
    pub table: Table,
    pub fabric: Shared<KernelMaps>,
    pub events: Events,
    programs: Programs,
    ports: Vec<(PortId, PortEntry)>,
}

impl Rig {
    pub fn new(ports: &[PortId], config: &Config, policy: Policy) -> Self {
        let Loaded { programs, mut maps, events, .. } = datapath::load(config).unwrap();
        let mut links = Links::open().unwrap();
        let mut entry = |&port: &PortId| {
            let ifindex = links.ethernet(&format!("p{port}")).unwrap().ifindex;
            (
                port,
                PortEntry {
                    address: port_address(port),
                    ifindex,
                    max_frame: 1518,
                    flags: PortEntry::LOCAL_SENDER,
                },
            )
        };
        let ports: Vec<_> = ports.iter().map(&mut entry).collect();
        for &(port, entry) in &ports {
            maps.set_port(port, Some((entry, true))).unwrap();
        }
        maps.wait_for_devmaps();
        let forwarding = ports.iter().map(|&(port, _)| port).collect();
        let bridge = Bridge {
            up: forwarding,
            learning: forwarding,
            forwarding,
            control: [ENDSTATIONS, SWITCHES, egmp_common::decision::VLMP_ADDRESS],
            ether_type: EGMP_TYPE.into(),
            features: Bridge::SPANNING_TREE,
            ..Bridge::default()
        };
        let fabric = Fabric::share(maps, bridge, config.limits, config.rules.clone());
        Self {
            table: Table::new(fabric.clone(), 0, Policy { ports: forwarding, ..policy }),
            fabric,
            events,
            programs,
            ports,
        }
    }

    pub fn maps(&self) -> RefMut<'_, KernelMaps> {
        RefMut::map(self.fabric.borrow_mut(), |fabric| &mut fabric.maps)
    }

    pub fn set_link(&mut self, port: PortId, up: bool) {
        self.fabric.borrow_mut().edit(|bridge| {
            [&mut bridge.up, &mut bridge.learning, &mut bridge.forwarding]
                .into_iter()
                .for_each(|ports| ports.set(port, up));
        });
    }

    pub fn entry(&self, port: PortId) -> PortEntry {
        self.ports.iter().find(|(id, _)| *id == port).unwrap().1
    }

    pub fn counters(&self, port: PortId) -> PortCounters {
        self.maps().counters(port).unwrap()
    }

    /// Runs one program on a frame. Returns its action, and the ports that it counted a copy for.
    pub fn run(&mut self, xdp: bool, port: PortId, frame: &[u8]) -> (u32, PortSet) {
        let sent = |rig: &Self| {
            rig.ports.iter().map(|&(port, _)| rig.counters(port).tx_frames).collect::<Vec<_>>()
        };
        let before = sent(self);
        // The start of `struct xdp_md`, or of `struct __sk_buff`.
        let ifindex = self.entry(port).ifindex;
        let context = if xdp {
            vec![0, frame.len() as u32, 0, ifindex, 0, 0]
        } else {
            [&[0; 10][..], &[ifindex]].concat()
        };
        let context: Vec<_> = context.into_iter().flat_map(u32::to_ne_bytes).collect();
        let options = TestRunOptions {
            data_in: Some(frame),
            ctx_in: Some(&context),
            ..TestRunOptions::default()
        };
        let result = if xdp {
            self.programs.xdp().unwrap().test_run(options)
        } else {
            self.programs.tc().unwrap().test_run(options)
        };
        let copies = self.ports.iter().zip(sent(self).into_iter().zip(before));
        let egress = copies.filter(|(_, (after, before))| {
            assert!(after - before <= 1, "two copies for one port");
            after > before
        });
        (result.unwrap().return_value, egress.map(|(&(port, _), _)| port).collect())
    }
}
