//! The server, put together.

mod accounts;
mod api;
mod costs;
mod policies;
mod socket;
mod state;

use axum::routing::get;
use axum::{Router, middleware};
use policies::Page;
use ratewell::http::RateLimitLayer;
use ratewell::snapshot::Saver;
use ratewell::{Clock, Engine, Options};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use tokio::net::TcpListener;

pub(crate) type Failure = Box<dyn std::error::Error + Send + Sync>;

/// How long the requests under way may take once the server is told to stop.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Config {
    /// The name of a built-in policy, or a path.
    pub(crate) policy: String,
    pub(crate) port: u16,
    /// A file to keep the quotas in.
    pub(crate) state: Option<PathBuf>,
    pub(crate) clock: Clock,
    /// The time between the pieces of a memo's speech.
    pub(crate) pace: Duration,
}

impl Config {
    pub(crate) fn new(policy: &str) -> Self {
        let pace = Duration::from_millis(20);
        Self { policy: policy.into(), port: 0, state: None, clock: Clock::default(), pace }
    }
}

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    /// A path that the policy limits, and any further arguments for curl.
    pub(crate) sample: &'static str,
    listener: TcpListener,
    router: Router,
    engine: Engine,
    page: Page,
    saver: Option<Saver>,
}

impl Server {
    pub(crate) async fn bind(config: Config) -> Result<Self, Failure> {
        let page = Page::open(&config.policy)?;
        // Only digests of the API keys are then stored, listed or saved.
        let options = Options::new().clock(config.clock).secret_keys();
        let (engine, saver) = state::open(&page.policy, &options, config.state.as_deref())?;

        // A handle stands for its name, so it also serves a policy that gains the unit in a reload.
        let bytes = Engine::new(Page::open("audio")?.policy).unit("bytes")?;
        let identify = engine.clone();
        let limits = RateLimitLayer::new(engine.clone())
            .caller(move |head| accounts::caller(&identify, head))
            .exempt_preflights()
            .share_grants()
            .meter_body(bytes);
        let router = api::routes(&engine, config.pace)
            .merge(socket::routes(&engine, options)?)
            .layer(limits)
            .layer(middleware::from_fn_with_state(engine.clone(), costs::measure))
            // Routes that come after the layer are free.
            .route("/v1/usage", get(accounts::usage).with_state(engine.clone()))
            .route("/metrics", get(state::metrics).with_state(engine.clone()));

        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, config.port)).await;
        let listener = listener.map_err(|error| format!("port {}: {error}", config.port))?;
        let address = listener.local_addr()?;
        Ok(Self { address, sample: page.sample, listener, router, engine, page, saver })
    }

    pub(crate) async fn serve(self, stop: impl Future<Output = ()>) -> Result<(), Failure> {
        let (drain, draining) = tokio::sync::oneshot::channel();
        let service = self.router.into_make_service_with_connect_info::<SocketAddr>();
        let serving = axum::serve(self.listener, service)
            .with_graceful_shutdown(async { draining.await.unwrap_or(()) });
        let serving = tokio::spawn(serving.into_future());
        tokio::select! {
            () = stop => drain.send(()).unwrap_or(()),
            never = self.page.watch(&self.engine) => match never {},
        }
        if tokio::time::timeout(GRACE, serving).await.is_err() {
            eprintln!("stopping with responses still under way");
        }
        Ok(self.saver.map_or(Ok(()), Saver::stop)?)
    }
}
