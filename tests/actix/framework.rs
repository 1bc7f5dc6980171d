//! The servers of the `wire` tests, on actix-web.

use crate::wire::Layers;
use crate::wire::handlers::{ROUTES, Seen};
use actix_web::http::StatusCode;
use actix_web::web::{self, Payload, ServiceConfig};
use actix_web::{App, HttpRequest, HttpResponse, HttpServer};
use ratewell::http::SharedGrant;
use std::net::TcpListener;
use std::sync::Arc;

fn routes(config: &mut ServiceConfig, layers: &Layers, seen: &Arc<Seen>) {
    let handler = |route: &'static str| {
        let seen = Arc::clone(seen);
        web::to(move |grant: Option<SharedGrant>, request: HttpRequest, body: Payload| {
            let seen = Arc::clone(&seen);
            async move {
                let (status, content) = seen.handle(request.path(), grant, body).await;
                let mut response = HttpResponse::build(StatusCode::from_u16(status).unwrap());
                response.insert_header(("x-route", route)).streaming(content)
            }
        })
    };
    let scope = ROUTES.into_iter().fold(web::scope(""), |scope, route| {
        scope.route(&route.replace("{*rest}", "{rest:.*}").replace("%C3%A9", "é"), handler(route))
    });
    let scope = scope.default_service(handler("none"));
    match layers.clone() {
        Layers::One(layer) => config.service(scope.wrap(layer)),
        Layers::Metered(layer) => config.service(scope.wrap(layer)),
        Layers::Two { outer, inner } => config.service(scope.wrap(inner).wrap(outer)),
    };
}

pub(crate) fn serve(listener: TcpListener, layers: Layers, seen: Arc<Seen>) {
    let server =
        HttpServer::new(move || App::new().configure(|config| routes(config, &layers, &seen)));
    let server = server.workers(1).disable_signals().h1_allow_half_closed(false);
    tokio::spawn(server.listen(listener).unwrap().run());
}

#[cfg(unix)]
pub(crate) fn serve_unix(
    listener: std::os::unix::net::UnixListener,
    layer: ratewell::http::RateLimitLayer,
) {
    let server = HttpServer::new(move || {
        App::new().wrap(layer.clone()).default_service(web::to(async || ""))
    });
    tokio::spawn(server.workers(1).disable_signals().listen_uds(listener).unwrap().run());
}
