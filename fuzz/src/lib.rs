//! The targets' bodies, which the property tests share, and their first inputs.

#[path = "../../tests/common"]
pub mod common {
    pub mod bridge_frames;
    pub mod capture_files;
    pub mod esl_frames;
    pub mod frames;
    pub mod hostile;
    pub mod ip_frames;
    pub mod vlan_frames;
}

use std::{env, fs, path::PathBuf};

/// Writes the seeds to the corpus, which is the first folder on the command line, if it is empty.
pub fn sow(seeds: Vec<Vec<u8>>) {
    let corpus = env::args_os().skip(1).map(PathBuf::from).find(|path| path.is_dir());
    let is_empty = |corpus: &PathBuf| corpus.read_dir().is_ok_and(|files| files.count() == 0);
    let Some(corpus) = corpus.filter(is_empty) else { return };
    for (index, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed)
            .expect("a corpus that can be written");
    }
}
