//! What a driver can do with XDP, from the `netdev` netlink family of Linux 6.3 and later.

use std::io;

use netlink_packet_core::{
    DecodeError, DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
    NlasIterator,
};
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::{Netlink, Notices};

const CONTROL_FAMILY: u16 = 0x10;
const GET_FAMILY: u8 = 3;
const FAMILY_ID: u16 = 1;
const FAMILY_NAME: u16 = 2;
const FAMILY_GROUPS: u16 = 7;
const GROUP_NAME: u16 = 1;
const GROUP_ID: u16 = 2;
const DEV_GET: u8 = 1;
const DEV_IFINDEX: u16 = 1;
const DEV_XDP_FEATURES: u16 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XdpFeatures {
    /// It runs XDP programs, and lets them redirect.
    pub receive: bool,
    /// Frames can be redirected to it.
    pub transmit: bool,
}

/// A generic netlink message: a command, a version, two spare bytes, and attributes.
struct Generic {
    family: u16,
    body: Vec<u8>,
}

impl Generic {
    fn new(family: u16, command: u8, attribute: &DefaultNla) -> Self {
        let mut body = vec![command, 1, 0, 0];
        body.resize(4 + attribute.buffer_len(), 0);
        attribute.emit(&mut body[4..]);
        Self { family, body }
    }
}

impl NetlinkSerializable for Generic {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.body.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.body);
    }
}

impl NetlinkDeserializable for Generic {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        Ok(Self { family: header.message_type, body: payload.to_vec() })
    }
}

fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, Vec<u8>)> {
    NlasIterator::new(bytes)
        .map_while(Result::ok)
        .map(|attribute| (attribute.kind(), attribute.value().to_vec()))
}

fn find(bytes: &[u8], wanted: u16) -> Option<Vec<u8>> {
    attributes(bytes).find(|&(kind, _)| kind == wanted).map(|(_, value)| value)
}

fn field<const N: usize>(body: &[u8], wanted: u16) -> Option<[u8; N]> {
    find(body.get(4..)?, wanted)?.try_into().ok()
}

pub struct Netdev {
    netlink: Netlink,
    family: u16,
}

impl Netdev {
    /// Also returns notices of changed features. `None` if the kernel is too old.
    pub fn open() -> io::Result<Option<(Self, Notices)>> {
        let mut netlink = Netlink::open(NETLINK_GENERIC)?;
        let request = Generic::new(
            CONTROL_FAMILY,
            GET_FAMILY,
            &DefaultNla::new(FAMILY_NAME, b"netdev\0".to_vec()),
        );
        let answers = match netlink.request(request, 0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            answers => answers?,
        };
        let numbers = answers.first().and_then(|answer| {
            let groups = find(answer.body.get(4..)?, FAMILY_GROUPS)?;
            let (_, group) = attributes(&groups)
                .find(|(_, group)| find(group, GROUP_NAME).is_some_and(|name| name == b"mgmt\0"))?;
            let group = u32::from_ne_bytes(find(&group, GROUP_ID)?.try_into().ok()?);
            Some((u16::from_ne_bytes(field(&answer.body, FAMILY_ID)?), group))
        });
        let (family, group) =
            numbers.ok_or_else(|| io::Error::other("unreadable netdev netlink family"))?;
        Ok(Some((Self { netlink, family }, Notices::subscribe(NETLINK_GENERIC, &[group])?)))
    }

    /// The interface index in the body of a notice.
    pub fn subject(notice: &[u8]) -> Option<u32> {
        field(notice, DEV_IFINDEX).map(u32::from_ne_bytes)
    }

    pub fn features(&mut self, ifindex: u32) -> Option<XdpFeatures> {
        const BASIC_AND_REDIRECT: u64 = 0b11;
        const TRANSMIT: u64 = 0b100;
        let request = Generic::new(
            self.family,
            DEV_GET,
            &DefaultNla::new(DEV_IFINDEX, ifindex.to_ne_bytes().to_vec()),
        );
        let bits = u64::from_ne_bytes(field(
            &self.netlink.request(request, 0).ok()?.first()?.body,
            DEV_XDP_FEATURES,
        )?);
        Some(XdpFeatures {
            receive: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
            transmit: bits & TRANSMIT != 0,
        })
    }
}
