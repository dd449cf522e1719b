//! Describing captured frames as the switch's own codecs read them.

mod bridge;
mod calls;
pub mod capture;
mod content;
mod ip;
mod link;

use std::{fmt, time::UNIX_EPOCH};

use egmp_common::{
    Mac,
    decision::{BRIDGE_GROUP, GMRP_ADDRESS},
    packet::{IPV4, IPV6},
};
use serde::Serialize;

use self::{capture::Frame, content::Content, link::Link};
use crate::config::Config;

/// The first second that RFC 3339 cannot write.
const YEAR_10000: u64 = 253_402_300_800;

/// One frame. It displays as a line of printable ASCII.
#[derive(Serialize)]
pub struct Report {
    number: u64,
    time: Option<String>,
    length: usize,
    captured: usize,
    from: Option<Mac>,
    to: Option<Mac>,
    vids: Vec<u16>,
    #[serde(flatten)]
    content: Content,
}

impl Report {
    pub fn new(frame: &Frame, config: &Config) -> Self {
        let (from, to, vids, mut content) = match Link::read(frame.link, &frame.bytes) {
            Ok(link) => {
                let content = describe(&link, config);
                (link.source, link.destination, link.vids, content)
            }
            Err(content) => (None, None, Vec::new(), content),
        };
        if frame.bytes.len() < frame.length {
            // The sender may have done no wrong.
            content.malformed = content.malformed.map(|_| "not-captured");
        }
        let time = frame.time.filter(|time| time.as_secs() < YEAR_10000);
        Self {
            number: frame.number,
            time: time.map(|time| humantime::format_rfc3339_micros(UNIX_EPOCH + time).to_string()),
            length: frame.length,
            captured: frame.bytes.len(),
            from,
            to,
            vids,
            content,
        }
    }
}

fn describe(link: &Link<'_>, config: &Config) -> Content {
    let known = match (link.ether_type, link.destination) {
        (ether_type, to) if ether_type == config.egmp.ether_type => Some(match to {
            Some(to) if to == config.vlmp.address => calls::vlmp(link.payload),
            Some(_) => calls::egmp(link.payload),
            None => calls::either(link.payload),
        }),
        (IPV4 | IPV6, _) => Some(ip::describe(link.ether_type, link.payload)),
        (..=1500, Some(BRIDGE_GROUP)) => Some(bridge::bpdu(link.llc_body())),
        (..=1500, Some(GMRP_ADDRESS)) => Some(bridge::gmrp(link.llc_body())),
        (..=1500, None) => link.llc_body().and_then(bridge::either),
        _ => None,
    };
    known.unwrap_or_else(|| match link.ether_type {
        ..=1500 => Content::of("llc"),
        other => Content::of("other").worded("ether_type", other, &format!("type {other:#06x}")),
    })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] =
            [self.from, self.to].map(|address| address.map_or("-".into(), |mac| mac.to_string()));
        write!(out, "{} {} {from} > {to} ", self.number, self.time.as_deref().unwrap_or("-"))?;
        self.vids.iter().try_for_each(|vid| write!(out, "vlan {vid} "))?;
        write!(out, "{}", self.content)?;
        if self.captured < self.length {
            write!(out, " ({} of {} bytes captured)", self.captured, self.length)?;
        }
        Ok(())
    }
}
