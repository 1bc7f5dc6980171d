//! Between actix-web's types and those of the `http` crate, of which it uses an older version.

use crate::denied::Denied;
use crate::http::layer::caller::Caller;
use crate::http::merge::is_about_limits;
use actix_web::dev::ServiceRequest;
use actix_web::http::{StatusCode, Version, header};
use actix_web::{HttpMessage, HttpResponse};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use std::borrow::Cow;
use std::fmt::Write;

/// The request's head. Its extensions hold only the `Caller` and the peer's address.
pub(super) fn head(request: &ServiceRequest) -> Request<()> {
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = request.method().as_str().parse().unwrap_or_default();
    head.uri = request.uri().to_string().try_into().unwrap_or_default();
    head.version = match request.version() {
        Version::HTTP_10 => http::Version::HTTP_10,
        Version::HTTP_2 => http::Version::HTTP_2,
        _ => http::Version::HTTP_11,
    };
    head.headers = headers(request.headers().iter());
    if let Some(peer) = request.peer_addr() {
        head.extensions.insert(peer);
    }
    if let Some(caller) = request.extensions().get::<Caller>() {
        head.extensions.insert(caller.clone());
    }
    Request::from_parts(head, ())
}

/// The path that actix-web routes by. It decodes most escapes first, so that `/%72ender/./pdf`
/// reaches `/render/{theme}/pdf`. What cannot stand in a path is escaped again.
pub(super) fn path(request: &ServiceRequest) -> Cow<'_, str> {
    let decoded = request.match_info().as_str();
    let can_stand =
        |byte: u8| byte.is_ascii_alphanumeric() || b"/%-._~!$&'()*+,;=:@".contains(&byte);
    if decoded.bytes().all(can_stand) {
        return decoded.into();
    }
    let escape = |mut path: String, byte: u8| {
        if can_stand(byte) {
            path.push(byte.into());
        } else {
            _ = write!(path, "%{byte:02X}");
        }
        path
    };
    decoded.bytes().fold(String::new(), escape).into()
}

fn headers<'a>(
    lines: impl Iterator<Item = (&'a header::HeaderName, &'a header::HeaderValue)>,
) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in lines {
        if let Ok(name) = HeaderName::from_bytes(name.as_ref())
            && let Ok(value) = HeaderValue::from_bytes(value.as_bytes())
        {
            _ = headers.try_append(name, value);
        }
    }
    headers
}

/// Those of a response's headers that the middleware may have to merge its own with.
pub(super) fn limit_headers(sent: &header::HeaderMap) -> HeaderMap {
    headers(sent.iter().filter(|(name, _)| is_about_limits(name.as_str())))
}

/// Adds the headers that `limit_headers` has become. Any other that the response has stays.
pub(super) fn add_headers(headers: &HeaderMap, sent: &mut header::HeaderMap) {
    for name in headers.keys() {
        let Ok(older) = header::HeaderName::from_bytes(name.as_ref()) else { continue };
        if is_about_limits(name.as_str()) || !sent.contains_key(&older) {
            sent.remove(&older);
            let values = headers.get_all(name).iter();
            for value in values.flat_map(|value| header::HeaderValue::from_bytes(value.as_bytes()))
            {
                sent.append(older.clone(), value);
            }
        }
    }
}

pub(super) fn status(status: http::StatusCode) -> StatusCode {
    StatusCode::from_u16(status.as_u16()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}

pub(super) fn response(response: Response<String>) -> HttpResponse {
    let (head, body) = response.into_parts();
    let mut response = HttpResponse::with_body(status(head.status), body).map_into_boxed_body();
    add_headers(&head.headers, response.headers_mut());
    if let Some(&denied) = head.extensions.get::<Denied>() {
        response.extensions_mut().insert(denied);
    }
    response
}
