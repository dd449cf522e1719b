//! Memberships as they are typed.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use egmp_common::Mac;

use crate::{
    config::check_sources,
    forwarding::{Class, Filter},
    protocol::egmp::{Item, Key},
    view::Target,
    wire::ip::group_mac,
};

#[derive(clap::Args, Default)]
pub struct Sources {
    /// Only frames from these MAC addresses
    #[arg(long, value_name = "MAC,...", value_delimiter = ',', conflicts_with = "exclude")]
    include: Vec<Mac>,
    /// Only frames from other MAC addresses; with all-multicast or all-unicast, to other addresses
    #[arg(long, value_name = "MAC,...", value_delimiter = ',')]
    exclude: Vec<Mac>,
}

impl Sources {
    fn filter(&self) -> Filter {
        if self.include.is_empty() {
            Filter::except(self.exclude.clone())
        } else {
            Filter::only(self.include.clone())
        }
    }

    pub fn item(&self, target: Target) -> Result<Item> {
        let sources = self.filter();
        match target.key() {
            Key::Group(group) => check_sources(&sources).map(|()| Item::group(group, sources)),
            Key::All(class) => {
                ensure!(sources.exclude, "{target} takes no include list");
                if let Some(stray) =
                    sources.listed.iter().find(|&&address| Class::of(address) != class)
                {
                    bail!("{stray} is not part of {target}");
                }
                Ok(Item::All { class, except: sources.listed })
            }
        }
    }
}

/// Reads a MAC address, an IP group as shorthand for its MAC address, or a whole class.
pub fn target(text: &str) -> Result<Target> {
    Ok(match (text, text.parse(), text.parse::<IpAddr>()) {
        ("all-multicast", ..) => Target::AllMulticast,
        ("all-unicast", ..) => Target::AllUnicast,
        (_, Ok(address), _) => Target::Address(address),
        (.., Ok(group)) if group.is_multicast() => Target::Address(group_mac(group)),
        _ => bail!("expected a MAC address, an IP multicast address, all-multicast or all-unicast"),
    })
}

/// Reads `GROUP`, `GROUP,include=MAC,...` or `GROUP,exclude=MAC,...`.
pub fn item(text: &str) -> Result<Item> {
    let Some((group, rest)) = text.split_once(',') else {
        return Sources::default().item(target(text)?);
    };
    let list = |text: &str| text.split(',').map(str::parse).collect::<Result<Vec<Mac>, _>>();
    let sources = match rest.split_once('=') {
        Some(("include", sources)) => Sources { include: list(sources)?, ..Sources::default() },
        Some(("exclude", sources)) => Sources { exclude: list(sources)?, ..Sources::default() },
        _ => bail!("expected include= or exclude= after the group"),
    };
    sources.item(target(group)?)
}
