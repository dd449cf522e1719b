#![no_main]

use egmp_fuzz::{common::hostile::config, sow};

libfuzzer_sys::fuzz_target!(init: sow(config::seeds()), |input: &[u8]| config::run(input));
