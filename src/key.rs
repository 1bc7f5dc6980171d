//! Keys: whom a limit counts for.

use crate::bounds::MAX_PARTS;
use sha2::{Digest, Sha256};
use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

/// A borrowed key: text, bytes, an integer, an address, a tuple of up to four of those, or `()`
/// for none.
///
/// Calls take `impl Into<Key>`, so this type is rarely written. Integers are equal by value whatever
/// their type, text equals its bytes, and an IPv4-mapped address equals its IPv4 address. Otherwise
/// keys of different types differ: `42` is not `"42"`.
///
/// ```
/// struct UserId(u64);
///
/// impl From<&UserId> for ratewell::Key<'_> {
///     fn from(id: &UserId) -> Self {
///         id.0.into()
///     }
/// }
/// ```
#[derive(Clone, Copy)]
pub struct Key<'a>(Borrowed<'a>);

#[derive(Clone, Copy)]
enum Borrowed<'a> {
    Bytes(&'a [u8]),
    Number { form: u8, low: u64, high: u64 },
    Buf(&'a KeyBuf),
    Owned(KeyBuf),
}

/// An owned key, as listings and alerts give it. Pass `&key` wherever a key is taken.
///
/// It has a fixed size and never allocates. Text of up to 40 bytes is kept whole. Longer text is
/// kept as 192 bits of its SHA-256 digest, with its first 16 bytes for display, and a secret key as
/// the digest alone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyBuf {
    words: [u64; WIDE_WORDS],
    /// The length of text that is kept whole, or one of the constants below. It fills a word, since a
    /// copy that has padding to skip stalls on the stores that made it.
    form: u64,
}

pub(crate) const WIDE_WORDS: usize = 5;
pub(crate) const INLINE_BYTES: usize = 8 * WIDE_WORDS;
const DIGEST_BYTES: usize = 24;

// Snapshots and Redis keys hold these numbers, so they never change.
const LONG_TEXT: u8 = 41;
const CONCEALED: u8 = 42;
const IPV6: u8 = 43;
const BIG_POSITIVE: u8 = 44;
const BIG_NEGATIVE: u8 = 45;
const POSITIVE: u8 = 46;
const NEGATIVE: u8 = 47;
const IPV4: u8 = 48;
const NOTHING: u8 = 49;
const TUPLE: u8 = 50;
const LONG_TUPLE: u8 = 51;

/// Which of a store's tables holds a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Width {
    Nothing,
    Narrow,
    Wide,
}

/// A key of one word or none, which two registers hold.
#[derive(Clone, Copy)]
pub(crate) struct Narrow {
    form: u8,
    word: u64,
}

impl Narrow {
    #[inline]
    pub(crate) fn to_buf(self) -> KeyBuf {
        // It tells the compiler which table the key is in.
        assert!((POSITIVE..=NOTHING).contains(&self.form));
        KeyBuf { words: [self.word, 0, 0, 0, 0], form: self.form.into() }
    }
}

impl Width {
    #[inline]
    pub(crate) fn of(form: u8) -> Self {
        match form {
            POSITIVE..NOTHING => Self::Narrow,
            NOTHING => Self::Nothing,
            _ => Self::Wide,
        }
    }
}

impl<'a> Key<'a> {
    /// The key, if it is of one word or none, which is mostly known as the caller compiles.
    #[inline]
    pub(crate) fn to_narrow(self) -> Option<Narrow> {
        match self.0 {
            Borrowed::Number { form: form @ POSITIVE..=NOTHING, low, .. } => {
                Some(Narrow { form, word: low })
            }
            Borrowed::Buf(key) if key.width() != Width::Wide => {
                Some(Narrow { form: key.form(), word: key.words[0] })
            }
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn to_text(self) -> Option<&'a [u8]> {
        if let Borrowed::Bytes(text) = self.0 { Some(text) } else { None }
    }

    #[inline]
    fn number(form: u8, value: u128) -> Self {
        Self(Borrowed::Number { form, low: value as u64, high: (value >> 64) as u64 })
    }

    #[inline(always)]
    pub(crate) fn to_buf(self) -> KeyBuf {
        match self.0 {
            Borrowed::Bytes(text) => match KeyBuf::short_text(text) {
                Some(key) => key,
                None => KeyBuf { words: long_text(text), form: LONG_TEXT.into() },
            },
            Borrowed::Number { form, low, high } => {
                KeyBuf { words: [low, high, 0, 0, 0], form: form.into() }
            }
            Borrowed::Buf(buf) => *buf,
            Borrowed::Owned(buf) => buf,
        }
    }
}

/// `domain` keeps a number's bytes apart from the same bytes as text.
fn digest(domain: u8, bytes: &[u8]) -> [u8; INLINE_BYTES] {
    let mut kept = [0; INLINE_BYTES];
    let digest = Sha256::new().chain_update([domain]).chain_update(bytes).finalize();
    kept[..DIGEST_BYTES].copy_from_slice(&digest[..DIGEST_BYTES]);
    kept
}

#[inline(never)]
fn long_text(bytes: &[u8]) -> [u64; WIDE_WORDS] {
    let mut kept = digest(0, bytes);
    kept[DIGEST_BYTES..].copy_from_slice(&bytes[..INLINE_BYTES - DIGEST_BYTES]);
    KeyBuf::padded(LONG_TEXT, &kept).words
}

impl KeyBuf {
    pub(crate) const NOTHING: Self = Self { words: [0; WIDE_WORDS], form: NOTHING as u64 };

    /// Reads whole words straight from `bytes`. Copying them to a buffer first would stall the
    /// loads that follow.
    #[inline]
    fn padded(form: u8, bytes: &[u8]) -> Self {
        let rest = bytes.len() % 8;
        let tail = match bytes.last_chunk() {
            Some(&last) => u64::from_le_bytes(last) >> 1 >> (63 - 8 * rest),
            None => bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        let word = |index: usize| match bytes.get(8 * index..).map(<[u8]>::first_chunk) {
            Some(Some(&whole)) => u64::from_le_bytes(whole),
            Some(None) => tail,
            None => 0,
        };
        Self { words: [word(0), word(1), word(2), word(3), word(4)], form: form.into() }
    }

    /// Text that is kept whole.
    #[inline]
    pub(crate) fn short_text(text: &[u8]) -> Option<Self> {
        if text.len() <= INLINE_BYTES { Some(Self::padded(text.len() as u8, text)) } else { None }
    }

    /// A copy to give a cold function. Giving it the key itself would keep the key in memory on
    /// the hot path too.
    #[inline]
    pub(crate) fn apart(&self) -> Self {
        let [a, b, c, d, e] = self.words;
        Self { words: [a, b, c, d, e], form: self.form }
    }

    #[inline]
    pub(crate) fn from_words(form: u8, words: [u64; WIDE_WORDS]) -> Self {
        Self { words, form: form.into() }
    }

    #[inline]
    pub(crate) fn words(&self) -> &[u64; WIDE_WORDS] {
        &self.words
    }

    #[inline]
    pub(crate) fn form(&self) -> u8 {
        self.form as u8
    }

    #[inline]
    pub(crate) fn width(&self) -> Width {
        Width::of(self.form())
    }

    pub(crate) fn is_concealed(&self) -> bool {
        self.form() == CONCEALED
    }

    /// How many bytes a key of `form` has, if there is such a form.
    pub(crate) fn len_of(form: u8) -> Option<usize> {
        Some(match form {
            ..LONG_TEXT => form.into(),
            LONG_TEXT | TUPLE => INLINE_BYTES,
            CONCEALED | LONG_TUPLE => DIGEST_BYTES,
            IPV6 | BIG_POSITIVE | BIG_NEGATIVE => 16,
            POSITIVE | NEGATIVE => 8,
            IPV4 => 4,
            NOTHING => 0,
            _ => return None,
        })
    }

    /// Lends the bytes that, with the form, make up the key. They are the same on every machine.
    pub(crate) fn with_bytes<R>(&self, read: impl FnOnce(&[u8]) -> R) -> R {
        let bytes = self.words.map(u64::to_le_bytes);
        read(&bytes.as_flattened()[..Self::len_of(self.form()).unwrap_or(0)])
    }

    /// The inverse of [`with_bytes`](Self::with_bytes).
    pub(crate) fn from_bytes(form: u8, bytes: &[u8]) -> Option<Self> {
        (Self::len_of(form) == Some(bytes.len())).then(|| Self::padded(form, bytes))
    }

    /// The key of up to `MAX_PARTS` keys together.
    ///
    /// Each part is written as its form plus 1 and then its bytes. A form fixes the length, so no
    /// two lists read the same. If that is too long to keep whole, its digest is kept.
    pub(crate) fn tuple(parts: impl IntoIterator<Item = Self>) -> Self {
        let (mut written, mut len) = ([0; MAX_PARTS * (1 + INLINE_BYTES)], 0);
        for part in parts {
            written[len] = part.form() + 1;
            // Whole words, of which those past the part's length are 0.
            written[len + 1..][..INLINE_BYTES]
                .copy_from_slice(part.words.map(u64::to_le_bytes).as_flattened());
            len += 1 + Self::len_of(part.form()).unwrap_or(0);
        }
        if len <= INLINE_BYTES {
            Self::padded(TUPLE, &written[..INLINE_BYTES])
        } else {
            Self::padded(LONG_TUPLE, &digest(LONG_TUPLE, &written[..len]))
        }
    }

    /// The parts in the bytes of a tuple that is kept whole.
    fn parts(mut bytes: &[u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (form, rest) = bytes.split_first()?;
            let form = form.checked_sub(1)?;
            let part;
            (part, bytes) = rest.split_at_checked(Self::len_of(form)?)?;
            Self::from_bytes(form, part)
        })
    }

    /// The key as a digest that does not reveal it. Concealing it again changes nothing.
    #[inline(never)]
    pub(crate) fn concealed(self) -> Self {
        self.with_bytes(|bytes| match self.form() {
            CONCEALED | NOTHING => self,
            LONG_TEXT => Self::padded(CONCEALED, &bytes[..DIGEST_BYTES]),
            ..LONG_TEXT => Self::padded(CONCEALED, &digest(0, bytes)),
            _ => Self::padded(CONCEALED, &digest(self.form(), bytes)),
        })
    }

    /// Copies a key.
    #[inline]
    pub fn new<'a>(key: impl Into<Key<'a>>) -> Self {
        key.into().to_buf()
    }
}

/// The key as it was given. Long text is cut, and ends in `…` and part of its digest; a secret key
/// is `#` and its digest; `()` is empty. A tuple is in brackets, and a long one is part of its digest.
impl fmt::Display for KeyBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = u128::from(self.words[1]) << 64 | u128::from(self.words[0]);
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        f.pad(&self.with_bytes(|bytes| match self.form() {
            LONG_TEXT => {
                format!("{}…{}", String::from_utf8_lossy(&bytes[DIGEST_BYTES..]), hex(&bytes[..8]))
            }
            CONCEALED => format!("#{}", hex(bytes)),
            TUPLE => {
                let parts: Vec<String> = Self::parts(bytes).map(|part| part.to_string()).collect();
                format!("({})", parts.join(", "))
            }
            LONG_TUPLE => format!("(…{})", hex(&bytes[..8])),
            IPV6 => Ipv6Addr::from(number).to_string(),
            IPV4 => Ipv4Addr::from(number as u32).to_string(),
            POSITIVE | BIG_POSITIVE => number.to_string(),
            NEGATIVE => (number as i64).to_string(),
            BIG_NEGATIVE => (number as i128).to_string(),
            _ => String::from_utf8_lossy(bytes).into_owned(),
        }))
    }
}

impl fmt::Debug for KeyBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("KeyBuf").field(&self.to_string()).finish()
    }
}

// A borrowed key may be a secret that is not yet concealed.
impl fmt::Debug for Key<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").finish_non_exhaustive()
    }
}

macro_rules! borrowed_keys {
    ($bytes:ident: $($type:ty),*) => {$(
        impl<'a> From<&'a $type> for Key<'a> {
            #[inline]
            fn from(key: &'a $type) -> Self {
                Self(Borrowed::Bytes(key.$bytes()))
            }
        }
    )*};
}

borrowed_keys!(as_bytes: str, &str, String, &String, Box<str>, Arc<str>, Cow<'_, str>);
borrowed_keys!(as_ref: [u8], Vec<u8>);

impl<'a, const N: usize> From<&'a [u8; N]> for Key<'a> {
    #[inline]
    fn from(key: &'a [u8; N]) -> Self {
        Self(Borrowed::Bytes(key))
    }
}

impl<'a> From<&'a KeyBuf> for Key<'a> {
    #[inline]
    fn from(key: &'a KeyBuf) -> Self {
        Self(Borrowed::Buf(key))
    }
}

impl From<String> for Key<'_> {
    #[inline]
    fn from(key: String) -> Self {
        Self(Borrowed::Owned(KeyBuf::new(&key)))
    }
}

macro_rules! tuple_keys {
    ($(($($part:ident: $type:ident),+))*) => {$(
        impl<'a, $($type: Into<Key<'a>>),+> From<($($type,)+)> for Key<'a> {
            #[inline]
            fn from(($($part,)+): ($($type,)+)) -> Self {
                Self(Borrowed::Owned(KeyBuf::tuple([$(KeyBuf::new($part)),+])))
            }
        }
    )*};
}

tuple_keys!((a: A, b: B) (a: A, b: B, c: C) (a: A, b: B, c: C, d: D));

macro_rules! copied_keys {
    ($($($type:ty),+ => |$key:pat_param| $convert:expr;)*) => {$($(
        impl From<$type> for Key<'_> {
            #[inline]
            fn from($key: $type) -> Self {
                $convert
            }
        }

        impl From<&$type> for Key<'_> {
            #[inline]
            fn from(key: &$type) -> Self {
                (*key).into()
            }
        }
    )+)*};
}

copied_keys! {
    () => |_| Self::number(NOTHING, 0);
    u8, u16, u32, u64, usize => |key| Self::number(POSITIVE, key as u128);
    i8, i16, i32, i64, isize => |key| Self::number(if key < 0 { NEGATIVE } else { POSITIVE }, (key as u64).into());
    u128 => |key| u64::try_from(key).map_or(Self::number(BIG_POSITIVE, key), Self::from);
    i128 => |key| match (u128::try_from(key), i64::try_from(key)) {
        (Ok(positive), _) => positive.into(),
        (_, Ok(small)) => small.into(),
        _ => Self::number(BIG_NEGATIVE, key as u128),
    };
    Ipv4Addr => |key| Self::number(IPV4, key.to_bits().into());
    Ipv6Addr => |key| key.to_ipv4_mapped().map_or(Self::number(IPV6, key.to_bits()), Self::from);
    IpAddr => |key| match key {
        IpAddr::V4(address) => address.into(),
        IpAddr::V6(address) => address.into(),
    };
}
