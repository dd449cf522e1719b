//! Everything that one party wants.

use std::collections::{BTreeMap, BTreeSet};

use egmp_common::Mac;

use crate::forwarding::{Class, Filter};

static NO_SOURCE: Filter = Filter::NONE;

/// Named groups with their sources, and for each class perhaps a join-all with its exclusions.
/// A frame is wanted if either part takes it in.
#[derive(Default)]
pub struct Interest {
    groups: BTreeMap<Mac, Filter>,
    all: [Option<BTreeSet<Mac>>; 2],
    listed: usize,
}

impl Interest {
    pub fn sources(&self, group: Mac) -> &Filter {
        self.groups.get(&group).unwrap_or(&NO_SOURCE)
    }

    /// Returns the filter that it replaces.
    pub fn set_sources(&mut self, group: Mac, sources: Filter) -> Filter {
        self.listed += sources.listed.len();
        let old = if sources.is_none() {
            self.groups.remove(&group)
        } else {
            self.groups.insert(group, sources)
        };
        let old = old.unwrap_or_default();
        self.listed -= old.listed.len();
        old
    }

    pub fn groups(&self) -> impl Iterator<Item = (Mac, &Filter)> {
        self.groups.iter().map(|(&group, sources)| (group, sources))
    }

    pub fn groups_of(&self, class: Class) -> impl Iterator<Item = Mac> {
        self.groups.keys().copied().filter(move |&group| Class::of(group) == class)
    }

    /// The number of groups held by name.
    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The total length of the source lists.
    pub fn listed(&self) -> usize {
        self.listed
    }

    /// The exclusions of the join-all for `class`, if there is one.
    pub fn all(&self, class: Class) -> Option<&BTreeSet<Mac>> {
        self.all[class as usize].as_ref()
    }

    pub fn all_mut(&mut self, class: Class) -> &mut Option<BTreeSet<Mac>> {
        &mut self.all[class as usize]
    }

    /// Whether a join-all takes `group` in.
    pub fn all_covers(&self, group: Mac) -> bool {
        self.all(Class::of(group)).is_some_and(|except| !except.contains(&group))
    }

    /// Adds a join-all. The union of two excludes only what both do.
    pub fn add_all(&mut self, class: Class, except: &BTreeSet<Mac>) {
        let united = self.all(class).map_or_else(|| except.clone(), |old| old & except);
        *self.all_mut(class) = Some(united);
    }
}
