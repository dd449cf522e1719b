//! What this kernel's verifier makes of the committed objects.

use std::{fs, path::Path};

use aya::{
    EbpfLoader,
    programs::{Program, ProgramError},
    util::KernelVersion,
};

#[test]
fn the_kernel_is_linux_6_1() {
    let version = KernelVersion::current().unwrap();
    assert!((KernelVersion::new(6, 1, 0)..KernelVersion::new(6, 2, 0)).contains(&version));
}

#[test]
fn every_program_of_every_object_loads() {
    let files = fs::read_dir("/vm/bpf").unwrap().map(|entry| entry.unwrap().path());
    let objects: Vec<_> = files.filter(|file| file.extension() == Some("o".as_ref())).collect();
    assert!(!objects.is_empty());
    // The verifier skips the logging code unless the level asks for it.
    let rejections: Vec<_> = [0, log::Level::Debug as u8]
        .into_iter()
        .flat_map(|level| objects.iter().flat_map(move |object| rejections(object, level)))
        .collect();
    assert!(rejections.is_empty(), "{}", rejections.join("\n\n"));
}

fn rejections(object: &Path, log_level: u8) -> Vec<String> {
    let mut loader = EbpfLoader::new();
    loader.btf(None).override_global(aya_log::LEVEL, &log_level, false);
    let mut ebpf = loader.load_file(object).unwrap();
    assert!(ebpf.programs().next().is_some(), "{} has no program", object.display());
    let mut rejections = Vec::new();
    for (name, program) in ebpf.programs_mut() {
        let title = format!("{name} at log level {log_level}");
        match load(program) {
            Ok(steps) => println!("{title}: verified in {steps} steps"),
            Err(error) => rejections.push(format!("{title}: {}", ending(&error.to_string()))),
        }
    }
    rejections
}

/// Returns the number of instructions that the verifier went through.
fn load(program: &mut Program) -> Result<u32, ProgramError> {
    match program {
        Program::Xdp(program) => program.load()?,
        Program::SchedClassifier(program) => program.load()?,
        other => panic!("this test cannot load a program of type {:?}", other.prog_type()),
    }
    Ok(program.info()?.verified_instruction_count().expect("Linux reports it from 5.16"))
}

/// The verifier gives its reason last, after what may be megabytes.
fn ending(log: &str) -> String {
    let lines: Vec<_> = log.lines().collect();
    lines[lines.len().saturating_sub(60)..].join("\n")
}
