//! VLANs as they are configured, and what their names imply (§3.1.1, §4.2).

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
};

use egmp_common::{Mac, PortId, vlan::Protocol};
use serde::{Deserialize, Serialize};

use crate::wire::vlmp::Name;

/// The most VLANs that a port, or a MAC address, can be put in. With a subnet's and a protocol's
/// they fill a frame's list.
pub const MAX_LISTED: usize = 15;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VlanSpec {
    pub vid: Option<u16>,
    pub macs: BTreeSet<Mac>,
    /// For a subnet whose name does not give it.
    pub prefix_length: Option<u8>,
    /// Whether other switches are not told of it (§4.5.1).
    pub local: bool,
}

/// What a port's link has on it (§5.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Only hosts
    #[default]
    Endstation,
    /// Hosts and switches
    Mixed,
    /// Only switches
    Backbone,
    /// Hosts until a join is heard, and then both
    Auto,
}

/// What becomes of a frame while its source's VLANs are asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UnknownSource {
    #[default]
    Hold,
    Drop,
    Flood,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PortPlan {
    pub mode: Mode,
    /// Its stations' VLANs, or on a backbone port those that it may carry.
    pub vlans: Option<BTreeSet<Name>>,
    pub tagged: BTreeSet<Name>,
    /// The VLANs that other switches may join here.
    pub exports: Option<BTreeSet<Name>>,
    pub unknown_source: UnknownSource,
}

impl PortPlan {
    /// The VLANs that all of its untagged frames are in.
    pub fn untagged(&self) -> impl Iterator<Item = &Name> {
        self.vlans.iter().flatten().filter(|_| self.mode != Mode::Backbone)
    }

    /// Whether the default VLAN takes the frames that no other claims.
    pub fn defaults(&self) -> bool {
        self.vlans.is_none()
            && self.mode != Mode::Backbone
            && !self.tagged.contains(&Name::default())
    }

    /// Whether other switches may have a VLAN untagged.
    pub fn may_export(&self, name: &Name) -> bool {
        let lists =
            [self.exports.as_ref(), self.vlans.as_ref().filter(|_| self.mode == Mode::Backbone)];
        self.mode != Mode::Endstation
            && !self.tagged.contains(name)
            && lists.into_iter().flatten().all(|list| list.contains(name))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub vlans: BTreeMap<Name, VlanSpec>,
    pub ports: Vec<PortPlan>,
}

/// Where a plan is wrong.
pub enum Culprit {
    Vlan(Name),
    Port(PortId),
}

impl Plan {
    /// Every VLAN that is declared, that a port is in, or that is the default.
    pub fn all(&self) -> BTreeMap<Name, VlanSpec> {
        let named = self.ports.iter().flat_map(|port| port.untagged().chain(&port.tagged)).cloned();
        named
            .chain([Name::default()])
            .map(|name| (name, VlanSpec::default()))
            .chain(self.vlans.clone())
            .collect()
    }

    /// `most` is the limit on VLANs, and `most_macs` that on addresses.
    pub fn check(&self, most: u32, most_macs: u32) -> Result<(), (Culprit, String)> {
        let (mut vids, mut subnets, mut macs, mut count) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::<Mac, usize>::new(), 0);
        for (name, spec) in &self.all() {
            count += 1;
            let mut check = || {
                if count > most {
                    return Err(format!("there are more than {most} VLANs: see [limits]"));
                }
                if spec.vid.is_some_and(|vid| !(1..=4094).contains(&vid)) {
                    return Err("vid must be from 1 to 4094".into());
                }
                if let Some(other) = spec.vid.and_then(|vid| vids.insert(vid, name.clone())) {
                    return Err(format!("{name} has the same vid as {other}"));
                }
                if let Some(other) = subnet(name, Some(spec))?
                    .and_then(|subnet| subnets.insert(subnet, name.clone()))
                {
                    return Err(format!("{name} is the same subnet as {other}"));
                }
                for &mac in &spec.macs {
                    *macs.entry(mac).or_default() += 1;
                    if !mac.is_station() {
                        return Err(format!("{mac} is not a station's address"));
                    } else if macs[&mac] > MAX_LISTED {
                        return Err(format!("{mac} is in more than {MAX_LISTED} VLANs"));
                    } else if macs.len() > most_macs as usize {
                        return Err(format!(
                            "the VLANs list more than {most_macs} addresses: see [limits]"
                        ));
                    }
                }
                Ok(())
            };
            check().map_err(|message| (Culprit::Vlan(name.clone()), message))?;
        }
        for (id, port) in (0..=PortId::MAX).zip(&self.ports) {
            let message = if let Some(name) = port
                .tagged
                .iter()
                .find(|name| self.vlans.get(name).is_none_or(|spec| spec.vid.is_none()))
            {
                format!("{name} cannot be tagged, because it has no vid")
            } else if let Some(name) = port.untagged().find(|name| port.tagged.contains(name)) {
                format!("{name} cannot be both tagged and untagged on one port")
            } else if port.untagged().count() > MAX_LISTED {
                format!("a port can be in at most {MAX_LISTED} VLANs untagged")
            } else {
                continue;
            };
            return Err((Culprit::Port(id), message));
        }
        Ok(())
    }
}

/// The protocols that a name limits its VLAN to. None means all.
pub fn protocols(name: &Name) -> &'static [Protocol] {
    match name.as_str().split('/').next() {
        Some("ip") if address_in(name).is_some() => &[Protocol::Ipv4],
        Some("ip") => &[Protocol::Ipv4, Protocol::Ipv6],
        Some("ipx") => &[Protocol::Ipx],
        Some("at") => &[Protocol::AppleTalk],
        _ => &[],
    }
}

fn address_in(name: &Name) -> Option<(u32, Option<&str>)> {
    let mut parts = name.as_str().strip_prefix("ip/")?.splitn(2, '/');
    Some((parts.next()?.parse::<Ipv4Addr>().ok()?.to_bits(), parts.next()))
}

/// The subnet that a VLAN is named for, and its prefix length. A VLAN that only passes through has
/// no spec. Its mask is not guessed, because too long a one would drop frames (§5.1).
pub fn subnet(name: &Name, spec: Option<&VlanSpec>) -> Result<Option<(u32, u32)>, String> {
    let given = spec.and_then(|spec| spec.prefix_length).map(u32::from);
    let Some((address, suffix)) = address_in(name) else {
        return given.map_or(Ok(None), |_| {
            Err("prefix-length is only for a name such as ip/192.0.2.0".into())
        });
    };
    let named = suffix.map(|text| {
        let mask = text
            .parse::<Ipv4Addr>()
            .ok()
            .map(Ipv4Addr::to_bits)
            .filter(|mask| mask.leading_ones() == mask.count_ones());
        mask.map(u32::count_ones).or(text.parse().ok()).unwrap_or(0)
    });
    let length = match (named, given) {
        (Some(named), Some(given)) if named != given => {
            return Err(format!("prefix-length disagrees with {name}"));
        }
        (Some(length), _) | (_, Some(length)) => length,
        (None, None) if spec.is_none() => return Ok(None),
        (None, None) => 32 - address.trailing_zeros() / 8 * 8,
    };
    if !(1..=32).contains(&length) {
        Err(format!("{name} needs a prefix length from 1 to 32"))
    } else if address.trailing_zeros() < 32 - length {
        Err(format!("{name} has bits set past its prefix length"))
    } else {
        Ok(Some((address, length)))
    }
}
