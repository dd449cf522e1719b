//! Passing the maps from one daemon to the next, which reads them and builds its own.

use std::{
    collections::BTreeMap,
    fs,
    os::fd::AsFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, Pod,
    maps::{Array, HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray},
};
use egmp_common::{
    PortId,
    counters::PortCounters,
    maps::Vlan,
    routing::{RouteEntry, RouteKey},
};
use ipnet::Ipv4Net;

use super::{maps::sum, privileges};
use crate::{protocol::esl::RouteId, switch::Tables};

/// A map outlasts its daemon only if an attached program uses it. So the switch's maps are gone
/// where all interfaces are routed, and the routes where none is.
const PASSED_ON: [&str; 8] =
    ["BRIDGE", "COUNTERS", "POLICIES", "GROUPS", "SOURCES", "STATIONS", "MEMBERS", "ROUTES"];

/// Opening a map by its id takes `CAP_SYS_ADMIN`, so a daemon without that pins its maps here.
/// Pins alone would not do: `ip netns exec` hides this file system.
const PINS: &str = "/sys/fs/bpf/egmp";

fn pins(owner: u64) -> PathBuf {
    Path::new(PINS).join(format!("{owner:016x}"))
}

pub fn unpin(owner: u64) {
    // Usually there are none.
    let _ = fs::remove_dir_all(pins(owner));
}

/// Whether the kernel is known to have freed a map.
pub fn is_gone(id: u32) -> bool {
    matches!(MapData::from_id(id), Err(MapError::SyscallError(error)) if error.io_error.kind() == std::io::ErrorKind::NotFound)
}

pub struct Handles(BTreeMap<&'static str, MapData>);

fn duplicate(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)
}

impl Handles {
    pub(super) fn of(ebpf: &Ebpf) -> Result<Self> {
        let handle = |name| match ebpf.map(name) {
            Some(
                Map::Array(map) | Map::HashMap(map) | Map::PerCpuArray(map) | Map::LpmTrie(map),
            ) => Ok((name, duplicate(map)?)),
            _ => anyhow::bail!("the eBPF object has no map {name}"),
        };
        PASSED_ON.into_iter().map(handle).collect::<Result<_>>().map(Self)
    }

    /// Opens those that are left.
    pub fn open(owner: u64, ids: &BTreeMap<String, u32>) -> Result<Self> {
        let mut maps = BTreeMap::new();
        for name in PASSED_ON {
            let id = *ids.get(name).context("its record is incomplete")?;
            match MapData::from_pin(pins(owner).join(name)).or_else(|_| MapData::from_id(id)) {
                Ok(map) => _ = maps.insert(name, map),
                Err(_) if is_gone(id) => {}
                Err(error) => return Err(error).context("cannot open its maps"),
            }
        }
        Ok(Self(maps))
    }

    pub fn try_clone(&self) -> Result<Self> {
        self.0
            .iter()
            .map(|(&name, map)| Ok((name, duplicate(map)?)))
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn ids(&self) -> Result<BTreeMap<String, u32>> {
        self.0.iter().map(|(&name, map)| Ok((name.into(), map.info()?.id()))).collect()
    }

    /// Makes sure that a daemon with this one's privileges can open the maps.
    pub fn publish(&self, owner: u64) -> Result<()> {
        if privileges::require(&[privileges::SYS_ADMIN]).is_err() {
            fs::create_dir_all(pins(owner)).context(PINS)?;
            self.0
                .iter()
                .try_for_each(|(name, map)| map.pin(pins(owner).join(name)).context(PINS))?;
        }
        Ok(())
    }

    fn map<T: TryFrom<Map, Error = MapError>>(
        &self,
        name: &str,
        kind: fn(MapData) -> Map,
    ) -> Result<T> {
        kind(duplicate(self.0.get(name).with_context(|| format!("its map {name} has gone"))?)?)
            .try_into()
            .with_context(|| format!("its map {name}"))
    }

    fn entries<K: Pod, V: Pod>(&self, name: &str) -> Result<Vec<(K, V)>> {
        Ok(self.map::<HashMap<_, K, V>>(name, Map::HashMap)?.iter().flatten().collect())
    }

    pub fn tables(&self, vlans: impl Iterator<Item = Vlan>) -> Result<Tables> {
        let policies: Array<_, _> = self.map("POLICIES", Map::Array)?;
        Ok(Tables {
            bridge: self.map::<Array<_, _>>("BRIDGE", Map::Array)?.get(&0, 0)?,
            policies: vlans
                .map(|vlan| Ok((vlan, policies.get(&vlan.into(), 0)?)))
                .collect::<Result<_>>()?,
            groups: self.entries("GROUPS")?,
            sources: self.entries("SOURCES")?,
            stations: self.entries("STATIONS")?,
            members: self.entries("MEMBERS")?,
        })
    }

    pub fn counters(&self, port: PortId) -> Result<PortCounters> {
        Ok(sum(&self
            .map::<PerCpuArray<_, _>>("COUNTERS", Map::PerCpuArray)?
            .get(&port.into(), 0)?))
    }

    pub fn routes(&self) -> Result<BTreeMap<RouteId, RouteEntry>> {
        let routes: LpmTrie<_, RouteKey, RouteEntry> = self.map("ROUTES", Map::LpmTrie)?;
        let route = |(key, entry): (aya::maps::lpm_trie::Key<RouteKey>, _)| {
            let sources =
                Ipv4Net::new(key.data().source.into(), key.prefix_len().checked_sub(32)? as u8)
                    .ok()?;
            Some(((key.data().group.into(), sources), entry))
        };
        Ok(routes.iter().flatten().filter_map(route).collect())
    }
}
