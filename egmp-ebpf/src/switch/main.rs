//! The switch's data path. Every port runs the tc program; some run the XDP program before it.

#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod flow;
mod ingress;
mod maps;
mod meter;
mod rehearsal;
mod report;
mod router;
#[path = "../runtime.rs"]
mod runtime;
mod tc;
mod xdp;
