//! The configuration file: its text, its settings, and a switch and a router that run with them.

use std::time::Duration;

use egmp::config::{Config, text};

use super::{rig::Rig, router};

pub fn run(input: &[u8]) {
    let Ok(text) = text::decode(input) else { return };
    assert!(!text.contains(['\0', '\r']));
    match Config::parse(&text) {
        Ok(config) => {
            config.warnings();
            if let Some(mut rig) = Rig::new(&config) {
                rig.wait(Duration::from_secs(5));
                rig.finish();
            }
            router::Rig::new(&config).finish();
        }
        Err(error) => {
            let message = error.to_string();
            let (line, _) = message.strip_prefix("line ").unwrap().split_once(':').unwrap();
            assert!((1..=text.split('\n').count()).contains(&line.parse().unwrap()), "{message}");
            assert!(!message.contains(char::is_control), "not one plain line: {message:?}");
        }
    }
}

const FILES: [&str; 6] = [
    "datapath = 'tc'\nageing-time = '4min 60s'\n[port.a]\nmode = 'normal'\nfast-leave = true\n\
     allow-sniffing = true\nlocate-unicast = true\ninter-switch = 'off'\nrouter = 'always'\n\
     [[port.a.static]]\ngroup = '01:00:5e:01:02:03'\ninclude = ['02:00:00:00:00:01']\n\
     [[port.a.static]]\ngroup = 'ff0e::1'\nexclude = ['2001:db8::1']\n\
     [[port.a.static]]\ngroup = 'all-groups'\naction = 'filter'\n[port.'veth*']\n\
     [[rule]]\naction = 'deny'\nports = ['a']\ngroups = ['01:00:5e:7f:00:00/32']\n",
    "[port.a]\nedge = true\n[egmp]\nleave-delay = '12ms'\nleave-all-delay = '1s'\n\
     leave-all-period = '3min'\nleave-count = 2\njoin-repeats = 3\nether-type = 0x88b6\n\
     adaptive-leave-all-delay = true\nendstation-address = '0345.474d.5002'\n\
     [limits]\nmacs = 64\nvlans = 8\ncontrol-rate = 100\ngroups = 9\nsources-per-port = 5\n",
    "[port.a]\nedge = true\nrgmp-upstream = true\n[snooping]\nquerier-address = '192.0.2.1'\n\
     igmp-version = 2\nmld-version = 1\nrobustness = 3\nquery-interval = '20s'\n\
     query-response-interval = '5s'\nlast-member-interval = '500ms'\ntrack-hosts = true\n\
     [rgmp]\nhello-interval = '30s'\njoin-interval = '1min'\n",
    "[port.a]\ncost = 4\npriority = 16\npoint-to-point = false\ngmrp = 'always'\n[stp]\n\
     priority = 4096\naddress = '02-00-00-00-00-01'\nhello-time = '1s'\nmax-age = '6s'\n\
     forward-delay = '4s'\nhold-count = 2\n[gmrp]\njoin-time = '100ms'\nleave-time = '1s'\n\
     leave-all-time = '5s'\n",
    "stp.edge = true\n[vlan.red]\nvid = 10\n[vlan.blue]\nmacs = ['02:00:00:00:00:07']\nlocal = true\n\
     [vlan.\"ip/192.0.2.0\"]\nprefix-length = 24\n[vlan.'ip/10.0.0.0/255.0.0.0']\n[port.a]\n\
     vlans = ['blue']\ntagged = ['red']\n[port.b]\nvlmp = 'backbone'\nexports = ['red']\n\
     unknown-source = 'drop'\n[vlmp]\ntransit = ['green']\nmembership-interval = '10s'\n\
     leave-delay = '50ms'\n",
    "[esl]\ninterfaces = ['r0', 'r1']\nrgmp = ['r0']\nquery-interval = '1s'\njoin-interval = '2s'\n\
     reachable-interval = '3s'\nshortest-path = 'threshold'\nthreshold-packets = 5\n\
     threshold-time = '2s'\ngroup-routes = 10\n[esl.rp]\n'239.0.0.0/8' = ['10.0.0.5']\n",
];

pub fn seeds() -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}", FILES[3].replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    FILES.map(Vec::from).into_iter().chain([utf16, windows.into()]).collect()
}
