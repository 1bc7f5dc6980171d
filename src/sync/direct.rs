//! The instructions of a decision, issued with no call around them.
//!
//! On x86-64, `portable-atomic` and `quanta` choose theirs at run time, behind calls that cost a
//! lane more than all its arithmetic. A [`Direct`] is the proof that the choice was made once.

use super::AtomicU128;
use std::sync::LazyLock;

/// Exists only if this processor can do without the calls, or never needed them.
#[derive(Clone, Copy)]
pub(crate) struct Direct(());

impl Direct {
    /// An Acquire load of `words[AT]`. A constant place costs no register.
    #[inline(always)]
    pub(crate) fn load<const AT: usize>(self, words: &[AtomicU128]) -> u128 {
        machine::load::<AT>(self, &words[..=AT])
    }

    /// Acquire loads of the word's low half and then its high half, which another thread may come
    /// between. Straight after a `swap_low` of the word, it is quicker than `load`.
    #[inline(always)]
    pub(crate) fn glance(self, word: &AtomicU128) -> u128 {
        machine::glance(self, word)
    }

    /// A SeqCst compare-and-swap, which says whether it succeeded.
    #[inline(always)]
    pub(crate) fn swap(self, word: &AtomicU128, old: u128, new: u128) -> bool {
        machine::swap(self, word, old, new)
    }

    /// Like `swap` on `words[AT]`, for values with the same high half, which it neither compares
    /// nor writes. On x86-64 it takes less than half the time.
    #[inline(always)]
    pub(crate) fn swap_low<const AT: usize>(
        self,
        words: &[AtomicU128],
        old: u128,
        new: u128,
    ) -> bool {
        machine::swap_low::<AT>(self, &words[..=AT], old, new)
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
        // Each bucket asks at each reload, and on a virtual machine `cpuid` traps to the host.
        static IS_SUPPORTED: LazyLock<bool> = LazyLock::new(machine::is_supported);
        IS_SUPPORTED.then_some(Self(()))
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
    pub(super) fn load<const AT: usize>(_: Direct, words: &[AtomicU128]) -> u128 {
        words[AT].load(Acquire)
    }

    #[inline(always)]
    pub(super) fn glance(_: Direct, word: &AtomicU128) -> u128 {
        word.load(Acquire)
    }

    #[inline(always)]
    pub(super) fn swap(_: Direct, word: &AtomicU128, old: u128, new: u128) -> bool {
        word.compare_exchange(old, new, SeqCst, Acquire).is_ok()
    }

    /// It ignores the high half just as the instruction does, so that loom checks the same protocol.
    #[inline(always)]
    pub(super) fn swap_low<const AT: usize>(
        _: Direct,
        words: &[AtomicU128],
        mut old: u128,
        new: u128,
    ) -> bool {
        loop {
            match words[AT].compare_exchange(
                old,
                old >> 64 << 64 | u128::from(new as u64),
                SeqCst,
                Acquire,
            ) {
                Ok(_) => return true,
                Err(found) if found as u64 == old as u64 => old = found,
                Err(_) => return false,
            }
        }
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

    /// The start of `GenuineIntel` or `AuthenticAMD`.
    #[allow(unused_unsafe, reason = "newer compilers call it safe")]
    fn maker() -> u32 {
        // SAFETY: every x86-64 processor has the instruction, and this leaf.
        unsafe { __cpuid(0).ebx }
    }

    pub(super) fn is_supported() -> bool {
        // Both makers promise that an aligned load of 16 bytes is atomic wherever there is AVX.
        let is_promised = matches!(&maker().to_le_bytes(), b"Genu" | b"Auth");
        // The other accesses to these words must take no lock either.
        is_promised
            && is_x86_feature_detected!("avx")
            && is_x86_feature_detected!("cmpxchg16b")
            && AtomicU128::is_lock_free()
    }

    #[inline(always)]
    pub(super) fn load<const AT: usize>(_: Direct, words: &[AtomicU128]) -> u128 {
        let (low, high): (u64, u64);
        // SAFETY: the caller's slice ends with the word, which is aligned, and a `Direct` means that
        // it loads atomically. Every x86 load acquires, and the compiler moves no access across it.
        unsafe {
            asm!(
                "vmovdqa {both}, [{words} + {offset}]",
                "vmovq {low}, {both}",
                "vpextrq {high}, {both}, 1",
                words = in(reg) words.as_ptr(),
                offset = const 16 * AT,
                both = out(xmm_reg) _,
                low = lateout(reg) low,
                high = lateout(reg) high,
                options(nostack, preserves_flags),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    #[inline(always)]
    pub(super) fn glance(_: Direct, word: &AtomicU128) -> u128 {
        let (low, high): (u64, u64);
        // SAFETY: the word is valid and aligned, so each half loads atomically, and acquires.
        unsafe {
            asm!(
                "mov {low}, [{word}]",
                "mov {high}, [{word} + 8]",
                word = in(reg) word.as_ptr(),
                low = out(reg) low,
                high = lateout(reg) high,
                options(nostack, preserves_flags),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    #[inline(always)]
    pub(super) fn swap(_: Direct, word: &AtomicU128, old: u128, new: u128) -> bool {
        // SAFETY: the word is valid and aligned to 16, and a `Direct` means that the instruction
        // exists. It is a full barrier. The compiler reserves rbx, so the block puts it back.
        unsafe {
            asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "mov rbx, rsi",
                "jne {lost}",
                in("rdi") word.as_ptr(),
                in("rsi") new as u64,
                in("rcx") (new >> 64) as u64,
                in("rax") old as u64,
                in("rdx") (old >> 64) as u64,
                lateout("rsi") _,
                lateout("rax") _,
                lateout("rdx") _,
                lost = label { return false },
                options(nostack),
            );
        }
        true
    }

    #[inline(always)]
    pub(super) fn swap_low<const AT: usize>(
        _: Direct,
        words: &[AtomicU128],
        old: u128,
        new: u128,
    ) -> bool {
        // SAFETY: the caller's slice ends with the word. Locked instructions on one cache line are
        // atomic to each other whatever their widths, and each is a full barrier.
        unsafe {
            asm!(
                "lock cmpxchg [{words} + {offset}], {new}",
                "jne {lost}",
                words = in(reg) words.as_ptr(),
                offset = const 16 * AT,
                new = in(reg) new as u64,
                in("rax") old as u64,
                lateout("rax") _,
                lost = label { return false },
                options(nostack),
            );
        }
        true
    }

    #[inline(always)]
    pub(super) fn count(_: Option<&quanta::Clock>) -> u64 {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        unsafe { _rdtsc() }
    }
}
