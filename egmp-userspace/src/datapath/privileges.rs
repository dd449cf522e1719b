//! Checking for capabilities before anything is changed.

use anyhow::{Result, ensure};

#[derive(Clone, Copy)]
pub struct Capability(u32, &'static str);

pub const NET_ADMIN: Capability = Capability(12, "CAP_NET_ADMIN");
pub const NET_RAW: Capability = Capability(13, "CAP_NET_RAW");
pub const SYS_ADMIN: Capability = Capability(21, "CAP_SYS_ADMIN");
pub const PERFMON: Capability = Capability(38, "CAP_PERFMON");
pub const BPF: Capability = Capability(39, "CAP_BPF");

/// What loading and attaching the programs takes.
pub const FOR_EBPF: &[Capability] = &[NET_ADMIN, NET_RAW, BPF, PERFMON];

pub fn require(needed: &[Capability]) -> Result<()> {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    // Without /proc there is no telling, and the first refusal will speak for itself.
    let mut held =
        line.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(u64::MAX);
    if held >> SYS_ADMIN.0 & 1 != 0 {
        held |= 1 << BPF.0 | 1 << PERFMON.0;
    }
    let missing: Vec<_> =
        needed.iter().filter(|needed| held >> needed.0 & 1 == 0).map(|needed| needed.1).collect();
    ensure!(missing.is_empty(), "permission denied: run as root (missing {})", missing.join(", "));
    Ok(())
}
