#![no_main]

use egmp_fuzz::{common::hostile::capture, sow};

libfuzzer_sys::fuzz_target!(init: sow(capture::seeds()), |input: &[u8]| capture::run(input));
