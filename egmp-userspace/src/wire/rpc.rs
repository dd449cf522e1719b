//! ONC RPC messages as the EGMP draft draws them (§4.3): a call has a credential but no verifier.

const CALL: u32 = 0;
const REPLY: u32 = 1;
const RPC_VERSION: u32 = 2;

pub const AUTH_BADCRED: u32 = 1;
pub const AUTH_REJECTEDCRED: u32 = 2;
pub const AUTH_TOOWEAK: u32 = 5;

/// The length of a call up to its arguments.
pub const CALL_HEADER: usize = 32;

/// What a reply says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Success,
    ProgramUnavailable,
    ProgramMismatch { low: u32, high: u32 },
    ProcedureUnavailable,
    GarbageArguments,
    SystemError,
    RpcMismatch { low: u32, high: u32 },
    AuthError(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallHeader {
    pub xid: u32,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Call { header: CallHeader, arguments: &'a [u8] },
    Reply { xid: u32, outcome: Outcome },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// Neither a call nor a whole reply.
    Unreadable,
    /// A call that cannot be run, and the reply that it earns.
    BadCall { xid: u32, program: Option<u32>, outcome: Outcome },
}

/// Reads XDR from the front of a slice.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn word(&mut self) -> Option<u32> {
        let (word, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(u32::from_be_bytes(*word))
    }

    pub fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }
}

pub fn put_words(out: &mut Vec<u8>, words: &[u32]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

pub fn decode(payload: &[u8]) -> Result<Message<'_>, Error> {
    let mut reader = Reader(payload);
    match (reader.word(), reader.word()) {
        (Some(xid), Some(CALL)) => decode_call(xid, reader),
        (Some(xid), Some(REPLY)) => {
            Ok(Message::Reply { xid, outcome: decode_outcome(reader).ok_or(Error::Unreadable)? })
        }
        _ => Err(Error::Unreadable),
    }
}

fn decode_call(xid: u32, mut reader: Reader<'_>) -> Result<Message<'_>, Error> {
    let words @ [_, program, ..] = [(); 6].map(|()| reader.word());
    let outcome = match words {
        [Some(RPC_VERSION), Some(program), Some(version), Some(procedure), Some(0), Some(0)] => {
            let header = CallHeader { xid, program, version, procedure };
            return Ok(Message::Call { header, arguments: reader.0 });
        }
        [Some(version), ..] if version != RPC_VERSION => {
            Outcome::RpcMismatch { low: RPC_VERSION, high: RPC_VERSION }
        }
        [.., None] => Outcome::GarbageArguments,
        [.., Some(0), _] => Outcome::AuthError(AUTH_BADCRED),
        _ => Outcome::AuthError(AUTH_REJECTEDCRED),
    };
    Err(Error::BadCall { xid, program, outcome })
}

fn decode_outcome(mut reader: Reader<'_>) -> Option<Outcome> {
    let status = reader.word().filter(|&status| status <= 1)?;
    if status == 1 {
        return match reader.word()? {
            0 => Some(Outcome::RpcMismatch { low: reader.word()?, high: reader.word()? }),
            1 => Some(Outcome::AuthError(reader.word()?)),
            _ => None,
        };
    }
    let (_flavor, length) = (reader.word()?, reader.word()?);
    reader.bytes(length.checked_next_multiple_of(4)? as usize)?;
    match reader.word()? {
        0 => Some(Outcome::Success),
        1 => Some(Outcome::ProgramUnavailable),
        2 => Some(Outcome::ProgramMismatch { low: reader.word()?, high: reader.word()? }),
        3 => Some(Outcome::ProcedureUnavailable),
        4 => Some(Outcome::GarbageArguments),
        5 => Some(Outcome::SystemError),
        _ => None,
    }
}

pub fn encode_call(header: CallHeader) -> Vec<u8> {
    let CallHeader { xid, program, version, procedure } = header;
    let mut out = Vec::new();
    put_words(&mut out, &[xid, CALL, RPC_VERSION, program, version, procedure, 0, 0]);
    out
}

pub fn encode_reply(xid: u32, outcome: Outcome) -> Vec<u8> {
    let body: &[u32] = match outcome {
        Outcome::Success => &[0, 0, 0, 0],
        Outcome::ProgramUnavailable => &[0, 0, 0, 1],
        Outcome::ProgramMismatch { low, high } => &[0, 0, 0, 2, low, high],
        Outcome::ProcedureUnavailable => &[0, 0, 0, 3],
        Outcome::GarbageArguments => &[0, 0, 0, 4],
        Outcome::SystemError => &[0, 0, 0, 5],
        Outcome::RpcMismatch { low, high } => &[1, 0, low, high],
        Outcome::AuthError(reason) => &[1, 1, reason],
    };
    let mut out = Vec::new();
    put_words(&mut out, &[xid, REPLY]);
    put_words(&mut out, body);
    out
}
