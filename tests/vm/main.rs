//! The product on Debian 12's kernel and virtio-net. `cargo xtask test --vm` runs this in its guest.

#[path = "../common/mod.rs"]
mod common;
#[path = "../lab/harness.rs"]
#[allow(dead_code, reason = "the tests in tests/lab use the rest")]
#[macro_use]
mod harness;

mod cables;
mod commands;
mod forwarding;
mod verifier;
