//! Amounts as people write them: `10_000`, `"10,000"`, `"10k"`, `"1.5 GiB"`.

use super::decimal::{Decimal, TOO_LARGE, Why};
use super::node::Node;
use crate::bounds::UNLIMITED;
use crate::error::Error;
use crate::name::excerpt;
use toml::de::DeValue;

const NOT_AN_AMOUNT: Why =
    r#"is not an amount; write one such as 100, "10,000", "10k", "500 MB" or "unlimited""#;
const NEGATIVE: Why = r#"is negative; for no limit, write "unlimited""#;

/// A max or a burst, in `unit`.
pub(super) fn read(node: Node<'_>, unit: &str) -> Result<u64, Error> {
    if is_unlimited(node) { Ok(UNLIMITED) } else { finite(node, unit) }
}

/// An amount other than `"unlimited"`.
pub(super) fn finite(node: Node<'_>, unit: &str) -> Result<u64, Error> {
    let (text, amount) = match node.value() {
        DeValue::Integer(number) if number.radix() != 10 => {
            let amount = u64::from_str_radix(number.as_str(), number.radix());
            (number.as_str(), amount.map_err(|_| TOO_LARGE))
        }
        DeValue::Integer(number) => (number.as_str(), parse(number.as_str(), unit)),
        DeValue::Float(number) => (number.as_str(), parse(number.as_str(), unit)),
        DeValue::String(text) if !is_unlimited(node) => (&**text, parse(text, unit)),
        _ => return Err(node.expected("a number")),
    };
    // The largest number stands for "unlimited", which nobody should get by accident.
    let amount =
        amount.and_then(|amount| if amount == UNLIMITED { Err(TOO_LARGE) } else { Ok(amount) });
    amount.map_err(|why| node.refuse(format!("`{}`: {:?} {why}", node.key(), excerpt(text))))
}

fn is_unlimited(node: Node<'_>) -> bool {
    node.value().as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case("unlimited"))
}

fn parse(text: &str, unit: &str) -> Result<u64, Why> {
    let text = text.trim();
    if text.starts_with(['-', '\u{2212}']) {
        return Err(NEGATIVE);
    }
    let (number, suffix) =
        Decimal::take(text.strip_prefix('+').unwrap_or(text))?.ok_or(NOT_AN_AMOUNT)?;
    number.times(multiplier(&suffix.trim().to_ascii_lowercase(), unit)?)
}

fn multiplier(suffix: &str, unit: &str) -> Result<u64, Why> {
    let singular = suffix.strip_suffix('s').filter(|word| word.ends_with("byte"));
    Ok(match singular.unwrap_or(suffix) {
        "" | "byte" => 1,
        "b" if unit.to_ascii_lowercase().contains("byte") => 1,
        "b" => return Err(r#"is ambiguous: write "bytes" or "billion""#),
        "k" | "kb" | "kilobyte" | "thousand" => 1_000,
        "m" | "mb" | "megabyte" | "million" => 1_000_u64.pow(2),
        "g" | "gb" | "gigabyte" | "billion" | "bn" => 1_000_u64.pow(3),
        "t" | "tb" | "terabyte" | "trillion" => 1_000_u64.pow(4),
        "p" | "pb" | "petabyte" => 1_000_u64.pow(5),
        "ki" | "kib" | "kibibyte" => 1 << 10,
        "mi" | "mib" | "mebibyte" => 1 << 20,
        "gi" | "gib" | "gibibyte" => 1 << 30,
        "ti" | "tib" | "tebibyte" => 1 << 40,
        "pi" | "pib" | "pebibyte" => 1 << 50,
        _ => return Err(NOT_AN_AMOUNT),
    })
}
