//! The control socket's requests, one on each line, and a switch that acts on them.

use std::time::Duration;

use egmp::{
    config::Static,
    daemon::control::{PortChange, Request},
    forwarding::{Filter, Maps as _},
};

use super::rig::{CONFIGS, Rig};

pub fn run(input: &[u8]) {
    let lines = input.split(|&byte| byte == b'\n').take(32);
    let mut rig = None;
    for request in lines.filter_map(|line| serde_json::from_slice::<Request>(line).ok()) {
        let line = serde_json::to_vec(&request).unwrap();
        assert!(!line.contains(&b'\n'));
        assert_eq!(serde_json::from_slice::<Request>(&line).unwrap(), request);
        let rig = rig.get_or_insert_with(|| Rig::new(&CONFIGS[1]).unwrap());
        apply(rig, request);
        rig.wait(Duration::from_millis(100));
    }
    rig.into_iter().for_each(Rig::finish);
}

/// The daemon's own handlers need a kernel. This makes the same calls on the switch.
fn apply(rig: &mut Rig, request: Request) -> Option<()> {
    let (now, config) = (rig.now, rig.switch.config().clone());
    let (switch, mut plan) = (&mut rig.switch, config.plan());
    match request {
        Request::SetVlan(name, spec) => {
            match spec {
                Some(spec) => plan.vlans.insert(name, spec),
                None => plan.vlans.remove(&name),
            };
            switch.set_plan(now, plan).ok()
        }
        Request::SetPortVlans(port, PortChange { reset, vlans, tagged, mode }) => {
            let port = &mut plan.ports[usize::from(config.port_named(&port)?)];
            if reset {
                *port = Default::default();
            }
            port.vlans = vlans.or(port.vlans.take());
            port.tagged = tagged.unwrap_or(port.tagged.clone());
            port.mode = mode.unwrap_or(port.mode);
            switch.set_plan(now, plan).ok()
        }
        Request::AddPort(name) => {
            switch.add_port(now, config.port_for(&name)).ok().map(|port| rig.plug(port))
        }
        Request::RemovePort(name) => switch.remove_port(now, config.port_named(&name)?).ok(),
        Request::AddStatic { port, vlan, group, action, exclude, sources } => {
            let sources = Filter { exclude, listed: sources.into_iter().collect() };
            let entry = Static::new(group, action, &sources).ok()?;
            switch.add_static(config.port_named(&port)?, vlan, &entry).ok()
        }
        Request::RemoveStatic { port, vlan, group } => {
            switch.remove_static(config.port_named(&port)?, vlan, group).ok()
        }
        Request::Explain(port, frame) => {
            let port = config.port_named(&port)?;
            let (verdict, outcome) = switch.maps_mut().rehearse(port, &frame)?;
            serde_json::to_vec(&switch.explain(port, &frame, verdict, &outcome)).unwrap();
            Some(())
        }
        _ => None,
    }
}

const LINES: [&str; 15] = [
    r#""stats""#,
    r#"{"events":7}"#,
    r#"{"set-vlan":["green",{"vid":20,"macs":["02:00:00:00:00:08"],"prefix_length":null,"local":false}]}"#,
    r#"{"set-vlan":["ip/10.0.0.0",{"vid":null,"macs":[],"prefix_length":8,"local":true}]}"#,
    r#"{"add-port":"p6"}"#,
    r#"{"set-port-vlans":["p6",{"reset":true,"vlans":["blue"],"tagged":["green"],"mode":"endstation"}]}"#,
    r#"{"add-static":{"port":"p6","vlan":"green","group":"239.1.1.1","action":"forward","exclude":false,"sources":["192.0.2.1"]}}"#,
    r#"{"add-static":{"port":"p0","vlan":null,"group":"03:00:00:00:00:01","action":"filter","exclude":true,"sources":[]}}"#,
    r#"{"explain":["p1",[3,0,0,0,0,1,2,0,0,0,0,1,136,182,0,0]]}"#,
    r#"{"explain":["p2",[1,0,94,1,1,1,2,0,0,0,0,1,129,0,0,10,8,0,69,0,0,20,0,0,0,0,9,17,0,0,192,0,2,1,239,1,1,1]]}"#,
    r#"{"remove-static":{"port":"p0","vlan":null,"group":"03:00:00:00:00:01"}}"#,
    r#"{"remove-port":"p6"}"#,
    r#"{"set-vlan":["green",null]}"#,
    r#"{"agent-join":{"group":"all-multicast","filter":"exclude","sources":[],"except":["03:00:00:00:00:01"]}}"#,
    r#"{"rgmp-join":"239.1.1.1"}"#,
];

pub fn seeds() -> Vec<Vec<u8>> {
    LINES.map(Vec::from).into_iter().chain([LINES.join("\n").into()]).collect()
}
