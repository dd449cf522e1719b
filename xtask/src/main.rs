//! `cargo xtask`: the project's chores.

mod artifacts;
mod ebpf;
mod files;
mod fingerprint;
mod lint;
mod package;
mod shell;
mod vm;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::shell::{command, output, run};

const IPROUTE: (&str, &[&str]) = ("ip -V", &["iproute2"]);
const OPEN_VSWITCH: (&str, &[&str]) = ("ovs-vswitchd --version", &["openvswitch-switch"]);

/// The programs that tests run, each with an argument that makes it succeed, and its packages.
const TEST_TOOLS: &[(&str, &[&str])] = &[
    IPROUTE,
    ("ethtool --version", &["ethtool"]),
    ("rpcgen --version", &["rpcsvc-proto"]),
    ("pkg-config --exists libtirpc", &["pkg-config", "libtirpc-dev"]),
    ("cpp --version", &["gcc"]),
    ("tshark --version", &["tshark"]),
    OPEN_VSWITCH,
    ("nft --version", &["nftables"]),
];

#[derive(Parser)]
enum Task {
    /// Install the eBPF toolchain, rustfmt and clippy
    Setup,
    /// Rebuild the committed eBPF objects
    BuildEbpf,
    /// Check that the committed eBPF objects match their sources
    CheckEbpf,
    /// Run rustfmt, clippy, shellcheck and luacheck on all code
    Lint,
    /// Install what the tests need and run them all (as root)
    Test {
        /// Run the tests in tests/vm instead, on Debian 12's kernel under QEMU
        #[arg(long)]
        vm: bool,
        /// Arguments for the test programs, such as a name to filter by
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Build a Debian package in target/package
    Package,
    /// Measure egmp and its peers (as root)
    #[command(disable_help_flag = true)]
    Bench {
        /// Arguments for the benchmark; try --help
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Setup => {
            for (check, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
                if output(command("cargo").args([check, "--version"])).is_none() {
                    run(command("rustup component add").arg(component))?;
                }
            }
            ebpf::setup()
        }
        Task::BuildEbpf => ebpf::build(),
        Task::CheckEbpf => ebpf::check(),
        Task::Lint => lint::all(),
        Task::Package => package::build(),
        Task::Test { vm: true, arguments } => vm::test(&arguments),
        Task::Test { vm: false, arguments } => {
            require_root("tests")?;
            install_tools(TEST_TOOLS)?;
            run(command("cargo test --locked --workspace --no-fail-fast --").args(arguments))
        }
        Task::Bench { arguments } => {
            require_root("benchmark")?;
            install_tools(&[IPROUTE, OPEN_VSWITCH])?;
            run(command("cargo bench --locked --package egmp-userspace --bench compare --")
                .args(arguments))
        }
    }
}

fn install_tools(tools: &[(&str, &[&str])]) -> Result<()> {
    let missing = tools.iter().filter(|(probe, _)| output(&mut command(probe)).is_none());
    shell::install(&missing.flat_map(|(_, packages)| packages.iter().copied()).collect::<Vec<_>>())
}

fn require_root(what: &str) -> Result<()> {
    ensure!(
        output(&mut command("id -u")).as_deref() == Some("0"),
        "the {what} must run as root, to make network namespaces and load eBPF programs"
    );
    Ok(())
}
