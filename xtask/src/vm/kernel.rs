//! Debian 12's kernel package, unpacked and never installed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use crate::{
    files,
    shell::{command, output, run},
};

const SERIES: &str = "6.1.0";

pub struct Kernel {
    /// What `uname -r` says.
    pub release: String,
    /// The package's files.
    pub tree: PathBuf,
}

impl Kernel {
    /// Downloads the newest package into `folder`, unless one is there.
    pub fn fetch(folder: &Path) -> Result<Self> {
        // It is written last, so an interrupted download starts again.
        let record = folder.join("release");
        let tree = folder.join("tree");
        if let Ok(release) = fs::read_to_string(&record) {
            return Ok(Self { release, tree });
        }

        files::fresh_folder(folder)?;
        run(&mut command("apt-get update -qq"))?;
        let release = newest_release().with_context(|| {
            format!("apt offers no linux-image-{SERIES} package: add Debian 12 to its sources")
        })?;
        let package = format!("linux-image-{release}");
        run(command("apt-get download -qq").arg(package).current_dir(folder))?;
        let archive = folder.join(files::below(folder)?.first().context("apt saved no package")?);
        run(command("dpkg-deb --extract").arg(&archive).arg(&tree))?;
        fs::remove_file(archive)?;
        run(command("/sbin/depmod --basedir").arg(&tree).arg(&release))?;
        fs::write(record, &release)?;
        Ok(Self { release, tree })
    }

    pub fn image(&self) -> PathBuf {
        self.tree.join(format!("boot/vmlinuz-{}", self.release))
    }

    /// The files of these modules and of those that they need, each after its dependencies.
    pub fn modules(&self, names: &[&str]) -> Result<Vec<PathBuf>> {
        let mut modprobe = command("/sbin/modprobe --config /dev/null --show-depends --all");
        modprobe.arg("--dirname").arg(&self.tree).args(["--set-version", &self.release]);
        let steps = output(modprobe.args(names))
            .with_context(|| format!("Linux {} lacks one of {names:?}", self.release))?;
        let mut modules = Vec::new();
        for file in steps.lines().filter_map(|step| step.strip_prefix("insmod ")) {
            let file = PathBuf::from(file.trim_end());
            if !modules.contains(&file) {
                modules.push(file);
            }
        }
        Ok(modules)
    }
}

fn newest_release() -> Option<String> {
    let prefix = format!("linux-image-{SERIES}-");
    let names = output(command("apt-cache pkgnames").arg(&prefix))?;
    let revision =
        |name: &str| name.strip_prefix(&prefix)?.strip_suffix("-amd64")?.parse::<u32>().ok();
    Some(format!("{SERIES}-{}-amd64", names.lines().filter_map(revision).max()?))
}
