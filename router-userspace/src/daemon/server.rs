//! The daemon's end of the control socket.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time;

use crate::control::{Reply, Request, SOCKET};

/// Room for the longest datagram in JSON.
const MAX_REQUEST: u64 = 512 << 10;
/// For a client to write its request, and to read the answer.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Starts to serve the control socket. A slow client delays no other.
pub fn listen<F: Future<Output = Result<Vec<u8>>> + Send + 'static>(
    run_dir: &Path,
    answer: impl Fn(Request) -> F + Clone + Send + 'static,
) -> Result<()> {
    let path = run_dir.join(SOCKET);
    // An existing socket was left by the previous daemon.
    let _ = fs::remove_file(&path);
    let listener =
        UnixListener::bind(&path).with_context(|| format!("cannot make {}", path.display()))?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(serve_client(stream, answer.clone()))),
                Err(_) => time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(())
}

async fn serve_client<F: Future<Output = Result<Vec<u8>>>>(
    mut stream: UnixStream,
    answer: impl Fn(Request) -> F,
) -> Result<()> {
    // A client may have connected before the socket's mode was set.
    let user = stream.peer_cred()?.uid();
    anyhow::ensure!(
        user == 0 || user == nix::unistd::geteuid().as_raw(),
        "the client is another user"
    );
    let (mut line, mut reader) = (Vec::new(), BufReader::new((&mut stream).take(MAX_REQUEST)));
    time::timeout(TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
    let unknown = concat!("afspd ", env!("CARGO_PKG_VERSION"), " does not know this request");
    let reply = match serde_json::from_slice(&line).context(unknown) {
        Err(error) => Err(error),
        Ok(request) => answer(request).await,
    };
    let reply =
        reply.or_else(|error| serde_json::to_vec(&Reply::<()>::Err(format!("{error:#}"))))?;
    Ok(time::timeout(TIMEOUT, stream.write_all(&reply)).await??)
}
