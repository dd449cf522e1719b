//! `cargo xtask package`: a Debian package, from the release build and `packaging/`.

use std::{
    fs::{self, File},
    path::Path,
};

use anyhow::{Context, Result};

use crate::{
    artifacts, files,
    shell::{self, command, output, root, run},
};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAM: &str = "usr/bin/egmp";
const DOCS: &str = "usr/share/doc/egmp";
const SCRIPTS: [&str; 3] = ["postinst", "prerm", "postrm"];

/// Files of the repository, and their places in the package.
const FILES: [(&str, &str); 5] = [
    ("packaging/egmp.toml", "etc/egmp/egmp.toml"),
    ("packaging/systemd/egmp.service", "lib/systemd/system/egmp.service"),
    ("packaging/systemd/egmp-host@.service", "lib/systemd/system/egmp-host@.service"),
    ("README.md", "usr/share/doc/egmp/README.md"),
    ("LICENSE", "usr/share/doc/egmp/copyright"),
];

pub fn build() -> Result<()> {
    shell::install(&["dpkg-dev", "binutils"])?;
    let [egmp] = artifacts::build("cargo build --release --bin egmp", ["egmp"])?;
    let folder = root().join("target/package");
    files::fresh_folder(&folder)?;
    let tree = folder.join("tree");
    add_content(&tree, &egmp)?;
    add_control(&tree, &library_dependencies(&folder, &egmp)?)?;

    // The modes must not depend on the builder's umask.
    run(command("chmod -R u=rwX,go=rX,a-s").arg(&tree))?;
    run(command("dpkg-deb --root-owner-group -Zxz --build").arg(&tree).arg(&folder))
}

fn add_content(tree: &Path, egmp: &Path) -> Result<()> {
    files::copy(egmp, &tree.join(PROGRAM))?;
    run(command("strip --remove-section=.comment").arg(tree.join(PROGRAM)))?;
    for (from, to) in FILES {
        files::copy(&root().join(from), &tree.join(to))?;
    }
    // The README's links then work as they do in the repository.
    files::copy_all(&root().join("docs"), &tree.join(DOCS).join("docs"))?;
    std::os::unix::fs::symlink("copyright", tree.join(DOCS).join("LICENSE"))?;
    let dissectors = root().join("packaging/wireshark");
    if dissectors.exists() {
        files::copy_all(&dissectors, &tree.join("usr/share/egmp/wireshark"))?;
    }
    run(std::process::Command::new(egmp).arg("manual").arg(tree.join("usr/share")))?;
    run(command("gzip --best --no-name --recursive").arg(tree.join("usr/share/man")))
}

fn add_control(tree: &Path, dependencies: &str) -> Result<()> {
    let content = files::below(tree)?;
    let control = tree.join("DEBIAN");
    for script in SCRIPTS {
        files::copy(&root().join("packaging/debian").join(script), &control.join(script))?;
    }
    let sums = File::create(control.join("md5sums"))?;
    let regular = content.iter().filter(|file| !tree.join(file).is_symlink());
    run(command("md5sum").args(regular).current_dir(tree).stdout(sums))?;
    let conffiles = content.iter().filter(|file| file.starts_with("etc"));
    let conffiles: String = conffiles.map(|file| format!("/{}\n", file.display())).collect();
    fs::write(control.join("conffiles"), conffiles)?;

    let mut kibibytes = 0;
    for file in &content {
        kibibytes += fs::symlink_metadata(tree.join(file))?.len().div_ceil(1024);
    }
    let architecture =
        output(&mut command("dpkg --print-architecture")).context("dpkg names no architecture")?;
    let fields = fs::read_to_string(root().join("packaging/debian/control"))?
        .replace("@VERSION@", VERSION)
        .replace("@ARCHITECTURE@", &architecture)
        .replace("@SIZE@", &kibibytes.to_string())
        .replace("@LIBRARIES@", dependencies);
    Ok(fs::write(control.join("control"), fields)?)
}

/// The packages of the shared libraries that `program` needs, with their least versions.
fn library_dependencies(folder: &Path, program: &Path) -> Result<String> {
    // The tool runs only beside a source package's control file, though it needs nothing from it.
    fs::create_dir(folder.join("debian"))?;
    File::create(folder.join("debian/control"))?;
    let answer = output(command("dpkg-shlibdeps -O").arg(program).current_dir(folder));
    fs::remove_dir_all(folder.join("debian"))?;
    answer
        .and_then(|answer| Some(answer.strip_prefix("shlibs:Depends=")?.to_owned()))
        .context("dpkg-shlibdeps cannot tell which libraries egmp needs")
}
