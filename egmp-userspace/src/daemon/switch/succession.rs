//! Finding what earlier daemons have left attached, and taking it over.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Result, ensure};
use egmp_common::{PortSet, maps::LAYOUT, routing::RouteEntry};

use super::{
    plane::Plane,
    record::{self, Record, Seat},
};
use crate::{
    config::Config,
    datapath::{
        interfaces::{Attachment, Interfaces},
        legacy::Handles,
        link::Link,
        mark::Mark,
        privileges,
    },
};

pub struct Predecessors {
    /// Their interfaces.
    marked: Vec<(Link, Mark)>,
    /// What one of them knew. Its maps may be out of reach.
    legacy: Option<(Record, Result<Handles>)>,
    owners: BTreeSet<u64>,
}

/// Interfaces that have egmp's programs, and no daemon.
#[derive(Default)]
pub struct Orphans {
    pub released: Vec<String>,
    /// Those left by a daemon with another control socket, which go on forwarding.
    pub others: BTreeMap<PathBuf, Vec<String>>,
}

/// Detaches what a dead daemon with this socket has left, and what no daemon could take over.
pub fn release_orphans(socket: &Path) -> Result<Orphans> {
    privileges::require(&[privileges::NET_ADMIN, privileges::NET_RAW])?;
    let ((mut interfaces, _), seat) = (Interfaces::open()?, Seat::at(socket)?);
    let mut orphans = Orphans::default();
    for (link, mark) in interfaces.marked()? {
        match Record::read(mark.owner) {
            Ok(Record { seat: other, .. }) if other != seat => {
                orphans.others.entry(other.socket).or_default().push(link.name)
            }
            _ => {
                mark.undo(&mut interfaces.links, &link);
                record::discard(mark.owner);
                orphans.released.push(link.name);
            }
        }
    }
    record::sweep(&seat).into_iter().for_each(|(owner, _)| record::discard(owner));
    Ok(orphans)
}

impl Predecessors {
    /// Those that had one of these ports, or this socket.
    pub fn find(interfaces: &mut Interfaces, config: &Config, seat: &Seat) -> Result<Self> {
        let mut marked = interfaces.marked()?;
        let layouts = BTreeMap::from_iter(marked.iter().map(|(_, mark)| (mark.owner, mark.layout)));
        let (mut owners, mut legacy) = (BTreeSet::new(), None);
        // One whose interfaces have all gone still has its changes to hand on.
        let portless =
            record::sweep(seat).into_iter().filter(|(owner, _)| !layouts.contains_key(owner));
        for (owner, layout) in layouts.clone().into_iter().chain(portless) {
            let record = (|| {
                ensure!(
                    layout == LAYOUT,
                    "it has layout {layout}, and this version knows layout {LAYOUT}"
                );
                Record::read(owner)
            })();
            let mut own =
                marked.iter().filter(|(_, mark)| mark.owner == owner).map(|(link, _)| &link.name);
            if !record.as_ref().is_ok_and(|record| record.seat == *seat)
                && !own.any(|name| {
                    config.section_for(name).is_some() || config.esl.interfaces.contains(name)
                })
            {
                continue;
            }
            owners.insert(owner);
            match record {
                Ok(record) => {
                    _ = legacy
                        .get_or_insert_with(|| (record.clone(), Handles::open(owner, &record.maps)))
                }
                Err(error) => rebuilding(&error),
            }
        }
        marked.retain(|(_, mark)| owners.contains(&mark.owner));
        Ok(Self { marked, legacy, owners })
    }

    /// This daemon itself, before a reload.
    pub fn of(plane: &Plane, interfaces: &mut Interfaces) -> Result<Self> {
        let (mut marked, owner) = (interfaces.marked()?, plane.programs.owner);
        marked.retain(|(_, mark)| mark.owner == owner);
        Ok(Self {
            marked,
            legacy: Some((plane.record()?, Ok(plane.handles.try_clone()?))),
            owners: [owner].into(),
        })
    }

    pub fn record(&self) -> Option<&Record> {
        self.legacy.as_ref().map(|(record, _)| record)
    }

    pub fn hand_over(&self, plane: &mut Plane) {
        match &self.legacy {
            Some((record, Ok(handles))) => {
                adopt(record, handles, plane).unwrap_or_else(|error| rebuilding(&error))
            }
            Some((_, Err(error))) => rebuilding(error),
            None => {}
        }
    }

    /// Gives back the interfaces that `plane` has not taken over.
    pub fn retire(self, plane: &Plane, interfaces: &mut Interfaces) {
        for (link, mark) in
            self.marked.into_iter().filter(|(link, _)| !plane.ports.has_interface(link.ifindex))
        {
            interfaces.release(&Attachment { ifindex: link.ifindex, mark, shortfall: None });
        }
        self.owners.into_iter().for_each(record::discard);
    }
}

fn rebuilding(error: &anyhow::Error) {
    log::warn!("rebuilding the state that an earlier daemon left in the kernel: {error:#}");
}

fn adopt(record: &Record, handles: &Handles, plane: &mut Plane) -> Result<()> {
    let Plane { switch, ports, routing, .. } = plane;
    if record
        .switch
        .ports
        .values()
        .any(|old| ports.named(&old.name).and_then(|id| ports.get(id)?.running()).is_some())
    {
        let tables = handles.tables(record.switch.vlans.keys().copied())?;
        switch.adopt(Instant::now(), &record.switch, &tables, |id| ports.get(id)?.carrier())?;
        log::info!(
            "took over {} groups and {} addresses",
            tables.groups.len(),
            tables.stations.len()
        );
    }
    let names = record.switch.ports.iter().map(|(id, port)| (id, &port.name)).chain(&record.routed);
    for (&old, new) in names.filter_map(|(old, name)| Some((old, ports.named(name)?))) {
        switch.maps_mut().set_counters(new, handles.counters(old)?)?;
    }
    if let Some(routing) = routing.as_mut().filter(|_| !record.routed.is_empty()) {
        let mut routes = handles.routes()?;
        let renumber = |old| {
            ports
                .named(record.routed.get(&old)?)
                .filter(|&new| ports.get(new).is_some_and(|port| port.is_routed))
        };
        let neighbours = Vec::from_iter(
            record.neighbours.iter().filter_map(|&(old, address)| Some((renumber(old)?, address))),
        );
        routes.values_mut().for_each(|route: &mut RouteEntry| {
            route.outgoing = route.outgoing.iter().filter_map(renumber).collect::<PortSet>()
        });
        routing.follow_kernel(ports);
        routing.router.adopt(Instant::now(), &neighbours, &routes);
        log::info!("took over {} routes", routes.len());
    }
    Ok(())
}
