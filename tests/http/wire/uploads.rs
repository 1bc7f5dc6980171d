//! Request bodies that are metered.

use super::{
    Body, Layers, Server, by_alice, by_bearer, chunked, engine, eventually, json, used, whole,
};
use futures_util::{StreamExt, stream};
use http::Request;
use ratewell::Engine;

fn uploads() -> (Engine, Server) {
    let engine = engine(
        r#"limits.file = { kind = "size", unit = "bytes", max = 5_000 }
           limits.storage = { kind = "stock", unit = "bytes", max = 8_000 }
           limits.permits = { kind = "concurrency", max = 1 }"#,
    );
    let layer = by_bearer(&engine).meter_body(engine.unit("bytes").unwrap());
    (engine, Server::with(Layers::Metered(layer)))
}

fn upload(path: &str, body: Body) -> Request<Body> {
    by_alice(&format!("POST /upload{path}")).map(|_| body)
}

/// Chunks of 1,000 bytes, from a client that has more to send.
fn unfinished(chunks: usize) -> Body {
    chunked(stream::repeat(1_000).take(chunks).chain(stream::pending()))
}

fn declaring(length: u64, mut request: Request<Body>) -> Request<Body> {
    request.headers_mut().insert("content-length", length.into());
    request
}

#[tokio::test]
async fn a_declared_length_is_checked_before_the_handler_runs() {
    let (engine, server) = uploads();
    assert_eq!(server.status(declaring(5_001, upload("", unfinished(0)))).await, 413);
    assert_eq!(server.status(upload("", whole(5_000))).await, 200);
    assert_eq!(server.status(declaring(3_001, upload("", unfinished(0)))).await, 429);
    assert_eq!((used(&engine), server.seen.calls()), (vec![5_000, 0], 1));
}

#[tokio::test]
async fn chunks_are_charged_as_they_arrive() {
    let (engine, server) = uploads();
    let stored = server.send(upload("", chunked(stream::iter([2_000, 1, 2_999])))).await;
    assert_eq!(stored.status(), 200);
    assert!(stored.headers()["ratelimit"].to_str().unwrap().contains(r#""storage";r=3000;"#));
    assert_eq!(server.status(upload("/500", chunked(stream::iter([1_000, 1_000])))).await, 500);
    assert_eq!(server.status(by_alice("GET /")).await, 200);
    assert_eq!(used(&engine), [5_000, 0]);
}

#[tokio::test]
async fn chunks_stop_at_a_size_with_its_denial() {
    let (engine, server) = uploads();
    let denied = server.send(upload("", unfinished(6))).await;
    assert_eq!(denied.status(), 413);
    assert_eq!(json(&denied)["violated-policies"][0], "file");
    assert!(server.seen.bytes() <= 5_000);
    assert_eq!(used(&engine), [0, 0]);
}

#[tokio::test]
async fn chunks_stop_at_a_stock_with_its_denial() {
    let (engine, server) = uploads();
    assert_eq!(server.status(upload("", whole(5_000))).await, 200);
    let denied = server.send(upload("", unfinished(4))).await;
    assert_eq!(denied.status(), 429);
    assert_eq!(json(&denied)["violated-policies"][0], "storage");
    assert!(server.seen.bytes() <= 8_000);
    assert_eq!(used(&engine), [5_000, 0]);
}

#[tokio::test]
async fn an_upload_that_is_abandoned_holds_no_storage() {
    for request in [upload("", unfinished(2)), declaring(4_000, upload("", unfinished(2)))] {
        let (engine, server) = uploads();
        let sending = tokio::spawn(server.begin(request));
        eventually(|| server.seen.bytes() == 2_000).await;
        assert!(used(&engine)[0] >= 2_000);
        sending.abort();
        eventually(|| used(&engine) == [0, 0]).await;
    }
}

/// Or a client could create objects for free, by hanging up on a handler that needs no body.
#[tokio::test]
async fn a_hang_up_keeps_the_objects_of_a_handler_that_reads_no_body() {
    for body in [Body::default(), whole(10)] {
        let engine = engine(
            r#"limits.projects = { kind = "stock", max = 9 }
               limits.storage = { kind = "stock", unit = "bytes", max = 8_000 }
               limits.permits = { kind = "concurrency", max = 1 }"#,
        );
        let layer = by_bearer(&engine).meter_body(engine.unit("bytes").unwrap());
        let server = Server::with(Layers::Metered(layer));
        let sending = tokio::spawn(server.begin(by_alice("POST /held").map(|_| body)));
        eventually(|| server.seen.calls() == 1).await;
        sending.abort();
        eventually(|| used(&engine)[2] == 0).await;
        assert_eq!(used(&engine), [1, 0, 0]);
    }
}
