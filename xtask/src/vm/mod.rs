//! `cargo xtask test --vm`: the tests in `tests/vm`, on Debian 12's kernel and virtio-net.

mod image;
mod kernel;
mod qemu;

use std::{env, fs, path::Path};

use anyhow::{Result, ensure};

use self::kernel::Kernel;
use crate::{
    artifacts, files,
    shell::{self, root},
};

const PACKAGES: &[&str] = &["qemu-system-x86", "busybox", "cpio", "kmod", "iproute2", "ethtool"];

/// `arguments` go to the test program.
pub fn test(arguments: &[String]) -> Result<()> {
    ensure!(env::consts::ARCH == "x86_64", "the guest runs this machine's programs, on x86-64");
    shell::install(PACKAGES)?;
    let kernel = Kernel::fetch(&root().join("target/vm/kernel"))?;
    let [tests, egmp] = artifacts::build("cargo test --no-run --test vm", ["vm", "egmp"])?;

    let folder = root().join("target/vm/run");
    files::fresh_folder(&folder)?;
    let image = image::build(&folder, &kernel, &tests, &egmp, arguments)?;
    qemu::boot(&folder, &kernel.image(), &image).inspect_err(|_| print_console(&folder))
}

fn print_console(folder: &Path) {
    let log = fs::read(folder.join(qemu::CONSOLE)).unwrap_or_default();
    eprintln!("--- the guest's console ---\n{}", String::from_utf8_lossy(&log));
}
