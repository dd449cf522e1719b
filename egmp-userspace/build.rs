//! Refuses to embed eBPF objects that are older than their sources.

#[path = "../xtask/src/fingerprint.rs"]
mod fingerprint;

use std::{fs, io, path::Path};

fn main() -> io::Result<()> {
    let root = Path::new("..");
    for input in fingerprint::INPUTS.into_iter().chain([fingerprint::RECORD]) {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    if fs::read_to_string(root.join(fingerprint::RECORD))?.trim() != fingerprint::of_sources(root)?
    {
        println!("cargo::error=the eBPF sources changed: run `cargo xtask build-ebpf`");
    }
    Ok(())
}
