//! Sets of switch ports.

use core::{
    fmt,
    ops::{BitAnd, BitOr, Sub},
};

/// A port's number within its switch.
pub type PortId = u8;

pub const MAX_PORTS: usize = 256;

/// One bit for each port. Operations are spelled out word by word and have no branches, which
/// keeps the number of paths that the verifier must walk small.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct PortSet {
    pub words: [u64; 4],
}

impl PortSet {
    pub const EMPTY: Self = Self { words: [0; 4] };

    #[inline(always)]
    pub const fn only(port: PortId) -> Self {
        let bit = port as u64 & 63;
        let word = 1u64 << (port >> 6);
        Self {
            words: [
                (word & 1) << bit,
                (word >> 1 & 1) << bit,
                (word >> 2 & 1) << bit,
                (word >> 3) << bit,
            ],
        }
    }

    #[inline(always)]
    pub const fn is_empty(&self) -> bool {
        self.words[0] | self.words[1] | self.words[2] | self.words[3] == 0
    }

    #[inline(always)]
    pub const fn contains(&self, port: PortId) -> bool {
        self.words[port as usize >> 6] >> (port & 63) & 1 != 0
    }

    pub fn set(&mut self, port: PortId, member: bool) {
        *self = if member { *self | Self::only(port) } else { *self - Self::only(port) };
    }

    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Removes and returns the lowest port.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<PortId> {
        #[inline(always)]
        fn take(word: &mut u64, base: u8) -> Option<PortId> {
            let port = base | word.trailing_zeros() as u8;
            *word &= *word - 1;
            Some(port)
        }
        match &mut self.words {
            [word @ (1..), _, _, _] => take(word, 0),
            [_, word @ (1..), _, _] => take(word, 64),
            [_, _, word @ (1..), _] => take(word, 128),
            [_, _, _, word @ (1..)] => take(word, 192),
            _ => None,
        }
    }

    pub fn iter(mut self) -> impl Iterator<Item = PortId> {
        core::iter::from_fn(move || self.pop())
    }

    #[inline(always)]
    fn zip(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
        let (a, b) = (self.words, other.words);
        Self { words: [join(a[0], b[0]), join(a[1], b[1]), join(a[2], b[2]), join(a[3], b[3])] }
    }
}

impl BitOr for PortSet {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        self.zip(other, |a, b| a | b)
    }
}

impl BitAnd for PortSet {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        self.zip(other, |a, b| a & b)
    }
}

impl Sub for PortSet {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self.zip(other, |a, b| a & !b)
    }
}

impl FromIterator<PortId> for PortSet {
    fn from_iter<I: IntoIterator<Item = PortId>>(ports: I) -> Self {
        ports.into_iter().fold(Self::EMPTY, |set, port| set | Self::only(port))
    }
}

impl fmt::Debug for PortSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.iter()).finish()
    }
}
