#![no_main]

use egmp_fuzz::{common::hostile::egmp, sow};

libfuzzer_sys::fuzz_target!(init: sow(egmp::seeds()), |input: &[u8]| egmp::run(input));
