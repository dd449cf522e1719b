//! Loading the embedded eBPF object.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapError, RingBuf},
    programs::{SchedClassifier, Xdp},
};
use aya_log::EbpfLogger;

use super::{KernelMaps, bpf::Rehearsal, events::Events, legacy::Handles, routes::KernelRoutes};
use crate::config::{Config, Datapath};

/// The switch's program, and the router's.
const XDP: [&str; 2] = ["egmp_xdp", "egmp_route_xdp"];
const TC: [&str; 2] = ["egmp_tc", "egmp_route_tc"];
const REHEARSAL: [&str; 2] = ["egmp_rehearse", "egmp_try_route"];
const COPIER: &str = "egmp_route_copy";

pub struct Programs {
    ebpf: Ebpf,
    pub datapath: Datapath,
    /// A name for these programs and their maps, which each interface's mark carries.
    pub owner: u64,
}

pub struct Loaded {
    pub programs: Programs,
    pub maps: KernelMaps,
    pub routes: KernelRoutes,
    pub handles: Handles,
    pub events: Events,
    /// The programs' own log, when debug output is on.
    pub log: Option<EbpfLogger<&'static dyn log::Log>>,
}

pub fn load(config: &Config) -> Result<Loaded> {
    // The level is a constant to the verifier, which removes the logging when it is off.
    let debug = log::log_enabled!(log::Level::Debug);
    let level = if debug { log::Level::Debug as u8 } else { 0 };
    let has_router = !config.esl.interfaces.is_empty();
    let routes = if has_router { config.esl.group_routes + config.esl.source_routes } else { 1 };
    let ebpf = EbpfLoader::new()
        .btf(None)
        .override_global(aya_log::LEVEL, &level, true)
        .map_max_entries("STATIONS", config.limits.macs)
        .map_max_entries("POLICIES", config.limits.vlans)
        .map_max_entries("SUBNETS", config.limits.vlans)
        .map_max_entries("MEMBERS", 2 * config.limits.macs)
        .map_max_entries("GROUPS", config.limits.groups)
        .map_max_entries("SOURCES", config.limits.sources)
        .map_max_entries(
            "RESTRICTIONS",
            config.rules.0.iter().map(|rule| rule.groups.len() as u32).sum::<u32>().max(1),
        )
        // Older kernels need room for a new entry even to replace one.
        .map_max_entries("ROUTES", routes + 1)
        .map_max_entries("ROUTE_COUNTERS", routes)
        .map_max_entries("RP_RANGES", config.esl.rps.len().max(1) as u32)
        .load(aya::include_bytes_aligned!("../../bpf/switch.o"))
        .context("cannot create the eBPF maps (Linux 5.19 or later is needed)")?;
    let mut programs = Programs { ebpf, datapath: config.datapath, owner: rand::random() };
    let (mut rehearsals, mut copier) = (Vec::new(), None);
    for role in 0..=usize::from(has_router) {
        rehearsals.push(programs.load(REHEARSAL[role], false)?);
        programs.load(TC[role], false)?;
        if config.datapath != Datapath::Tc {
            programs.load(XDP[role], true)?;
            copier = (role == 1).then(|| programs.load(COPIER, true)).transpose()?;
        }
    }
    let ebpf = &mut programs.ebpf;
    let handles = Handles::of(ebpf)?;
    let rehearsal = Rehearsal::new(rehearsals, ebpf.take_map("REHEARSAL"))?;
    let (maps, routes) = (
        KernelMaps::take_from(ebpf, rehearsal, copier)?,
        KernelRoutes::take_from(ebpf, &config.esl)?,
    );
    let events = Events::new(take::<RingBuf<_>>(ebpf, "EVENTS")?);
    let log = debug.then(|| EbpfLogger::init_with_logger(ebpf, log::logger())).transpose()?;
    Ok(Loaded { programs, maps, routes, handles, events, log })
}

/// Takes a map out of a loaded object, as the type that it should have.
pub(super) fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("the eBPF object has no map {name}"))?;
    map.try_into().with_context(|| format!("map {name}"))
}

impl Programs {
    fn program<'a, T>(&'a mut self, name: &str) -> Result<&'a mut T>
    where
        &'a mut T: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
    {
        Ok(self
            .ebpf
            .program_mut(name)
            .with_context(|| format!("the eBPF object has no program {name}"))?
            .try_into()?)
    }

    fn load(&mut self, name: &str, is_xdp: bool) -> Result<OwnedFd> {
        let result = if is_xdp {
            self.program::<Xdp>(name)?.load()
        } else {
            self.program::<SchedClassifier>(name)?.load()
        };
        result.with_context(|| format!("the kernel rejects the program {name}"))?;
        Ok(self.descriptor(name)?.try_clone_to_owned()?)
    }

    fn descriptor(&self, name: &str) -> Result<BorrowedFd<'_>> {
        Ok(self
            .ebpf
            .program(name)
            .with_context(|| format!("the eBPF object has no program {name}"))?
            .fd()?
            .as_fd())
    }

    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        self.program(XDP[0])
    }

    pub fn tc(&mut self) -> Result<&mut SchedClassifier> {
        self.program(TC[0])
    }

    /// The tc program of a port or a routed interface, and its XDP program with that one's id.
    pub(super) fn for_port(
        &self,
        is_routed: bool,
    ) -> Result<(BorrowedFd<'_>, Option<(BorrowedFd<'_>, u32)>)> {
        let (tc, xdp) = (TC[usize::from(is_routed)], XDP[usize::from(is_routed)]);
        let id = self
            .ebpf
            .program(xdp)
            .filter(|_| self.datapath != Datapath::Tc)
            .map(|program| program.info())
            .transpose()?;
        Ok((
            self.descriptor(tc)?,
            id.map(|info| anyhow::Ok((self.descriptor(xdp)?, info.id()))).transpose()?,
        ))
    }
}
