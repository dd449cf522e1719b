//! Which of a segment's groups have been joined again since the last leave-all. The end of a round
//! then costs work only for those that have not.

use std::collections::BTreeSet;

use egmp_common::Mac;

/// Each group that is held is in one of the two sets.
#[derive(Default)]
pub struct Roll {
    heard: BTreeSet<Mac>,
    silent: BTreeSet<Mac>,
}

impl Roll {
    /// Says that all of a group's sources have been asked for, or not all, or with `None` that it has gone.
    pub fn mark(&mut self, group: Mac, is_heard: Option<bool>) {
        for (set, holds) in [(&mut self.heard, true), (&mut self.silent, false)] {
            if is_heard == Some(holds) {
                set.insert(group)
            } else {
                set.remove(&group)
            };
        }
    }

    /// Counts every group as silent.
    pub fn call(&mut self) {
        if self.heard.len() > self.silent.len() {
            std::mem::swap(&mut self.heard, &mut self.silent);
        }
        self.silent.extend(std::mem::take(&mut self.heard));
    }

    pub fn heard(&self) -> &BTreeSet<Mac> {
        &self.heard
    }

    pub fn silent(&self) -> &BTreeSet<Mac> {
        &self.silent
    }
}
