//! The events for `egmp monitor`. They are collected only while somebody reads them.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant, SystemTime},
};

use super::{plane::Plane, requests::port_views};
use crate::{
    forwarding::News,
    view::{
        diagnosis::{Event, Events},
        word,
    },
};

const MAX_EVENTS: usize = 1 << 15;
/// How long after the last read events are still collected.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Monitor {
    events: VecDeque<Event>,
    /// The number of the first of them.
    first: u64,
    until: Option<Instant>,
    /// What holds at present, each as the event that told of it.
    facts: BTreeSet<Event>,
}

fn event(kind: &str) -> Event {
    Event { event: kind.into(), ..Event::default() }
}

fn facts(plane: &Plane) -> BTreeSet<Event> {
    let (mut facts, switch) = (BTreeSet::new(), &plane.switch);
    for port in port_views(plane).unwrap_or_default() {
        let detail = port
            .role
            .map_or(word(&port.state), |role| format!("{}, {}", word(&port.state), word(&role)));
        facts.insert(Event {
            port: Some(port.name.clone()),
            detail: Some(detail),
            ..event("port")
        });
        facts.extend(port.warning.map(|warning| Event {
            port: Some(port.name),
            detail: Some(warning),
            ..event("warning")
        }));
    }
    for router in switch.routers(Instant::now()) {
        let (address, protocol) =
            (router.address.map(|address| address.to_string()), Some(word(&router.found_by)));
        facts.insert(Event {
            port: Some(router.port),
            vlan: Some(router.vlan),
            address,
            protocol,
            ..event("router")
        });
    }
    facts.extend(
        switch
            .domains()
            .map(|(_, domain)| Event { vlan: Some(domain.name.clone()), ..event("vlan") }),
    );
    let tree = switch.spanning_tree(Instant::now());
    facts.insert(Event { address: Some(tree.root), port: tree.root_port, ..event("root") });
    facts.insert(Event {
        detail: Some(format!("number {}", tree.topology_changes)),
        ..event("topology-change")
    });
    for (port, address) in plane.routing.iter().flat_map(|routing| routing.router.neighbours()) {
        let port = plane.ports.get(port).map(|port| port.name.clone());
        facts.insert(Event {
            port,
            address: Some(address.to_string()),
            protocol: Some("esl".into()),
            ..event("router")
        });
    }
    facts
}

impl Monitor {
    pub fn note(&mut self, kind: &str) {
        if self.until.is_some() {
            self.push(event(kind));
        }
    }

    fn push(&mut self, event: Event) {
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
            self.first += 1;
        }
        self.events.push_back(Event {
            time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
            ..event
        });
    }

    /// Collects what has happened. With `compares`, also what shows only in the state.
    pub fn follow(&mut self, now: Instant, plane: &mut Plane, compares: bool) {
        let Some(is_read) = self.until.map(|until| now < until) else { return };
        let memberships =
            std::mem::replace(&mut plane.switch.fabric_mut().news, is_read.then(Default::default));
        let routes = plane.routing.as_mut().and_then(|routing| {
            std::mem::replace(&mut routing.router.forwarder.news, is_read.then(Vec::new))
        });
        if !is_read {
            *self = Self { first: self.first + self.events.len() as u64, ..Self::default() };
            return;
        }
        let (memberships, lost) = memberships.unwrap_or_default();
        for News { vlan, port, origin, is_new, has_ended, selection } in memberships {
            let kind = if has_ended {
                "leave"
            } else if is_new {
                "join"
            } else {
                "change"
            };
            self.push(Event {
                port: plane
                    .switch
                    .config()
                    .ports
                    .get(usize::from(port))
                    .map(|port| port.name.clone()),
                vlan: plane.switch.vlmp().catalogue().get(vlan).map(|listing| listing.name.clone()),
                address: Some(selection.group.to_string()),
                protocol: Some(word(&origin)),
                detail: (!has_ended).then(|| selection.describe().chars().take(200).collect()),
                ..event(kind)
            });
        }
        if lost > 0 {
            self.push(Event { detail: Some(format!("{lost} events")), ..event("lost") });
        }
        for ((group, sources), has_come) in routes.unwrap_or_default() {
            let detail =
                Some(if sources.prefix_len() == 0 { "all".into() } else { sources.to_string() });
            self.push(Event {
                address: Some(group.to_string()),
                protocol: Some("esl".into()),
                detail,
                ..event(if has_come { "route" } else { "route-gone" })
            });
        }
        if compares {
            let (new, old) = (facts(plane), std::mem::take(&mut self.facts));
            let is_gone = |fact: &&Event| match fact.event.as_str() {
                "port" => !new
                    .iter()
                    .any(|other| (&other.event, &other.port) == (&fact.event, &fact.port)),
                kind => ["router", "vlan", "warning"].contains(&kind),
            };
            old.difference(&new).filter(is_gone).for_each(|fact| {
                self.push(Event { event: format!("{}-gone", fact.event), ..fact.clone() })
            });
            new.difference(&old).for_each(|fact| self.push(fact.clone()));
            self.facts = new;
        }
    }

    pub fn read(&mut self, from: Option<u64>, plane: &mut Plane) -> Events {
        let now = Instant::now();
        if self.until.replace(now + PATIENCE).is_none() {
            self.facts = facts(plane);
        }
        self.follow(now, plane, true);
        let next = self.first + self.events.len() as u64;
        let from = from.unwrap_or(next).min(next);
        let mut events = Vec::from_iter(
            self.events.iter().skip(from.saturating_sub(self.first) as usize).cloned(),
        );
        if from < self.first {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            events.insert(
                0,
                Event {
                    time,
                    detail: Some(format!("{} events", self.first - from)),
                    ..event("lost")
                },
            );
        }
        Events { events, next }
    }
}
