//! The counter that makes the programs decide every flow again. It lies in memory that is shared
//! with them, so raising it costs no system call.

use std::{
    ffi::c_void,
    num::NonZeroUsize,
    ptr::NonNull,
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::{Result, bail};
use aya::maps::Map;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

const SIZE: NonZeroUsize = NonZeroUsize::new(size_of::<u64>()).unwrap();

pub struct Generation(NonNull<c_void>);

impl Generation {
    pub fn new(map: Option<Map>) -> Result<Self> {
        let Some(Map::Array(map)) = map else { bail!("the eBPF object has no generation") };
        // SAFETY: the kernel picks the address, so the mapping replaces no other.
        Ok(Self(unsafe {
            mmap(
                None,
                SIZE,
                ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
                MapFlags::MAP_SHARED,
                map.fd(),
                0,
            )
        }?))
    }

    /// Call it after each write that may change a decision.
    pub fn raise(&self) {
        // SAFETY: the mapping is aligned and lasts as long as `self`, and the programs too change it only atomically.
        unsafe { AtomicU64::from_ptr(self.0.as_ptr().cast()) }.fetch_add(1, Ordering::SeqCst);
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing refers to it any more.
        let _ = unsafe { munmap(self.0, SIZE.get()) };
    }
}
