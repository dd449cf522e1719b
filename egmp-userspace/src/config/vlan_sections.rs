//! The `[vlan.NAME]` and `[vlmp]` sections.

use std::collections::BTreeSet;

use egmp_common::{Mac, decision::VLMP_ADDRESS};
use serde::Deserialize;
use toml::Spanned;

use super::values::{Result, control_address, duration, number, problem};
use crate::{
    protocol::{egmp, vlmp},
    wire::vlmp::Name,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct VlanFile {
    vid: Option<Spanned<i64>>,
    macs: BTreeSet<Mac>,
    prefix_length: Option<Spanned<i64>>,
    local: bool,
}

impl VlanFile {
    pub fn settle(&self) -> Result<vlmp::VlanSpec> {
        Ok(vlmp::VlanSpec {
            vid: number("vid", &self.vid, 1..=4094)?,
            macs: self.macs.clone(),
            prefix_length: number("prefix-length", &self.prefix_length, 1..=32)?,
            local: self.local,
        })
    }
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "expected true, false or a list of VLANs' names")]
enum Transit {
    All(bool),
    Only(BTreeSet<Name>),
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct VlmpFile {
    enabled: Option<bool>,
    address: Option<Spanned<Mac>>,
    transit: Option<Transit>,
    leave_delay: Option<Spanned<String>>,
    leave_all_delay: Option<Spanned<String>>,
    leave_all_period: Option<Spanned<String>>,
    membership_interval: Option<Spanned<String>>,
}

impl VlmpFile {
    /// Timers that are not given follow EGMP's.
    pub fn settle(&self, egmp: &egmp::Settings) -> Result<vlmp::Settings> {
        let default = vlmp::Settings::default();
        let period = duration("leave-all-period", &self.leave_all_period, "100ms"..="1day")?
            .unwrap_or(egmp.leave_all_period);
        let settings = vlmp::Settings {
            enabled: self.enabled.unwrap_or(default.enabled),
            address: control_address(
                &self.address.clone().filter(|at| *at.get_ref() != VLMP_ADDRESS),
            )?
            .unwrap_or(default.address),
            ether_type: egmp.ether_type,
            leave_delay: duration("leave-delay", &self.leave_delay, "1ms"..="1min")?
                .unwrap_or(default.leave_delay.max(egmp.leave_delay)),
            leave_all_delay: duration("leave-all-delay", &self.leave_all_delay, "1ms"..="1h")?
                .unwrap_or(egmp.leave_all_delay.min(period / 2)),
            leave_all_period: period,
            membership_interval: duration(
                "membership-interval",
                &self.membership_interval,
                "100ms"..="1h",
            )?
            .unwrap_or(default.membership_interval.min(period)),
        };
        if let Some(at) = self.address.as_ref().filter(|_| {
            egmp.endstation_address == settings.address
                || egmp.inter_switch_address == settings.address
        }) {
            return Err(problem(at, "address must differ from EGMP's"));
        }
        if let Some(at) =
            self.leave_all_delay.as_ref().filter(|_| settings.leave_all_delay >= period)
        {
            return Err(problem(at, "leave-all-delay must be shorter than leave-all-period"));
        }
        Ok(settings)
    }

    pub fn transit(&self) -> Option<BTreeSet<Name>> {
        match self.transit.clone()? {
            Transit::All(all) => (!all).then(BTreeSet::new),
            Transit::Only(names) => Some(names),
        }
    }
}
