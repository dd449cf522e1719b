//! Capture files, built from the formats' descriptions without the product's reader.

pub const ETHERNET: u16 = 1;
pub const COOKED: u16 = 113;
pub const COOKED_V2: u16 = 276;

/// When each frame was captured: 2023-11-14T22:13:20.25Z.
const MICROSECONDS: u64 = 1_700_000_000_250_000;

fn little(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// A pcap file that keeps the first `snapshot` bytes of each frame.
pub fn pcap(link: u16, snapshot: usize, frames: &[Vec<u8>]) -> Vec<u8> {
    let (seconds, fraction) =
        ((MICROSECONDS / 1_000_000) as u32, (MICROSECONDS % 1_000_000) as u32);
    let mut file = little(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, snapshot as u32, link.into()]);
    for frame in frames {
        let kept = frame.len().min(snapshot);
        file.extend(little(&[seconds, fraction, kept as u32, frame.len() as u32]));
        file.extend(&frame[..kept]);
    }
    file
}

fn block(kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
    let body = [little(words), data.into(), vec![0; data.len().wrapping_neg() % 4]].concat();
    let length = body.len() as u32 + 12;
    [little(&[kind, length]), body, little(&[length])].concat()
}

/// A pcapng file. Its frames take turns: on interfaces that count microseconds and quarters of a
/// second, in an obsolete packet block, and in a simple block, which has no time.
pub fn pcapng(link: u16, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
    file.extend(block(1, &[link.into(), 0], &[]));
    file.extend(block(1, &[link.into(), 0, 0x0001_0009, 0x82, 0], &[]));
    for (index, frame) in frames.iter().enumerate() {
        let length = frame.len() as u32;
        let timed = |kind, interface, ticks: u64| {
            block(kind, &[interface, (ticks >> 32) as u32, ticks as u32, length, length], frame)
        };
        file.extend(match index % 4 {
            0 => timed(6, 0, MICROSECONDS),
            1 => timed(6, 1, MICROSECONDS / 250_000),
            2 => timed(2, 0, MICROSECONDS),
            _ => block(3, &[length], frame),
        });
    }
    file
}

/// An Ethernet frame as Linux gives it to a capture on all interfaces.
pub fn cooked(link: u16, frame: &[u8]) -> Vec<u8> {
    let kind = if frame[12] < 6 { &[0, 4] } else { &frame[12..14] };
    let (source, payload) = (&frame[6..12], &frame[14..]);
    match link {
        COOKED => [&[0, 2, 0, 1, 0, 6], source, &[0, 0], kind, payload].concat(),
        _ => [kind, &[0, 0, 0, 0, 0, 1, 0, 1, 2, 6], source, &[0, 0], payload].concat(),
    }
}
