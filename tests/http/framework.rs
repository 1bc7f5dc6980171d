//! The servers of the `wire` tests, on axum.

use crate::wire::Layers;
use crate::wire::handlers::{ROUTES, Seen};
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::routing::any;
use http::Response;
use ratewell::http::SharedGrant;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

fn router(layers: Layers, seen: Arc<Seen>) -> Router {
    let handler = |route: &'static str| {
        let seen = Arc::clone(&seen);
        async move |grant: Option<SharedGrant>, request: Request| {
            let (head, body) = request.into_parts();
            let (status, content) =
                seen.handle(head.uri.path(), grant, body.into_data_stream()).await;
            let response = Response::builder().status(status).header("x-route", route);
            response.body(Body::from_stream(content)).unwrap()
        }
    };
    let router = Router::new().fallback(handler("none"));
    let router =
        ROUTES.into_iter().fold(router, |router, route| router.route(route, any(handler(route))));
    match layers {
        Layers::One(layer) => router.layer(layer),
        Layers::Metered(layer) => router.layer(layer),
        Layers::Two { outer, inner } => router.layer(inner).layer(outer),
    }
}

pub(crate) fn serve(listener: TcpListener, layers: Layers, seen: Arc<Seen>) {
    listener.set_nonblocking(true).unwrap();
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let service = router(layers, seen).into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());
}

#[cfg(unix)]
pub(crate) fn serve_unix(
    listener: std::os::unix::net::UnixListener,
    layer: ratewell::http::RateLimitLayer,
) {
    listener.set_nonblocking(true).unwrap();
    let listener = tokio::net::UnixListener::from_std(listener).unwrap();
    tokio::spawn(axum::serve(listener, router(Layers::One(layer), Arc::default())).into_future());
}
