//! `egmp manual`, a hidden command that writes the man pages and shell completions for a package.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use super::Arguments;

const PAGES: &str = "man/man8";

/// Where Debian's shells look, relative to `/usr/share`.
const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/egmp"),
    (Shell::Zsh, "zsh/vendor-completions/_egmp"),
    (Shell::Fish, "fish/vendor_completions.d/egmp.fish"),
];

/// Fills `share` as if it were `/usr/share`.
pub fn write(share: &Path) -> Result<()> {
    for (shell, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut public_commands(), "egmp", &mut script);
        save(&share.join(file), &script)?;
    }
    let mut egmp = public_commands().disable_help_subcommand(true);
    egmp.build();
    write_pages(&egmp, &share.join(PAGES))
}

/// The command line without its hidden commands, which the completions would otherwise offer.
fn public_commands() -> Command {
    let all = Arguments::command();
    Command::new("egmp")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .subcommand_required(true)
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()))
}

/// Writes a page for `command`, and one for each command below it.
fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    let manual = clap_mangen::Man::new(command.clone())
        .section("8")
        .source(concat!("egmp ", env!("CARGO_PKG_VERSION")))
        .manual("System Manager's Manual");
    let mut page = Vec::new();
    manual.render(&mut page)?;
    save(&folder.join(manual.get_filename()), &page)?;
    command.get_subcommands().try_for_each(|command| write_pages(command, folder))
}

fn save(file: &Path, content: &[u8]) -> Result<()> {
    file.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(file, content))
        .with_context(|| format!("cannot write {}", file.display()))
}
