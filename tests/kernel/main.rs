//! Single packets through the real eBPF programs, by `BPF_PROG_TEST_RUN`. Needs root.

#[path = "../common/mod.rs"]
mod common;

mod decision;
mod mechanics;
mod model;
mod rig;
