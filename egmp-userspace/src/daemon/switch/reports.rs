//! What the daemon logs of its ports, and how sparingly.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use egmp_common::{MAX_PORTS, PortId, counters::DropReason};

use super::{
    queues::Queues,
    requests::{guard_warning, rgmp_conflict},
};
use crate::{
    datapath::{KernelMaps, ports::Port},
    protocol::{TokenBucket, esl::Totals, rstp::Role},
    switch::Switch,
    view::{MembershipCounters, PortState, word},
};

/// What was last seen and logged of a port.
#[derive(Default)]
struct Logged {
    state: Option<(PortState, Option<Role>)>,
    warning: Option<String>,
    /// RGMP conflicts, refusals for lack of room, and frames that never reached the daemon.
    counts: [u64; 3],
}

pub struct Reports {
    ports: BTreeMap<PortId, Logged>,
    /// The router's refusals for lack of room, and its failed rendezvous points.
    router: [u64; 2],
    alert_budget: TokenBucket,
    state_budget: TokenBucket,
}

impl Default for Reports {
    fn default() -> Self {
        Self {
            ports: BTreeMap::new(),
            router: [0; 2],
            alert_budget: TokenBucket::new(10, Duration::from_secs(10)),
            state_budget: TokenBucket::new(4 * MAX_PORTS as u32, Duration::from_millis(100)),
        }
    }
}

impl Reports {
    pub fn forget(&mut self, id: PortId) {
        self.ports.remove(&id);
    }

    pub fn warn(&mut self, id: PortId, port: &Port) {
        let (warning, logged) = (port.warning(), self.ports.entry(id).or_default());
        if let Some(warning) = warning.as_ref().filter(|_| warning != logged.warning) {
            log::warn!("{}: {warning}", port.name);
        }
        logged.warning = warning;
    }

    /// Returns whether any port has a new state or role.
    pub fn follow_states(&mut self, now: Instant, switch: &Switch<KernelMaps>) -> bool {
        let mut has_moved = false;
        for (id, port) in switch.config().present_ports() {
            let (state, role) = (
                switch.tree().state(id),
                switch.tree().role(id).filter(|&role| role != Role::Disabled),
            );
            if self
                .ports
                .entry(id)
                .or_default()
                .state
                .replace((state, role))
                .unwrap_or((PortState::Down, None))
                == (state, role)
            {
                continue;
            }
            has_moved = true;
            match (guard_warning(switch, id), role) {
                _ if !self.state_budget.take(now) => {}
                (Some(warning), _) => log::warn!("{}: {warning}", port.name),
                (None, Some(role)) => {
                    log::info!("{}: {}, {}", port.name, word(&state), word(&role))
                }
                (None, None) => log::info!("{}: {}", port.name, word(&state)),
            }
        }
        has_moved
    }

    /// Logs what may cost a port a stream that it wants.
    pub fn raise_alerts(
        &mut self,
        now: Instant,
        switch: &Switch<KernelMaps>,
        router: Option<Totals>,
        queues: &Queues,
    ) {
        let mut alert = |logged: &mut u64, count: u64, text: &dyn Fn(u64) -> String| {
            if *logged < count && self.alert_budget.take(now) {
                log::warn!("{}", text(count - std::mem::replace(logged, count)));
            }
        };
        for (id, port) in switch.config().present_ports() {
            let (MembershipCounters { egmp, snooping, rgmp, gmrp }, name) =
                (switch.counters(id), &port.name);
            let [conflicts, refusals, losses] = &mut self.ports.entry(id).or_default().counts;
            if let Some(text) = rgmp_conflict(switch, id) {
                alert(conflicts, rgmp.conflicts, &|_| format!("{name}: {text}"));
            }
            let refused = egmp.table_full
                + snooping.groups_full
                + rgmp.table_full
                + gmrp.table_full
                + switch.vlmp().counters(id).table_full;
            alert(refusals, refused, &|count| {
                format!(
                    "{name}: {count} requests found the table full: see [limits] in the configuration"
                )
            });
            let drops = switch.maps().counters(id).unwrap_or_default().drops;
            let lost = drops[DropReason::RateLimited as usize]
                + drops[DropReason::ControlQueueFull as usize]
                + queues.overflows.get(&id).unwrap_or(&0);
            alert(losses, lost, &|count| {
                format!("{name}: {count} control frames came too fast, and were dropped")
            });
        }
        if let Some(totals) = router {
            let [refusals, failures] = &mut self.router;
            let refused =
                totals.group_routes_full + totals.source_routes_full + totals.members_full;
            alert(refusals, refused, &|count| {
                format!(
                    "{count} requests found the routing table full: see group-routes and source-routes in [esl]"
                )
            });
            alert(failures, totals.rp_failures, &|count| {
                format!("{count} groups have lost their rendezvous point: see `egmp show routes`")
            });
        }
    }
}
