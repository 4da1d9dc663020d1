//! Serving the live page and the metrics.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time;

use super::events::DaemonHandle;
use super::standalone::Standalone;
use super::{metrics, page};

/// Further connections wait until one of these ends.
const CONNECTIONS: usize = 64;
/// How long a request's headers may take to arrive.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A client that does not read its answer holds a connection no longer than this.
const LIFETIME: Duration = Duration::from_secs(60);

const TEXT: &str = "text/plain; charset=utf-8";

type HttpResponse = Response<Full<Bytes>>;

/// What is reported on.
#[derive(Clone)]
pub enum Source {
    Daemon(DaemonHandle),
    Distributor(Weak<Standalone>),
}

/// The sockets that are served, by the address in the config.
#[derive(Default)]
pub struct Servers {
    sockets: BTreeMap<SocketAddr, Arc<TcpListener>>,
    /// They end when this is dropped.
    tasks: JoinSet<()>,
}

/// Sockets that are yet to be served, each with whether it has the page as well as the metrics.
pub struct BoundSockets(BTreeMap<SocketAddr, (Arc<TcpListener>, bool)>);

impl Servers {
    /// Opens those of a config's sockets that are not open yet.
    pub fn bind(
        &self,
        metrics: Option<SocketAddr>,
        page: Option<SocketAddr>,
    ) -> Result<BoundSockets> {
        let wanted = metrics.iter().chain(&page).map(|&it| (it, page == Some(it)));
        let bind = |(address, has_page): (SocketAddr, bool)| {
            let open = || listen(address).map(Arc::new);
            let what = if has_page { "page" } else { "metrics" };
            let socket = self.sockets.get(&address).cloned().map_or_else(open, Ok);
            let socket = socket.with_context(|| format!("cannot serve the {what} on {address}"))?;
            Ok((address, (socket, has_page)))
        };
        BTreeMap::from_iter(wanted).into_iter().map(bind).collect::<Result<_>>().map(BoundSockets)
    }

    /// Serves these sockets, and closes all others.
    pub fn serve(&mut self, BoundSockets(sockets): BoundSockets, source: &Source) {
        *self = Self::default();
        for (address, (socket, has_page)) in sockets {
            let bound = socket.local_addr().unwrap_or(address);
            match has_page {
                true => tracing::info!(event = "listen", "the live page is at http://{bound}/"),
                false => {
                    tracing::info!(event = "listen", "the metrics are at http://{bound}/metrics")
                }
            }
            let service = Service {
                source: source.clone(),
                has_page,
                is_private: address.ip().is_loopback(),
            };
            self.tasks.spawn(service.accept(socket.clone()));
            self.sockets.insert(address, socket);
        }
    }
}

/// At boot the address may not be up yet, and that must not keep the router from starting.
fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            // The option is the same for IPv6.
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into())?;
            tracing::warn!(event = "listen", "no interface has the address {} yet", address.ip());
        }
        outcome => outcome?,
    }
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

#[derive(Clone)]
struct Service {
    source: Source,
    has_page: bool,
    is_private: bool,
}

impl Service {
    async fn accept(self, listener: Arc<TcpListener>) {
        let permits = Arc::new(Semaphore::new(CONNECTIONS));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let service = self.clone();
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(REQUEST_TIMEOUT)
                .keep_alive(false)
                .serve_connection(
                    TokioIo::new(stream),
                    service_fn(move |it| service.clone().respond(it)),
                );
            tokio::spawn(async move { drop((time::timeout(LIFETIME, connection).await, permit)) });
        }
    }

    async fn respond(self, request: Request<Incoming>) -> Result<HttpResponse, Infallible> {
        Ok(if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut refusal =
                answer(StatusCode::METHOD_NOT_ALLOWED, TEXT, "this page is read-only");
            refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            refusal
        } else if self.is_private && !has_literal_host(&request) {
            answer(
                StatusCode::FORBIDDEN,
                TEXT,
                "ask for this page by its IP address, or as localhost",
            )
        } else {
            match self.find(request.uri().path(), request.uri().query().unwrap_or_default()).await {
                Ok(Some((kind, body))) => answer(StatusCode::OK, kind, body),
                Ok(None) => answer(StatusCode::NOT_FOUND, TEXT, "there is no such page"),
                Err(error) => answer(StatusCode::BAD_REQUEST, TEXT, format!("{error:#}")),
            }
        })
    }

    /// What is at a path, with its type.
    async fn find(&self, path: &str, query: &str) -> Result<Option<(&'static str, Bytes)>> {
        if path == "/metrics" {
            let snapshot = match &self.source {
                Source::Daemon(handle) => handle.call(|it| Ok(it.metrics_snapshot())).await?,
                Source::Distributor(it) => {
                    it.upgrade().context("it is stopping")?.metrics_snapshot()
                }
            };
            let text = spawn_blocking(move || snapshot.encode()).await??;
            return Ok(Some((metrics::CONTENT_TYPE, text.into())));
        }
        let Source::Daemon(handle) = &self.source else { return Ok(None) };
        Ok(if !self.has_page {
            None
        } else if let Some(&(_, kind, text)) = page::FILES.iter().find(|file| file.0 == path) {
            Some((kind, text.into()))
        } else {
            page::ask(handle, path, query).await?.map(|json| ("application/json", json.into()))
        })
    }
}

/// Guards against DNS rebinding, by which another site could read a page on loopback.
fn has_literal_host(request: &Request<Incoming>) -> bool {
    let host = request.headers().get(header::HOST);
    host.and_then(|host| Authority::try_from(host.as_bytes()).ok()).is_some_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

fn answer(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> HttpResponse {
    let headers: [(HeaderName, &str); 4] = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, "default-src 'self'; frame-ancestors 'none'"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    let mut answer = Response::new(Full::new(body.into()));
    *answer.status_mut() = status;
    answer.headers_mut().extend(headers.map(|(name, text)| (name, HeaderValue::from_static(text))));
    answer
}
