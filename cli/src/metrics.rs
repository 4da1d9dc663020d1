//! A page for Prometheus.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

/// Requests are answered one at a time, so this is what a silent client costs the others.
const PATIENCE: Duration = Duration::from_secs(1);
const MAX_REQUEST: u64 = 8192;

/// The lines of a metric with no labels. It is a counter if its name ends in `_total`.
pub fn metric(name: &str, value: impl Display) -> String {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    format!("# TYPE {name} {kind}\n{name} {value}\n")
}

/// Opens the listener for [`serve`].
pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen for metrics on {address}"))
}

/// Answers every request with the page.
pub async fn serve(listener: TcpListener, page: impl Fn() -> String) {
    loop {
        match listener.accept().await {
            // A failure is the client's to report.
            Ok((stream, _)) => _ = timeout(PATIENCE, answer(stream, &page)).await,
            // Such as for a lack of file descriptors.
            Err(_) => sleep(PATIENCE).await,
        }
    }
}

async fn answer(mut stream: TcpStream, page: impl Fn() -> String) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    while lines.next_line().await?.is_some_and(|line| !line.is_empty()) {}
    let page = page();
    let response = format!(
        "HTTP/1.1 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\n\
         Connection: close\r\n\r\n{page}",
        page.len()
    );
    stream.write_all(response.as_bytes()).await
}
