//! The file that tells the next daemon what the maps do not.

use std::{
    collections::BTreeMap,
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use egmp_common::PortId;
use serde::{Deserialize, Serialize};

use super::journal::Journal;
use crate::{
    datapath::{
        legacy,
        lock::{RUN_DIRECTORY, namespace_name},
    },
    switch::Memory,
};

/// Where a daemon runs. Only one at a time can.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    pub socket: PathBuf,
    namespace: String,
}

impl Seat {
    pub fn at(socket: &Path) -> Result<Self> {
        Ok(Self { socket: std::path::absolute(socket)?, namespace: namespace_name()? })
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub layout: u32,
    pub seat: Seat,
    /// The maps' ids.
    pub maps: BTreeMap<String, u32>,
    pub switch: Memory,
    pub routed: BTreeMap<PortId, String>,
    pub neighbours: Vec<(PortId, Ipv4Addr)>,
    pub journal: Journal,
}

fn path(owner: u64) -> PathBuf {
    Path::new(RUN_DIRECTORY).join(format!("{owner:016x}.state"))
}

pub fn discard(owner: u64) {
    // It may never have been written.
    let _ = fs::remove_file(path(owner));
    legacy::unpin(owner);
}

/// Returns the owners and layouts of the records from `seat`. Discards the others whose maps have
/// gone, as they do with their network namespace.
pub fn sweep(seat: &Seat) -> Vec<(u64, u32)> {
    let owner = |file: fs::DirEntry| {
        u64::from_str_radix(file.file_name().to_str()?.strip_suffix(".state")?, 16).ok()
    };
    let mut own = Vec::new();
    for owner in fs::read_dir(RUN_DIRECTORY).into_iter().flatten().flatten().filter_map(owner) {
        let Ok(record) = Record::read(owner) else { continue };
        if record.seat == *seat {
            own.push((owner, record.layout));
        } else if record.maps.values().all(|&id| legacy::is_gone(id)) {
            discard(owner);
        }
    }
    own
}

impl Record {
    pub fn read(owner: u64) -> Result<Self> {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path(owner))?)?);
        read().with_context(|| path(owner).display().to_string())
    }

    /// A reader sees the old file or the new one, whenever the writer is killed.
    pub fn write(&self, owner: u64) -> Result<()> {
        let draft = path(owner).with_extension("new");
        fs::write(&draft, serde_json::to_vec(self)?)
            .and_then(|()| fs::rename(&draft, path(owner)))
            .with_context(|| format!("cannot write {}", path(owner).display()))
    }

    pub fn has(&self, interface: &str) -> bool {
        self.switch
            .ports
            .values()
            .map(|port| &port.name)
            .chain(self.routed.values())
            .any(|name| name == interface)
    }
}
