//! Keeping two daemons off one interface.

use std::{
    fs::{self, DirBuilder, File},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
            net::UnixDatagram,
        },
    },
    path::Path,
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    fcntl::{FcntlArg, fcntl},
};

/// Where locks and default control sockets live.
pub const RUN_DIRECTORY: &str = "/run/egmp";

pub fn make_run_directory() -> Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(RUN_DIRECTORY)
        .with_context(|| format!("cannot create {RUN_DIRECTORY}"))
}

/// A number that tells this network namespace from the others that exist.
pub fn namespace_id() -> Result<u32> {
    Ok(fs::metadata("/proc/thread-self/ns/net")
        .context("cannot identify the network namespace: is /proc mounted?")?
        .ino() as u32)
}

/// A name for this network namespace that no other has had, or will have.
pub fn namespace_name() -> Result<String> {
    let (socket, mut cookie) = (UnixDatagram::unbound()?, 0u64);
    let mut length = size_of_val(&cookie) as libc::socklen_t;
    // SAFETY: the pointer and the length describe `cookie`, and the kernel writes no more than that.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    };
    Errno::result(result).context("cannot identify the network namespace")?;
    // The kernel counts them from the start at each boot.
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    Ok(format!("{}/{cookie}", boot.trim()))
}

/// Each interface of each namespace has a byte of one empty file, and its owner locks that byte.
/// The kernel unlocks it when the owner ends, however it ends.
pub struct InterfaceLocks {
    file: File,
    namespace: u32,
}

impl InterfaceLocks {
    pub fn open() -> Result<Self> {
        make_run_directory()?;
        let path = Path::new(RUN_DIRECTORY).join("interfaces.lock");
        let file = File::options().append(true).create(true).mode(0o600).open(&path);
        Ok(Self {
            file: file.with_context(|| format!("cannot open {}", path.display()))?,
            namespace: namespace_id()?,
        })
    }

    /// Returns whether the interface was free.
    pub fn claim(&self, ifindex: u32) -> bool {
        self.set(ifindex, libc::F_WRLCK)
    }

    /// Whether no other daemon has the interface.
    pub fn is_free(&self, ifindex: u32) -> bool {
        let mut lock = self.byte(ifindex, libc::F_WRLCK);
        fcntl(&self.file, FcntlArg::F_OFD_GETLK(&mut lock)).is_ok()
            && i32::from(lock.l_type) == libc::F_UNLCK
    }

    pub fn release(&self, ifindex: u32) {
        self.set(ifindex, libc::F_UNLCK);
    }

    fn set(&self, ifindex: u32, kind: i32) -> bool {
        fcntl(&self.file, FcntlArg::F_OFD_SETLK(&self.byte(ifindex, kind))).is_ok()
    }

    fn byte(&self, ifindex: u32, kind: i32) -> libc::flock {
        libc::flock {
            l_type: kind as i16,
            l_whence: libc::SEEK_SET as i16,
            l_start: i64::from(self.namespace) << 31 | i64::from(ifindex),
            l_len: 1,
            l_pid: 0,
        }
    }
}
