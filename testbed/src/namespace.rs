//! Named network namespaces.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use nix::unistd::Pid;

use crate::programs::{command, run};

/// Where iproute2 keeps namespaces.
const FOLDER: &str = "/run/netns";

pub struct Namespace {
    pub name: String,
}

impl Namespace {
    /// The existing namespaces whose names begin with `prefix`.
    pub fn with_prefix(prefix: &str) -> Vec<Self> {
        let names = entries(FOLDER).filter(|name| name.starts_with(prefix));
        names.map(|name| Self { name }).collect()
    }

    pub fn path(&self) -> PathBuf {
        Path::new(FOLDER).join(&self.name)
    }

    /// Runs `work` on a thread in this namespace. Sockets that it opens stay here.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let failed = || format!("cannot enter the namespace {}", self.name);
        let file = File::open(self.path()).with_context(failed)?;
        thread::scope(|scope| {
            let visitor = scope.spawn(|| {
                setns(&file, CloneFlags::CLONE_NEWNET).with_context(failed)?;
                work()
            });
            visitor.join().unwrap_or_else(|payload| panic::resume_unwind(payload))
        })
    }

    /// `program`, to be run in this namespace.
    ///
    /// `ip netns exec` would add a mount namespace, and what a daemon pins would die with it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut nsenter = command("nsenter");
        nsenter.arg(format!("--net={}", self.path().display())).arg("--").arg(program);
        nsenter
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, batch: &str) -> Result<()> {
        run(self.command("ip").args(["-batch", "-"]), batch)
            .map(drop)
            .with_context(|| format!("cannot apply these commands:\n{batch}"))
    }

    /// Whether the process `pid`, a name in /proc, is in this namespace.
    pub fn holds(&self, pid: &str) -> bool {
        let identity = |path: PathBuf| fs::metadata(path).map(|file| (file.dev(), file.ino()));
        match (identity(self.path()), identity(format!("/proc/{pid}/ns/net").into())) {
            (Ok(ours), Ok(theirs)) => ours == theirs,
            _ => false,
        }
    }

    /// The live processes in this namespace, other than the caller.
    pub fn processes(&self) -> impl Iterator<Item = Pid> {
        entries("/proc")
            .filter_map(|name| name.parse().ok().filter(|_| self.holds(&name)))
            .map(Pid::from_raw)
            .filter(|&pid| pid != Pid::this())
    }
}

/// The names in a folder; none if it cannot be read.
pub fn entries(folder: impl AsRef<Path>) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}
