//! Reading a caller's credentials.

use crate::error::Error;
use crate::name::excerpt;
use http::header::{AUTHORIZATION, HeaderMap, HeaderName};

/// The token of `Authorization: Bearer TOKEN`, with the scheme in any letter case.
///
/// A request that sends the header twice has no token: it could be charged as one caller and
/// served as the other.
///
/// ```
/// let request = http::Request::get("/").header("authorization", "bearer sk-1").body(())?;
/// assert_eq!(ratewell::http::bearer_token(request.headers()), Some("sk-1"));
/// # Ok::<(), http::Error>(())
/// ```
pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = sole_value(headers, &AUTHORIZATION)?.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| str::from_utf8(token.trim_ascii()).ok())?
}

/// The value of a header that is sent once and is not blank.
pub(super) fn sole_value<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    let mut values = headers.get_all(name).into_iter();
    let value = values.next()?.as_bytes().trim_ascii();
    (!value.is_empty() && values.next().is_none()).then_some(value)
}

pub(super) fn header_name(name: &str) -> Result<HeaderName, Error> {
    name.parse().map_err(|_| Error::setting(format!("{:?} is not a header's name", excerpt(name))))
}
