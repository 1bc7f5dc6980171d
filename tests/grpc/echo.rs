//! A tonic service and client whose messages are plain text, so that no protoc is needed.

use bytes::{Buf, BufMut};
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use tonic::body::Body;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::server::{Grpc, NamedService};
use tonic::{Request, Response, Status, Streaming};
use tower::{Service, service_fn};

#[derive(Clone, Copy)]
pub(crate) struct Text;

impl Codec for Text {
    type Encode = String;
    type Decode = String;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Text {
    type Item = String;
    type Error = Status;

    fn encode(&mut self, text: String, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(text.as_bytes());
        Ok(())
    }
}

impl Decoder for Text {
    type Item = String;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<String>, Status> {
        Ok(String::from_utf8(buffer.copy_to_bytes(buffer.remaining()).into()).ok())
    }
}

/// `One` answers one message, and `Each` every message of a stream. `missing` is not found.
#[derive(Clone)]
pub(crate) struct Echo;

impl NamedService for Echo {
    const NAME: &'static str = "Echo";
}

fn echo(text: String) -> Result<String, Status> {
    if text == "missing" { Err(Status::not_found("missing")) } else { Ok(text) }
}

impl<B> Service<http::Request<B>> for Echo
where
    B: http_body::Body<Error: Into<tower::BoxError> + Send> + Send + 'static,
{
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<B>) -> Self::Future {
        let one =
            |call: Request<String>| std::future::ready(echo(call.into_inner()).map(Response::new));
        let each = |call: Request<Streaming<String>>| {
            std::future::ready(Ok(Response::new(call.into_inner().map(|text| echo(text?)).boxed())))
        };
        Box::pin(async move {
            Ok(match request.uri().path() {
                "/Echo/One" => Grpc::new(Text).unary(service_fn(one), request).await,
                _ => Grpc::new(Text).streaming(service_fn(each), request).await,
            })
        })
    }
}

pub(crate) fn http2() -> Client<HttpConnector, Body> {
    Client::builder(TokioExecutor::new()).http2_only(true).build_http()
}

pub(crate) struct EchoClient {
    grpc: tonic::client::Grpc<Client<HttpConnector, Body>>,
    pub(crate) token: Option<&'static str>,
}

impl EchoClient {
    pub(crate) fn new(server: SocketAddr) -> Self {
        let origin = format!("http://{server}").parse().unwrap();
        Self {
            grpc: tonic::client::Grpc::with_origin(http2(), origin),
            token: Some("Bearer alice"),
        }
    }

    async fn call<T>(&mut self, message: T) -> Request<T> {
        self.grpc.ready().await.unwrap();
        let mut call = Request::new(message);
        if let Some(token) = self.token {
            call.metadata_mut().insert("authorization", token.parse().unwrap());
        }
        call
    }

    pub(crate) async fn one(&mut self, text: &str) -> Result<Response<String>, Status> {
        let call = self.call(text.to_owned()).await;
        self.grpc.unary(call, "/Echo/One".parse().unwrap(), Text).await
    }

    pub(crate) async fn open(
        &mut self,
        texts: impl futures_util::Stream<Item = String> + Send + 'static,
    ) -> Result<Streaming<String>, Status> {
        let call = self.call(texts).await;
        Ok(self.grpc.streaming(call, "/Echo/Each".parse().unwrap(), Text).await?.into_inner())
    }

    pub(crate) async fn each(&mut self, texts: &[&str]) -> Result<Vec<String>, Status> {
        let texts: Vec<String> = texts.iter().map(|&text| text.into()).collect();
        self.open(stream::iter(texts)).await?.try_collect().await
    }
}
