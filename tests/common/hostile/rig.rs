//! A whole switch in memory, driven as the daemon drives it.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use egmp::{
    config::Config,
    forwarding::{Fate, MemoryMaps},
    protocol::rstp::Medium,
    switch::{Carrier, Switch},
    wire::ethernet,
};
use egmp_common::{Mac, PortId, counters::DropReason, decision::Verdict, packet::Header};

use super::script;

/// Edge ports forward at once, until a BPDU comes.
const PORTS: &str = "
[stp]
edge = true
[port.p0]
[port.p1]
mode = 'normal'
allow-sniffing = true
locate-unicast = true
[port.p2]
fast-leave = true
rgmp-upstream = true
gmrp = 'always'
[port.p3]
inter-switch = 'broadcast-and-prune'
[port.p4]
mode = 'ignore-join-all'
snooping = true
";

const VLANS: &str = "
[vlan.red]
vid = 10
[vlan.blue]
macs = ['02:00:00:00:00:07']
[vlan.'ip/198.51.100.0/24']
";

const TIGHT: &str = "
[limits]
groups = 4
groups-per-port = 3
sources = 4
sources-per-port = 3
vlans = 6
macs = 16
[snooping]
track-hosts = true
querier-address = '192.0.2.50'
[egmp]
leave-count = 2
adaptive-leave-all-delay = true
[[rule]]
action = 'deny'
stations = ['02:00:00:00:00:02']
groups = ['03:00:00:00:00:02', '01:00:5e:01:00:02']
";

/// With VLANs and without, each with the default limits and with some that a few frames reach.
pub static CONFIGS: LazyLock<[Config; 4]> = LazyLock::new(|| {
    let vlans = PORTS
        .replace("p2]", "p2]\ntagged = ['red']")
        .replace("p3]", "p3]\nvlmp = 'backbone'")
        .replace("p4]", "p4]\nvlmp = 'auto'")
        + "[port.p5]\nvlans = ['red', 'blue']\nbpdu-guard = true"
        + VLANS;
    [vlans.clone(), vlans + TIGHT, PORTS.into(), [PORTS, TIGHT].concat()]
        .map(|text| Config::parse(&text).unwrap())
});

pub struct Rig {
    pub now: Instant,
    pub switch: Switch<MemoryMaps>,
}

fn address(port: PortId) -> Mac {
    Mac::new([6, 0, 0, 0, 1, port])
}

impl Rig {
    /// `None` if the switch refuses the settings.
    pub fn new(config: &Config) -> Option<Self> {
        let now = Instant::now();
        let switch = Switch::new(now, config.clone(), MemoryMaps::default(), 1).ok()?;
        let mut rig = Self { now, switch };
        config.present_ports().for_each(|(port, _)| rig.plug(port));
        rig.wait(Duration::ZERO);
        Some(rig)
    }

    pub fn plug(&mut self, port: PortId) {
        let medium = Medium { address: address(port), megabits: Some(1000), half_duplex: false };
        let mtu = if port == 2 { 576 } else { 1500 };
        self.switch.set_link(self.now, port, Some(Carrier { medium, mtu }));
    }

    pub fn wait(&mut self, pause: Duration) {
        script::wait(&mut self.now, pause, |now| {
            self.switch.expire(now);
            for (port, frame) in self.switch.take_frames(now) {
                assert!(usize::from(port) < self.switch.config().ports.len());
                assert!(frame.len() >= Header::LEN, "sent {frame:02x?}");
            }
            self.switch.deadline()
        });
    }

    pub fn receive(&mut self, port: PortId, frame: &[u8]) {
        let (now, switch) = (self.now, &mut self.switch);
        let Some(header) = Header::read(frame) else { return };
        let Fate { verdict, outcome, learned } =
            switch.maps_mut().forward(port, address(port), frame).unwrap();
        for (egress, _) in ethernet::copies(frame, &outcome) {
            assert!(usize::from(egress) < switch.config().ports.len());
        }
        learned.iter().for_each(|&vlan| switch.learned(now, port, vlan, header.source));
        match verdict {
            Verdict::Control | Verdict::Copy => switch.control_frame(now, port, frame),
            Verdict::Locate => switch.unknown_frame(now, port, frame),
            Verdict::Stranger => switch.stranger(now, port, frame),
            Verdict::Drop(DropReason::NoMember | DropReason::SourceFiltered)
                if header.destination.is_multicast() =>
            {
                switch.unwanted(now, port, None, header.destination)
            }
            _ => {}
        }
    }

    /// Shows the state, lets all of it run out, and stops.
    pub fn finish(mut self) {
        let (now, switch) = (self.now, &self.switch);
        let views = (switch.groups(now), switch.routers(now), switch.filters(), switch.vlans());
        serde_json::to_vec(&(views, switch.spanning_tree(now), switch.queriers())).unwrap();
        self.wait(Duration::from_secs(3600));
        self.switch.farewell(self.now);
    }
}

/// Plays a script to a switch. `check` gets each frame's header and payload, less any tags.
pub fn play(input: &[u8], check: impl Fn(&Header, &[u8])) -> Rig {
    let (settings, steps) = script::read(input);
    let config = &CONFIGS[usize::from(settings) % CONFIGS.len()];
    let mut rig = Rig::new(config).unwrap();
    for step in steps {
        let rest = step.frame.get(script::type_offset(&step.frame)..).unwrap_or_default();
        let untagged = [step.frame.get(..12).unwrap_or_default(), rest].concat();
        ethernet::split(&untagged).inspect(|(header, payload)| check(header, payload));
        let port = step.port % config.ports.len() as PortId;
        if step.flap {
            rig.switch.set_link(rig.now, port, None);
            rig.wait(Duration::ZERO);
            rig.plug(port);
        }
        rig.receive(port, &step.frame);
        rig.wait(step.pause);
    }
    rig
}
