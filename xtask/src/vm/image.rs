//! The guest's root file system, as an initramfs.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};

use super::Kernel;
use crate::{
    files,
    shell::{command, output, root, run},
};

/// The NICs, the demo's cables, and the clsact attachment.
const MODULES: &[&str] = &["virtio_pci", "virtio_net", "veth", "sch_ingress", "cls_bpf"];

/// The host's programs that the guest gets in `/bin`.
const TOOLS: &[&str] = &["/bin/busybox", "/bin/ip", "/sbin/tc", "/sbin/ethtool"];

/// Builds the image in `folder`, and returns its file. `tests/vm/init` reads what is in `/vm`.
pub fn build(
    folder: &Path,
    kernel: &Kernel,
    tests: &Path,
    egmp: &Path,
    arguments: &[String],
) -> Result<PathBuf> {
    let tree = Tree(folder.join("tree"));
    tree.add(&root().join("tests/vm/init"), Path::new("init"))?;
    for tool in TOOLS.iter().map(Path::new) {
        tree.add_program(tool, &Path::new("bin").join(tool.file_name().unwrap_or_default()))?;
    }
    tree.add_program(tests, Path::new("vm/tests"))?;
    // The tests know egmp by the path that it was built at.
    tree.add_program(egmp, egmp)?;
    files::copy_all(&root().join("egmp-userspace/bpf"), &tree.0.join("vm/bpf"))?;
    for (order, module) in kernel.modules(MODULES)?.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        tree.add(module, Path::new(&format!("vm/modules/{order:03}-{name}")))?;
    }
    let lines: String = arguments.iter().map(|argument| format!("{argument}\n")).collect();
    fs::write(tree.0.join("vm/arguments"), lines)?;

    let (list, image) = (folder.join("files"), folder.join("initramfs"));
    run(command("find .").current_dir(&tree.0).stdout(File::create(&list)?))?;
    run(command("cpio --create --quiet --format=newc --owner=0:0")
        .current_dir(&tree.0)
        .stdin(File::open(list)?)
        .stdout(File::create(&image)?))?;
    Ok(image)
}

struct Tree(PathBuf);

impl Tree {
    fn add(&self, file: &Path, in_guest: &Path) -> Result<()> {
        files::copy(file, &self.0.join(in_guest.strip_prefix("/").unwrap_or(in_guest)))
    }

    /// Also adds the shared libraries that it needs.
    fn add_program(&self, program: &Path, in_guest: &Path) -> Result<()> {
        self.add(program, in_guest)?;
        let needs = output(command("ldd").arg(program))
            .with_context(|| format!("cannot list the libraries of {}", program.display()))?;
        let libraries = needs.split_whitespace().filter(|word| word.starts_with('/'));
        libraries.map(Path::new).try_for_each(|library| self.add(library, library))
    }
}
