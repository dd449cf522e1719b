//! Running the guest. It has no disk, and no link to the host's network.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};

use crate::shell::{command, output};

/// The file that gets the guest's first serial line. The second, with the tests' output, is shown.
pub const CONSOLE: &str = "console.log";
/// The file that gets the third, on which `tests/vm/init` gives its verdict.
const VERDICT: &str = "verdict";

/// Pairs of NICs. `tests/vm/cables.rs` finds them in the order of their PCI slots.
const CABLES: u8 = 4;
const TIME_LIMIT: &str = "20m";
/// How `timeout` ends when the limit is reached.
const TIMED_OUT: i32 = 124;

/// Boots the guest, with its files in `folder`, and fails unless it says that all went well.
pub fn boot(folder: &Path, kernel: &Path, image: &Path) -> Result<()> {
    let accelerator = if kvm_boots(kernel) { "kvm" } else { "tcg" };
    println!("Booting {} with QEMU's {accelerator}", kernel.display());
    let mut qemu = machine(kernel, accelerator, TIME_LIMIT);
    qemu.current_dir(folder).arg("-initrd").arg(image);
    for line in [&format!("file:{CONSOLE}"), "stdio", &format!("file:{VERDICT}")] {
        qemu.args(["-serial", line]);
    }
    (0..CABLES).for_each(|cable| add_cable(&mut qemu, cable));

    let status = qemu.status().context("cannot run QEMU")?;
    ensure!(status.code() != Some(TIMED_OUT), "the guest did not finish in {TIME_LIMIT}");
    ensure!(status.success(), "QEMU failed: {status}");
    match fs::read_to_string(folder.join(VERDICT))?.trim() {
        "passed" => Ok(()),
        "" => bail!("the guest stopped without a verdict"),
        failure => bail!("in the guest, {failure}"),
    }
}

/// Some nested hypervisors offer a KVM that opens but cannot run a stock kernel, so this tries it.
/// Without a root file system the kernel soon panics, which ends QEMU.
fn kvm_boots(kernel: &Path) -> bool {
    output(&mut machine(kernel, "kvm", "10s")).is_some()
}

fn machine(kernel: &Path, accelerator: &str, time_limit: &str) -> Command {
    let mut qemu = command(&format!(
        "timeout --foreground --kill-after=5s {time_limit} qemu-system-x86_64 -accel {accelerator} \
         -cpu max -smp 2 -m 2G -nodefaults -no-user-config -display none -no-reboot"
    ));
    qemu.arg("-kernel").arg(kernel).args(["-append", "console=ttyS0 panic=-1"]);
    qemu.stdin(Stdio::null());
    qemu
}

/// Two NICs on a hub of their own. QEMU warns that it leads nowhere else, which is the point.
fn add_cable(qemu: &mut Command, cable: u8) {
    for end in ["port", "host"] {
        qemu.args(["-netdev", &format!("hubport,id={end}{cable},hubid={cable}")]);
        qemu.args(["-device", &format!("virtio-net-pci,netdev={end}{cable},romfile=")]);
    }
}
