//! The `serve` command: its options, its listeners, its start and its stop.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use cli::Hangups;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::channel::ChannelOptions;
use crate::connection::{self, Accepted};
use crate::metrics;
use crate::server::{Server, Settings};

const TLS_PORT: u16 = 15165;
/// Connections of one listener that have no session yet. More wait to be accepted.
const MAX_HANDSHAKES: usize = 128;
const MAX_GRACE: Duration = Duration::from_secs(24 * 3600);
/// The time that federates have to resign when the server stops.
const STOP: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(mut_arg("interface", |it| it.help("Use the channel on this interface")))]
pub struct Serve {
    #[command(flatten)]
    network: ChannelOptions,
    /// Where federates connect with TCP. Whoever can reach it may join
    #[arg(long, value_name = "ADDR:PORT", default_value = "127.0.0.1:15164")]
    listen: SocketAddr,
    /// Serve TLS too, with this chain of certificates in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Where federates connect with TLS [default: the address of --listen, and port 15165]
    #[arg(long, value_name = "ADDR:PORT", requires = "tls_cert")]
    tls_listen: Option<SocketAddr>,
    /// How long a federate whose connection has dropped stays joined, and may resume
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = humantime::parse_duration)]
    grace: Duration,
    /// Where to find the FOM modules that clients name and do not send
    #[arg(long, value_name = "DIR")]
    fom_dir: Option<PathBuf>,
    /// Serve Prometheus here
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
}

impl Serve {
    /// Runs until it is stopped.
    pub async fn run(self) -> Result<()> {
        let Self { network, grace, fom_dir, .. } = self;
        ensure!(grace <= MAX_GRACE, "--grace is at most 24h");
        if let Some(folder) = &fom_dir {
            folder.read_dir().with_context(|| format!("--fom-dir {}", folder.display()))?;
        }
        let tls = self.tls_cert.zip(self.tls_key).map(|(chain, key)| acceptor(&chain, &key));
        let (tls, auth) = (tls.transpose()?, network.access.auth()?);
        // A wrong interface or key shows now, and not when the first federate connects.
        afsp::Member::join(network.with(auth.clone()))?.leave();
        let server = Arc::new(Server::new(Settings { network, grace, fom_dir }, auth));
        let ChannelOptions { channel, access, .. } = &server.settings.network;
        let (stopped, mut hangups) = (cli::stop_signal()?, Hangups::new()?);
        let log = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false);
        log.with_ansi(io::stderr().is_terminal()).init();

        let mut tasks = tokio::task::JoinSet::new();
        if let Some(address) = self.metrics {
            let (listener, server) = (bind("metrics", address).await?, server.clone());
            tasks.spawn(cli::metrics::serve(listener, move || metrics::page(&server)));
        }
        if tls.is_some() {
            let address = self.tls_listen.unwrap_or((self.listen.ip(), TLS_PORT).into());
            tasks.spawn(listen(bind("TLS", address).await?, tls, server.clone()));
        }
        tasks.spawn(listen(bind("TCP", self.listen).await?, None, server.clone()));
        tracing::info!(%channel, "ready");

        tokio::select! {
            () = stopped => {}
            () = access.reload_on(&mut hangups, |auth| server.set_auth(auth)) => {}
        }
        tasks.shutdown().await;
        server.stopping.send_replace(true);
        timeout(STOP, server.stopping.closed()).await.context("some federates have not resigned")
    }
}

fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let certificates: Vec<_> = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect)
        .with_context(|| format!("--tls-cert {}", chain.display()))?;
    ensure!(!certificates.is_empty(), "--tls-cert {}: it has no certificate", chain.display());
    let key = PrivateKeyDer::from_pem_file(key)
        .with_context(|| format!("--tls-key {}", key.display()))?;
    #[expect(deprecated, reason = "the post-quantum provider takes minutes to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates, key)
        .context("--tls-cert and --tls-key")?;
    Ok(Arc::new(config).into())
}

async fn bind(what: &str, address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen for {what} on {address}"))?;
    tracing::info!("listening for {what} on {}", listener.local_addr()?);
    Ok(listener)
}

/// Waits out a failure, such as a lack of file descriptors.
async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn listen(listener: TcpListener, tls: Option<TlsAcceptor>, server: Arc<Server>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        let (socket, peer) = accept(&listener).await;
        let (server, tls) = (server.clone(), tls.clone());
        let spawned = socket.into_std().and_then(|socket| {
            std::thread::Builder::new().name("session".into()).spawn(move || {
                if let Err(error) = connection::run(&server, Accepted { socket, peer, tls, permit })
                {
                    server.metrics.refused.add(1);
                    tracing::warn!(%peer, "refused: {error:#}");
                }
            })
        });
        if let Err(error) = spawned {
            tracing::warn!(%peer, "refused: {error}");
        }
    }
}
