//! The formatters' and linters' verdict on all code.

use std::fs;

use anyhow::{Context, Result};

use crate::{
    ebpf,
    shell::{self, command, output, root, run},
};

pub fn all() -> Result<()> {
    run(&mut command("cargo fmt --all --check"))?;
    run(&mut command("cargo clippy --locked --workspace --all-targets -- -Dwarnings"))?;
    // "All targets" leaves out a test program that does not run by default.
    run(&mut command("cargo clippy --locked --workspace --test vm -- -Dwarnings"))?;
    run(&mut command("cargo fmt --manifest-path fuzz/Cargo.toml --check"))?;
    run(&mut command(
        "cargo clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target -- -Dwarnings",
    ))?;
    shell::install(&["shellcheck", "lua-check"])?;
    run(&mut command("luacheck packaging/wireshark/egmp.lua"))?;
    run(command("shellcheck").args(shell_scripts()?))?;
    ebpf::lint()
}

/// The project's files whose first line names a shell.
fn shell_scripts() -> Result<Vec<String>> {
    let files = output(&mut command("git ls-files -z --cached --others --exclude-standard"))
        .context("git cannot list the project's files")?;
    let is_script = |file: &&str| {
        fs::read_to_string(root().join(file)).is_ok_and(|text| {
            text.lines().next().is_some_and(|line| line.starts_with("#!") && line.ends_with("sh"))
        })
    };
    Ok(files.split('\0').filter(is_script).map(String::from).collect())
}
