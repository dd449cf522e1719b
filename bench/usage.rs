//! What a process has used.

use std::{collections::BTreeMap, fs, time::Duration};

use anyhow::{Context, Result};

/// The time that all of its threads have run.
pub fn cpu_time(process: u32) -> Result<Duration> {
    let thread = |task: fs::DirEntry| {
        fs::read_to_string(task.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    Ok(Duration::from_nanos(
        fs::read_dir(format!("/proc/{process}/task"))?.flatten().filter_map(thread).sum(),
    ))
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

/// Its resident memory in bytes.
pub fn resident(process: u32) -> Result<f64> {
    Ok(field(&fs::read_to_string(format!("/proc/{process}/status"))?, "VmRSS:")
        .context("no VmRSS")? as f64
        * 1024.0)
}

/// The bytes that the kernel charges to the BPF maps that it has open.
pub fn map_memory(process: u32) -> Result<f64> {
    let files = fs::read_dir(format!("/proc/{process}/fdinfo"))?
        .flatten()
        .filter_map(|file| fs::read_to_string(file.path()).ok());
    let maps = BTreeMap::from_iter(
        files.filter_map(|text| field(&text, "map_id:").zip(field(&text, "memlock:"))),
    );
    Ok(maps.values().sum::<u64>() as f64)
}
