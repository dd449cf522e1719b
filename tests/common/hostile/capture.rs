//! Capture files, and the descriptions of their frames.

use egmp::{
    config::Config,
    decode::{
        Report,
        capture::{Frame, Reader},
    },
};

use super::{bridge, esl, ip, script, vlmp};
use crate::common::{capture_files::*, ip_frames::Ip};

pub fn run(input: &[u8]) {
    let config = Config::default();
    let Ok(reader) = Reader::new(input) else { return };
    let mut has_failed = false;
    for (number, frame) in (1..).zip(reader) {
        assert!(!has_failed, "something came after an error");
        let Ok(mut frame) = frame else {
            has_failed = true;
            continue;
        };
        assert_eq!(frame.number, number);
        check(&frame, &config);
        script::mend(&mut frame.bytes);
        check(&frame, &config);
    }
}

fn check(frame: &Frame, config: &Config) {
    let report = Report::new(frame, config);
    for line in [report.to_string(), serde_json::to_string(&report).unwrap()] {
        assert!(line.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{line:?}");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let scripts = [super::egmp::frames(), vlmp::frames(), bridge::frames(), esl::frames()];
    let mut files = Vec::new();
    for script in scripts.into_iter().chain(Ip::BOTH.map(ip::frames)) {
        let frames = Vec::from_iter(script.into_iter().map(|(_, frame)| frame));
        let cook = |link| Vec::from_iter(frames.iter().map(|frame| cooked(link, frame)));
        files.extend(frames.chunks(4).map(|frames| pcapng(ETHERNET, frames)));
        files.extend([
            pcap(ETHERNET, 65535, &frames),
            pcap(COOKED, 80, &cook(COOKED)),
            pcapng(COOKED_V2, &cook(COOKED_V2)),
        ]);
    }
    files
}
