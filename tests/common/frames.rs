//! Frames built and read word by word from docs/egmp.md, without the product's codec.

use egmp_common::Mac;

pub const ENDSTATIONS: Mac = Mac::new([0x03, 0x45, 0x47, 0x4d, 0x50, 0]);
pub const SWITCHES: Mac = Mac::new([0x03, 0x45, 0x47, 0x4d, 0x50, 1]);
pub const EGMP_TYPE: u16 = 0x88b5;
pub const DATA_TYPE: u16 = 0x88b6;
pub const SERVER: u32 = 0x1333_3333;
pub const CLIENT: u32 = 0x1333_3334;
pub const PING: u32 = 0;
pub const JOIN: u32 = 1;
pub const LEAVE: u32 = 2;
pub const UNFILTERED: u32 = 1;
pub const INCLUDE: u32 = 2;
pub const EXCLUDE: u32 = 3;
pub const ALL_MULTICAST: u32 = 4;
pub const ALL_UNICAST: u32 = 5;

/// Replies, from their third word on.
pub const SUCCESS: [u32; 4] = [0, 0, 0, 0];
pub const TABLE_FULL: [u32; 4] = [0, 0, 0, 5];
pub const GARBAGE: [u32; 4] = [0, 0, 0, 4];
pub const FORBIDDEN: [u32; 4] = [1, 1, 5, 0];

/// A multicast address that is not IP's.
pub const fn group(number: u32) -> Mac {
    let [_, a, b, c] = number.to_be_bytes();
    Mac::new([0x03, 0, 0, a, b, c])
}

pub const fn station(number: u32) -> Mac {
    let [_, a, b, c] = number.to_be_bytes();
    Mac::new([0x02, 0, 0, a, b, c])
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn ethernet(to: Mac, from: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = [&to.octets()[..], &from.octets(), &ether_type.to_be_bytes(), payload].concat();
    frame.resize(frame.len().max(60), 0);
    frame
}

pub fn data(to: Mac, from: Mac) -> Vec<u8> {
    ethernet(to, from, DATA_TYPE, b"data")
}

/// A UDP datagram without a checksum, between two IPv4 addresses.
pub fn udp(to: Mac, from: Mac, destination: [u8; 4]) -> Vec<u8> {
    let header = [0x45, 0, 0, 28, 0, 0, 0, 0, 1, 17, 0, 0, 192, 0, 2, 1];
    ethernet(to, from, 0x0800, &[&header[..], &destination, &[0, 9, 0, 9, 0, 8, 0, 0]].concat())
}

pub fn delayed(tag: u32, microseconds: u32, addresses: &[Mac]) -> Vec<u8> {
    let mut bytes = words(&[tag, microseconds, addresses.len() as u32 * 8]);
    for address in addresses {
        bytes.extend(address.octets());
        bytes.extend([0, 0]);
    }
    bytes
}

pub fn descriptor(tag: u32, addresses: &[Mac]) -> Vec<u8> {
    delayed(tag, 0, addresses)
}

pub fn call(xid: u32, program: u32, procedure: u32, arguments: &[u8]) -> Vec<u8> {
    [&words(&[xid, 0, 2, program, 1, procedure, 0, 0])[..], arguments].concat()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub tag: u32,
    pub delay: u32,
    pub addresses: Vec<Mac>,
}

/// An EGMP frame that was received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Heard {
    pub to: Mac,
    pub from: Mac,
    pub words: Vec<u32>,
}

impl Heard {
    pub fn read(frame: &[u8]) -> Option<Self> {
        let address = |at: usize| Mac::new(frame[at..at + 6].try_into().unwrap());
        let words =
            frame[14..].as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();
        (frame[12..14] == EGMP_TYPE.to_be_bytes()).then(|| Self {
            to: address(0),
            from: address(6),
            words,
        })
    }

    pub fn xid(&self) -> u32 {
        self.words[0]
    }

    pub fn reply(&self) -> Option<&[u32]> {
        (self.words[1] == 1).then(|| &self.words[2..])
    }

    pub fn is_call(&self, program: u32, procedure: u32) -> bool {
        self.words[1..8] == [0, 2, program, 1, procedure, 0, 0]
    }

    pub fn descriptors(&self) -> Vec<Descriptor> {
        let mut descriptors = Vec::new();
        let mut rest = &self.words[8..];
        while let &[tag @ (1..), delay, count, ref tail @ ..] = rest {
            let entries;
            (entries, rest) = tail.split_at(count as usize / 4);
            let addresses = entries
                .chunks(2)
                .map(|entry| Mac::new(words(entry)[..6].try_into().unwrap()))
                .collect();
            descriptors.push(Descriptor { tag, delay, addresses });
        }
        descriptors
    }

    /// Whether it is this call, with a descriptor of this tag that lists `address`.
    pub fn names(&self, program: u32, procedure: u32, tag: u32, address: Mac) -> bool {
        self.is_call(program, procedure)
            && self
                .descriptors()
                .iter()
                .any(|descriptor| descriptor.tag == tag && descriptor.addresses.contains(&address))
    }

    /// Whether it is this call, and its first descriptor has this tag.
    pub fn has_tag(&self, program: u32, procedure: u32, tag: u32) -> bool {
        self.is_call(program, procedure) && self.words[8] == tag
    }
}

impl std::fmt::Display for Heard {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} to {}: ", self.from, self.to)?;
        match self.reply() {
            Some(reply) => write!(out, "reply {:?}", &reply[..4]),
            None => write!(
                out,
                "program {:x}, procedure {}, {:?}",
                self.words[3],
                self.words[5],
                self.descriptors()
            ),
        }
    }
}
