//! An API that enforces a pricing page.
//!
//! ```text
//! cargo run --release --example server [audio|events|memory|payments|speech|FILE]
//! ```
//!
//! `PORT` sets the port on loopback: 3000 by default, or any free one if it is 0. `STATE` names
//! a file that keeps the quotas across a restart.

mod app;

use app::{Config, Failure, Server};
use std::env;
use std::process::ExitCode;

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), Failure> {
    let policy = env::args().nth(1).unwrap_or_else(|| "speech".into());
    let port = env::var("PORT").unwrap_or_else(|_| "3000".into());
    let port = port.parse().map_err(|_| format!("PORT must be 0 to 65535, not {port:?}"))?;

    let stop = stop_signal()?;
    let server = Server::bind(Config {
        port,
        state: env::var_os("STATE").map(Into::into),
        ..Config::new(&policy)
    })
    .await?;
    let url = format!("http://{}", server.address);
    let curl = "curl -H 'Authorization: Bearer my-key'";
    println!("Serving the {policy} policy on {url}. Repeat this until it gets a 429:\n");
    println!("  {curl} -i {url}{}\n", server.sample);
    println!("The key's usage is at /v1/usage, and Prometheus metrics at /metrics.");
    server.serve(stop).await
}

#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
