//! Sets of sources, written as "only these" or "all but these".

use std::collections::BTreeSet;

use egmp_common::Mac;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter<A = Mac> {
    /// Whether `listed` names the sources left out.
    pub exclude: bool,
    pub listed: BTreeSet<A>,
}

impl<A: Copy + Ord> Default for Filter<A> {
    fn default() -> Self {
        Self::NONE
    }
}

impl<A: Copy + Ord> Filter<A> {
    pub const NONE: Self = Self { exclude: false, listed: BTreeSet::new() };
    pub const ALL: Self = Self { exclude: true, listed: BTreeSet::new() };

    pub fn only(sources: impl IntoIterator<Item = A>) -> Self {
        Self { exclude: false, listed: sources.into_iter().collect() }
    }

    pub fn except(sources: impl IntoIterator<Item = A>) -> Self {
        Self { exclude: true, listed: sources.into_iter().collect() }
    }

    pub fn is_none(&self) -> bool {
        !self.exclude && self.listed.is_empty()
    }

    pub fn is_all(&self) -> bool {
        self.exclude && self.listed.is_empty()
    }

    pub fn admits(&self, source: A) -> bool {
        self.exclude != self.listed.contains(&source)
    }

    /// Whether every source that `other` admits is admitted here.
    pub fn covers(&self, other: &Self) -> bool {
        match (self.exclude, other.exclude) {
            (true, true) => self.listed.is_subset(&other.listed),
            (true, false) => self.listed.is_disjoint(&other.listed),
            (false, true) => false,
            (false, false) => other.listed.is_subset(&self.listed),
        }
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a || b)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a && b)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.combine(other, |a, b| a && !b)
    }

    /// The same filter, with each source converted.
    pub fn try_map<B: Ord, E>(&self, convert: impl Fn(A) -> Result<B, E>) -> Result<Filter<B>, E> {
        Ok(Filter {
            exclude: self.exclude,
            listed: self.listed.iter().copied().map(convert).collect::<Result<_, _>>()?,
        })
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let exclude = keep(self.exclude, other.exclude);
        let differs = |&source: &A| keep(self.admits(source), other.admits(source)) != exclude;
        Self {
            exclude,
            listed: self.listed.union(&other.listed).copied().filter(differs).collect(),
        }
    }
}
