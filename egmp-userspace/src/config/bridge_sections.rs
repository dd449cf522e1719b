//! The `[stp]` and `[gmrp]` sections, and a port's spanning tree keys.

use std::time::Duration;

use egmp_common::Mac;
use serde::Deserialize;
use toml::Spanned;

use super::values::{Result, duration, number, problem};
use crate::protocol::{garp::Timing, gmrp, rstp};

/// `true`, `false` or `"auto"`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Choice(pub Option<bool>);

impl TryFrom<toml::Value> for Choice {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> std::result::Result<Self, Self::Error> {
        match value {
            toml::Value::Boolean(choice) => Ok(Self(Some(choice))),
            toml::Value::String(word) if word.trim().eq_ignore_ascii_case("auto") => Ok(Self(None)),
            _ => Err("expected true, false or \"auto\""),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct StpFile {
    enabled: Option<bool>,
    priority: Option<Spanned<i64>>,
    address: Option<Spanned<Mac>>,
    hello_time: Option<Spanned<String>>,
    max_age: Option<Spanned<String>>,
    forward_delay: Option<Spanned<String>>,
    hold_count: Option<Spanned<i64>>,
    edge: Option<Choice>,
    bpdu_guard: bool,
}

/// A priority, of which only the top four bits may be set.
pub fn priority<T: TryFrom<i64>>(value: &Option<Spanned<i64>>, step: i64) -> Result<Option<T>> {
    match value {
        Some(at) if at.get_ref() % step != 0 => {
            Err(problem(at, format!("priority must be a multiple of {step}")))
        }
        _ => number("priority", value, 0..=15 * step),
    }
}

impl StpFile {
    /// The bridge's settings, and the defaults for its ports.
    pub fn settle(&self) -> Result<(rstp::Settings, rstp::PortSettings)> {
        let default = rstp::Settings::default();
        if let Some(at) = self.address.as_ref().filter(|at| !at.get_ref().is_station()) {
            return Err(problem(at, "address must be a unicast MAC address"));
        }
        let settings = rstp::Settings {
            enabled: self.enabled.unwrap_or(default.enabled),
            priority: priority(&self.priority, 4096)?.unwrap_or(default.priority),
            address: self.address.as_ref().map(|at| *at.get_ref()),
            hello_time: duration("hello-time", &self.hello_time, "1s"..="2s")?
                .unwrap_or(default.hello_time),
            max_age: duration("max-age", &self.max_age, "6s"..="40s")?.unwrap_or(default.max_age),
            forward_delay: duration("forward-delay", &self.forward_delay, "4s"..="30s")?
                .unwrap_or(default.forward_delay),
            hold_count: number("hold-count", &self.hold_count, 1..=10)?
                .unwrap_or(default.hold_count),
        };
        if let Some(at) = self.forward_delay.as_ref().or(self.max_age.as_ref())
            && 2 * (settings.forward_delay - Duration::from_secs(1)) < settings.max_age
        {
            return Err(problem(
                at,
                "forward-delay must be at least half of max-age and one second more",
            ));
        }
        let edge = self.edge.and_then(|choice| choice.0);
        Ok((
            settings,
            rstp::PortSettings {
                edge,
                bpdu_guard: self.bpdu_guard,
                ..rstp::PortSettings::default()
            },
        ))
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct GmrpFile {
    enabled: Option<bool>,
    join_time: Option<Spanned<String>>,
    leave_time: Option<Spanned<String>>,
    leave_all_time: Option<Spanned<String>>,
}

impl GmrpFile {
    pub fn settle(&self) -> Result<gmrp::Settings> {
        let default = gmrp::Settings::default();
        let time =
            |key, value, default| Ok(duration(key, value, "10ms"..="1h")?.unwrap_or(default));
        let join = time("join-time", &self.join_time, default.timing.join)?;
        let leave = time("leave-time", &self.leave_time, default.timing.leave.max(3 * join))?;
        let leave_all =
            time("leave-all-time", &self.leave_all_time, default.timing.leave_all.max(2 * leave))?;
        if let Some(at) = self.leave_time.as_ref().filter(|_| leave <= 2 * join) {
            return Err(problem(at, "leave-time must be more than twice join-time"));
        }
        if let Some(at) = self.leave_all_time.as_ref().filter(|_| leave_all <= leave) {
            return Err(problem(at, "leave-all-time must be longer than leave-time"));
        }
        Ok(gmrp::Settings {
            enabled: self.enabled.unwrap_or(default.enabled),
            timing: Timing { join, leave, leave_all },
        })
    }
}
