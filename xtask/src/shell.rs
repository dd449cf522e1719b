//! Running other programs.

use std::{
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};

/// The repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the repository")
}

/// A command from words without spaces, to be run in the repository.
pub fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).current_dir(root());
    command
}

pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} failed: {status}");
    Ok(())
}

/// What the command prints, if it exists and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.stderr(Stdio::null()).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Installs those of the Debian packages that are missing.
pub fn install(packages: &[&str]) -> Result<()> {
    let is_missing = |package: &&str| {
        output(command("dpkg-query --show --showformat=${db:Status-Status}").arg(package))
            .is_none_or(|status| status != "installed")
    };
    let missing: Vec<_> = packages.iter().copied().filter(is_missing).collect();
    if missing.is_empty() {
        return Ok(());
    }
    run(&mut command("apt-get update -qq"))
        .and_then(|()| {
            run(command("apt-get install -qq --yes --no-install-recommends")
                .args(&missing)
                .env("DEBIAN_FRONTEND", "noninteractive"))
        })
        .with_context(|| format!("cannot install {}", missing.join(", ")))
}
