//! The changes that have been made to a running switch. They outlast a restart and a reload,
//! except where the file has since changed the same thing.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use egmp_common::PortId;
use serde::{Deserialize, Serialize};

use crate::{
    config::{Config, Static},
    daemon::control::{PortChange, Request},
    datapath::{KernelMaps, link::Link},
    forwarding::Filter,
    protocol::vlmp::PortPlan,
};

type Switch = crate::switch::Switch<KernelMaps>;

/// Each change, with what the file said of its subject when it was made.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Journal(Vec<(Request, Option<String>)>);

/// What a change is about: its port, if any, and the rest. A later one on that subject replaces it.
fn subject(request: &Request) -> Option<(Option<&str>, String)> {
    Some(match request {
        Request::SetVlan(name, _) => (None, name.to_string()),
        Request::AddPort(port) | Request::RemovePort(port) => (Some(port), String::new()),
        Request::SetPortVlans(port, _) => (Some(port), "vlans".into()),
        Request::AddStatic { port, vlan, group, .. }
        | Request::RemoveStatic { port, vlan, group } => (Some(port), format!("{group} {vlan:?}")),
        _ => return None,
    })
}

pub fn is_change(request: &Request) -> bool {
    subject(request).is_some()
}

/// What the file says of a change's subject, if anything.
fn basis(request: &Request, base: &Config) -> Option<String> {
    match request {
        Request::SetVlan(name, _) => serde_json::to_string(base.vlans.get(name)?).ok(),
        Request::SetPortVlans(port, _) => serde_json::to_string(&base.section_for(port)?.vlan).ok(),
        Request::AddPort(port) | Request::RemovePort(port) => {
            base.section_for(port).map(|section| section.name.clone())
        }
        Request::AddStatic { port, vlan, group, .. }
        | Request::RemoveStatic { port, vlan, group } => {
            let mut own = base.section_for(port)?.statics.iter();
            own.any(|(other, entry)| (other, entry.target()) == (vlan, *group)).then(String::new)
        }
        _ => None,
    }
}

impl Journal {
    pub fn make(&mut self, mut request: Request, base: &Config, switch: &mut Switch) -> Result<()> {
        apply(&request, base, switch)?;
        if let Request::SetPortVlans(port, change) = &mut request {
            let plan = &switch.config().ports[usize::from(port_named(switch, port)?)].vlan;
            let had_reset = self.0.iter().any(|(old, _)| matches!(old, Request::SetPortVlans(other, old) if other == port && old.reset));
            *change = PortChange {
                reset: change.reset || had_reset,
                vlans: plan.vlans.clone(),
                tagged: Some(plan.tagged.clone()),
                mode: Some(plan.mode),
            };
        }
        if let Request::RemovePort(port) = &request {
            self.forget(port);
        }
        let (basis, place) = (
            basis(&request, base),
            self.0.iter().position(|(old, _)| subject(old) == subject(&request)),
        );
        place.map(|place| self.0.remove(place));
        let is_needed = match request {
            Request::SetVlan(_, None) | Request::RemovePort(_) | Request::RemoveStatic { .. } => {
                basis.is_some()
            }
            Request::AddPort(_) => basis.is_none(),
            _ => true,
        };
        if is_needed {
            self.0.insert(place.unwrap_or(self.0.len()), (request, basis));
        }
        Ok(())
    }

    fn forget(&mut self, port: &str) {
        self.0.retain(|(request, _)| subject(request).is_none_or(|(other, _)| other != Some(port)));
    }

    /// Makes the changes again on a new switch, and drops those that no longer apply.
    pub fn replay(&mut self, base: &Config, switch: &mut Switch, links: &[Link]) {
        self.0.retain(|(request, old)| basis(request, base) == *old);
        self.follow_patterns(base, switch, links);
        // One may depend on another that was made later, so each gets a second try.
        let is_done = |request: &Request, switch: &Switch| matches!(request, Request::RemovePort(port) if switch.config().port_named(port).is_none());
        let waiting = Vec::from_iter(
            self.0
                .iter()
                .filter(|(request, _)| {
                    !is_done(request, switch) && apply(request, base, switch).is_err()
                })
                .cloned(),
        );
        for change in waiting {
            if let Err(error) = apply(&change.0, base, switch) {
                log::warn!("a change that was made at run time no longer applies: {error:#}");
                self.0.retain(|other| *other != change);
            }
        }
    }

    /// Adds the interfaces that match a pattern, and removes those that have gone.
    pub fn follow_patterns(&mut self, base: &Config, switch: &mut Switch, links: &[Link]) {
        let is_matched =
            |name: &str| base.port_named(name).is_none() && base.section_for(name).is_some();
        let is_gone = |name: &str| is_matched(name) && links.iter().all(|link| link.name != name);
        let ports = Vec::from_iter(
            switch
                .config()
                .present_ports()
                .filter(|(_, port)| is_gone(&port.name))
                .map(|(id, _)| id),
        );
        let mut results =
            Vec::from_iter(ports.into_iter().map(|id| switch.remove_port(Instant::now(), id)));
        self.0.retain(|(request, _)| {
            !subject(request).is_some_and(|(port, _)| port.is_some_and(is_gone))
        });
        // One that is down may be a container's own end, on its way to another namespace.
        let is_ready = |link: &Link| {
            link.admin_up
                || self.0.iter().any(|(request, _)| {
                    subject(request).is_some_and(|(port, _)| port == Some(&link.name))
                })
        };
        for Link { name, .. } in links.iter().filter(|link| {
            link.is_ethernet
                && link.controller.is_none()
                && is_matched(&link.name)
                && is_ready(link)
        }) {
            if switch.config().port_named(name).is_none()
                && !self.0.iter().any(
                    |(request, _)| matches!(request, Request::RemovePort(port) if port == name),
                )
            {
                results.push(
                    switch
                        .add_port(Instant::now(), base.port_for(name))
                        .map(drop)
                        .with_context(|| format!("{name} cannot be a port")),
                );
            }
        }
        if let Some(error) = results.into_iter().find_map(Result::err) {
            log::warn!("{error:#}");
        }
    }
}

fn port_named(switch: &Switch, name: &str) -> Result<PortId> {
    switch
        .config()
        .port_named(name)
        .with_context(|| format!("{name:?} is not a port of this switch"))
}

fn apply(request: &Request, base: &Config, switch: &mut Switch) -> Result<()> {
    let (now, mut plan) = (Instant::now(), switch.config().plan());
    match request.clone() {
        Request::AddPort(name) => switch.add_port(now, base.port_for(&name)).map(drop),
        Request::RemovePort(name) => {
            ensure!(
                base.host_port().as_ref() != Some(&name),
                "{name} belongs to host-interface: change the file and reload"
            );
            switch.remove_port(now, port_named(switch, &name)?)
        }
        Request::SetVlan(name, Some(spec)) => {
            plan.vlans.insert(name, spec);
            switch.set_plan(now, plan)
        }
        Request::SetVlan(name, None) => {
            let user = switch.config().ports.iter().find(|port| {
                port.vlan.untagged().chain(&port.vlan.tagged).any(|other| *other == name)
            });
            if let Some(port) = user {
                bail!("{} is still in {name}", port.name);
            }
            plan.vlans
                .remove(&name)
                .with_context(|| format!("{name} is not configured on this switch"))?;
            switch.set_plan(now, plan)
        }
        Request::SetPortVlans(port, PortChange { reset, vlans, tagged, mode }) => {
            let index = usize::from(port_named(switch, &port)?);
            let old = if reset { PortPlan::default() } else { plan.ports[index].clone() };
            plan.ports[index] = PortPlan {
                vlans: vlans.or(old.vlans),
                tagged: tagged.unwrap_or(old.tagged),
                mode: mode.unwrap_or(old.mode),
                ..old
            };
            switch.set_plan(now, plan)
        }
        Request::AddStatic { port, vlan, group, action, exclude, sources } => {
            let entry = Static::new(
                group,
                action,
                &Filter { exclude, listed: sources.into_iter().collect() },
            )?;
            switch.add_static(port_named(switch, &port)?, vlan, &entry)
        }
        Request::RemoveStatic { port, vlan, group } => {
            switch.remove_static(port_named(switch, &port)?, vlan, group)
        }
        _ => bail!("that request changes nothing"),
    }
}
