//! VLMP's calls and replies (§4), and the names of VLANs (§3.1, §4.2).

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use egmp_common::Mac;
use serde::{Deserialize, Serialize};

use super::{
    egmp::{Error, Program},
    rpc::{self, CALL_HEADER, CallHeader, Outcome, Reader},
};

const VERSION: u32 = 1;
/// The length of an accepted reply up to its results.
const REPLY_HEADER: usize = 24;
const ADDRESS: usize = 8;

/// One to 128 printable ASCII characters, none of them a space.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Name(Arc<str>);

impl Name {
    pub const DEFAULT: &str = "defaultVLAN";

    pub fn as_str(&self) -> &str {
        &self.0
    }

    fn size(&self) -> usize {
        4 + self.0.len().next_multiple_of(4)
    }
}

impl Default for Name {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if (1..=128).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic()) {
            Ok(Self(text.into()))
        } else {
            Err(format!(
                "{text:?} is not a VLAN's name: it needs 1 to 128 printable ASCII characters, and no space"
            ))
        }
    }
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Name> for String {
    fn from(name: Name) -> Self {
        name.as_str().into()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// An 802.1Q id in the place of an address (§4.7).
pub fn embed_vid(vid: u16) -> Mac {
    let [high, low] = vid.to_be_bytes();
    Mac::new([3, 0, 0, 0, high, low])
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    Ping,
    Join(Vec<Name>),
    /// With no name, a leave-all. The delay is the time left to object.
    Leave(Duration, Vec<Name>),
    Vlans(Mac),
    Membership(Name, Vec<Mac>),
    Update(Mac, Vec<Name>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Call {
        xid: u32,
        program: Program,
        call: Call,
    },
    /// `info` is the result of a `vlans` call.
    Reply {
        xid: u32,
        outcome: Outcome,
        info: Option<(Mac, Vec<Name>)>,
    },
}

fn read_address(reader: &mut Reader<'_>) -> Option<Mac> {
    reader.bytes(ADDRESS)?.first_chunk().copied().map(Mac::new)
}

/// The inner `None` is the zero count that ends a list.
fn read_name(reader: &mut Reader<'_>) -> Option<Option<Name>> {
    let length = reader.word()? as usize;
    let bytes = &reader.bytes(length.checked_next_multiple_of(4)?)?[..length];
    if length == 0 { Some(None) } else { str::from_utf8(bytes).ok()?.parse().ok().map(Some) }
}

fn read_names(reader: &mut Reader<'_>) -> Option<Vec<Name>> {
    let mut names = Vec::new();
    while let Some(name) = read_name(reader)? {
        names.push(name);
    }
    Some(names)
}

fn read_info(reader: &mut Reader<'_>) -> Option<(Mac, Vec<Name>)> {
    Some((read_address(reader)?, read_names(reader)?))
}

fn read_call(procedure: u32, reader: &mut Reader<'_>) -> Option<Call> {
    Some(match procedure {
        0 => Call::Ping,
        1 => reader.word().and_then(|_| read_names(reader)).map(Call::Join)?,
        2 => Call::Leave(Duration::from_micros(reader.word()?.into()), read_names(reader)?),
        5 => Call::Vlans(read_address(reader)?),
        6 => {
            let (name, count) = (read_name(reader)??, reader.word()? as usize);
            let (addresses, []) = reader.bytes(count)?.as_chunks::<ADDRESS>() else { return None };
            Call::Membership(
                name,
                addresses.iter().filter_map(|bytes| read_address(&mut Reader(bytes))).collect(),
            )
        }
        _ => read_info(reader).map(|(address, names)| Call::Update(address, names))?,
    })
}

fn put_address(out: &mut Vec<u8>, address: Mac) {
    out.extend(address.bits().to_le_bytes());
}

fn put_name(out: &mut Vec<u8>, name: &Name) {
    rpc::put_words(out, &[name.0.len() as u32]);
    out.extend(name.0.bytes());
    out.resize(out.len().next_multiple_of(4), 0);
}

fn put_names(out: &mut Vec<u8>, names: &[Name]) {
    names.iter().for_each(|name| put_name(out, name));
    rpc::put_words(out, &[0]);
}

impl Message {
    /// Any procedure is taken under either program, because the draft's text and its IDL disagree.
    pub fn decode(payload: &[u8]) -> Result<Self, Error> {
        let (xid, program, outcome) = match rpc::decode(payload) {
            Ok(rpc::Message::Reply { xid, outcome }) => {
                let results = payload.get(REPLY_HEADER..).filter(|_| outcome == Outcome::Success);
                return Ok(Self::Reply {
                    xid,
                    outcome,
                    info: results.and_then(|results| read_info(&mut Reader(results))),
                });
            }
            Ok(rpc::Message::Call {
                header: CallHeader { xid, program: number, version, procedure },
                arguments,
            }) => {
                let outcome = match (Program::from_number(number), version, procedure) {
                    (None, ..) => Outcome::ProgramUnavailable,
                    (Some(program), VERSION, 0..=2 | 5..=7) => {
                        match read_call(procedure, &mut Reader(arguments)) {
                            Some(call) => return Ok(Self::Call { xid, program, call }),
                            None => Outcome::GarbageArguments,
                        }
                    }
                    (_, VERSION, _) => Outcome::ProcedureUnavailable,
                    _ => Outcome::ProgramMismatch { low: VERSION, high: VERSION },
                };
                (xid, Some(number), outcome)
            }
            Err(rpc::Error::BadCall { xid, program, outcome }) => (xid, program, outcome),
            Err(rpc::Error::Unreadable) => return Err(Error::Unanswerable),
        };
        Err(Error::of_call(xid, program, outcome))
    }

    pub fn encode(&self) -> Vec<u8> {
        let (xid, program, call) = match self {
            Self::Call { xid, program, call } => (*xid, program.number(), call),
            Self::Reply { xid, outcome, info } => {
                let mut out = rpc::encode_reply(*xid, *outcome);
                if let Some((address, names)) = info {
                    put_address(&mut out, *address);
                    put_names(&mut out, names);
                }
                return out;
            }
        };
        let mut out = Vec::new();
        let procedure = match call {
            Call::Ping => 0,
            Call::Join(names) => {
                rpc::put_words(&mut out, &[0]);
                put_names(&mut out, names);
                1
            }
            Call::Leave(delay, names) => {
                rpc::put_words(&mut out, &[u32::try_from(delay.as_micros()).unwrap_or(u32::MAX)]);
                put_names(&mut out, names);
                2
            }
            Call::Vlans(address) => {
                put_address(&mut out, *address);
                5
            }
            Call::Membership(name, addresses) => {
                put_name(&mut out, name);
                rpc::put_words(&mut out, &[(addresses.len() * ADDRESS) as u32]);
                addresses.iter().for_each(|&address| put_address(&mut out, address));
                6
            }
            Call::Update(address, names) => {
                put_address(&mut out, *address);
                put_names(&mut out, names);
                7
            }
        };
        [rpc::encode_call(CallHeader { xid, program, version: VERSION, procedure }), out].concat()
    }
}

/// The bytes that a call has for its lists. The longest name must fit, whatever the MTU.
fn room(mtu: usize) -> usize {
    mtu.clamp(256, 1500) - CALL_HEADER - ADDRESS - 4
}

/// Deals names out to lists that each fit a frame.
pub fn name_lists(names: impl IntoIterator<Item = Name>, mtu: usize) -> Vec<Vec<Name>> {
    let (mut lists, mut left) = (Vec::<Vec<_>>::new(), 0);
    for name in names {
        if name.size() > left {
            lists.push(Vec::new());
            left = room(mtu);
        }
        left -= name.size();
        lists.last_mut().into_iter().for_each(|list| list.push(name.clone()));
    }
    lists
}

/// The most addresses in a vlanMembership call. The IDL allows 128.
pub fn most_addresses(name: &Name, mtu: usize) -> usize {
    ((room(mtu) - name.size()) / ADDRESS).min(128)
}
