//! Turns bytes into choices.

/// Gives its bytes one by one, so that a fuzzer steers each choice and a shrunk input is a simpler
/// one. After the last it goes on with a sequence that they seed.
pub struct Dice<'a> {
    bytes: std::slice::Iter<'a, u8>,
    state: u64,
}

impl<'a> Dice<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let state = bytes.iter().fold(0_u64, |sum, &byte| sum.rotate_left(7) ^ u64::from(byte));
        Self { bytes: bytes.iter(), state }
    }

    fn byte(&mut self) -> u8 {
        self.bytes.next().copied().unwrap_or_else(|| {
            self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (self.state >> 56) as u8
        })
    }

    /// A number from 0 to `most`.
    pub fn up_to(&mut self, most: u64) -> u64 {
        let bytes = most.max(1).ilog2() / 8 + 1;
        let number = (0..bytes).fold(0, |number, _| number << 8 | u64::from(self.byte()));
        most.checked_add(1).map_or(number, |count| number % count)
    }

    /// A number from 0 to `most`, of any order of magnitude.
    pub fn any_size(&mut self, most: u64) -> u64 {
        let shift = self.up_to(most.max(1).ilog2().into());
        self.up_to(most >> shift)
    }

    pub fn one_in(&mut self, odds: u64) -> bool {
        self.up_to(odds - 1) == odds - 1
    }

    pub fn index(&mut self, len: usize) -> usize {
        self.up_to(len as u64 - 1) as usize
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.index(items.len())].clone()
    }

    pub fn maybe<T>(&mut self, odds: u64, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.one_in(odds).then(|| make(self))
    }
}
