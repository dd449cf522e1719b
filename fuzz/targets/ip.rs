#![no_main]

use egmp_fuzz::{common::hostile::ip, sow};

libfuzzer_sys::fuzz_target!(init: sow(ip::seeds()), |input: &[u8]| ip::run(input));
