//! The fate of a join.

use serde::{Deserialize, Serialize};

use crate::wire::rpc::Outcome;

/// What became of a join.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    Pending,
    Granted,
    /// Policy forbids it, or the switch did not understand it.
    Refused,
    TableFull,
    /// No switch answered.
    Unanswered,
    /// Said by GMRP, which has no replies.
    Declared,
}

impl Status {
    pub fn of(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Success => Self::Granted,
            Outcome::SystemError => Self::TableFull,
            _ => Self::Refused,
        }
    }

    pub(super) fn is_declined(self) -> bool {
        matches!(self, Self::Refused | Self::TableFull)
    }
}

impl std::fmt::Display for Status {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Pending => "waiting for a reply",
            Self::Granted => "granted",
            Self::Declared => "declared",
            Self::Refused => "refused by the switch",
            Self::TableFull => "refused by the switch: its table is full",
            Self::Unanswered => "no switch answered",
        })
    }
}
