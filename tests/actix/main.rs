//! The middleware on actix-web: the tests that the tower layer runs, and its own few.

mod framework;
#[path = "../http/wire/mod.rs"]
mod wire;

use actix_web::dev::Service;
use actix_web::error::ErrorBadGateway;
use actix_web::test::{TestRequest, call_service, init_service, try_call_service};
use actix_web::{App, HttpMessage, web};
use ratewell::http::{Caller, RateLimitLayer, SharedGrant};
use ratewell::{Denied, Engine, Limit, Limiter};
use std::time::Duration;

const YEAR: Duration = Duration::from_secs(365 * 86_400);

#[tokio::test]
async fn a_scope_routes_by_the_full_path_and_takes_a_caller_from_the_extensions() {
    let engine = Engine::new(
        r#"limits.search = { kind = "gcra", window = "365d", max = 1 }
           buckets = { default = [], search = ["search"] }
           routes = [{ match = "/api/search", bucket = "search" }]"#
            .parse()
            .unwrap(),
    );
    let scope = web::scope("/api").wrap(RateLimitLayer::new(engine));
    let app = App::new().service(scope.route("/search", web::get().to(async || "found")));
    let app = init_service(app.wrap_fn(|request, inner| {
        request.extensions_mut().insert(Caller::new().key("alice"));
        inner.call(request)
    }))
    .await;
    let search =
        async || call_service(&app, TestRequest::with_uri("/api/search").to_request()).await;
    assert_eq!(search().await.status(), 200);
    let denied = search().await;
    assert_eq!(denied.response().extensions().get::<Denied>().unwrap().limit(), Some("search"));
}

#[tokio::test]
async fn an_error_passes_through_as_a_failure() {
    let limiter = Limiter::new([Limit::gcra(1, YEAR).count_success()]).unwrap();
    let app = App::new()
        .wrap_fn(|_, _| async {
            Err::<actix_web::dev::ServiceResponse, _>(ErrorBadGateway("broken"))
        })
        .wrap(RateLimitLayer::new(limiter.clone()).caller(|_| Caller::new().key("alice")));
    let app = init_service(app).await;
    let error = try_call_service(&app, TestRequest::default().to_request()).await.unwrap_err();
    assert_eq!((error.to_string().as_str(), limiter.usage("alice")[0].used()), ("broken", 0));
}

#[tokio::test]
async fn handlers_return_denials_and_are_told_of_a_missing_layer() {
    let limiter = Limiter::new([Limit::interval(YEAR)]).unwrap();
    let check = move || std::future::ready(limiter.check(()).map(|_| "served"));
    let app = App::new().route("/", web::get().to(check));
    let app = init_service(app.route("/grant", web::get().to(async |_: SharedGrant| ""))).await;
    let get = async |path| call_service(&app, TestRequest::with_uri(path).to_request()).await;
    assert_eq!(get("/").await.status(), 200);
    let denied = get("/").await;
    assert!(denied.status() == 429 && denied.headers().contains_key("retry-after"));
    assert_eq!(get("/grant").await.status(), 500);
}
