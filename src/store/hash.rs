//! Placing keys. The seeds are secret, so that no caller can pile keys into one shard.
//!
//! A hash only says where to look: keys are compared whole, and no hash leaves the process.
//!
//! ahash draws the seeds, and the mixing is its folded multiplication. But a key has a fixed shape
//! here, so the products are taken side by side, where ahash chains two to four of them. Every load
//! of a look-up waits for the hash, and the chain costs a known key 2 to 10 ns.

use crate::key::{KeyBuf, WIDE_WORDS};
use ahash::RandomState;

/// 2^64 over the golden ratio, which spreads runs of integers evenly.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// A key's hash. Its low bits choose the shard.
#[derive(Clone, Copy, Default)]
pub(super) struct Hash(pub(super) u64);

impl Hash {
    /// A byte for the group in the shard, and one for the tag. One product leaves keys in a
    /// pattern bunched here, so they take a second, while the shard's address loads.
    #[inline]
    pub(super) fn within_shard(self) -> (u8, u8) {
        let mixed = self.0.wrapping_mul(SPREAD);
        ((mixed >> 56) as u8, (mixed >> 48) as u8)
    }
}

#[derive(Clone)]
pub(super) struct Hasher {
    /// One for each word of a wide key, and one for its form.
    seeds: [u64; WIDE_WORDS + 1],
}

/// Both halves of a product, so that every bit of either factor reaches every bit of the result.
#[inline]
fn folded(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

impl Hasher {
    pub(super) fn new() -> Self {
        // loom replays a model many times, and each replay must take the same path.
        Self::seeded(&if cfg!(ratewell_loom) {
            RandomState::with_seeds(1, 2, 3, 4)
        } else {
            RandomState::new()
        })
    }

    fn seeded(state: &RandomState) -> Self {
        Self { seeds: std::array::from_fn(|index| state.hash_one(index)) }
    }

    #[inline]
    pub(super) fn narrow(&self, key: &KeyBuf) -> Hash {
        Hash(folded(key.words()[0] ^ self.seeds[0], SPREAD))
    }

    #[inline]
    pub(super) fn wide(&self, key: &KeyBuf) -> Hash {
        let (&[a, b, c, d, e], seeds) = (key.words(), &self.seeds);
        let pair = |left: u64, right: u64, first: usize| {
            folded(left ^ seeds[first], right ^ seeds[first + 1])
        };
        Hash(pair(a, b, 0) ^ pair(c, d, 2) ^ pair(e, key.form().into(), 4))
    }
}

#[cfg(all(test, not(ratewell_loom)))]
mod tests {
    use super::*;

    const KEYS: u64 = 1 << 14;

    /// The share of keys past the sixth in their group, with 16 shards of 256 groups: four keys to
    /// a group, where random hashes give 5%.
    fn overflow(hash: impl Fn(u64) -> Hash) -> f64 {
        let mut groups = [[0_u32; 256]; 16];
        for hash in (0..KEYS).map(hash) {
            groups[hash.0 as usize % 16][usize::from(hash.within_shard().0)] += 1;
        }
        f64::from(groups.as_flattened().iter().map(|keys| keys.saturating_sub(6)).sum::<u32>())
            / KEYS as f64
    }

    #[test]
    fn keys_in_a_pattern_spread_over_shards_and_groups() {
        for seed in 0..5 {
            let hasher = Hasher::seeded(&RandomState::with_seeds(seed, 2, 3, 4));
            for stride in (0..=50).map(|shift| 1 << shift).chain([3, 10, 1_000, 1_000_000]) {
                let share = overflow(|key| hasher.narrow(&KeyBuf::new(key * stride)));
                assert!(share < 0.15, "{share} with a stride of {stride}");
            }
            for width in [1, 8, 12, 16, 32, 36] {
                let share = overflow(|key| hasher.wide(&KeyBuf::new(format!("u-{key:0width$}"))));
                assert!(share < 0.15, "{share} with {width} digits");
            }
        }
    }
}
