//! The few `bpf(2)` commands that aya does not offer.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, OwnedFd},
};

use aya::maps::MapData;
use aya_obj::generated::{bpf_attr, bpf_cmd};
use egmp_common::{
    PortId,
    decision::{Decision, Verdict},
};

fn descriptor(map: &MapData) -> u32 {
    map.fd().as_fd().as_raw_fd() as u32
}

/// # Safety
/// Each pointer that `fill` sets must be valid for all that `command` reads through it.
unsafe fn call(command: bpf_cmd, fill: impl FnOnce(&mut bpf_attr)) -> io::Result<bpf_attr> {
    // SAFETY: `bpf_attr` is a union of integers, and the kernel wants unused fields zero.
    let mut attributes: bpf_attr = unsafe { std::mem::zeroed() };
    fill(&mut attributes);
    // SAFETY: the size is that of `attributes`, and the caller vouches for its pointers.
    let result = unsafe {
        libc::syscall(libc::SYS_bpf, command as u32, &raw mut attributes, size_of::<bpf_attr>())
    };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(attributes) }
}

/// A devmap: a list of interfaces that XDP can broadcast to.
pub struct DevMap(MapData);

impl DevMap {
    pub fn new(capacity: u32) -> anyhow::Result<Self> {
        let kind = aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP as u32;
        let shape = aya_obj::Map::new_from_params(kind, 4, 8, capacity, 0);
        Ok(Self(MapData::create(shape, "egmp_port_set", None)?))
    }

    /// Sets one entry to an interface and the descriptor of its egress program. Zero is none.
    pub fn set(&self, index: u32, value: [u32; 2]) -> io::Result<()> {
        // SAFETY: `new` made the map with 4-byte keys and 8-byte values, as `index` and `value` are.
        unsafe {
            call(bpf_cmd::BPF_MAP_UPDATE_ELEM, |attributes| {
                attributes.__bindgen_anon_2.map_fd = descriptor(&self.0);
                attributes.__bindgen_anon_2.key = &raw const index as u64;
                attributes.__bindgen_anon_2.__bindgen_anon_1.value = value.as_ptr() as u64;
            })
            .map(drop)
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
            .map(drop)
        }
    }
}

/// The programs that decide a frame's fate with no effect, and the map with their workspace.
pub struct Rehearsal {
    /// The switch's, and the router's if there is one.
    programs: Vec<OwnedFd>,
    workspace: MapData,
}

impl Rehearsal {
    pub fn new(programs: Vec<OwnedFd>, workspace: Option<aya::maps::Map>) -> anyhow::Result<Self> {
        match workspace {
            Some(aya::maps::Map::Array(workspace))
                if workspace.info()?.value_size() as usize == size_of::<Decision>() =>
            {
                Ok(Self { programs, workspace })
            }
            _ => anyhow::bail!("the eBPF object has no workspace for rehearsals"),
        }
    }

    pub fn run(
        &mut self,
        port: PortId,
        is_routed: bool,
        frame: &[u8],
    ) -> Option<(Verdict, Decision)> {
        let program = self.programs.get(usize::from(is_routed))?;
        // The headers are enough, and the kernel takes neither a jumbo frame nor a cut IP header.
        let mut start = [0; 256];
        start.iter_mut().zip(frame).for_each(|(to, from)| *to = *from);
        // The start of `struct __sk_buff`, up to its mark.
        let (context, index, mut decision) = ([0, 0, u32::from(port)], 0u32, Decision::default());
        // SAFETY: each pointer comes with its buffer's size, or is a key or a value of the map, whose
        // size `new` has checked. That value is zeros or what the program wrote as a `Decision`.
        let code = unsafe {
            let run = call(bpf_cmd::BPF_PROG_TEST_RUN, |attributes| {
                attributes.test.prog_fd = program.as_raw_fd() as u32;
                (attributes.test.data_in, attributes.test.data_size_in) =
                    (start.as_ptr() as u64, start.len() as u32);
                (attributes.test.ctx_in, attributes.test.ctx_size_in) =
                    (context.as_ptr() as u64, size_of_val(&context) as u32);
            });
            let read = call(bpf_cmd::BPF_MAP_LOOKUP_ELEM, |attributes| {
                attributes.__bindgen_anon_2.map_fd = descriptor(&self.workspace);
                attributes.__bindgen_anon_2.key = &raw const index as u64;
                attributes.__bindgen_anon_2.__bindgen_anon_1.value = &raw mut decision as u64;
            });
            read.and(run).ok()?.test.retval
        };
        decision.outcome.ports.set(port, false);
        Some((Verdict::from_code(code)?, decision))
    }
}
