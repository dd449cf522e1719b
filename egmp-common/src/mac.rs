//! Ethernet addresses.

use core::{cmp::Ordering, fmt, str::FromStr};

/// An Ethernet address in one register: the first octet is the lowest byte, and the top two
/// bytes are zero. That is what a little-endian load from a frame yields.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Mac(u64);

impl Mac {
    pub const ZERO: Self = Self(0);
    pub const BROADCAST: Self = Self::new([0xff; 6]);

    pub const fn new([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
    }

    /// Takes the low 48 bits, first octet lowest.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits & Self::BROADCAST.0)
    }

    pub const fn bits(self) -> u64 {
        self.0
    }

    pub const fn octets(self) -> [u8; 6] {
        let [a, b, c, d, e, f, _, _] = self.0.to_le_bytes();
        [a, b, c, d, e, f]
    }

    /// Whether the group bit is set, as it also is for broadcast.
    pub const fn is_multicast(self) -> bool {
        self.0 & 1 != 0
    }

    /// Whether a station may send from this address.
    pub const fn is_station(self) -> bool {
        !self.is_multicast() && self.0 != 0
    }

    /// The address with all but its first `length` bits cleared, in the order they are written.
    pub const fn prefix(self, length: u32) -> Self {
        match u64::MAX.checked_shr(length) {
            Some(rest) => Self(self.0 & (!rest).swap_bytes()),
            None => self,
        }
    }

    /// Whether IPv4 or IPv6 multicast maps to this address.
    pub const fn is_ip_multicast(self) -> bool {
        self.prefix(25).0 == Self::new([0x01, 0x00, 0x5e, 0, 0, 0]).0
            || self.prefix(16).0 == Self::new([0x33, 0x33, 0, 0, 0, 0]).0
    }
}

impl Ord for Mac {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.swap_bytes().cmp(&other.0.swap_bytes())
    }
}

impl PartialOrd for Mac {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.octets();
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseMacError;

impl fmt::Display for ParseMacError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("expected a MAC address such as 01:00:5e:01:02:03")
    }
}

impl core::error::Error for ParseMacError {}

impl FromStr for Mac {
    type Err = ParseMacError;

    /// Reads `01:00:5e:01:02:03`, `01-00-5E-01-02-03` and `0100.5e01.0203`.
    fn from_str(text: &str) -> Result<Self, ParseMacError> {
        let (separator, parts, digits) = if text.contains('.') {
            ('.', 3, 4)
        } else if text.contains('-') {
            ('-', 6, 2)
        } else {
            (':', 6, 2)
        };
        if text.split(separator).count() != parts {
            return Err(ParseMacError);
        }
        let mut value = 0;
        for part in text.split(separator) {
            if part.len() != digits {
                return Err(ParseMacError);
            }
            for digit in part.chars() {
                value = value << 4 | u64::from(digit.to_digit(16).ok_or(ParseMacError)?);
            }
        }
        Ok(Self((value << 16).swap_bytes()))
    }
}

#[cfg(feature = "user")]
mod as_text {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

    use super::{Mac, fmt};

    impl Serialize for Mac {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_str(self)
        }
    }

    struct Text;

    impl de::Visitor<'_> for Text {
        type Value = Mac;

        fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
            out.write_str("a MAC address such as \"01:00:5e:01:02:03\"")
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<Mac, E> {
            text.trim().parse().map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
        }
    }

    impl<'de> Deserialize<'de> for Mac {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            deserializer.deserialize_str(Text)
        }
    }
}
