//! Reading any bytes as a sequence of frames, with pauses between them.
//!
//! The first byte picks the settings. Steps follow, with a mark between them and no lengths, so
//! that inserting a byte spoils nothing. A step is a byte of flags, a byte for the pause, and a frame.

use std::time::{Duration, Instant};

use egmp::wire::ip::{ICMPV6, IGMP, PIM, checksum};

const MARK: [u8; 4] = *b"\xfeCUT";
const MAX_STEPS: usize = 48;
/// After this many timers in one pause, the rest run late, as in a daemon that was held up.
const MAX_TIMERS: usize = 12;

/// The flags. The lowest three bits are the port.
const KEEP_FAULTS: u8 = 0x08;
pub const FLAP: u8 = 0x10;

pub struct Step {
    pub port: u8,
    /// Whether the port's link goes down and up first.
    pub flap: bool,
    /// The three bits that are left, for the target's own use.
    pub spare: u8,
    pub frame: Vec<u8>,
    /// What follows the frame: nothing, or from 100 µs to about an hour.
    pub pause: Duration,
}

pub fn read(input: &[u8]) -> (u8, Vec<Step>) {
    let (&settings, mut rest) = input.split_first().unwrap_or((&0, &[]));
    let mut steps = Vec::new();
    while let [flags, pause, tail @ ..] = rest
        && steps.len() < MAX_STEPS
    {
        let end = tail.windows(MARK.len()).position(|bytes| bytes == MARK).unwrap_or(tail.len());
        let mut frame = tail[..end].to_vec();
        if flags & KEEP_FAULTS == 0 {
            mend(&mut frame);
        }
        let pause = Duration::from_micros(100) * ((1 << (pause % 26)) - 1);
        steps.push(Step {
            port: flags & 7,
            flap: flags & FLAP != 0,
            spare: flags >> 5,
            frame,
            pause,
        });
        rest = tail.get(end + MARK.len()..).unwrap_or_default();
    }
    (settings, steps)
}

/// Scripts that play these frames, each with its flags, under several settings and at several paces.
pub fn seeds(frames: &[(u8, Vec<u8>)]) -> Vec<Vec<u8>> {
    let write = |settings: u8, pause: u8, frames: &[(u8, Vec<u8>)]| {
        let steps = frames.iter().map(|(flags, frame)| [&[*flags, pause], &frame[..]].concat());
        [vec![settings], Vec::from_iter(steps).join(&MARK[..])].concat()
    };
    let whole = [(0, 4), (1, 9), (2, 14), (3, 6), (0, 21)]
        .map(|(settings, pause)| write(settings, pause, frames));
    whole.into_iter().chain(frames.chunks(2).map(|pair| write(0, 12, pair))).collect()
}

/// Lets time pass. `poll` runs the timers, and returns the next deadline.
pub fn wait(now: &mut Instant, pause: Duration, mut poll: impl FnMut(Instant) -> Option<Instant>) {
    let end = *now + pause;
    for count in 0.. {
        let deadline = poll(*now);
        assert!(deadline.is_none_or(|deadline| deadline > *now), "the daemon would spin");
        if *now == end {
            break;
        }
        *now = deadline.filter(|_| count < MAX_TIMERS).map_or(end, |deadline| deadline.min(end));
    }
}

/// Where the type or length is, after any tags.
pub fn type_offset(frame: &[u8]) -> usize {
    let is_tag = |at: &usize| matches!(frame.get(*at..at + 2), Some([0x81, 0] | [0x88, 0xa8]));
    (12..).step_by(4).find(|at| !is_tag(at)).unwrap()
}

/// Shortens lengths that pass the frame's end, and puts the checksums right.
pub fn mend(frame: &mut [u8]) -> Option<()> {
    let at = type_offset(frame);
    let (kind, packet) = frame.get_mut(at..)?.split_first_chunk_mut::<2>()?;
    match u16::from_be_bytes(*kind) {
        ..=1500 => _ = clamp(kind, packet.len()),
        0x0800 => mend_ipv4(packet, true)?,
        0x86dd => {
            let (header, rest) = packet.split_at_mut_checked(40)?;
            let length = clamp(&mut header[4..6], rest.len());
            let (protocol, start) = match (header[6], &*rest) {
                (0, &[next, words, ..]) => (next, 8 + 8 * usize::from(words)),
                (protocol, _) => (protocol, 0),
            };
            let payload = rest.get_mut(start..length)?;
            let size = (payload.len() as u16).to_be_bytes();
            if [ICMPV6, PIM].contains(&protocol) {
                put_sum(payload, 2, &[&header[8..], &size, &[0, protocol]].concat())?;
            }
        }
        _ => {}
    }
    Some(())
}

fn mend_ipv4(packet: &mut [u8], is_outer: bool) -> Option<()> {
    let (size, room) = (usize::from(packet.first()? & 0xf) * 4, packet.len());
    let length = clamp(packet.get_mut(2..4)?, room);
    let (header, payload) = packet[..length].split_at_mut_checked(size)?;
    put_sum(header, 10, &[])?;
    // An ESL Register carries a packet.
    if is_outer && payload.starts_with(&[0x14, 1]) {
        payload.get_mut(25..).and_then(|inner| mend_ipv4(inner, false));
    }
    [IGMP, PIM].contains(&header[9]).then(|| put_sum(payload, 2, &[]))?
}

fn clamp(field: &mut [u8], most: usize) -> usize {
    let length = usize::from(u16::from_be_bytes([field[0], field[1]])).min(most);
    field.copy_from_slice(&(length as u16).to_be_bytes());
    length
}

fn put_sum(bytes: &mut [u8], at: usize, pseudo_header: &[u8]) -> Option<()> {
    bytes.get_mut(at..at + 2)?.fill(0);
    let sum = checksum(&[pseudo_header, bytes]);
    bytes[at..at + 2].copy_from_slice(&sum.to_be_bytes());
    Some(())
}
