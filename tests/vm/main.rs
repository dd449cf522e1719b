//! The product on Debian 12's kernel and virtio-net. `cargo xtask test --vm` runs this in its guest.

#[path = "../common/mod.rs"]
mod common;
#[path = "../lab/harness.rs"]
#[allow(dead_code, reason = "the tests in tests/lab use the rest")]
mod harness;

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

mod cables;
mod commands;
mod forwarding;
mod verifier;
