#![no_main]

use egmp_fuzz::{common::hostile::bridge, sow};

libfuzzer_sys::fuzz_target!(init: sow(bridge::seeds()), |input: &[u8]| bridge::run(input));
