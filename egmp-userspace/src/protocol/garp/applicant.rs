//! The Applicant's state table (IEEE 802.1D-1998 §12.8.1).

use crate::wire::garp::Event;

/// The first letter says how many joins are still owed: Very anxious two, Anxious one, Quiet none.
/// L is for leaving. The second says whether it is an Active member, which has sent a join, a
/// Passive one, or an Observer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Applicant {
    Va,
    Aa,
    Qa,
    La,
    Vp,
    Ap,
    Qp,
    #[default]
    Vo,
    Ao,
    Qo,
    Lo,
}

use Applicant::*;

impl Applicant {
    pub fn is_member(self) -> bool {
        matches!(self, Va | Aa | Qa | Vp | Ap | Qp)
    }

    pub fn has_message(self) -> bool {
        matches!(self, Va | Aa | Vp | Ap | La | Lo)
    }

    pub fn join(self) -> Self {
        match self {
            La => Va,
            Vo | Lo => Vp,
            Ao => Ap,
            Qo => Qp,
            member => member,
        }
    }

    pub fn leave(self) -> Self {
        match self {
            Va | Aa | Qa => La,
            Vp => Vo,
            Ap => Ao,
            Qp => Qo,
            other => other,
        }
    }

    /// A LeaveAll counts as a LeaveEmpty.
    pub fn hear(self, event: Event) -> Self {
        match (event, self) {
            (Event::JoinIn, Va) => Aa,
            (Event::JoinIn, Aa | Qa) => Qa,
            (Event::JoinIn, Vp) => Ap,
            (Event::JoinIn, Ap | Qp) => Qp,
            (Event::JoinIn, Vo | Lo) => Ao,
            (Event::JoinIn, Ao | Qo) => Qo,
            (Event::JoinIn | Event::Empty | Event::LeaveIn, La) => La,
            (Event::JoinEmpty | Event::Empty, Va | Aa | Qa) | (Event::LeaveIn, Va | Aa) => Va,
            (_, Va | Aa | Qa | Vp | Ap | Qp) => Vp,
            (Event::LeaveIn | Event::LeaveEmpty, Vo | Ao | Qo) => Lo,
            (_, La | Vo | Ao | Qo | Lo) => Vo,
        }
    }

    /// Takes a chance to send. `join` is the kind of join that the Registrar's state calls for.
    pub fn transmit(self, join: Event) -> (Self, Option<Event>) {
        match self {
            Va | Vp => (Aa, Some(join)),
            Aa | Ap => (Qa, Some(join)),
            La => (Vo, Some(Event::LeaveEmpty)),
            Lo => (Vo, Some(Event::Empty)),
            quiet => (quiet, None),
        }
    }
}
