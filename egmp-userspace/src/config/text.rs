//! Reading a file as editors save it.

use std::{fs::File, io::Read, path::Path};

use anyhow::{Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8};

const MAX_BYTES: u64 = 16 << 20;

pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "larger than {} MiB", MAX_BYTES >> 20);
    decode(&bytes)
}

/// Takes UTF-8, or UTF-16 with a byte-order mark. Every line ending comes out as a line feed.
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_bad = |line: &str| {
        line.contains('\0') || (malformed && line.contains(char::REPLACEMENT_CHARACTER))
    };
    if let Some(line) = text.lines().position(is_bad) {
        bail!("line {}: not {} text: save the file as UTF-8", line + 1, encoding.name());
    }
    Ok(text)
}
