//! The three instructions of a decision, issued with no call around them.
//!
//! On x86-64, `portable-atomic` and `quanta` choose theirs at run time, behind calls that cost a
//! lane more than all its arithmetic. A [`Direct`] is the proof that the choice was made once.

use super::AtomicU128;

/// Exists only if this processor can do without the calls, or never needed them.
#[derive(Clone, Copy)]
pub(crate) struct Direct(());

impl Direct {
    /// An Acquire load.
    #[inline(always)]
    pub(crate) fn load(self, word: &AtomicU128) -> u128 {
        machine::load(self, word)
    }

    /// A SeqCst compare-and-swap, which says whether it succeeded.
    #[inline(always)]
    pub(crate) fn swap(self, word: &AtomicU128, old: u128, new: u128) -> bool {
        machine::swap(self, word, old, new)
    }

    /// What `counter.raw()` gives, if [`reads`](Self::reads) is true of it. With none, any number.
    #[inline(always)]
    pub(crate) fn count(counter: Option<&quanta::Clock>) -> u64 {
        machine::count(counter)
    }

    pub(crate) fn reads(counter: &quanta::Clock) -> bool {
        // A move to a core whose counter lags could spoil one try.
        (0..3).any(|_| [counter.raw(), Self::count(Some(counter)), counter.raw()].is_sorted())
    }

    pub(crate) fn detect() -> Option<Self> {
        machine::is_supported().then_some(Self(()))
    }
}

/// Also for tools that cannot see into assembly: loom, Miri, the stepping tests, and sanitizers,
/// which get it by `--cfg ratewell_portable`.
#[cfg(any(
    not(all(target_arch = "x86_64", target_pointer_width = "64")),
    test,
    miri,
    ratewell_loom,
    ratewell_portable
))]
mod machine {
    use super::super::{Acquire, SeqCst};
    use super::{AtomicU128, Direct};

    pub(super) fn is_supported() -> bool {
        true
    }

    // The callers of `Direct` name the partners of these orderings.
    #[inline(always)]
    pub(super) fn load(_: Direct, word: &AtomicU128) -> u128 {
        word.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn swap(_: Direct, word: &AtomicU128, old: u128, new: u128) -> bool {
        word.compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    #[inline(always)]
    pub(super) fn count(counter: Option<&quanta::Clock>) -> u64 {
        counter.map_or(0, quanta::Clock::raw)
    }
}

#[cfg(not(any(
    not(all(target_arch = "x86_64", target_pointer_width = "64")),
    test,
    miri,
    ratewell_loom,
    ratewell_portable
)))]
#[allow(unsafe_code)]
mod machine {
    use super::{AtomicU128, Direct};
    use std::arch::asm;
    use std::arch::x86_64::{__cpuid, _rdtsc};
    use std::sync::LazyLock;

    pub(super) fn is_supported() -> bool {
        static SUPPORTED: LazyLock<bool> = LazyLock::new(|| {
            #[allow(unused_unsafe, reason = "newer compilers know that it is safe")]
            // SAFETY: every x86-64 processor answers leaf 0.
            let vendor = unsafe { __cpuid(0) }.ebx.to_le_bytes();
            // Intel and AMD promise that 16 aligned bytes load atomically wherever they have AVX.
            let loads = matches!(&vendor, b"Genu" | b"Auth") && is_x86_feature_detected!("avx");
            // The other accesses to these words must be the same instructions, and take no lock.
            loads && is_x86_feature_detected!("cmpxchg16b") && AtomicU128::is_lock_free()
        });
        *SUPPORTED
    }

    #[inline(always)]
    pub(super) fn load(_: Direct, word: &AtomicU128) -> u128 {
        let (low, high): (u64, u64);
        // SAFETY: the word is valid and aligned to 16, and a `Direct` means that the load is
        // atomic. Every x86 load acquires, and the compiler moves no access across the block.
        unsafe {
            asm!(
                "movdqa {both}, [{word}]",
                "movq {low}, {both}",
                "pextrq {high}, {both}, 1",
                word = in(reg) word.as_ptr(),
                both = out(xmm_reg) _,
                low = lateout(reg) low,
                high = lateout(reg) high,
                options(nostack, preserves_flags),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    #[inline(always)]
    pub(super) fn swap(_: Direct, word: &AtomicU128, old: u128, new: u128) -> bool {
        let swapped: u64;
        // SAFETY: the word is valid and aligned to 16, and a `Direct` means that the instruction
        // exists. It is a full barrier. The compiler reserves rbx, so the block puts it back.
        unsafe {
            asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "sete cl",
                "mov rbx, rsi",
                in("rdi") word.as_ptr(),
                inout("rsi") new as u64 => _,
                inout("rcx") (new >> 64) as u64 => swapped,
                inout("rax") old as u64 => _,
                inout("rdx") (old >> 64) as u64 => _,
                options(nostack),
            );
        }
        swapped as u8 != 0
    }

    #[inline(always)]
    pub(super) fn count(_: Option<&quanta::Clock>) -> u64 {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        unsafe { _rdtsc() }
    }
}
