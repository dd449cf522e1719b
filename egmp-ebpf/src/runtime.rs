//! What every eBPF object needs: a licence, a panic handler and access to frames.

#![allow(dead_code, reason = "each object uses its own part")]

use core::arch::asm;

use aya_ebpf::programs::{TcContext, XdpContext};
use egmp_common::packet::Packet;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects a program that can reach this loop, so a possible panic fails to load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[inline(always)]
fn read<const N: usize>(start: usize, end: usize, offset: usize) -> Option<[u8; N]> {
    // The verifier follows only a check in just this form, so the compiler may not rearrange it.
    let mut past = start + offset;
    // SAFETY: the instruction only adds a constant to a register.
    unsafe { asm!("{0} += {1}", inout(reg) past, const N, options(nomem, nostack, pure)) };
    if past > end {
        return None;
    }
    // The compiler would read unaligned bytes one by one. Its option to do otherwise also applies
    // to the stack, where the verifier forbids it.
    macro_rules! load {
        ($type:literal) => {{
            let value: u64;
            // SAFETY: the bytes lie between the start and the end that the kernel gave for the
            // frame, and the verifier allows unaligned loads from a frame.
            unsafe {
                asm!(
                    concat!("{0} = *(", $type, " *)({1} - {2})"),
                    out(reg) value,
                    in(reg) past,
                    const N,
                    options(readonly, nostack),
                );
            }
            value
        }};
    }
    let value = match N {
        1 => load!("u8"),
        2 => load!("u16"),
        4 => load!("u32"),
        8 => load!("u64"),
        _ => {
            const {
                assert!(N.is_power_of_two() && N <= 8);
                0
            }
        }
    };
    value.to_le_bytes().first_chunk().copied()
}

pub struct XdpFrame<'a>(pub &'a XdpContext);

impl Packet for XdpFrame<'_> {
    #[inline(always)]
    fn bytes<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        read(self.0.data(), self.0.data_end(), offset)
    }
}

pub struct TcFrame<'a>(pub &'a TcContext);

impl Packet for TcFrame<'_> {
    #[inline(always)]
    fn bytes<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        // Only the Ethernet header is sure to lie in a socket buffer's linear part.
        let linear = read(self.0.data(), self.0.data_end(), offset);
        if offset + N <= egmp_common::packet::Header::LEN {
            linear
        } else {
            linear.or_else(|| self.0.load(offset).ok())
        }
    }

    #[inline(always)]
    fn hidden_tag(&self) -> u32 {
        // SAFETY: the pointer is this program's context.
        let skb = unsafe { &*self.0.skb.skb };
        if skb.vlan_present == 0 {
            0
        } else {
            u32::from(u16::from_be(skb.vlan_proto as u16)) << 16 | skb.vlan_tci
        }
    }
}

/// Declares a tc program. aya's own macro would put `__sk_buff` into the BTF, and LLVM writes the
/// types that it points to in an order that varies from build to build.
#[macro_export]
macro_rules! classifier {
    ($name:ident, $body:path) => {
        #[unsafe(no_mangle)]
        #[unsafe(link_section = "classifier")]
        extern "C" fn $name(skb: *mut u8) -> i32 {
            $body(aya_ebpf::programs::TcContext::new(skb.cast()))
        }
    };
}

/// Calls `round` up to `count` times, until it returns `true`. It goes through `bpf_loop`, so that
/// the verifier checks the body once and not once for each round.
#[inline(always)]
pub fn repeat<F: FnMut(usize) -> bool>(count: u32, mut round: F) {
    extern "C" fn step<F: FnMut(usize) -> bool>(index: u64, round: *mut u8) -> u64 {
        // SAFETY: the helper passes on the pointer to `round` below, which nothing else uses meanwhile.
        u64::from(unsafe { (*round.cast::<F>())(index as usize) })
    }
    // SAFETY: the callback has the signature that the helper expects, and `round` outlives the call.
    unsafe {
        aya_ebpf::helpers::generated::bpf_loop(
            count,
            step::<F> as *mut _,
            (&raw mut round).cast(),
            0,
        )
    };
}

/// Overwrites eight bytes of an XDP frame, if it has them.
#[inline(always)]
pub fn write(context: &XdpContext, offset: usize, bytes: [u8; 8]) -> Option<()> {
    let mut past = context.data() + offset;
    // SAFETY: as in `read`: the store lies within the frame, where it need not be aligned.
    unsafe {
        asm!("{0} += 8", inout(reg) past, options(nomem, nostack, pure));
        if past > context.data_end() {
            return None;
        }
        asm!("*(u64 *)({0} - 8) = {1}", in(reg) past, in(reg) u64::from_le_bytes(bytes), options(nostack));
    }
    Some(())
}
