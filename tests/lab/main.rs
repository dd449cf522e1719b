//! The whole product: the `egmp` binary between network namespaces. Needs root.

#[path = "../common/mod.rs"]
mod common;

/// Makes a test of each function for each data path.
macro_rules! on_both_paths {
    ($($name:ident),* $(,)?) => {
        mod xdp {
            $(#[test] fn $name() { super::$name("xdp") })*
        }
        mod tc {
            $(#[test] fn $name() { super::$name("tc") })*
        }
    };
}

mod agent;
mod bad_input;
mod commands;
mod diagnosis;
mod differential;
mod field_cases;
mod gmrp;
mod harness;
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
