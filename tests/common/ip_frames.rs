//! IGMP, MLD, PIM and RGMP frames, built from the RFCs without the product's codec.

use std::net::IpAddr;

use egmp_common::Mac;

use super::frames::ethernet;

pub const IS_IN: u8 = 1;
pub const IS_EX: u8 = 2;
pub const TO_IN: u8 = 3;
pub const TO_EX: u8 = 4;
pub const ALLOW: u8 = 5;
pub const BLOCK: u8 = 6;
pub const RGMP_HELLO: u8 = 0xff;
pub const RGMP_BYE: u8 = 0xfe;
pub const RGMP_JOIN: u8 = 0xfd;
pub const RGMP_LEAVE: u8 = 0xfc;

/// One address family, so that a test can run for both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ip {
    V4,
    V6,
}

pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn bytes(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn mac_of(group: IpAddr) -> Mac {
    match bytes(group)[..] {
        [_, b, c, d] => Mac::new([1, 0, 0x5e, b & 0x7f, c, d]),
        [.., a, b, c, d] => Mac::new([0x33, 0x33, a, b, c, d]),
        _ => unreachable!(),
    }
}

pub fn checksum(data: &[u8]) -> [u8; 2] {
    let sum: u32 = data
        .chunks(2)
        .map(|pair| u32::from(pair[0]) * 256 + u32::from(*pair.get(1).unwrap_or(&0)))
        .sum();
    (!(if sum == 0 { 0 } else { (sum - 1) % 0xffff + 1 }) as u16).to_be_bytes()
}

/// An IP packet. `sum_at` is where its payload has a checksum to fill in.
pub fn packet(
    from: Mac,
    source: IpAddr,
    to: IpAddr,
    protocol: u8,
    payload: &[u8],
    sum_at: usize,
    alert: bool,
) -> Vec<u8> {
    let (addresses, mut payload) = ([bytes(source), bytes(to)].concat(), payload.to_vec());
    let pseudo = if to.is_ipv6() || protocol == 17 {
        [&addresses[..], &(payload.len() as u16).to_be_bytes(), &[0, protocol]].concat()
    } else {
        vec![]
    };
    let sum = checksum(&[&pseudo[..], &payload].concat());
    payload[sum_at..sum_at + 2].copy_from_slice(&sum);
    if to.is_ipv4() {
        let options: &[u8] = if alert { &[0x94, 4, 0, 0] } else { &[] };
        let length = ((20 + options.len() + payload.len()) as u16).to_be_bytes();
        let mut header = [
            &[0x45 + u8::from(alert), 0][..],
            &length,
            &[0, 0, 0, 0, 1, protocol, 0, 0],
            &addresses,
            options,
        ]
        .concat();
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        return ethernet(mac_of(to), from, 0x0800, &[header, payload].concat());
    }
    let options: &[u8] = if alert { &[protocol, 0, 5, 2, 0, 0, 1, 0] } else { &[] };
    let length = ((options.len() + payload.len()) as u16).to_be_bytes();
    let next = if alert { 0 } else { protocol };
    ethernet(
        mac_of(to),
        from,
        0x86dd,
        &[&[0x60, 0, 0, 0][..], &length, &[next, 1], &addresses, options, &payload].concat(),
    )
}

/// An IPv4 frame with another time to live.
pub fn with_ttl(mut frame: Vec<u8>, ttl: u8) -> Vec<u8> {
    (frame[22], frame[24], frame[25]) = (ttl, 0, 0);
    let sum = checksum(&frame[14..14 + usize::from(frame[14] & 0xf) * 4]);
    frame[24..26].copy_from_slice(&sum);
    frame
}

pub fn datagram(from: Mac, source: IpAddr, group: IpAddr) -> Vec<u8> {
    packet(from, source, group, 17, &[0, 9, 0, 9, 0, 12, 0, 0, 1, 2, 3, 4], 6, false)
}

pub fn rgmp(from: Mac, kind: u8, group: IpAddr) -> Vec<u8> {
    packet(
        from,
        Ip::V4.local(from),
        address("224.0.0.25"),
        2,
        &[vec![kind, 0, 0, 0], bytes(group)].concat(),
        2,
        false,
    )
}

impl Ip {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn pick<T>(self, v4: T, v6: T) -> T {
        if self == Self::V4 { v4 } else { v6 }
    }

    pub fn group(self, number: u16) -> IpAddr {
        address(
            &self.pick(
                format!("239.1.{}.{}", number >> 8, number & 255),
                format!("ff0e::5:{number:x}"),
            ),
        )
    }

    pub fn source(self, number: u8) -> IpAddr {
        address(&self.pick(format!("192.0.2.{number}"), format!("2001:db8::{number:x}")))
    }

    pub fn none(self) -> IpAddr {
        address(self.pick("0.0.0.0", "::"))
    }

    /// A station's address on its link.
    pub fn local(self, station: Mac) -> IpAddr {
        let number = station.octets()[5];
        address(&self.pick(format!("192.0.2.{number}"), format!("fe80::{number:x}")))
    }

    pub fn message(self, from: Mac, source: IpAddr, to: IpAddr, payload: &[u8]) -> Vec<u8> {
        packet(from, source, to, self.pick(2, 58), payload, 2, true)
    }

    /// The body of an IGMPv2 or MLDv1 message.
    pub fn older(self, kinds: (u8, u8), tenths: u8, group: IpAddr) -> Vec<u8> {
        let [high, low] = (u16::from(tenths) * 100).to_be_bytes();
        [
            self.pick(vec![kinds.0, tenths, 0, 0], vec![kinds.1, 0, 0, 0, high, low, 0, 0]),
            bytes(group),
        ]
        .concat()
    }

    pub fn older_report(self, from: Mac, group: IpAddr) -> Vec<u8> {
        self.message(from, self.local(from), group, &self.older((0x16, 131), 0, group))
    }

    pub fn older_leave(self, from: Mac, group: IpAddr) -> Vec<u8> {
        self.message(
            from,
            self.local(from),
            address(self.pick("224.0.0.2", "ff02::2")),
            &self.older((0x17, 132), 0, group),
        )
    }

    /// The body of an IGMPv3 or MLDv2 report.
    pub fn records(self, records: &[(u8, IpAddr, &[IpAddr])]) -> Vec<u8> {
        let mut body =
            [&[self.pick(0x22, 143), 0, 0, 0, 0, 0][..], &(records.len() as u16).to_be_bytes()]
                .concat();
        for &(kind, group, sources) in records {
            body.extend(
                [&[kind, 0][..], &(sources.len() as u16).to_be_bytes(), &bytes(group)].concat(),
            );
            body.extend(sources.iter().copied().flat_map(bytes));
        }
        body
    }

    pub fn reports_go_to(self) -> IpAddr {
        address(self.pick("224.0.0.22", "ff02::16"))
    }

    pub fn report(self, from: Mac, records: &[(u8, IpAddr, &[IpAddr])]) -> Vec<u8> {
        self.message(from, self.local(from), self.reports_go_to(), &self.records(records))
    }

    /// A general query with a robustness of 2. With no interval it is of the older version.
    pub fn query(self, from: Mac, source: IpAddr, tenths: u8, interval: Option<u8>) -> Vec<u8> {
        let body = [
            self.older((0x11, 130), tenths, self.none()),
            interval.map_or(vec![], |interval| vec![2, interval, 0, 0]),
        ]
        .concat();
        self.message(from, source, address(self.pick("224.0.0.1", "ff02::1")), &body)
    }

    pub fn pim_hello(self, from: Mac, holdtime: u16) -> Vec<u8> {
        let body =
            [&[0x20, 0, 0, 0, 0, 20, 0, 4, 1, 2, 3, 4, 0, 1, 0, 2][..], &holdtime.to_be_bytes()]
                .concat();
        packet(
            from,
            self.local(from),
            address(self.pick("224.0.0.13", "ff02::d")),
            103,
            &body,
            2,
            false,
        )
    }

    /// A multicast router advertisement, or with no interval a termination.
    pub fn mrd(self, from: Mac, interval: Option<u8>) -> Vec<u8> {
        let body = interval.map_or(vec![self.pick(0x32, 153), 0, 0, 0], |interval| {
            vec![self.pick(0x30, 151), interval, 0, 0, 0, 125, 0, 2]
        });
        self.message(from, self.local(from), address(self.pick("224.0.0.106", "ff02::6a")), &body)
    }

    /// The IGMP or MLD message in a frame that has a Router Alert.
    pub fn body(self, frame: &[u8]) -> Option<&[u8]> {
        let length = |at: usize| usize::from(u16::from_be_bytes([frame[at], frame[at + 1]]));
        match (self, &frame[12..15]) {
            (Self::V4, [8, 0, 0x46]) if frame[23] == 2 => Some(&frame[38..14 + length(16)]),
            (Self::V6, [0x86, 0xdd, _]) if frame[20] == 0 => Some(&frame[62..54 + length(18)]),
            _ => None,
        }
    }

    /// If the frame is a query: whether it is for `group`, which is all zeros in a general one.
    pub fn is_query(self, frame: &[u8], group: IpAddr) -> bool {
        self.body(frame).is_some_and(|body| {
            body[0] == self.pick(0x11, 130) && body[self.pick(4, 8)..].starts_with(&bytes(group))
        })
    }
}
