//! The WebSocket's three limits.

use super::{Running, eventually};
use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::frame::coding::CloseCode;
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream, connect_async};

type Socket = WebSocketStream<MaybeTlsStream<TcpStream>>;

/// A socket, or the status of the refusal.
async fn connect(server: &Running) -> Result<Socket, u16> {
    let mut request =
        format!("ws://{}/api/v1/stream", server.address).into_client_request().unwrap();
    request.headers_mut().insert("authorization", "Bearer k".parse().unwrap());
    match connect_async(request).await {
        Ok((socket, _)) => Ok(socket),
        Err(Error::Http(response)) => Err(response.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

async fn say(socket: &mut Socket) -> String {
    socket.send("hello".into()).await.unwrap();
    socket.next().await.unwrap().unwrap().to_string()
}

#[tokio::test]
async fn connections_and_messages_are_limited() {
    // The second policy has no limits of its own for sockets.
    for policy in ["audio", "payments"] {
        let server = Running::start(policy).await;
        let mut first = connect(&server).await.unwrap();
        let mut second = connect(&server).await.unwrap();
        assert_eq!(connect(&server).await.err(), Some(429), "{policy}");

        for _ in 0..100 {
            assert_eq!(say(&mut first).await, "hello");
        }
        assert!(say(&mut first).await.contains("Over the messages limit"), "{policy}");
        assert_eq!(say(&mut second).await, "hello");

        drop(first);
        eventually(async || connect(&server).await.is_ok()).await;
    }
}

#[tokio::test]
async fn a_connection_is_closed_when_its_time_is_up() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let policy = include_str!("../../../policies/audio.toml").replace("\"1h\"", "\"20ms\"");
    std::fs::write(&file, policy).unwrap();
    let server = Running::start(file.path().to_str().unwrap()).await;
    let mut socket = connect(&server).await.unwrap();
    let Some(Ok(Message::Close(Some(frame)))) = socket.next().await else { panic!("no close") };
    assert_eq!(frame.code, CloseCode::Policy);
    assert_eq!(server.used("k", "sockets").await, 0);
}
