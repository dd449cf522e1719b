#![no_main]

use egmp_fuzz::{common::hostile::esl, sow};

libfuzzer_sys::fuzz_target!(init: sow(esl::seeds()), |input: &[u8]| esl::run(input));
