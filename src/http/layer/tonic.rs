//! Services and statuses for tonic.

use super::tower::{Metered, RateLimit};
use crate::denied::Denied;
use crate::http::grpc;
use crate::http::response::default_usage;
use tonic::Status;
use tonic::server::NamedService;

impl<S: NamedService> NamedService for RateLimit<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: NamedService> NamedService for Metered<S> {
    const NAME: &'static str = S::NAME;
}

/// The status that the layer would send, for a check in a handler or in the middle of a stream.
impl From<Denied> for Status {
    fn from(denied: Denied) -> Self {
        let mut headers = http::HeaderMap::new();
        grpc::add_denial(&denied, default_usage(), &mut headers);
        Self::from_header_map(&headers).expect("the headers have a status")
    }
}
