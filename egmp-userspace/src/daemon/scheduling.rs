//! Getting the CPU promptly on a busy machine.

/// Asks the scheduler to run this thread soon after it wakes. Otherwise a join that wakes it on a
/// busy CPU waits for the next tick, which is milliseconds.
///
/// It gets a higher weight and, from Linux 6.12, a short time slice, which lets it preempt. It is
/// not made real-time, so a flood of calls cannot starve other work. Threads that it starts later
/// get the defaults. Without `CAP_SYS_NICE` the request fails, and the daemon is merely slower.
pub fn prefer_this_thread() {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: libc::SCHED_OTHER as u32,
        sched_flags: libc::SCHED_FLAG_RESET_ON_FORK as u64,
        sched_nice: -10,
        sched_priority: 0,
        sched_runtime: 300_000,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: the kernel only reads `attributes`, whose size is in its first field.
    unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
}
