//! The cache of devmaps, one for each set of ports in use.
//!
//! Correctness never depends on it: tc replicates a frame whose set is missing, and XDP reports
//! the set. Putting a devmap into the outer array makes the kernel wait for running programs, which
//! takes milliseconds, while editing one takes microseconds. So a thread keeps some installed and
//! empty. It also passes each retired devmap through that wait, so that no frame in flight can see
//! it refilled.

use std::{
    collections::{HashMap, VecDeque},
    rc::Rc,
    sync::mpsc::{Receiver, Sender, channel},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use aya::maps::MapData;
use egmp_common::{
    MAX_PORTS, PortId, PortSet,
    maps::{MAX_SLOTS, SlotEntry},
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::{
    bpf::{DevMap, DevMaps},
    generation::Generation,
    stations::{now, since},
};

/// The sizes of devmap. A broadcast walks every entry, so a set takes the least that holds it.
const CAPACITIES: [usize; 4] = [4, 16, 64, MAX_PORTS];
const SLOTS_PER_SIZE: usize = MAX_SLOTS / CAPACITIES.len();
/// How many free devmaps of each size to keep ready.
const RESERVE: usize = 8;
/// A set unused for this long may lose its devmap to another.
const IDLE: Duration = Duration::from_secs(2);
/// The most sets examined in one search for idle ones, and the least time between searches.
const SWEEP: (usize, Duration) = (128, Duration::from_millis(10));

struct Slot {
    index: u32,
    map: DevMap,
    filled: u32,
}

/// Work for the thread: slots to empty, and the indices of new ones to make.
struct Job {
    size: usize,
    retired: Vec<Slot>,
    new: std::ops::Range<usize>,
}

#[derive(Default)]
struct Pool {
    free: Vec<Slot>,
    made: usize,
    jobs: usize,
    /// The sets that hold a slot of this size, in the order in which the sweep visits them.
    sets: VecDeque<PortSet>,
    swept: Option<Instant>,
}

pub struct PortSets {
    map: aya::maps::HashMap<MapData, PortSet, SlotEntry>,
    slots: HashMap<PortSet, Slot>,
    pools: [Pool; CAPACITIES.len()],
    /// The devmap entry of each port that XDP can transmit on.
    interfaces: [Option<[u32; 2]>; MAX_PORTS],
    /// How many more devmaps there are file descriptors for.
    budget: usize,
    generation: Rc<Generation>,
    jobs: Sender<Job>,
    done: Receiver<(usize, Vec<Slot>)>,
}

impl PortSets {
    pub fn new(
        map: aya::maps::HashMap<MapData, PortSet, SlotEntry>,
        outer: DevMaps,
        generation: Rc<Generation>,
    ) -> Result<Self> {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        let (jobs, inbox) = channel::<Job>();
        let (outbox, done) = channel();
        thread::Builder::new().name("devmaps".into()).spawn(move || {
            for job in inbox {
                let size = job.size;
                let slots = prepare(&outer, job).unwrap_or_else(|error| {
                    log::warn!(
                        "cannot prepare devmaps, so tc will replicate some groups: {error:#}"
                    );
                    Vec::new()
                });
                if outbox.send((size, slots)).is_err() {
                    break;
                }
            }
        })?;
        Ok(Self {
            map,
            slots: HashMap::new(),
            pools: Default::default(),
            interfaces: [None; MAX_PORTS],
            // The rest are for links, sockets and control connections.
            budget: (most as usize).saturating_sub(2 * MAX_PORTS + 128),
            generation,
            jobs,
            done,
        })
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    fn usable(&self) -> PortSet {
        (0..=PortId::MAX).filter(|&port| self.interfaces[usize::from(port)].is_some()).collect()
    }

    /// Sets the interface by which XDP transmits on `port`, if it can.
    pub fn set_interface(&mut self, port: PortId, entry: Option<[u32; 2]>) {
        if std::mem::replace(&mut self.interfaces[usize::from(port)], entry) == entry {
            return;
        }
        let ports = self.usable().len();
        for size in 0..CAPACITIES.len() {
            let sets = std::mem::take(&mut self.pools[size].sets);
            let (stale, kept) = sets.into_iter().partition(|set| set.contains(port));
            self.pools[size].sets = kept;
            self.retire(size, stale);
            if ports >= 2 && size <= size_for(ports) {
                self.replenish(size);
            }
        }
    }

    /// Waits until the reserves that have been ordered are ready.
    pub fn wait_for_reserves(&mut self) {
        while self.pools.iter().any(|pool| pool.jobs > 0)
            && let Ok(done) = self.done.recv()
        {
            self.accept(done);
        }
    }

    fn accept(&mut self, (size, slots): (usize, Vec<Slot>)) {
        self.pools[size].jobs -= 1;
        self.pools[size].free.extend(slots);
    }

    /// Gives `new` a devmap ahead of its first frame, if `old` may be carrying a stream. That
    /// keeps the stream from detouring through tc, which could reorder it.
    pub fn prepare(&mut self, old: PortSet, new: PortSet) {
        if new.len() >= 2
            && !self.slots.contains_key(&new)
            && (old.len() <= 2 || self.is_busy(&old))
        {
            self.ensure(new);
        }
    }

    fn is_busy(&self, set: &PortSet) -> bool {
        self.slots.contains_key(set)
            && self.map.get(set, 0).is_ok_and(|entry| since(entry.used, now()) < IDLE)
    }

    /// Gives `set` a devmap, if one is free.
    pub fn ensure(&mut self, set: PortSet) {
        let interfaces: Option<Vec<_>> =
            set.iter().map(|port| self.interfaces[usize::from(port)]).collect();
        let Some(interfaces) = interfaces.filter(|_| !self.slots.contains_key(&set)) else {
            return;
        };
        while let Ok(done) = self.done.try_recv() {
            self.accept(done);
        }
        let size = size_for(interfaces.len());
        if let Some(mut slot) = self.pools[size].free.pop() {
            slot.filled = interfaces.len() as u32;
            // An interface that has just vanished fails here, and its link event follows.
            let filled =
                (0..).zip(interfaces).all(|(index, entry)| slot.map.set(index, entry).is_ok());
            if filled
                && self.map.insert(set, SlotEntry { slot: slot.index, used: now() }, 0).is_ok()
            {
                self.slots.insert(set, slot);
                self.pools[size].sets.push_back(set);
            } else {
                self.order(Job { size, retired: vec![slot], new: 0..0 });
            }
        }
        self.replenish(size);
    }

    fn replenish(&mut self, size: usize) {
        let pool = &mut self.pools[size];
        if pool.jobs > 0 || pool.free.len() >= RESERVE.max(pool.made / 8) {
            return;
        }
        let more =
            pool.made.clamp(2 * RESERVE, 512).min(SLOTS_PER_SIZE - pool.made).min(self.budget);
        if more > 0 {
            let first = size * SLOTS_PER_SIZE + pool.made;
            pool.made += more;
            self.budget -= more;
            return self.order(Job { size, retired: Vec::new(), new: first..first + more });
        }
        if pool.free.len() >= RESERVE || pool.swept.is_some_and(|swept| swept.elapsed() < SWEEP.1) {
            return;
        }
        pool.swept = Some(Instant::now());
        let visited: Vec<_> = pool.sets.drain(..pool.sets.len().min(SWEEP.0)).collect();
        let (busy, idle): (VecDeque<_>, _) = visited.into_iter().partition(|set| self.is_busy(set));
        self.pools[size].sets.extend(busy);
        self.retire(size, idle);
    }

    fn retire(&mut self, size: usize, sets: VecDeque<PortSet>) {
        let gone = sets.iter().filter(|set| self.map.remove(set).is_ok());
        let retired: Vec<_> = gone.filter_map(|set| self.slots.remove(set)).collect();
        if !retired.is_empty() {
            self.generation.raise();
            self.order(Job { size, retired, new: 0..0 });
        }
    }

    fn order(&mut self, job: Job) {
        let size = job.size;
        self.pools[size].jobs += usize::from(self.jobs.send(job).is_ok());
    }
}

fn size_for(ports: usize) -> usize {
    CAPACITIES.iter().take_while(|&&capacity| capacity < ports).count()
}

fn prepare(outer: &DevMaps, job: Job) -> Result<Vec<Slot>> {
    let mut slots = job.retired;
    for index in job.new {
        slots.push(Slot {
            index: index as u32,
            map: DevMap::new(CAPACITIES[job.size] as u32)?,
            filled: 0,
        });
    }
    outer.install(slots.iter().map(|slot| (slot.index, &slot.map)))?;
    for slot in &mut slots {
        for index in 0..std::mem::take(&mut slot.filled) {
            slot.map.set(index, [0; 2])?;
        }
    }
    Ok(slots)
}
