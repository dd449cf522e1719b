//! `egmp show routes`.

use super::{
    show::{expiry, nonzero},
    table::{render, word},
};
use crate::view::routes::{OutgoingView, RoutesView};

fn list(items: impl Iterator<Item = String>) -> String {
    items.reduce(|a, b| format!("{a}, {b}")).unwrap_or("-".into())
}

pub fn tables(view: RoutesView) -> String {
    if view.interfaces.is_empty() {
        return "This switch does not route: it has no interfaces in [esl].".into();
    }
    let outgoing = |out: &OutgoingView| {
        let reasons = out
            .members
            .then(|| "members".into())
            .into_iter()
            .chain(out.expires_seconds.map(|seconds| format!("{seconds}s")));
        format!("{} ({})", out.name, list(reasons))
    };
    let routes = view.routes.iter().map(|route| {
        [
            route.group.to_string(),
            route.source.map_or("*".into(), |source| source.to_string()),
            word(&route.rp),
            list(route.flags.iter().map(word)),
            word(&route.incoming),
            word(&route.upstream),
            expiry(route.expires_seconds),
            route.packets.to_string(),
            route.wrong_interface.to_string(),
            list(route.outgoing.iter().map(outgoing)),
        ]
    });
    let interfaces = view.interfaces.iter().map(|interface| {
        let neighbours = interface.neighbours.iter().map(|neighbour| {
            format!("{} ({})", neighbour.address, expiry(neighbour.expires_seconds))
        });
        [
            interface.name.clone(),
            word(&interface.address),
            word(&interface.datapath),
            word(&interface.designated_router),
            if interface.rgmp { "on" } else { "off" }.into(),
            list(neighbours),
        ]
    });
    let rps = view
        .rps
        .iter()
        .map(|range| [range.groups.to_string(), list(range.addresses.iter().map(word))]);
    let notes = view.interfaces.iter().flat_map(|interface| {
        [interface.warning.clone().unwrap_or_default(), nonzero(&interface.esl)]
            .map(|note| (interface.name.as_str(), note))
    });
    let notes = notes.chain([
        ("router", nonzero(&view.counters)),
        ("router", nonzero(&serde_json::json!({"send_errors": view.send_errors}))),
    ]);
    let notes = Vec::from_iter(
        notes.filter(|(_, note)| !note.is_empty()).map(|(name, note)| format!("{name}: {note}")),
    );
    [
        render(
            [
                "GROUP", "SOURCE", "RP", "FLAGS", "IN", "UPSTREAM", "EXPIRES", "PACKETS",
                "WRONG IN", "OUT",
            ],
            routes,
        ),
        render(
            ["INTERFACE", "ADDRESS", "DATAPATH", "DESIGNATED", "RGMP", "NEIGHBOURS"],
            interfaces,
        ),
        render(["GROUPS", "RENDEZVOUS POINTS"], rps),
        notes.join("\n"),
    ]
    .join("\n\n")
    .trim_end()
    .into()
}
