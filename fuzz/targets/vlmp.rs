#![no_main]

use egmp_fuzz::{common::hostile::vlmp, sow};

libfuzzer_sys::fuzz_target!(init: sow(vlmp::seeds()), |input: &[u8]| vlmp::run(input));
