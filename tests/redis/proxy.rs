//! A stable address in front of Redis, which can move or lose a reply.

use crate::servers::Server;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

pub(crate) struct Proxy {
    pub(crate) url: String,
    settings: Arc<Settings>,
}

struct Settings {
    port: AtomicU16,
    loses_reply: AtomicBool,
}

impl Proxy {
    pub(crate) async fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let settings = Arc::new(Settings { port: server.port.into(), loses_reply: false.into() });
        let proxy = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            settings: Arc::clone(&settings),
        };
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(pass_on(client, Arc::clone(&settings)));
            }
        });
        proxy
    }

    /// Connections that are open stay where they are, as after a change in DNS.
    pub(crate) fn move_to(&self, server: &Server) {
        self.settings.port.store(server.port, SeqCst);
    }

    /// Closes the connection in place of the next reply to a script.
    pub(crate) fn lose_next_reply(&self) {
        self.settings.loses_reply.store(true, SeqCst);
    }
}

async fn pass_on(mut client: TcpStream, settings: Arc<Settings>) {
    let Ok(mut redis) = TcpStream::connect(("127.0.0.1", settings.port.load(SeqCst))).await else {
        return;
    };
    let ((mut from_client, mut to_client), (mut from_redis, mut to_redis)) =
        (client.split(), redis.split());
    let replies = async {
        let mut buffer = [0; 4_096];
        while let Ok(len @ 1..) = from_redis.read(&mut buffer).await
            && !(buffer[..len].contains(&b'$') && settings.loses_reply.swap(false, SeqCst))
            && to_client.write_all(&buffer[..len]).await.is_ok()
        {}
    };
    tokio::select! {
        () = replies => {}
        _ = tokio::io::copy(&mut from_client, &mut to_redis) => {}
    }
}
