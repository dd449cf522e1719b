//! The hash that ties the committed eBPF objects to their sources.
//! `egmp-userspace/build.rs` includes this file too.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};

/// What the objects are built from, relative to the repository.
pub const INPUTS: [&str; 4] =
    ["egmp-common/Cargo.toml", "egmp-common/src", "egmp-ebpf/Cargo.toml", "egmp-ebpf/src"];

/// Where the hash is recorded, relative to the repository.
pub const RECORD: &str = "egmp-userspace/bpf/sources.sha256";

pub fn of_sources(root: &Path) -> io::Result<String> {
    let mut files = Vec::new();
    for input in INPUTS {
        collect(root, input.into(), &mut files)?;
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        let content = fs::read(root.join(&file))?;
        hash.update(format!("{} {}\n", file.display(), content.len()));
        hash.update(content);
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn collect(root: &Path, path: PathBuf, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if root.join(&path).is_dir() {
        for entry in fs::read_dir(root.join(&path))? {
            collect(root, path.join(entry?.file_name()), files)?;
        }
    } else if path.extension().is_some_and(|ending| ending == "rs" || ending == "toml") {
        files.push(path);
    }
    Ok(())
}
