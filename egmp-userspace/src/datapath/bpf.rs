//! The few `bpf(2)` commands that aya does not offer.

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
};

use aya::maps::MapData;
use aya_obj::generated::{bpf_attr, bpf_cmd};

fn descriptor(map: &MapData) -> u32 {
    map.fd().as_fd().as_raw_fd() as u32
}

/// # Safety
/// Each pointer that `fill` sets must be valid for all that `command` reads through it.
unsafe fn call(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<()> {
    // SAFETY: `bpf_attr` is a union of integers, and the kernel wants unused fields zero.
    let mut attributes: bpf_attr = unsafe { std::mem::zeroed() };
    fill(&mut attributes);
    // SAFETY: the size is that of `attributes`, and the caller vouches for its pointers.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// A devmap: a list of interfaces that XDP can broadcast to.
pub struct DevMap(MapData);

impl DevMap {
    pub fn new(capacity: u32) -> anyhow::Result<Self> {
        let kind = aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP as u32;
        let shape = aya_obj::Map::new_from_params(kind, 4, 8, capacity, 0);
        Ok(Self(MapData::create(shape, "egmp_port_set", None)?))
    }

    /// Sets or clears one entry.
    pub fn set(&self, index: u32, ifindex: Option<u32>) -> io::Result<()> {
        // Interface 0 clears an entry. The second word would name an egress program.
        let value = [ifindex.unwrap_or(0), 0];
        // SAFETY: `new` made the map with 4-byte keys and 8-byte values, as `index` and `value` are.
        unsafe {
            call(bpf_cmd::BPF_MAP_UPDATE_ELEM, |attributes| {
                attributes.__bindgen_anon_2.map_fd = descriptor(&self.0);
                attributes.__bindgen_anon_2.key = &raw const index as u64;
                attributes.__bindgen_anon_2.__bindgen_anon_1.value = value.as_ptr() as u64;
            })
        }
    }
}

/// An array of devmaps.
pub struct DevMaps(MapData);

impl DevMaps {
    pub fn new(map: Option<aya::maps::Map>) -> anyhow::Result<Self> {
        match map {
            Some(aya::maps::Map::ArrayOfMaps(map)) => Ok(Self(map)),
            _ => anyhow::bail!("the eBPF object has no array of devmaps"),
        }
    }

    /// Writes the entries in one call. The kernel then waits for every running program to end,
    /// which takes some milliseconds however many entries there are.
    pub fn install<'a>(&self, entries: impl Iterator<Item = (u32, &'a DevMap)>) -> io::Result<()> {
        let (keys, values): (Vec<u32>, Vec<u32>) =
            entries.map(|(slot, map)| (slot, descriptor(&map.0))).unzip();
        // SAFETY: an array of maps has 4-byte keys and values, and both lists have `count` of them.
        unsafe {
            call(bpf_cmd::BPF_MAP_UPDATE_BATCH, |attributes| {
                attributes.batch.map_fd = descriptor(&self.0);
                attributes.batch.keys = keys.as_ptr() as u64;
                attributes.batch.values = values.as_ptr() as u64;
                attributes.batch.count = keys.len() as u32;
            })
        }
    }
}
