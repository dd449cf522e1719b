//! Building programs, and finding where cargo put them.

use std::{path::PathBuf, process::Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::command;

/// Runs a cargo command that builds, and returns the programs of the named targets.
pub fn build<const N: usize>(cargo: &str, targets: [&str; N]) -> Result<[PathBuf; N]> {
    let built = command(cargo)
        .args(["--locked", "--message-format=json-render-diagnostics"])
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run cargo")?;
    ensure!(built.status.success(), "`{cargo}` failed: {}", built.status);
    let messages: Vec<Value> = serde_json::Deserializer::from_slice(&built.stdout)
        .into_iter()
        .collect::<Result<_, _>>()?;

    let mut programs = targets.map(PathBuf::from);
    for (program, target) in programs.iter_mut().zip(targets) {
        *program = messages
            .iter()
            .filter(|message| message["target"]["name"] == target)
            .find_map(|message| message["executable"].as_str())
            .with_context(|| format!("`{cargo}` built no program {target}"))?
            .into();
    }
    Ok(programs)
}
