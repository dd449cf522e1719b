//! Reading pcap and pcapng files, a frame at a time.

use std::{
    io::{Chain, Cursor, ErrorKind, Read},
    time::Duration,
};

use anyhow::{Result, anyhow, bail};
use pcap_file::{
    DataLink, Endianness, PcapError, TsResolution,
    pcap::PcapReader,
    pcapng::{Block, PcapNgReader, blocks::interface_description::InterfaceDescriptionOption},
};

pub struct Frame {
    /// From 1, as in Wireshark.
    pub number: u64,
    /// Since 1970, if the file says.
    pub time: Option<Duration>,
    pub link: DataLink,
    /// What it had on the wire, which is more than `bytes` if the capture kept only its start.
    pub length: usize,
    pub bytes: Vec<u8>,
}

/// The bytes that told the format, put back in front of the rest.
type Input<R> = Chain<Cursor<Vec<u8>>, R>;

enum Format<R: Read> {
    Pcap(PcapReader<Input<R>>),
    PcapNg(PcapNgReader<Input<R>>),
}

/// It ends after its first error.
pub struct Reader<R: Read> {
    format: Option<Format<R>>,
    count: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(mut input: R) -> Result<Self> {
        let mut magic = Vec::new();
        input.by_ref().take(4).read_to_end(&mut magic)?;
        let input = Cursor::new(magic.clone()).chain(input);
        let format = match magic[..] {
            [0x0a, 0x0d, 0x0d, 0x0a] => PcapNgReader::new(input).map(Format::PcapNg),
            [0xa1, 0xb2, 0xc3, 0xd4]
            | [0xa1, 0xb2, 0x3c, 0x4d]
            | [0xd4, 0xc3, 0xb2, 0xa1]
            | [0x4d, 0x3c, 0xb2, 0xa1] => PcapReader::new(input).map(Format::Pcap),
            [] => bail!("empty, with no pcap or pcapng header"),
            [0x1f, 0x8b, ..] => bail!("compressed with gzip: pipe it through zcat"),
            _ => bail!("not a pcap or pcapng file"),
        };
        Ok(Self {
            format: Some(format.map_err(|error| explain(error, "in its header"))?),
            count: 0,
        })
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Frame>;

    fn next(&mut self) -> Option<Result<Frame>> {
        let result = match self.format.as_mut()? {
            Format::Pcap(reader) => next_record(reader, self.count + 1),
            Format::PcapNg(reader) => next_block(reader, self.count + 1),
        };
        match result {
            Ok(Some(_)) => self.count += 1,
            _ => self.format = None,
        }
        result.transpose().map(|result| {
            result.map_err(|error| match self.count {
                0 => explain(error, "before its first frame"),
                count => explain(error, &format!("after frame {count}")),
            })
        })
    }
}

fn explain(error: PcapError, place: &str) -> anyhow::Error {
    match error {
        PcapError::IoError(error) if error.kind() != ErrorKind::UnexpectedEof => {
            anyhow!("cannot be read {place}: {error}")
        }
        // A length that points past the end looks the same.
        PcapError::IoError(_) | PcapError::IncompleteBuffer => anyhow!("cut short {place}"),
        PcapError::InvalidField(what) => anyhow!("corrupt {place} ({what})"),
        PcapError::InvalidInterfaceId(id) => anyhow!("corrupt {place} (no interface {id})"),
        PcapError::Utf8Error(_) | PcapError::FromUtf8Error(_) => {
            anyhow!("corrupt {place} (an option is not UTF-8)")
        }
    }
}

fn next_record(
    reader: &mut PcapReader<impl Read>,
    number: u64,
) -> Result<Option<Frame>, PcapError> {
    let header = reader.header();
    // The crate's checked records refuse a frame that was longer than the snapshot length.
    let Some(record) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    let fraction = match header.ts_resolution {
        TsResolution::MicroSecond => Duration::from_micros(record.ts_frac.into()),
        TsResolution::NanoSecond => Duration::from_nanos(record.ts_frac.into()),
    };
    if record.incl_len > record.orig_len || record.orig_len == 0 {
        return Err(PcapError::InvalidField("a frame's lengths are impossible"));
    }
    Ok(Some(Frame {
        number,
        time: Some(Duration::from_secs(record.ts_sec.into()) + fraction),
        // The upper bits tell of a frame check sequence.
        link: (u32::from(header.datalink) & 0xffff).into(),
        length: record.orig_len as usize,
        bytes: record.data.into_owned(),
    }))
}

fn next_block(
    reader: &mut PcapNgReader<impl Read>,
    number: u64,
) -> Result<Option<Frame>, PcapError> {
    loop {
        let is_little = reader.section().endianness == Endianness::Little;
        let Some(block) = reader.next_block().transpose()? else { return Ok(None) };
        let (id, ticks, length, mut bytes) = match block {
            // The crate calls the ticks nanoseconds, whatever the interface's resolution.
            Block::EnhancedPacket(block) => (
                block.interface_id,
                Some(block.timestamp.as_nanos() as u64),
                block.original_len,
                block.data.into_owned(),
            ),
            // Here it reads the two words of the time as one number.
            Block::Packet(block) => (
                block.interface_id.into(),
                Some(block.timestamp.rotate_left(if is_little { 32 } else { 0 })),
                block.original_len,
                block.data.into_owned(),
            ),
            Block::SimplePacket(block) => (0, None, block.original_len, block.data.into_owned()),
            _ => continue,
        };
        let interface =
            reader.interfaces().get(id as usize).ok_or(PcapError::InvalidInterfaceId(id))?;
        if ticks.is_none() {
            // A simple block's bytes come with their padding.
            let most = if interface.snaplen == 0 { u32::MAX } else { interface.snaplen };
            bytes.truncate(length.min(most) as usize);
        }
        return Ok(Some(Frame {
            number,
            time: ticks.and_then(|ticks| time(ticks, &interface.options)),
            link: interface.linktype,
            length: bytes.len().max(length as usize),
            bytes,
        }));
    }
}

fn time(ticks: u64, options: &[InterfaceDescriptionOption<'_>]) -> Option<Duration> {
    let (mut resolution, mut offset) = (6, 0);
    for option in options {
        match *option {
            InterfaceDescriptionOption::IfTsResol(value) => resolution = value,
            InterfaceDescriptionOption::IfTsOffset(value) => offset = value.cast_signed(),
            _ => {}
        }
    }
    let base: u128 = if resolution & 0x80 == 0 { 10 } else { 2 };
    let (ticks, rate) = (u128::from(ticks), base.checked_pow((resolution & 0x7f).into())?);
    let seconds = ((ticks / rate) as u64).checked_add_signed(offset)?;
    Some(Duration::new(seconds, (ticks % rate * 1_000_000_000 / rate) as u32))
}
