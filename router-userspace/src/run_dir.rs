//! The run directory: its lock, and the state that is kept across a restart.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use crate::control::SOCKET;
use crate::dataplane::{Hooks, LAYOUT, Pins};

const STATE_FILE: &str = "memory.json";

pub struct RunDir {
    pub path: PathBuf,
    _lock: File,
}

/// The state that is saved for the next daemon.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct RestartState {
    pub node: u64,
    pub run: u32,
    /// What each sampler slot of the pinned maps follows.
    #[serde(rename = "posts")]
    pub slot_identities: Vec<String>,
    /// The channels whose marking has been switched.
    pub marking: BTreeMap<SocketAddr, bool>,
}

/// The outer object of the state file, which every release can read.
#[derive(Deserialize, Serialize)]
struct StateFile<T> {
    layout: u32,
    #[serde(rename = "place")]
    scope: String,
    #[serde(rename = "memory")]
    state: T,
}

/// Names this boot and this network namespace.
fn boot_and_netns() -> String {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    let namespace = fs::read_link("/proc/thread-self/ns/net").unwrap_or_default();
    format!("{} {}", boot.trim(), namespace.display())
}

impl RunDir {
    pub fn lock(path: &Path) -> Result<Self> {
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

    fn state_file(&self) -> Option<StateFile<serde_json::Value>> {
        let state_file: StateFile<_> =
            serde_json::from_slice(&fs::read(self.path.join(STATE_FILE)).ok()?).ok()?;
        (state_file.scope == boot_and_netns()).then_some(state_file)
    }

    /// The previous daemon's state, unless that is of another layout.
    pub fn load(&self) -> Option<RestartState> {
        serde_json::from_value(self.state_file().filter(|it| it.layout == LAYOUT)?.state).ok()
    }

    pub fn save(&self, state: &RestartState) -> Result<()> {
        let (path, temporary) = (self.path.join(STATE_FILE), self.path.join("draft.json"));
        let text =
            serde_json::to_vec(&StateFile { layout: LAYOUT, scope: boot_and_netns(), state })?;
        let written = fs::write(&temporary, text).and_then(|()| fs::rename(&temporary, &path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    /// What the last daemon has left attached.
    pub fn hooks(&self, pins: Option<Pins>) -> Hooks {
        Hooks::find(&self.path, pins, self.state_file().is_some())
    }

    /// Detaches `hooks`, and removes all that a daemon keeps here.
    pub fn clear(&self, hooks: &mut Hooks) {
        hooks.retain(|_, _| false);
        if let Some(pins) = Pins::find(&self.path) {
            pins.clear();
            pins.unmount();
        }
        for name in [STATE_FILE, SOCKET] {
            let _ = fs::remove_file(self.path.join(name));
        }
    }
}
