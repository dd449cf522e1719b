//! The whole product: the `egmp` binary between network namespaces. Needs root.

#[path = "../common/mod.rs"]
mod common;
#[macro_use]
mod harness;

mod agent;
mod bad_input;
mod commands;
mod diagnosis;
mod differential;
mod field_cases;
mod gmrp;
mod membership;
mod restarts;
mod rgmp;
mod routing;
mod rpcgen;
mod several_switches;
mod snooping;
mod spanning_tree;
mod stream;
mod switching;
mod vlans;
