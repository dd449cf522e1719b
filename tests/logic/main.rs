//! Tests that need no kernel: codecs, the table, and the protocols on a virtual clock.

#[path = "../common/mod.rs"]
mod common;

mod config;
mod endstation;
mod inter_switch;
mod network;
mod one_switch;
mod random_trees;
mod restricted;
mod rgmp;
mod server;
mod snooping;
mod table;
mod tshark;
mod wire;
