//! One port's variables (§17.19), and what a BPDU or a timer does to them (§17.23 to §17.27).

use std::time::{Duration, Instant};

use egmp_common::Mac;

use super::{Counters, MIGRATE_TIME, Medium, PortSettings, Role, Settings};
use crate::{
    protocol::{TokenBucket, earliest},
    wire::bpdu::{Bpdu, BridgeId, Times, Vector, flag},
};

const SECOND: Duration = Duration::from_secs(1);
/// Two ports can each agree and then claim the link, and each take the other's agreement as it
/// arrives. So for this long after giving one a port takes none, and then it proposes again.
const CROSSING_TIME: Duration = Duration::from_millis(50);
const PORT_NUMBER: u16 = 0x0fff;

/// Where the vector that a port holds came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Info {
    Disabled,
    Aged,
    Mine,
    Received,
}

/// Each is `None` once it has run out.
#[derive(Default)]
pub struct Timers {
    pub edge_delay: Option<Instant>,
    pub forward_delay: Option<Instant>,
    pub hello: Option<Instant>,
    pub migration: Option<Instant>,
    pub recent_backup: Option<Instant>,
    pub recent_root: Option<Instant>,
    pub received_info: Option<Instant>,
    pub change: Option<Instant>,
    /// When a BPDU that the hold count kept back is tried again.
    pub hold: Option<Instant>,
}

/// The state of the handshake on a link, under the standard's names.
#[derive(Default)]
pub struct Handshake {
    pub proposing: bool,
    pub proposed: bool,
    pub agree: bool,
    pub agreed: bool,
    pub sync: bool,
    pub synced: bool,
    pub re_root: bool,
    pub disputed: bool,
}

/// News of topology changes.
#[derive(Default)]
pub struct News {
    pub change: bool,
    pub notification: bool,
    pub acknowledgement: bool,
}

pub struct Port {
    pub id: u16,
    pub settings: PortSettings,
    pub medium: Option<Medium>,
    pub guarded_until: Option<Instant>,
    pub counters: Counters,
    pub info: Info,
    pub held: Vector,
    pub held_times: Times,
    pub held_from: Mac,
    pub role: Role,
    pub learning: bool,
    pub forwarding: bool,
    pub edge: bool,
    /// Whether it sends rapid BPDUs, and not legacy ones.
    pub rapid: bool,
    pub timers: Timers,
    pub handshake: Handshake,
    pub news: News,
    /// Whether it has forwarded for other bridges since it joined the tree.
    pub carries_changes: bool,
    pub owes_acknowledgement: bool,
    pub new_info: bool,
    /// When it last sent an agreement.
    pub agreed_at: Option<Instant>,
    pub budget: TokenBucket,
    /// The bridge last heard, and whether there has been more than one.
    neighbour: Option<(Mac, Instant)>,
    pub is_shared: bool,
}

impl Port {
    pub fn new(number: u16, settings: PortSettings, bridge: &Settings) -> Self {
        Self {
            id: u16::from(settings.priority) << 8 | number,
            settings,
            medium: None,
            guarded_until: None,
            counters: Counters::default(),
            info: Info::Disabled,
            held: Vector::default(),
            held_times: Times::default(),
            held_from: Mac::ZERO,
            role: Role::Disabled,
            learning: false,
            forwarding: false,
            edge: settings.edge == Some(true),
            rapid: true,
            timers: Timers::default(),
            handshake: Handshake { synced: true, ..Handshake::default() },
            news: News::default(),
            carries_changes: false,
            owes_acknowledgement: false,
            new_info: false,
            agreed_at: None,
            budget: TokenBucket::new(bridge.hold_count, SECOND),
            neighbour: None,
            is_shared: false,
        }
    }

    /// Forgets everything, as the port is enabled or disabled.
    pub fn restart(&mut self, now: Instant, bridge: &Settings, times: Times) {
        let &mut Self { medium, guarded_until, counters, .. } = self;
        *self = Self {
            medium,
            guarded_until,
            counters,
            ..Self::new(self.id & PORT_NUMBER, self.settings, bridge)
        };
        if medium.is_some() && guarded_until.is_none() {
            self.info = Info::Aged;
            self.timers.migration = Some(now + MIGRATE_TIME);
            self.timers.forward_delay = Some(now + times.max_age);
        }
    }

    /// By default 20,000,000 divided by the speed in Mbit/s (§17.14).
    pub fn cost(&self) -> u32 {
        let megabits = self.medium.and_then(|medium| medium.megabits).unwrap_or(1000);
        self.settings.cost.unwrap_or((20_000_000 / megabits.max(1)).max(1))
    }

    pub fn is_point_to_point(&self) -> bool {
        self.settings
            .point_to_point
            .unwrap_or(!self.is_shared && self.medium.is_some_and(|medium| !medium.half_duplex))
    }

    /// Whether an agreement outlasts the change to this vector. The standard lets it outlast a
    /// better root too, but news of a root that has gone can circle back, and then closes a loop.
    pub fn is_bettered_by(&self, vector: Vector) -> bool {
        vector.root == self.held.root && vector <= self.held
    }

    pub fn receive(&mut self, now: Instant, from: Mac, bpdu: &Bpdu, own: BridgeId) {
        self.edge = false;
        self.timers.edge_delay = Some(now + MIGRATE_TIME);
        let is_rapid = matches!(bpdu, Bpdu::Offer { rapid: true, .. });
        if is_rapid != self.rapid && self.timers.migration.is_none_or(|until| until <= now) {
            (self.rapid, self.new_info) = (is_rapid, true);
            self.timers.migration = Some(now + MIGRATE_TIME);
        }
        let &Bpdu::Offer { flags, vector, mut times, .. } = bpdu else {
            return self.news.notification = true;
        };
        // The root port of an 802.1w bridge answers with the vector that it was sent.
        if (vector.bridge, vector.port) == (own, self.id)
            && flags & flag::DESIGNATED == flag::DESIGNATED
        {
            // The link reflects frames, so it must not forward.
            return self.handshake.disputed = true;
        }
        // With a third bridge on the link, one neighbour's agreement does not speak for all.
        let last = self.neighbour.replace((from, now));
        self.is_shared |=
            last.is_some_and(|(other, at)| other != from && now < at + 2 * MIGRATE_TIME);
        times.hello = times.hello.clamp(SECOND, 10 * SECOND);
        times.forward_delay = times.forward_delay.max(SECOND);

        let has = |wanted: u8| flags & wanted == wanted;
        // A bridge that restarts under another name still sends from the same address.
        let is_same_sender = self.info == Info::Received
            && (from == self.held_from
                || (vector.bridge.address == self.held.bridge.address
                    && (vector.port ^ self.held.port) & PORT_NUMBER == 0));
        if !has(flag::DESIGNATED) {
            if flags & flag::DESIGNATED == 0 || vector < self.held {
                return;
            }
            // An agreement under another root, or while the hold count keeps this port's news back,
            // answers an older proposal, and could close a loop.
            self.handshake.agreed = has(flag::AGREEMENT)
                && self.is_point_to_point()
                && vector.root == self.held.root
                && !self.new_info;
            if let Some(clear) =
                self.agreed_at.map(|at| at + CROSSING_TIME).filter(|&clear| now < clear)
            {
                (self.handshake.agreed, self.timers.hello) = (false, Some(clear));
            }
            self.handshake.proposing &= !self.handshake.agreed;
        } else if vector < self.held || is_same_sender {
            if (vector, times) != (self.held, self.held_times) {
                (self.handshake.agreed, self.handshake.proposing) = (false, false);
                self.handshake.agree &= self.info == Info::Received && self.is_bettered_by(vector);
            }
            (self.held, self.held_times, self.held_from, self.info) =
                (vector, times, from, Info::Received);
            self.handshake.proposed |= has(flag::PROPOSAL);
            let is_fresh = times.message_age + SECOND <= times.max_age;
            self.timers.received_info = Some(if is_fresh { now + 3 * times.hello } else { now });
        } else {
            // A neighbour that claims the link and already learns has not heard this port (§17.21.10).
            if has(flag::LEARNING) {
                (self.handshake.disputed, self.handshake.agreed) = (true, false);
            }
            return self.new_info |= self.role == Role::Designated;
        }
        self.news.change |= has(flag::CHANGE);
        self.news.acknowledgement |= has(flag::CHANGE_ACK);
    }

    pub fn expire(&mut self, now: Instant) {
        let Timers {
            edge_delay,
            forward_delay,
            hello,
            migration,
            recent_backup,
            recent_root,
            received_info,
            change,
            hold,
        } = &mut self.timers;
        let ended = |timer: &mut Option<Instant>| timer.take_if(|end| *end <= now).is_some();
        for timer in
            [edge_delay, forward_delay, migration, recent_backup, recent_root, change, hold]
        {
            ended(timer);
        }
        if ended(received_info) && self.info == Info::Received {
            self.info = Info::Aged;
        }
        if ended(hello) {
            self.new_info |= self.role == Role::Designated
                || (self.role == Role::Root && self.timers.change.is_some());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let Timers {
            edge_delay,
            forward_delay,
            hello,
            migration,
            recent_backup,
            recent_root,
            received_info,
            change,
            hold,
        } = self.timers;
        earliest([
            edge_delay,
            forward_delay,
            hello,
            migration,
            recent_backup,
            recent_root,
            received_info,
            change,
            hold,
            self.guarded_until,
        ])
    }
}
