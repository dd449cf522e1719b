//! The endstation agent's egress filter.

use anyhow::{Context, Result};
use aya::{
    EbpfLoader,
    maps::{Array, HashMap, MapData, PerCpuArray},
    programs::{
        SchedClassifier, TcAttachType,
        tc::{self, SchedClassifierLink},
    },
    util::KernelVersion,
};
use egmp_common::Mac;

use super::programs::take;
use crate::{
    forwarding::Limits,
    protocol::egmp::{Settings, Verdict},
};

const PROGRAM: &str = "egmp_prune";

/// Holds back this host's multicast as told. Dropping it lets everything through again.
pub struct EgressFilter {
    hold_others: Array<MapData, u32>,
    verdicts: HashMap<MapData, Mac, u32>,
    held: PerCpuArray<MapData, u64>,
    _link: SchedClassifierLink,
}

impl EgressFilter {
    pub fn attach(interface: &str, settings: &Settings) -> Result<Self> {
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("VERDICTS", (Verdict::MAX_GROUPS + Limits::LIST) as u32)
            .load(aya::include_bytes_aligned!("../../bpf/host.o"))?;
        let program: &mut SchedClassifier =
            ebpf.program_mut(PROGRAM).context("the eBPF object has no filter")?.try_into()?;
        program.load()?;
        if KernelVersion::current().is_ok_and(|version| version < KernelVersion::new(6, 6, 0)) {
            // Without tcx it takes a qdisc, which may be there already, and a killed agent's filter stays.
            // Any failure that matters shows in the attachment below.
            let _ = tc::qdisc_add_clsact(interface);
            let _ = tc::qdisc_detach_program(interface, TcAttachType::Egress, PROGRAM);
        }
        let id = program.attach(interface, TcAttachType::Egress)?;
        let link = program.take_link(id)?;
        let mut filter = Self {
            hold_others: take(&mut ebpf, "HOLD_OTHERS")?,
            verdicts: take(&mut ebpf, "VERDICTS")?,
            held: take(&mut ebpf, "HELD_FRAMES")?,
            _link: link,
        };
        for address in [settings.endstation_address, settings.inter_switch_address] {
            filter.apply(Verdict::Group(address, Some(false)))?;
        }
        Ok(filter)
    }

    pub fn apply(&mut self, verdict: Verdict) -> Result<()> {
        match verdict {
            Verdict::Others(hold) => self.hold_others.set(0, u32::from(hold), 0)?,
            Verdict::Group(group, hold)
                if self.verdicts.get(&group, 0).ok() == hold.map(u32::from) => {}
            Verdict::Group(group, Some(hold)) => self.verdicts.insert(group, u32::from(hold), 0)?,
            Verdict::Group(group, None) => self.verdicts.remove(&group)?,
        }
        Ok(())
    }

    pub fn held_frames(&self) -> u64 {
        self.held.get(&0, 0).map_or(0, |counts| counts.iter().sum())
    }
}
