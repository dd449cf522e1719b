//! The configuration file.

use std::time::Duration;

use egmp::{
    config::{Config, Static},
    forwarding::{Filter, PortMode},
};

use crate::common::frames::{group, station};

fn load(bytes: &[u8]) -> Result<Config, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Config::load(file.path()).map_err(|error| format!("{error:#}"))
}

#[test]
fn an_empty_file_gives_the_defaults() {
    let config = load(b"").unwrap();
    assert_eq!(config, Config::default());
    let egmp = config.egmp;
    assert_eq!(
        [egmp.leave_delay, egmp.leave_all_delay, egmp.leave_all_period],
        [12, 1000, 180_000].map(Duration::from_millis)
    );
}

#[test]
fn the_documented_example_is_valid_however_it_is_saved() {
    let page = include_str!("../../docs/configuration.md");
    let text = page.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let config = load(text.as_bytes()).unwrap();
    assert_eq!(config.ports[0].settings.mode, PortMode::Normal);
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(load(windows.as_bytes()).unwrap(), config);
    for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        assert_eq!(
            load(&windows.encode_utf16().flat_map(bytes).collect::<Vec<_>>()).unwrap(),
            config
        );
    }
}

#[test]
fn ports_keep_their_order_and_their_statics() {
    let config = Config::parse("[port.b]\n[[port.b.static]]\ngroup = '03:00:00:00:00:01'\nexclude = ['02-00-00-00-00-02']\n[port.a]").unwrap();
    assert_eq!([&config.ports[0].name, &config.ports[1].name], ["b", "a"]);
    assert_eq!(
        config.ports[0].statics,
        [(None, Static::Mac(group(1), Filter::except([station(2)])))]
    );
}

#[test]
fn a_short_period_shortens_the_default_delay() {
    let config = Config::parse("[egmp]\nleave-all-period = '2s'").unwrap();
    assert_eq!(
        (config.egmp.leave_all_delay, config.warnings().len()),
        (Duration::from_millis(100), 0)
    );
    assert_eq!(
        Config::parse("[egmp]\nleave-all-period = '2s'\nleave-all-delay = '1s'")
            .unwrap()
            .warnings()
            .len(),
        1
    );
}

#[test]
fn each_mistake_is_one_message_with_its_line() {
    let many_ports: String = (0..257).map(|number| format!("[port.p{number}]\n")).collect();
    for (text, line, words) in [
        ("[egmp]\n\nleave-dely = '1s'", 3, "leave-dely"),
        ("[port.a]\nmode = 'fast'", 2, "ignore-join-all"),
        ("[port.a]\n[port.a]", 2, "duplicate"),
        ("\n[port.'a/b']", 2, "not an interface name"),
        ("[egmp]\nleave-delay = 12", 2, "string"),
        ("[egmp]\nleave-delay = '12'", 2, "with its unit"),
        ("[egmp]\nleave-delay = '0s'", 2, "from 100us"),
        ("[egmp]\nleave-all-period = '900years'", 2, "to 1day"),
        ("[egmp]\nleave-all-period = '1s'\nleave-all-delay = '1s'", 3, "shorter"),
        ("[egmp]\nleave-count = 0", 2, "from 1 to 10"),
        ("[egmp]\nether-type = 0x0800", 2, "belongs to IP"),
        ("[egmp]\nendstation-address = '03:45:47:4d:50:01'", 2, "must differ"),
        ("[egmp]\nendstation-address = '02:00:00:00:00:01'", 2, "multicast"),
        ("[limits]\ngroups = -1", 2, "from 1"),
        ("[[port.a.static]]\ngroup = '239.1.1'", 2, "MAC address"),
        ("[[port.a.static]]\ngroup = '224.0.0.5'", 2, "reserved"),
        ("[[port.a.static]]\ngroup = '239.1.1.1'\ninclude = ['2001:db8::1']", 2, "another kind"),
        ("[snooping]\nquery-interval = '5s'\nquery-response-interval = '5s'", 3, "shorter"),
        ("[snooping]\nquerier-address = '224.0.0.1'", 2, "unicast"),
        ("[snooping]\nmld-version = 3", 2, "from 1 to 2"),
        ("[rgmp]\njoin-interval = '0s'", 2, "from 10ms"),
        ("[[port.a.static]]\ngroup = '192.0.2.1'", 2, "not a multicast"),
        ("[[port.a.static]]\ngroup = '239.1.1.1'\naction = 'filter'", 2, "01:00:5e:01:01:01"),
        ("[stp]\npriority = 100", 2, "multiple of 4096"),
        ("[stp]\nforward-delay = '4s'", 2, "half of max-age"),
        ("[port.a]\nedge = 'yes'", 2, "auto"),
        ("[gmrp]\nleave-time = '400ms'", 2, "twice join-time"),
        ("[[port.a.static]]\ngroup = 'ff:ff:ff:ff:ff:ff'", 2, "reserved"),
        ("[[port.a.static]]\ngroup = '03:00:00:00:00:01'\ninclude = []", 2, "admits no source"),
        (
            "[[port.a.static]]\ngroup = '03:00:00:00:00:01'\ninclude = []\nexclude = []",
            2,
            "not both",
        ),
        (
            "[port.a]\nstatic = [{group = '03:00:00:00:00:01'},\n{group = '03:00:00:00:00:01'}]",
            3,
            "twice",
        ),
        (
            "limits.groups = 1\n[port.a]\nstatic = [{group = '03:00:00:00:00:01'},\n{group = '03:00:00:00:00:02'}]",
            4,
            "no room",
        ),
        ("[[rule]]\naction = 'deny'\n[[port.a.static]]\ngroup = '03:00:00:00:00:01'", 4, "denies"),
        ("[[rule]]\naction = 'deny'\nports = ['eth9']", 3, "no [port] section"),
        ("\n[[rule]]\naction = 'deny'\nports = []", 2, "matches nothing"),
        (
            "[[rule]]\naction = 'deny'\ngroups = ['03:00:00:00:00:01/40']",
            3,
            "use 03:00:00:00:00:00/40",
        ),
        (&many_ports, 257, "at most 256"),
    ] {
        let message = load(text.as_bytes()).unwrap_err();
        assert!(
            message.contains(&format!(": line {line}: "))
                && message.contains(words)
                && !message.contains('\n'),
            "{text}: {message}"
        );
    }
    assert!(load(b"\n# caf\xe9").unwrap_err().contains("line 2: not UTF-8"));
    assert!(
        format!("{:#}", Config::load("/dev/zero".as_ref()).unwrap_err()).contains("larger than")
    );
}

#[test]
fn keywords_have_any_case_and_names_keep_theirs() {
    let written = "DataPath = 'TC'\n[PORT.Eth1]\nMode = 'Normal'\nFast-Leave = True\nVLANS = ['Red']\n[Vlan.Red]\nMACS = ['0200.0000.00AB']\n[EGMP]\nLeave-Delay = '20MS'";
    let plain = "datapath = 'tc'\n[port.Eth1]\nmode = 'normal'\nfast-leave = true\nvlans = ['Red']\n[vlan.Red]\nmacs = ['02-00-00-00-00-ab']\n[egmp]\nleave-delay = '20ms'";
    let config = Config::parse(written).unwrap();
    assert!(
        config == Config::parse(plain).unwrap()
            && config.ports[0].name == "Eth1"
            && config.warnings().is_empty()
    );
}

#[test]
fn mistakes_in_spelling_routing_and_patterns_name_their_line() {
    for (text, due) in [
        (
            "\n[egmp]\nleave_delay = '1s'",
            "line 3: unknown field `leave_delay`: did you mean `leave-delay`?",
        ),
        ("[port.a]\nmode = 'nromal'", "line 2: unknown variant `nromal`: did you mean `normal`?"),
        ("[stp]\n[STP]", "line 2: `stp` is also spelt in another letter case"),
        ("[esl]\ninterfaces = ['a']\n[port.a]", "line 3: a cannot be both"),
        ("[esl]\nrgmp = ['a']", "line 2: \"a\" is not among"),
        ("[esl.rp]\n'10.0.0.0/8' = ['10.0.0.1']", "line 2: \"10.0.0.0/8\" is not a group"),
        ("[esl.rp]\n'239.1.0.0/8' = ['10.0.0.1']", "use 239.0.0.0/8"),
        ("[esl.rp]\n'239.0.0.0/8' = []", "needs from 1 to 16"),
        ("[port.'v*']\n[[rule]]\naction = 'deny'\nports = ['v*']", "line 4: \"v*\" is a pattern"),
        ("host-interface = 'fifteen-letters'", "at most 14 bytes"),
    ] {
        let message = Config::parse(text).unwrap_err().to_string();
        assert!(message.contains(due), "{message}");
    }
}
