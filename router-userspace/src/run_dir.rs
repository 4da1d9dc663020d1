//! The run directory: the lock that keeps a second daemon out, and what one daemon leaves the next.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::control::SOCKET;
use crate::dataplane::{Hooks, LAYOUT, Pins};

const MEMORY: &str = "memory.json";

pub struct RunDir {
    pub path: PathBuf,
    _lock: File,
}

/// What a daemon tells its successor.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Memory {
    pub node: u64,
    pub run: u32,
    /// Names what each post of the pinned maps follows.
    pub posts: Vec<String>,
    /// The channels whose marking has been switched.
    pub marking: BTreeMap<SocketAddr, bool>,
}

/// Every release can read this much.
#[derive(Deserialize, Serialize)]
struct Envelope<T> {
    layout: u32,
    place: String,
    memory: T,
}

/// Names this boot and this network namespace.
fn place() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = fs::read_link("/proc/thread-self/ns/net").unwrap_or_default();
    format!("{} {}", boot.trim(), namespace.display())
}

impl RunDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let failed = || format!("cannot use {} as `run-dir`", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(path).with_context(failed)?;
        let lock = File::open(path).with_context(failed)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another afspd is running in {}; stop it, or use another `run-dir`",
                    path.display()
                )
            }
            other => other.with_context(failed)?,
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    fn envelope(&self) -> Option<Envelope<serde_json::Value>> {
        let envelope: Envelope<_> =
            serde_json::from_slice(&fs::read(self.path.join(MEMORY)).ok()?).ok()?;
        (envelope.place == place()).then_some(envelope)
    }

    /// What the last daemon has left, unless that is of another layout.
    pub fn recall(&self) -> Option<Memory> {
        serde_json::from_value(self.envelope().filter(|it| it.layout == LAYOUT)?.memory).ok()
    }

    pub fn remember(&self, memory: &Memory) -> Result<()> {
        let (path, draft) = (self.path.join(MEMORY), self.path.join("draft.json"));
        let text = serde_json::to_vec(&Envelope { layout: LAYOUT, place: place(), memory })?;
        let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// What the last daemon has left attached.
    pub fn hooks(&self, pins: Option<Pins>) -> Hooks {
        Hooks::find(&self.path, pins, self.envelope().is_some())
    }

    /// Detaches `hooks`, and removes all that a daemon keeps here.
    pub fn clear(&self, hooks: &mut Hooks) {
        hooks.retain(|_, _| false);
        if let Some(pins) = Pins::find(&self.path) {
            pins.clear();
            pins.unmount();
        }
        for name in [MEMORY, SOCKET] {
            let _ = fs::remove_file(self.path.join(name));
        }
    }
}
