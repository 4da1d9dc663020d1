//! The live page: its files, and the two questions that it asks. Nothing here changes the router.

mod dots;
mod views;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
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
use serde::Serialize;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time;

pub use self::dots::Dots;
use super::events::Door;

/// Further connections wait until one of these ends.
const CONNECTIONS: usize = 64;
/// For a request to arrive.
const PATIENCE: Duration = Duration::from_secs(5);
/// A client that does not read its answer holds a connection no longer than this.
const LIFETIME: Duration = Duration::from_secs(60);

const TEXT: &str = "text/plain; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! files {
    ($($path:literal: $file:literal as $kind:expr,)*) => {
        [$(($path, $kind, include_str!(concat!("../../../page/", $file))),)*]
    };
}

/// Each with its path and type.
const FILES: [(&str, &str, &str); 9] = files! {
    "/": "index.html" as "text/html; charset=utf-8",
    "/icon.svg": "icon.svg" as "image/svg+xml",
    "/style.css": "style.css" as "text/css; charset=utf-8",
    "/main.js": "main.js" as SCRIPT,
    "/canvas.js": "canvas.js" as SCRIPT,
    "/histogram.js": "histogram.js" as SCRIPT,
    "/panels.js": "panels.js" as SCRIPT,
    "/plot.js": "plot.js" as SCRIPT,
    "/projection.js": "projection.js" as SCRIPT,
};

type Answer = Response<Full<Bytes>>;

/// The page's socket.
pub struct Page(std::net::TcpListener);

impl Page {
    pub fn bind(address: SocketAddr) -> Result<Self> {
        let listener = std::net::TcpListener::bind(address);
        listener.map(Self).with_context(|| format!("cannot serve the page on {address}"))
    }

    pub fn serve(self, door: Door) -> Result<()> {
        self.0.set_nonblocking(true)?;
        let (address, listener) = (self.0.local_addr()?, TcpListener::from_std(self.0)?);
        tracing::info!("the live page is at http://{address}/");
        let room = Arc::new(Semaphore::new(CONNECTIONS));
        tokio::spawn(async move {
            while let Ok(place) = room.clone().acquire_owned().await {
                let Ok((stream, _)) = listener.accept().await else {
                    time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (door, is_private) = (door.clone(), address.ip().is_loopback());
                let service = service_fn(move |request| respond(request, door.clone(), is_private));
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(PATIENCE)
                    .keep_alive(false)
                    .serve_connection(TokioIo::new(stream), service);
                tokio::spawn(async move {
                    drop((time::timeout(LIFETIME, connection).await, place));
                });
            }
        });
        Ok(())
    }
}

async fn respond(
    request: Request<Incoming>,
    door: Door,
    is_private: bool,
) -> Result<Answer, Infallible> {
    let (path, query) = (request.uri().path(), request.uri().query().unwrap_or_default());
    Ok(if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut refusal = answer(StatusCode::METHOD_NOT_ALLOWED, TEXT, "this page is read-only");
        refusal.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
        refusal
    } else if is_private && !is_asked_by_address(&request) {
        answer(StatusCode::FORBIDDEN, TEXT, "ask for this page by its IP address, or as localhost")
    } else if let Some(&(_, kind, text)) = FILES.iter().find(|file| file.0 == path) {
        answer(StatusCode::OK, kind, text)
    } else {
        match ask(&door, path, query).await {
            Ok(Some(json)) => answer(StatusCode::OK, "application/json", json),
            Ok(None) => answer(StatusCode::NOT_FOUND, TEXT, "there is no such page"),
            Err(error) => answer(StatusCode::BAD_REQUEST, TEXT, format!("{error:#}")),
        }
    })
}

/// A site elsewhere can point a name of its own at loopback, and read what it finds there.
fn is_asked_by_address(request: &Request<Incoming>) -> bool {
    let host = request.headers().get(header::HOST);
    host.and_then(|host| Authority::try_from(host.as_bytes()).ok()).is_some_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}

async fn ask(door: &Door, path: &str, query: &str) -> Result<Option<Vec<u8>>> {
    Ok(Some(match path {
        "/view/state" => {
            let query = serde_urlencoded::from_str(query)?;
            to_json(door.visit(|daemon| daemon.page_state(query)).await?).await?
        }
        "/view/regions" => {
            let query = serde_urlencoded::from_str(query)?;
            to_json(door.visit(|daemon| daemon.page_regions(query)).await?).await?
        }
        _ => return Ok(None),
    }))
}

/// On another thread, since signalling must not wait for it.
async fn to_json(view: impl Serialize + Send + 'static) -> Result<Vec<u8>> {
    Ok(tokio::task::spawn_blocking(move || serde_json::to_vec(&view)).await??)
}

fn answer(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Answer {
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
