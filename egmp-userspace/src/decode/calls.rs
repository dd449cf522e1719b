//! Describing EGMP and VLMP.

use serde_json::{Value, json};

use super::content::{Content, listed, timed};
use crate::wire::{
    egmp::{self, Descriptor, Entry, Error, Procedure, Program, Tag},
    rpc::Outcome,
    vlmp::{self, Call},
};

pub fn egmp(payload: &[u8]) -> Content {
    match egmp::Message::decode(payload) {
        Ok(egmp::Message::Call(egmp::Call { xid, program, procedure, descriptors })) => {
            let message = match procedure {
                Procedure::Ping => "ping",
                Procedure::Join => "join",
                Procedure::Leave => "leave",
            };
            call("egmp", message, xid, program)
                .with_parts("descriptors", descriptors.iter().map(descriptor))
        }
        Ok(egmp::Message::Reply { xid, outcome }) => reply("egmp", xid, outcome),
        Err(error) => malformed("egmp", error),
    }
}

pub fn vlmp(payload: &[u8]) -> Content {
    match vlmp::Message::decode(payload) {
        Ok(vlmp::Message::Call { xid, program, call: arguments }) => {
            let call = |message| call("vlmp", message, xid, program);
            match arguments {
                Call::Ping => call("ping"),
                Call::Join(names) => call("join").with_list("vlans", &names),
                Call::Leave(delay, names) => {
                    call(if names.is_empty() { "leave-all" } else { "leave" })
                        .with_time("delay", delay)
                        .with_list("vlans", &names)
                }
                Call::Vlans(address) => call("vlans").with("address", address),
                Call::Membership(name, addresses) => {
                    call("membership").with("vlan", name).with_list("addresses", &addresses)
                }
                Call::Update(address, names) => {
                    call("update").with("address", address).with_list("vlans", &names)
                }
            }
        }
        Ok(vlmp::Message::Reply { xid, outcome, info }) => match info {
            // A ping's reply has no result, and its padding reads as this.
            Some((address, names)) if address.bits() != 0 || !names.is_empty() => {
                reply("vlmp", xid, outcome).with("address", address).with_list("vlans", &names)
            }
            _ => reply("vlmp", xid, outcome),
        },
        Err(error) => malformed("vlmp", error),
    }
}

/// With no destination to tell them apart, it is VLMP if only that finds something in it.
pub fn either(payload: &[u8]) -> Content {
    let is_vlmp = match (egmp::Message::decode(payload), vlmp::Message::decode(payload)) {
        (Ok(egmp::Message::Call(call)), _) if !call.descriptors.is_empty() => false,
        (_, Ok(vlmp::Message::Call { call, .. })) => call != Call::Ping,
        (_, Ok(vlmp::Message::Reply { info: Some((address, names)), .. })) => {
            address.bits() != 0 || !names.is_empty()
        }
        _ => false,
    };
    if is_vlmp { vlmp(payload) } else { egmp(payload) }
}

fn call(protocol: &'static str, message: &'static str, xid: u32, program: Program) -> Content {
    let program = if program == Program::Server { "server" } else { "client" };
    Content::new(protocol, message).with("xid", xid).worded("program", program, program)
}

fn descriptor(Descriptor { tag, delay, entries }: &Descriptor) -> (Value, String) {
    let addresses = Vec::from_iter(entries.iter().map(|&Entry { address, priority }| {
        if priority == 0 { address.to_string() } else { format!("{address}@{priority}") }
    }));
    let sourced = |label| match addresses.split_first() {
        Some((group, sources)) => format!("group {group} {label} [{}]", sources.join(" ")),
        None => format!("{label} with no group"),
    };
    let (tag, mut words) = match tag {
        Tag::Unfiltered => ("groups", format!("groups [{}]", addresses.join(" "))),
        Tag::IncludedSources => ("include", sourced("include")),
        Tag::ExcludedSources => ("exclude", sourced("exclude")),
        Tag::AllMulticast => {
            ("all-multicast", format!("all-multicast{}", listed("except", &addresses)))
        }
        Tag::AllUnicast => ("all-unicast", format!("all-unicast{}", listed("except", &addresses))),
    };
    if !delay.is_zero() {
        words += &format!(" delay {}", timed(*delay));
    }
    let entries = Vec::from_iter(
        entries.iter().map(|entry| json!({"address": entry.address, "priority": entry.priority})),
    );
    (json!({"tag": tag, "delay_seconds": delay.as_secs_f64(), "entries": entries}), words)
}

fn status(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Success => "success",
        Outcome::ProgramUnavailable => "program-unavailable",
        Outcome::ProgramMismatch { .. } => "program-mismatch",
        Outcome::ProcedureUnavailable => "procedure-unavailable",
        Outcome::GarbageArguments => "garbage-arguments",
        Outcome::SystemError => "system-error",
        Outcome::RpcMismatch { .. } => "rpc-mismatch",
        Outcome::AuthError(_) => "auth-error",
    }
}

fn reply(protocol: &'static str, xid: u32, outcome: Outcome) -> Content {
    let status = status(outcome);
    let content = Content::new(protocol, "reply").with("xid", xid).worded("status", status, status);
    match outcome {
        Outcome::ProgramMismatch { low, high } | Outcome::RpcMismatch { low, high } => {
            content.with("low", low).with("high", high)
        }
        Outcome::AuthError(reason) => content.with("reason", reason),
        _ => content,
    }
}

fn malformed(protocol: &'static str, error: Error) -> Content {
    match error {
        Error::Unanswerable => Content::malformed(protocol, "invalid"),
        Error::BadCall { xid, outcome } => {
            Content::malformed(protocol, status(outcome)).with("xid", xid)
        }
    }
}
