//! EGMP calls and their membership descriptors (§4.1 to §4.3).

use std::time::Duration;

use egmp_common::Mac;

use super::rpc::{self, CallHeader, Outcome, Reader};

pub const ETHER_TYPE: u16 = 0x88b5;
pub const ENDSTATION_ADDRESS: Mac = Mac::new([0x03, 0x45, 0x47, 0x4d, 0x50, 0x00]);
pub const INTER_SWITCH_ADDRESS: Mac = Mac::new([0x03, 0x45, 0x47, 0x4d, 0x50, 0x01]);

/// The length of a descriptor without its entries.
pub const DESCRIPTOR_HEADER: usize = 12;
pub const ENTRY: usize = 8;

const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    /// Requests for service.
    Server,
    /// Calls that only inform, and get no reply.
    Client,
}

impl Program {
    pub fn number(self) -> u32 {
        match self {
            Self::Server => 0x1333_3333,
            Self::Client => 0x1333_3334,
        }
    }

    /// §4.2 and §4.3 give different numbers. Both pairs are understood.
    pub fn from_number(number: u32) -> Option<Self> {
        match number {
            0x1333_3333 | 0x1f33_3334 => Some(Self::Server),
            0x1333_3334 | 0x1f33_3333 => Some(Self::Client),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Procedure {
    Ping = 0,
    Join = 1,
    Leave = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tag {
    Unfiltered = 1,
    IncludedSources = 2,
    ExcludedSources = 3,
    AllMulticast = 4,
    AllUnicast = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub address: Mac,
    pub priority: u16,
}

impl From<Mac> for Entry {
    fn from(address: Mac) -> Self {
        Self { address, priority: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Descriptor {
    pub tag: Tag,
    /// Zero from an endstation; from an interrogator, the time left to object.
    pub delay: Duration,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub xid: u32,
    pub program: Program,
    pub procedure: Procedure,
    pub descriptors: Vec<Descriptor>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Call(Call),
    Reply { xid: u32, outcome: Outcome },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// There is nothing to answer: it is no call, or one to the client program.
    Unanswerable,
    /// A call that cannot be run, and the reply that it earns.
    BadCall { xid: u32, outcome: Outcome },
}

impl Message {
    pub fn decode(payload: &[u8]) -> Result<Self, Error> {
        let (xid, program, outcome) = match rpc::decode(payload) {
            Ok(rpc::Message::Reply { xid, outcome }) => return Ok(Self::Reply { xid, outcome }),
            Ok(rpc::Message::Call { header, arguments }) => match decode_call(header, arguments) {
                Ok(call) => return Ok(Self::Call(call)),
                Err(outcome) => (header.xid, Some(header.program), outcome),
            },
            Err(rpc::Error::BadCall { xid, program, outcome }) => (xid, program, outcome),
            Err(rpc::Error::Unreadable) => return Err(Error::Unanswerable),
        };
        Err(Error::of_call(xid, program, outcome))
    }
}

impl Error {
    pub(super) fn of_call(xid: u32, program: Option<u32>, outcome: Outcome) -> Self {
        match program.and_then(Program::from_number) {
            Some(Program::Client) => Self::Unanswerable,
            _ => Self::BadCall { xid, outcome },
        }
    }
}

impl Call {
    /// The frame's end or its zero padding ends the descriptors, so no null descriptor is written.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = rpc::encode_call(CallHeader {
            xid: self.xid,
            program: self.program.number(),
            version: VERSION,
            procedure: self.procedure as u32,
        });
        for descriptor in &self.descriptors {
            let delay = u32::try_from(descriptor.delay.as_micros()).unwrap_or(u32::MAX);
            let count = (descriptor.entries.len() * ENTRY) as u32;
            rpc::put_words(&mut out, &[descriptor.tag as u32, delay, count]);
            for entry in &descriptor.entries {
                out.extend(entry.address.octets());
                out.extend(entry.priority.to_be_bytes());
            }
        }
        out
    }
}

fn decode_call(header: CallHeader, arguments: &[u8]) -> Result<Call, Outcome> {
    let program = Program::from_number(header.program).ok_or(Outcome::ProgramUnavailable)?;
    if header.version != VERSION {
        return Err(Outcome::ProgramMismatch { low: VERSION, high: VERSION });
    }
    let procedure = match header.procedure {
        0 => Procedure::Ping,
        1 => Procedure::Join,
        2 => Procedure::Leave,
        _ => return Err(Outcome::ProcedureUnavailable),
    };
    let descriptors = match procedure {
        Procedure::Ping => Vec::new(),
        _ => decode_descriptors(arguments).ok_or(Outcome::GarbageArguments)?,
    };
    Ok(Call { xid: header.xid, program, procedure, descriptors })
}

fn decode_descriptors(arguments: &[u8]) -> Option<Vec<Descriptor>> {
    // Standard ONC RPC puts an empty verifier here: two zero words before the first tag.
    let mut probe = Reader(arguments);
    let start = match (probe.word()?, probe.word(), probe.word()) {
        (0, Some(0), Some(1..)) => 8,
        _ => 0,
    };
    let mut reader = Reader(&arguments[start..]);
    let mut descriptors = Vec::new();
    loop {
        let tag = match reader.word() {
            None if reader.0.iter().any(|&byte| byte != 0) => return None,
            None | Some(0) => return Some(descriptors),
            Some(1) => Tag::Unfiltered,
            Some(2) => Tag::IncludedSources,
            Some(3) => Tag::ExcludedSources,
            Some(4) => Tag::AllMulticast,
            Some(5) => Tag::AllUnicast,
            Some(_) => return None,
        };
        let delay = Duration::from_micros(reader.word()?.into());
        // §4.3 rounds the count down to whole entries. XDR pads what is left over to a word.
        let count = reader.word()? as usize;
        let (entries, _) = reader.bytes(count - count % ENTRY)?.as_chunks::<ENTRY>();
        reader.bytes((count % ENTRY).next_multiple_of(4).min(reader.0.len()))?;
        let entries = entries.iter().map(|&[address @ .., high, low]| Entry {
            address: Mac::new(address),
            priority: u16::from_be_bytes([high, low]),
        });
        descriptors.push(Descriptor { tag, delay, entries: entries.collect() });
    }
}
