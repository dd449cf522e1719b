//! Building, linting and checking the committed eBPF objects.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, ensure};

use crate::{
    fingerprint,
    shell::{self, command, output, root, run},
};

const OBJECTS: [&str; 3] = ["switch", "host", "bench"];
const COMMITTED: &str = "egmp-userspace/bpf";
const TARGET: &str = "bpfel-unknown-none";
const LINKER_VERSION: &str = "0.13.0";

/// A Rust that has `core` for the BPF target.
enum Toolchain {
    /// Rustup's nightly, which builds `core` from `rust-src`.
    Nightly,
    /// Debian's Rust, which ships it prebuilt. Holds the folder of its programs.
    Debian(PathBuf),
}

impl Toolchain {
    fn find() -> Result<Self> {
        if has_nightly_sources() {
            return Ok(Self::Nightly);
        }
        output(&mut command("dpkg --listfiles rustc-web"))
            .and_then(|files| {
                let rustc = files.lines().find(|file| file.ends_with("bin/rustc"))?;
                Some(Self::Debian(Path::new(rustc).parent()?.to_owned()))
            })
            .context("no Rust for the BPF target: run `cargo xtask setup`")
    }

    /// The compiler and linker, as recorded beside the objects.
    fn version(&self) -> Result<String> {
        let rustc = match self {
            Self::Nightly => output(&mut command("rustup run nightly rustc -vV")),
            Self::Debian(bin) => output(Command::new(bin.join("rustc")).arg("-vV")),
        };
        let linker = output(&mut command("bpf-linker --version"));
        let (rustc, linker) = rustc
            .zip(linker)
            .context("the BPF toolchain is incomplete: run `cargo xtask setup`")?;
        Ok(format!("{rustc}\n{linker}\n"))
    }

    fn cargo(&self, verb: &str) -> Command {
        let mut cargo = match self {
            Self::Nightly => command(&format!("rustup run nightly cargo {verb} -Zbuild-std=core")),
            Self::Debian(bin) => {
                let mut cargo = command("cargo");
                if verb == "clippy" {
                    cargo = Command::new(bin.join("cargo-clippy"));
                }
                // Inline assembly for BPF is unstable, and aya-ebpf and these programs use it.
                cargo.arg(verb).env("RUSTC", bin.join("rustc")).env("RUSTC_BOOTSTRAP", "1");
                cargo
            }
        };
        cargo
            .current_dir(root())
            .args(["--locked", "--package=egmp-ebpf", "--features=bpf", "--profile=ebpf"])
            .args(["--target", TARGET, "--target-dir", "target/bpf"])
            .env("CARGO_ENCODED_RUSTFLAGS", compiler_flags().join("\x1f"));
        cargo
    }
}

fn has_nightly_sources() -> bool {
    let mut list = command("rustup component list --installed --toolchain nightly");
    output(list.env("RUSTUP_AUTO_INSTALL", "0"))
        .is_some_and(|list| list.lines().any(|component| component == "rust-src"))
}

fn compiler_flags() -> Vec<String> {
    let mut flags = ["--cfg=bpf_target_arch=\"x86_64\"", "-Ctarget-cpu=v3", "-Clink-arg=--btf"]
        .map(String::from)
        .to_vec();
    // Otherwise every zeroed set of ports is a call to a `memset` that stores single bytes.
    flags.push("-Clink-arg=--disable-expand-memcpy-in-order".into());
    // Without these the objects would hold local paths, and differ from machine to machine.
    flags.push(format!("--remap-path-prefix={}=egmp", root().display()));
    let home = env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(env::home_dir()?.join(".cargo")))
        .unwrap_or_default();
    for registry in fs::read_dir(home.join("registry/src")).into_iter().flatten().flatten() {
        flags.push(format!("--remap-path-prefix={}=crates", registry.path().display()));
    }
    flags
}

/// Installs the BPF compiler and linker, where they are missing.
pub fn setup() -> Result<()> {
    if !has_nightly_sources() {
        shell::install(&["rustc-web", "rust-web-clippy", "libstd-rust-web-dev-bpf"])?;
    }
    shell::install(&["llvm-22-dev"])?;
    if output(&mut command("bpf-linker --version"))
        .is_none_or(|have| !have.contains(LINKER_VERSION))
    {
        let prefix =
            output(&mut command("llvm-config-22 --prefix")).context("no llvm-config-22")?;
        run(command("cargo install --locked --no-default-features --features llvm-22")
            .arg(format!("bpf-linker@{LINKER_VERSION}"))
            .env("LLVM_PREFIX", prefix))?;
    }
    Ok(())
}

pub fn lint() -> Result<()> {
    run(Toolchain::find()?.cargo("clippy").args(["--", "-Dwarnings"]))
}

/// Builds the objects and returns each one's file name and content.
fn compile(toolchain: &Toolchain) -> Result<Vec<(String, Vec<u8>)>> {
    // The registry's folder must exist before its path can be remapped.
    run(&mut command("cargo fetch --locked --quiet"))?;
    run(&mut toolchain.cargo("build"))?;
    let strip = ["llvm-strip-22", "llvm-strip"]
        .into_iter()
        .find(|strip| output(command(strip).arg("--version")).is_some())
        .context("no llvm-strip: run `cargo xtask setup`")?;
    let built = root().join("target/bpf").join(TARGET).join("ebpf");
    let stripped = |name: &str| {
        let file = format!("{name}.o");
        run(command(strip).arg("-g").arg(built.join(name)).arg("-o").arg(built.join(&file)))?;
        Ok((file.clone(), fs::read(built.join(file))?))
    };
    OBJECTS.into_iter().map(stripped).collect()
}

pub fn build() -> Result<()> {
    let toolchain = Toolchain::find()?;
    let folder = root().join(COMMITTED);
    for (file, content) in compile(&toolchain)? {
        fs::write(folder.join(file), content)?;
    }
    fs::write(folder.join("toolchain.txt"), toolchain.version()?)?;
    fs::write(root().join(fingerprint::RECORD), fingerprint::of_sources(root())? + "\n")?;
    Ok(())
}

/// Fails unless the committed objects are what their sources build to.
pub fn check() -> Result<()> {
    const STALE: &str = "run `cargo xtask build-ebpf` and commit the result";
    let recorded = fs::read_to_string(root().join(fingerprint::RECORD))?;
    ensure!(
        recorded.trim() == fingerprint::of_sources(root())?,
        "the eBPF sources changed: {STALE}"
    );

    let toolchain = Toolchain::find()?;
    let folder = root().join(COMMITTED);
    if fs::read_to_string(folder.join("toolchain.txt"))? != toolchain.version()? {
        println!("The compiler is not the recorded one, so bytes cannot be compared.");
        println!("Replacing the objects in {COMMITTED}, so that the tests run fresh ones.");
        return build();
    }
    for (file, content) in compile(&toolchain)? {
        ensure!(
            fs::read(folder.join(&file))? == content,
            "{file} differs from its source: {STALE}"
        );
    }
    println!("The committed eBPF objects match their sources byte for byte.");
    Ok(())
}
