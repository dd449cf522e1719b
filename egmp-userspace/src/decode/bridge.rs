//! Describing BPDUs and GMRP.

use serde_json::{Value, json};

use super::content::Content;
use crate::{
    protocol::gmrp::Attribute,
    wire::{
        bpdu::{Bpdu, flag},
        garp::{self, Attribute as _, Event, Message},
    },
};

const FLAGS: [(u8, &str); 6] = [
    (flag::CHANGE, "change"),
    (flag::PROPOSAL, "proposal"),
    (flag::LEARNING, "learning"),
    (flag::FORWARDING, "forwarding"),
    (flag::AGREEMENT, "agreement"),
    (flag::CHANGE_ACK, "change-ack"),
];

/// `body` is what follows a sound LLC header, here and below.
pub fn bpdu(body: Option<&[u8]>) -> Content {
    let (rapid, flags, vector, times) = match body.and_then(Bpdu::decode) {
        Some(Bpdu::Offer { rapid, flags, vector, times }) => (rapid, flags, vector, times),
        Some(Bpdu::Notification) => return Content::new("stp", "notification"),
        None => return Content::malformed("stp", "invalid"),
    };
    let role = match flags & flag::DESIGNATED {
        flag::DESIGNATED => "designated",
        flag::ROOT => "root",
        flag::ALTERNATE => "alternate",
        _ => "unknown",
    };
    let flags = FLAGS.iter().filter(|(bit, _)| flags & bit != 0).map(|(_, name)| name);
    Content::new("stp", if rapid { "rapid" } else { "configuration" })
        .with("root", vector.root.to_string())
        .with("cost", vector.cost)
        .with("bridge", vector.bridge.to_string())
        .worded("port", vector.port, &format!("port {:04x}", vector.port))
        .with("role", role)
        .with_list("flags", &Vec::from_iter(flags))
        .with_time("age", times.message_age)
        .with_time("max_age", times.max_age)
        .with_time("hello", times.hello)
        .with_time("forward_delay", times.forward_delay)
}

pub fn gmrp(body: Option<&[u8]>) -> Content {
    match body.and_then(garp::decode) {
        Some(messages) => {
            Content::new("gmrp", "pdu").with_parts("events", messages.into_iter().map(event))
        }
        None => Content::malformed("gmrp", "invalid"),
    }
}

/// With no destination, only an attribute tells GMRP from GARP's other applications.
pub fn either(body: &[u8]) -> Option<Content> {
    if Bpdu::decode(body).is_some() {
        return Some(bpdu(Some(body)));
    }
    let messages = garp::decode::<Attribute>(body)?;
    messages.iter().any(|message| matches!(message, Message::About(..))).then(|| gmrp(Some(body)))
}

fn event(message: Message<Attribute>) -> (Value, String) {
    let (event, attribute) = match message {
        Message::LeaveAll(kind) if kind == Attribute::ForwardAll.kind() => {
            ("leave-all", "services".into())
        }
        Message::LeaveAll(_) => ("leave-all", "groups".into()),
        Message::About(attribute, event) => (
            match event {
                Event::JoinEmpty => "join-empty",
                Event::JoinIn => "join-in",
                Event::LeaveEmpty => "leave-empty",
                Event::LeaveIn => "leave-in",
                Event::Empty => "empty",
            },
            match attribute {
                Attribute::Group(group) => group.to_string(),
                Attribute::ForwardAll => "all-groups".into(),
                Attribute::ForwardUnregistered => "unregistered-groups".into(),
            },
        ),
    };
    (json!({"event": event, "attribute": attribute}), format!("{event} {attribute}"))
}
