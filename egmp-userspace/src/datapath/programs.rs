//! Loading the embedded eBPF object, and attaching its programs.

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::{
    Ebpf, EbpfLoader,
    maps::{Map, MapError, RingBuf},
    programs::{
        SchedClassifier, TcAttachType, Xdp, XdpMode,
        tc::{self, SchedClassifierLink},
        xdp::XdpLink,
    },
    util::KernelVersion,
};
use aya_log::EbpfLogger;

use super::{KernelMaps, bpf::Rehearsal, events::Events};
use crate::config::{Config, Datapath};

const XDP: &str = "egmp_xdp";
const TC: &str = "egmp_tc";
const REHEARSAL: &str = "egmp_rehearse";

pub struct Programs(Ebpf);

pub struct Loaded {
    pub programs: Programs,
    pub maps: KernelMaps,
    pub events: Events,
    /// The programs' own log, when debug output is on.
    pub log: Option<EbpfLogger<&'static dyn log::Log>>,
}

pub fn load(config: &Config) -> Result<Loaded> {
    // The level is a constant to the verifier, which removes the logging when it is off.
    let debug = log::log_enabled!(log::Level::Debug);
    let level = if debug { log::Level::Debug as u8 } else { 0 };
    let mut ebpf = EbpfLoader::new()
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
        .load(aya::include_bytes_aligned!("../../bpf/switch.o"))
        .context("cannot create the eBPF maps (Linux 5.19 or later is needed)")?;

    let rehearsal: &mut SchedClassifier = ebpf
        .program_mut(REHEARSAL)
        .context("the eBPF object has no rehearsal program")?
        .try_into()?;
    rehearsal.load().context("the kernel rejects the rehearsal program")?;
    let rehearsal =
        Rehearsal::new(rehearsal.fd()?.as_fd().try_clone_to_owned()?, ebpf.take_map("REHEARSAL"))?;
    let maps = KernelMaps::take_from(&mut ebpf, rehearsal)?;
    let events = Events::new(take::<RingBuf<_>>(&mut ebpf, "EVENTS")?);
    let mut programs = Programs(ebpf);
    programs.tc()?.load().context("the kernel rejects the tc program")?;
    if config.datapath != Datapath::Tc {
        programs.xdp()?.load().context("the kernel rejects the XDP program")?;
    }
    let log =
        debug.then(|| EbpfLogger::init_with_logger(&mut programs.0, log::logger())).transpose()?;
    Ok(Loaded { programs, maps, events, log })
}

/// Takes a map out of a loaded object, as the type that it should have.
pub(super) fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("the eBPF object has no map {name}"))?;
    map.try_into().with_context(|| format!("map {name}"))
}

impl Programs {
    pub fn xdp(&mut self) -> Result<&mut Xdp> {
        Ok(self.0.program_mut(XDP).context("the eBPF object has no XDP program")?.try_into()?)
    }

    pub fn tc(&mut self) -> Result<&mut SchedClassifier> {
        Ok(self.0.program_mut(TC).context("the eBPF object has no tc program")?.try_into()?)
    }

    /// Dropping the link detaches the program. Generic XDP is never used: it wrecks TCP on veth.
    pub(super) fn attach_xdp(&mut self, ifindex: u32) -> Result<XdpLink> {
        let program = self.xdp()?;
        let id = program.attach_to_if_index(ifindex, XdpMode::Driver)?;
        Ok(program.take_link(id)?)
    }

    pub(super) fn attach_tc(&mut self, interface: &str) -> Result<SchedClassifierLink> {
        attach_classifier(self.tc()?, TC, interface, TcAttachType::Ingress)
    }
}

/// Attaches by tcx, or before Linux 6.6 by a clsact filter. Dropping the link detaches it.
pub(super) fn attach_classifier(
    program: &mut SchedClassifier,
    name: &str,
    interface: &str,
    side: TcAttachType,
) -> Result<SchedClassifierLink> {
    if KernelVersion::current().is_ok_and(|version| version < KernelVersion::new(6, 6, 0)) {
        // The qdisc may be there already, and a filter is there only if its daemon was killed.
        // Any failure that matters shows in the attachment below.
        let _ = tc::qdisc_add_clsact(interface);
        let _ = tc::qdisc_detach_program(interface, side, name);
    }
    let id = program.attach(interface, side)?;
    Ok(program.take_link(id)?)
}
