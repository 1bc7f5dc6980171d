//! The number in an amount or a duration, read exactly.

/// Why a spelling is refused, as the end of a sentence that starts with it.
pub(super) type Why = &'static str;

pub(super) const TOO_LARGE: Why = "is too large";

/// `digits` times ten to the `exponent`.
#[derive(Clone, Copy)]
pub(super) struct Decimal {
    digits: u128,
    exponent: i32,
}

fn is_group_mark(c: char) -> bool {
    matches!(c, ',' | '_' | '\'' | '\u{2019}') || c.is_whitespace()
}

impl Decimal {
    pub(super) const ONE: Self = Self { digits: 1, exponent: 0 };

    /// Reads the number that `text` starts with, if any, and returns what follows it.
    pub(super) fn take(text: &str) -> Result<Option<(Self, &str)>, Why> {
        let is_part = |c: char| c.is_ascii_digit() || c == '.' || is_group_mark(c);
        let end = text.find(|c| !is_part(c)).unwrap_or(text.len());
        let (number, rest) = (text[..end].trim(), &text[end..]);
        if !number.contains(|c: char| c.is_ascii_digit()) {
            return Ok(None);
        }
        let (whole, fraction) = split_point(number)?;
        let mut decimal = Self { digits: 0, exponent: 0 };
        for digit in whole.chars().chain(fraction.chars()).filter_map(|c| c.to_digit(10)) {
            let digits = decimal.digits.checked_mul(10).and_then(|n| n.checked_add(digit.into()));
            decimal.digits = digits.ok_or(TOO_LARGE)?;
        }
        let (power, rest) = take_power(rest).unwrap_or((0, rest));
        decimal.exponent = i32::from(power) - fraction.len() as i32;
        Ok(Some((decimal, rest)))
    }

    /// This number of `unit`s, which must come out whole.
    pub(super) fn times(self, unit: u64) -> Result<u64, Why> {
        let product = self.digits.checked_mul(unit.into()).ok_or(TOO_LARGE)?;
        let scale = 10_u128.checked_pow(self.exponent.unsigned_abs());
        let value = if self.exponent >= 0 {
            scale.and_then(|scale| product.checked_mul(scale)).ok_or(TOO_LARGE)?
        } else {
            let exact = scale.filter(|&scale| product.is_multiple_of(scale));
            product / exact.ok_or("is not a whole number")?
        };
        value.try_into().map_err(|_| TOO_LARGE)
    }
}

/// The whole part of `number` and its fraction, if every reader would split it there.
fn split_point(number: &str) -> Result<(&str, &str), Why> {
    let (whole, fraction) = match number.split_once('.') {
        Some((whole, fraction)) if !fraction.contains('.') => (whole, fraction),
        _ => (number, ""),
    };
    let groups: Vec<&str> = whole.split(|c| c == '.' || is_group_mark(c)).collect();
    let could_lead = |group: &str| (1..=3).contains(&group.len()) && !group.starts_with('0');
    let is_grouped_well = match groups[..] {
        // Groups of two, as in 1,00,000, are as clear as groups of three.
        [first, ref middle @ .., last] => {
            could_lead(first)
                && last.len() == 3
                && middle.iter().all(|group| group.len() == middle[0].len())
                && middle.iter().all(|group| matches!(group.len(), 2 | 3))
        }
        _ => true,
    };
    if !is_grouped_well || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        Err("is ambiguous: group digits in threes, and write a fraction with a point")
    } else if fraction.len() == 3 && could_lead(whole) {
        Err("is ambiguous: the point could mark thousands or a fraction, so write it without one")
    } else {
        Ok((whole, fraction))
    }
}

/// Reads the `e6` of `1e6`.
fn take_power(text: &str) -> Option<(i8, &str)> {
    let text = text.strip_prefix(['e', 'E'])?;
    let rest = text.trim_start_matches(['+', '-']).trim_start_matches(|c: char| c.is_ascii_digit());
    Some((text[..text.len() - rest.len()].parse().ok()?, rest))
}
