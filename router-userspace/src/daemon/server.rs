//! The daemon's end of the control socket.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time;

use super::events::Door;
use crate::control::SOCKET;

/// Room for the longest datagram in JSON.
const MAX_REQUEST: u64 = 512 << 10;
const PATIENCE: Duration = Duration::from_secs(30);

/// The run directory, which one daemon holds at a time.
pub struct RunDir {
    socket: PathBuf,
    _lock: File,
}

impl RunDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let failed = || format!("cannot use {} as `run-dir`", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(failed)?;
        let lock = File::open(path).with_context(failed)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another afspd is running in {}; stop it, or give this one its own `run-dir`",
                    path.display()
                )
            }
            other => other.with_context(failed)?,
        }
        Ok(Self { socket: path.join(SOCKET), _lock: lock })
    }

    /// Starts to take questions. A slow client holds up nobody else.
    pub fn listen(&self, door: Door) -> Result<()> {
        // One that is there was left by a crash.
        let _ = fs::remove_file(&self.socket);
        let listener = UnixListener::bind(&self.socket)
            .with_context(|| format!("cannot make {}", self.socket.display()))?;
        fs::set_permissions(&self.socket, Permissions::from_mode(0o600))?;
        tokio::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => {
                        drop(tokio::spawn(time::timeout(PATIENCE, converse(stream, door.clone()))))
                    }
                    Err(_) => time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(())
    }
}

impl Drop for RunDir {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.socket);
    }
}

async fn converse(mut stream: UnixStream, door: Door) -> Result<()> {
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST)).read_until(b'\n', &mut line).await?;
    let reply = match serde_json::from_slice(&line) {
        Err(error) => {
            Err(format!("afspd {} does not know this request: {error}", env!("CARGO_PKG_VERSION")))
        }
        Ok(request) => {
            door.visit(|daemon| daemon.answer(request)).await.map_err(|error| format!("{error:#}"))
        }
    };
    Ok(stream.write_all(&serde_json::to_vec(&reply)?).await?)
}
