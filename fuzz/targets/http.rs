#![no_main]

use egmp_fuzz::{common::hostile::http, sow};

libfuzzer_sys::fuzz_target!(init: sow(http::seeds()), |input: &[u8]| http::run(input));
