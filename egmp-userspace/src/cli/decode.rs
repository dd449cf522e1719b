//! `egmp decode`.

use std::{
    fs::File,
    io::{self, Read},
    path::PathBuf,
};

use anyhow::{Context, Result};

use super::{config_or_default, print};
use crate::decode::{Report, capture};

#[derive(clap::Args)]
pub struct DecodeArguments {
    /// The capture, or - for standard input
    #[arg(value_name = "FILE")]
    capture: PathBuf,
    /// Print a line of JSON for each frame
    #[arg(long)]
    json: bool,
    /// The configuration file, for its EtherType and addresses
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(arguments: &DecodeArguments) -> Result<()> {
    let config = config_or_default(arguments.config.as_deref())?;
    let (name, input): (_, Box<dyn Read>) = if arguments.capture.as_os_str() == "-" {
        ("standard input".into(), Box::new(io::stdin().lock()))
    } else {
        let name = arguments.capture.display().to_string();
        let file = File::open(&arguments.capture).context(name.clone())?;
        (name, Box::new(file))
    };
    for frame in capture::Reader::new(input).context(name.clone())? {
        let report = Report::new(&frame.with_context(|| name.clone())?, &config);
        print(&if arguments.json { serde_json::to_string(&report)? } else { report.to_string() })?;
    }
    Ok(())
}
