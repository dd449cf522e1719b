#![no_main]

use egmp_fuzz::{common::hostile::request, sow};

libfuzzer_sys::fuzz_target!(init: sow(request::seeds()), |input: &[u8]| request::run(input));
