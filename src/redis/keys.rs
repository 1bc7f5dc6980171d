//! The names of keys. `docs/redis.md` describes them. Their layout has a version, which is in each.

use crate::decide::CompiledPolicy;
use crate::key::KeyBuf;
use crate::limit::Period;
use crate::name::Name;
use crate::policy::Spec;
use std::fmt::{self, Write};

const LAYOUT_VERSION: u32 = 1;

/// Whose keys they are: a subject and its value, or nobody's for a global limit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Owner {
    subject: Option<Name>,
    pub(super) key: KeyBuf,
}

impl Owner {
    pub(super) const GLOBAL: Self = Self { subject: None, key: KeyBuf::NOTHING };

    pub(super) fn new(compiled: &CompiledPolicy, subject: Option<Name>, key: KeyBuf) -> Self {
        subject.map_or(Self::GLOBAL, |_| Self { subject, key: compiled.shown(subject, key) })
    }

    /// The start of its keys. The braces choose the slot, so no byte of a value is left as one.
    pub(super) fn stem(&self, prefix: &str) -> String {
        let mut stem = String::with_capacity(128);
        let subject = Lower(self.subject.map_or("global", Name::text));
        _ = write!(stem, "{prefix}:{LAYOUT_VERSION}:{{{subject}:{}:", self.key.form());
        self.key.with_bytes(|bytes| {
            for &byte in bytes {
                if byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte) {
                    stem.push(byte.into())
                } else {
                    _ = write!(stem, "%{byte:02x}")
                }
            }
        });
        stem + "}:"
    }
}

pub(super) struct Lower<'a>(pub(super) &'a str);

impl fmt::Display for Lower<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|letter| f.write_char(letter.to_ascii_lowercase()))
    }
}

/// A limit that keeps its name, kind and window keeps its key.
pub(super) fn state_key(stem: &str, spec: &Spec) -> String {
    let mut key = String::with_capacity(stem.len() + 64);
    _ = write!(key, "{stem}{}:{}", Lower(spec.name.text()), spec.shape.kind());
    match (spec.shape.window(), spec.shape.period()) {
        (Some(window), _) => _ = write!(key, ":{window}"),
        (_, Some(Period::Day)) => key += ":day",
        (_, Some(Period::Week)) => key += ":week",
        (_, Some(Period::Month)) => key += ":month",
        (_, Some(Period::Year)) => key += ":year",
        (None, None) => {}
    }
    if spec.opens_on_first_request() {
        key += ":first-request";
    }
    key
}
