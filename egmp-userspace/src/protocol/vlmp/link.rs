//! One port's part in the groups of switches that handle each VLAN (§4.5.1 to §4.5.4).

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use egmp_common::{Mac, maps::Vlan};

use super::Settings;
use crate::{
    protocol::{Timers, TokenBucket, earliest},
    wire::{
        egmp::Program,
        ethernet,
        vlmp::{Call, Message, Name, name_lists},
    },
};

/// The gaps between the copies of a new join. A reply would not tell that every switch has heard it.
const JOIN_GAPS: [Duration; 2] = [Duration::from_millis(300), Duration::from_millis(30)];
/// How often a VLAN is asked for by name before it is given up, so that one lost frame does no harm.
const QUERIES: u8 = 2;
const MAX_NEIGHBOURS: usize = 16;

struct Wish {
    name: Name,
    /// The copies of its first join that are still to follow the next.
    repeats: usize,
    /// Whose leave the next join answers.
    asker: Option<Mac>,
}

pub struct Link {
    settings: Settings,
    pub address: Mac,
    pub mtu: usize,
    /// Whether the spanning tree makes it the interrogator. `None` with the tree off.
    pub designated: Option<bool>,
    pub neighbours: BTreeSet<Mac>,
    pub replies: TokenBucket,
    wishes: BTreeMap<Vlan, Wish>,
    joins: Timers<Vlan>,
    leaves: Vec<Name>,
    /// The neighbours' memberships that a leave has put in doubt, and the queries sent for each.
    doubts: Timers<Vlan>,
    queries: BTreeMap<Vlan, u8>,
    /// The last leave-all that this switch sent, and the last that it heard.
    asked: Option<Instant>,
    heard: Instant,
    last_xid: u32,
    frames: Vec<Vec<u8>>,
}

impl Link {
    pub fn new(now: Instant, settings: Settings, address: Mac, mtu: usize) -> Self {
        Self {
            settings,
            address,
            mtu,
            designated: None,
            neighbours: BTreeSet::new(),
            replies: TokenBucket::new(64, Duration::from_millis(5)),
            wishes: BTreeMap::new(),
            joins: Timers::default(),
            leaves: Vec::new(),
            doubts: Timers::default(),
            queries: BTreeMap::new(),
            asked: None,
            heard: now,
            last_xid: 0,
            frames: Vec::new(),
        }
    }

    pub fn send(&mut self, message: &Message) {
        self.frames.push(ethernet::frame(
            self.settings.address,
            self.address,
            self.settings.ether_type,
            &message.encode(),
        ));
    }

    pub fn call(&mut self, program: Program, call: Call) {
        self.last_xid = self.last_xid.wrapping_add(1);
        self.send(&Message::Call { xid: self.last_xid, program, call });
    }

    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    pub fn meet(&mut self, neighbour: Mac) {
        if self.neighbours.len() < MAX_NEIGHBOURS {
            self.neighbours.insert(neighbour);
        }
    }

    pub fn is_interrogator(&self) -> bool {
        self.designated
            .unwrap_or_else(|| self.neighbours.first().is_none_or(|&lowest| self.address < lowest))
    }

    /// Joins a VLAN's group, or with `None` leaves it.
    pub fn want(&mut self, now: Instant, vlan: Vlan, name: Option<&Name>) {
        if self.wishes.get(&vlan).map(|wish| &wish.name) == name {
            return;
        }
        self.leaves.extend(self.wishes.remove(&vlan).map(|wish| wish.name));
        self.joins.set(vlan, name.map(|_| now));
        if let Some(name) = name {
            self.leaves.retain(|other| other != name);
            self.wishes
                .insert(vlan, Wish { name: name.clone(), repeats: JOIN_GAPS.len(), asker: None });
        }
    }

    /// Leaves every group, and takes back all that it has said of stations.
    pub fn withdraw(&mut self, now: Instant) {
        Vec::from_iter(self.wishes.keys().copied())
            .into_iter()
            .for_each(|vlan| self.want(now, vlan, None));
        self.declare(now);
        self.call(Program::Client, Call::Update(Mac::BROADCAST, Vec::new()));
    }

    /// Joins everything again, and asks the others to.
    pub fn redeclare(&mut self, now: Instant) {
        self.rejoin(None, now, self.address);
        self.asked = None;
    }

    /// Answers a leave of some VLANs, or of all, no later than `due`.
    pub fn rejoin(&mut self, vlans: Option<&[Vlan]>, due: Instant, asker: Mac) {
        for vlan in vlans.map_or_else(|| Vec::from_iter(self.wishes.keys().copied()), <[_]>::to_vec)
        {
            if let Some(wish) = self.wishes.get_mut(&vlan) {
                wish.asker = Some(asker);
                self.joins.set(vlan, earliest([self.joins.get(vlan), Some(due)]));
            }
        }
    }

    /// Handles another's join. It stands in for this switch's only if a third switch has heard it,
    /// because no switch learns anything from its own.
    pub fn hear_join(&mut self, vlan: Vlan, from: Mac) {
        self.settle(vlan);
        if self.neighbours.len() > 1
            && self
                .wishes
                .get(&vlan)
                .is_some_and(|wish| wish.repeats == 0 && wish.asker != Some(from))
        {
            self.joins.set(vlan, None);
        }
    }

    pub fn settle(&mut self, vlan: Vlan) {
        self.doubts.set(vlan, None);
        self.queries.remove(&vlan);
    }

    /// Starts to end a membership, unless it is joined within `delay`. The interrogator asks first.
    pub fn doubt(&mut self, now: Instant, vlan: Vlan, delay: Duration) {
        let patience = self.settings.leave_delay / 4
            + if self.is_interrogator() { Duration::ZERO } else { self.settings.leave_delay };
        self.doubts.set(vlan, earliest([self.doubts.get(vlan), Some(now + delay + patience)]));
    }

    pub fn hear_leave_all(&mut self, now: Instant) {
        self.heard = now;
    }

    /// Another switch takes over when the designated one does not speak VLMP.
    fn next_round(&self) -> Instant {
        let period = self.settings.leave_all_period;
        self.asked.map_or(self.heard, |asked| {
            if self.is_interrogator() {
                asked + period
            } else {
                (asked + period).max(self.heard + 2 * period)
            }
        })
    }

    /// Sends a leave-all, if one is due. Returns whether it did.
    pub fn start_round(&mut self, now: Instant) -> bool {
        let is_due = self.next_round() <= now;
        if is_due {
            self.asked = Some(now);
            self.call(Program::Client, Call::Leave(self.settings.leave_all_delay, Vec::new()));
        }
        is_due
    }

    /// Asks for the memberships in doubt, and returns those that have ended.
    pub fn expire(&mut self, now: Instant, name: impl Fn(Vlan) -> Option<Name>) -> Vec<Vlan> {
        let (mut asked, mut ended, delay) = (Vec::new(), Vec::new(), self.settings.leave_delay);
        while let Some(vlan) = self.doubts.take_due(now) {
            let queries = self.queries.entry(vlan).or_default();
            *queries += 1;
            if *queries > QUERIES {
                self.queries.remove(&vlan);
                ended.push(vlan);
            } else {
                self.doubts.set(vlan, Some(now + delay + delay / 4));
                asked.push(vlan);
            }
        }
        for names in name_lists(asked.iter().filter_map(|&vlan| name(vlan)), self.mtu) {
            self.call(Program::Client, Call::Leave(delay, names));
        }
        self.rejoin(Some(&asked), now + delay / 2, self.address);
        ended
    }

    /// Sends the leaves and the joins that are due.
    pub fn declare(&mut self, now: Instant) {
        for names in name_lists(std::mem::take(&mut self.leaves), self.mtu) {
            self.call(Program::Server, Call::Leave(Duration::ZERO, names));
        }
        let mut due = Vec::new();
        while let Some((vlan, wish)) =
            self.joins.take_due(now).and_then(|vlan| Some((vlan, self.wishes.get_mut(&vlan)?)))
        {
            due.push(wish.name.clone());
            if let Some(left) = wish.repeats.checked_sub(1) {
                wish.repeats = left;
                self.joins.set(vlan, Some(now + JOIN_GAPS[left]));
            }
        }
        for names in name_lists(due, self.mtu) {
            self.call(Program::Server, Call::Join(names));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([Some(self.next_round()), self.joins.deadline(), self.doubts.deadline()])
    }
}
