//! Descriptors as the things that they join or leave, and their packing into frames.

use std::{collections::BTreeSet, time::Duration};

use egmp_common::Mac;

use crate::{
    forwarding::{Class, Filter},
    wire::egmp::{DESCRIPTOR_HEADER, Descriptor, ENTRY, Entry, Tag},
};

/// Some of the frames on a LAN. A join asks for them, and a leave proposes to stop them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Group { group: Mac, sources: Filter, priority: u16 },
    All { class: Class, except: BTreeSet<Mac> },
}

/// What an item is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    All(Class),
    Group(Mac),
}

impl Item {
    pub fn group(group: Mac, sources: Filter) -> Self {
        Self::Group { group, sources, priority: 0 }
    }

    pub fn all(class: Class) -> Self {
        Self::All { class, except: BTreeSet::new() }
    }

    pub fn key(&self) -> Key {
        match *self {
            Self::Group { group, .. } => Key::Group(group),
            Self::All { class, .. } => Key::All(class),
        }
    }

    pub fn class(&self) -> Class {
        match *self {
            Self::Group { group, .. } => Class::of(group),
            Self::All { class, .. } => class,
        }
    }

    pub fn read(descriptor: &Descriptor) -> Vec<Self> {
        let addresses = descriptor.entries.iter().map(|entry| entry.address);
        let named = |entry: &Entry, sources| Self::Group {
            group: entry.address,
            sources,
            priority: entry.priority,
        };
        let all = |class| {
            let except = addresses.clone().filter(|&address| Class::of(address) == class);
            vec![Self::All { class, except: except.collect() }]
        };
        let sources = match descriptor.tag {
            Tag::Unfiltered => {
                return descriptor.entries.iter().map(|entry| named(entry, Filter::ALL)).collect();
            }
            Tag::AllMulticast => return all(Class::Multicast),
            Tag::AllUnicast => return all(Class::Unicast),
            Tag::IncludedSources => Filter::only(addresses.skip(1)),
            Tag::ExcludedSources => Filter::except(addresses.skip(1)),
        };
        let group = descriptor.entries.first().filter(|_| !sources.is_none());
        group.map(|entry| named(entry, sources)).into_iter().collect()
    }

    /// What a descriptor of `entries` entries takes in beyond this item.
    ///
    /// An exclusion list cannot be split over frames, because the union of the parts would exclude
    /// nothing. It is cut short instead, and a second call can take the surplus back.
    pub fn surplus(&self, entries: usize) -> Vec<Self> {
        match self {
            Self::Group { group, sources, .. }
                if sources.exclude && sources.listed.len() >= entries =>
            {
                vec![Self::group(
                    *group,
                    Filter::only(sources.listed.iter().copied().skip(entries - 1)),
                )]
            }
            Self::Group { .. } => Vec::new(),
            Self::All { except, .. } => {
                except.iter().skip(entries).map(|&group| Self::group(group, Filter::ALL)).collect()
            }
        }
    }

    /// This item as items that each need at most `entries` entries.
    fn split(self, entries: usize) -> Vec<Self> {
        match self {
            Self::Group { group, sources, priority } if sources.listed.len() >= entries => {
                let listed: Vec<_> = sources.listed.into_iter().collect();
                let parts =
                    listed.chunks(entries - 1).take(if sources.exclude { 1 } else { usize::MAX });
                let part = |part: &[Mac]| Filter {
                    exclude: sources.exclude,
                    listed: part.iter().copied().collect(),
                };
                parts
                    .map(|sources| Self::Group { group, sources: part(sources), priority })
                    .collect()
            }
            Self::All { class, except } => {
                vec![Self::All { class, except: except.into_iter().take(entries).collect() }]
            }
            whole => vec![whole],
        }
    }

    fn is_unfiltered(&self) -> bool {
        matches!(self, Self::Group { sources, .. } if sources.is_all())
    }

    fn entries(&self) -> usize {
        match self {
            Self::Group { sources, .. } => 1 + sources.listed.len(),
            Self::All { except, .. } => except.len(),
        }
    }
}

/// The most entries in a call whose descriptors may take `room` bytes.
pub fn entries_in(room: usize) -> usize {
    (room - DESCRIPTOR_HEADER) / ENTRY
}

/// Deals items out to calls whose descriptors may take `room` bytes (§4.4).
pub fn pack(items: impl IntoIterator<Item = Item>, room: usize) -> Vec<Vec<Item>> {
    let mut calls: Vec<Vec<Item>> = Vec::new();
    let (mut left, mut has_list) = (0, false);
    for item in items.into_iter().flat_map(|item| item.split(entries_in(room))) {
        let alone = DESCRIPTOR_HEADER + item.entries() * ENTRY;
        let size = if has_list && item.is_unfiltered() { ENTRY } else { alone };
        match calls.last_mut() {
            Some(call) if size <= left => {
                left -= size;
                has_list |= item.is_unfiltered();
                call.push(item);
            }
            _ => {
                (left, has_list) = (room - alone, item.is_unfiltered());
                calls.push(vec![item]);
            }
        }
    }
    calls
}

/// The descriptors for one call's items. All the unfiltered groups share one.
pub fn describe(items: &[Item], delay: Duration) -> Vec<Descriptor> {
    let mut list = Vec::new();
    let mut descriptors = Vec::new();
    for item in items {
        let (tag, first, rest) = match item {
            &Item::Group { group, ref sources, priority } => {
                let first = Entry { address: group, priority };
                if sources.is_all() {
                    list.push(first);
                    continue;
                }
                let tag = if sources.exclude { Tag::ExcludedSources } else { Tag::IncludedSources };
                (tag, Some(first), &sources.listed)
            }
            Item::All { class: Class::Multicast, except } => (Tag::AllMulticast, None, except),
            Item::All { class: Class::Unicast, except } => (Tag::AllUnicast, None, except),
        };
        let entries = first.into_iter().chain(rest.iter().map(|&address| address.into())).collect();
        descriptors.push(Descriptor { tag, delay, entries });
    }
    if !list.is_empty() {
        descriptors.push(Descriptor { tag: Tag::Unfiltered, delay, entries: list });
    }
    descriptors
}
