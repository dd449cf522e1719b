//! What all the test programs share.

#![allow(dead_code, reason = "each test program uses its own part")]

pub mod bridge_frames;
pub mod capture_files;
pub mod esl_frames;
pub mod frames;
pub mod ip_frames;
pub mod open_vswitch;
pub mod vlan_frames;

use proptest::test_runner::{Config, RngSeed};

/// Property tests run the same cases every time, unless `PROPTEST_RNG_SEED` says otherwise.
pub fn seeded(cases: u32) -> Config {
    let default = Config::default();
    let rng_seed =
        if default.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { default.rng_seed };
    Config { cases, rng_seed, failure_persistence: None, ..default }
}
