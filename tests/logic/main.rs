//! Tests that need no kernel: codecs, the table, and the protocols on a virtual clock.

#[path = "../common/mod.rs"]
mod common;

#[path = "../common/campus.rs"]
mod campus;
mod config;
mod decode;
mod dissector;
mod endstation;
mod esl;
mod esl_wire;
mod gmrp;
mod hostile;
mod inter_switch;
mod internet;
mod network;
mod one_switch;
mod random_trees;
mod restricted;
mod rgmp;
mod server;
mod snooping;
mod spanning_tree;
mod table;
mod tshark;
mod tshark_bridge;
mod vlan_networks;
mod vlans;
mod vlmp;
mod wire;
