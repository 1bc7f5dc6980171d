//! A word's instructions on x86-64, issued with no call around them.
//!
//! `portable-atomic` chooses its own at run time, behind calls, and it has no swap of half a word.
//! With it, a plain check takes a fifth longer.

use super::{AtomicBool, AtomicU128, Relaxed};
use std::arch::asm;
use std::arch::x86_64::__cpuid;
use std::sync::Once;

/// It publishes nothing, and either kind of instruction is right beside the other.
static IS_SUPPORTED: AtomicBool = AtomicBool::new(false);

/// Until this has run, there is no `Direct`.
pub(crate) fn detect() {
    // On a virtual machine `cpuid` traps to the host.
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        #[allow(unused_unsafe, reason = "newer compilers call it safe")]
        // SAFETY: every x86-64 processor has the instruction, and this leaf.
        let maker = unsafe { __cpuid(0).ebx };
        // Intel and AMD promise that an aligned load of 16 bytes is atomic wherever there is AVX.
        let is_supported = matches!(&maker.to_le_bytes(), b"Genu" | b"Auth")
            && is_x86_feature_detected!("avx")
            && is_x86_feature_detected!("cmpxchg16b")
            && AtomicU128::is_lock_free();
        IS_SUPPORTED.store(is_supported, Relaxed);
    });
}

/// Proof that `detect` found the instructions.
#[derive(Clone, Copy)]
pub(crate) struct Direct(());

impl Direct {
    #[inline]
    pub(crate) fn get() -> Option<Self> {
        IS_SUPPORTED.load(Relaxed).then_some(Self(()))
    }

    #[inline]
    pub(crate) fn load(self, word: &impl AsRef<AtomicU128>) -> u128 {
        let (low, high): (u64, u64);
        // SAFETY: the word is valid and aligned, and a `Direct` loads it atomically. Every x86
        // load acquires, and the compiler moves no access across the block.
        unsafe {
            asm!(
                "vmovdqa {both}, [{word}]",
                "vmovq {low}, {both}",
                "vpextrq {high}, {both}, 1",
                word = in(reg) word.as_ref().as_ptr(),
                both = out(xmm_reg) _,
                low = lateout(reg) low,
                high = lateout(reg) high,
                options(nostack, preserves_flags),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    /// The low half and then the high half, so the two belong together only if the low half is
    /// later found unchanged. Straight after a `swap_low` of the word, it is quicker than `load`.
    #[inline]
    pub(crate) fn load_halves(self, word: &impl AsRef<AtomicU128>) -> u128 {
        let (low, high): (u64, u64);
        // SAFETY: the word is valid and aligned, so each half loads atomically, and acquires.
        unsafe {
            asm!(
                "mov {low}, [{word}]",
                "mov {high}, [{word} + 8]",
                word = in(reg) word.as_ref().as_ptr(),
                low = out(reg) low,
                high = lateout(reg) high,
                options(nostack, preserves_flags),
            );
        }
        u128::from(high) << 64 | u128::from(low)
    }

    #[inline]
    pub(crate) fn swap(self, word: &impl AsRef<AtomicU128>, old: u128, new: u128) -> bool {
        // SAFETY: the word is valid and aligned to 16, and a `Direct` has the instruction. It is
        // a full barrier. The compiler reserves rbx, so the block puts it back.
        unsafe {
            asm!(
                "xchg rsi, rbx",
                "lock cmpxchg16b [rdi]",
                "mov rbx, rsi",
                "jne {lost}",
                in("rdi") word.as_ref().as_ptr(),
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

    /// `swap` of the low halves. It neither compares nor writes the high half.
    #[inline]
    pub(crate) fn swap_low(self, word: &impl AsRef<AtomicU128>, old: u64, new: u64) -> bool {
        // SAFETY: the word is valid and aligned. Locked instructions on one cache line are atomic
        // to each other whatever their widths, and each is a full barrier.
        unsafe {
            asm!(
                "lock cmpxchg [{word}], {new}",
                "jne {lost}",
                word = in(reg) word.as_ref().as_ptr(),
                new = in(reg) new,
                in("rax") old,
                lateout("rax") _,
                lost = label { return false },
                options(nostack),
            );
        }
        true
    }
}
