//! What a network occupies on the machine: namespaces, the processes in them, and a folder.
//!
//! All of it can be found from the site's name alone, so any process can clear it away.

pub(crate) mod custody;

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, umount2};
use nix::sys::signal::{Signal, kill};
use nix::unistd::geteuid;

use crate::namespace::{Namespace, entries};
use crate::programs::{command, run};
use crate::topology::check_name;
use crate::wait::{PATIENCE, wait_until};

const FOLDER: &str = "/run/afspd-testbed";
const NAMESPACE_PREFIX: &str = "afspd-testbed.";

/// The place of one network on this machine.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Site {
    /// A user's word, or `PID-SERIAL` for a site that lasts no longer than that process.
    name: String,
}

impl Site {
    /// A site that other processes can find by `name`.
    pub fn named(name: &str) -> Result<Self> {
        check_name(name)?;
        Ok(Self { name: name.into() })
    }

    /// What it is called.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether a network has been built here.
    pub fn exists(&self) -> bool {
        self.folder().exists()
    }

    /// Where the configs, logs and run directories are.
    pub fn folder(&self) -> PathBuf {
        Path::new(FOLDER).join(&self.name)
    }

    /// `program`, to be run on `node` with the product on its PATH and, on a router that has been
    /// started, `AFSPD_RUN_DIR` set.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Result<Command> {
        require_root()?;
        let prefix = self.namespace("").name;
        let mut nodes: Vec<_> =
            self.namespaces().iter().map(|namespace| namespace.name.replace(&prefix, "")).collect();
        nodes.sort();
        ensure!(nodes.iter().any(|n| n == node), "no node `{node}`; try {}", nodes.join(", "));

        let mut command = self.namespace(node).command(program);
        if self.config_file(node).exists() {
            command.env("AFSPD_RUN_DIR", self.run_dir(node));
        } else {
            command.env_remove("AFSPD_RUN_DIR");
        }
        Ok(command)
    }

    /// Kills every process in the site's namespaces, and removes them and the folder.
    pub fn clear(&self) -> Result<()> {
        require_root()?;
        let namespaces = self.namespaces();
        wait_until("the testbed's processes to die", PATIENCE, || {
            let living: Vec<_> = namespaces.iter().flat_map(Namespace::processes).collect();
            for &pid in &living {
                let _ = kill(pid, Signal::SIGKILL);
            }
            living.is_empty()
        })?;
        if !namespaces.is_empty() {
            let batch: String =
                namespaces.iter().map(|each| format!("netns delete {}\n", each.name)).collect();
            // In a process group of its own, so that another Ctrl-C cannot stop it half way.
            run(command("ip").args(["-force", "-batch", "-"]).process_group(0), &batch)?;
        }

        // A daemon may have mounted a BPF file system in its run directory.
        let folder = self.folder();
        let mounts = fs::read_to_string("/proc/self/mounts")?;
        let points = mounts.lines().rev().filter_map(|line| line.split(' ').nth(1));
        for point in points.filter(|point| Path::new(point).starts_with(&folder)) {
            umount2(point, MntFlags::MNT_DETACH)
                .with_context(|| format!("cannot unmount {point}"))?;
        }
        match fs::remove_dir_all(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome.with_context(|| format!("cannot remove {}", folder.display())),
        }
    }

    /// The namespace of a node, or of a link's bridge.
    pub(crate) fn namespace(&self, name: &str) -> Namespace {
        Namespace { name: format!("{NAMESPACE_PREFIX}{}.{name}", self.name) }
    }

    pub(crate) fn config_file(&self, router: &str) -> PathBuf {
        self.folder().join(format!("{router}.toml"))
    }

    pub(crate) fn run_dir(&self, router: &str) -> PathBuf {
        self.folder().join(format!("{router}.run"))
    }

    fn namespaces(&self) -> Vec<Namespace> {
        Namespace::with_prefix(&self.namespace("").name)
    }

    fn all() -> impl Iterator<Item = Self> {
        entries(FOLDER).map(|name| Self { name })
    }
}

/// Whether the calling thread is in a namespace that the testbed made.
pub fn inside_testbed() -> bool {
    Namespace::with_prefix(NAMESPACE_PREFIX).iter().any(|namespace| namespace.holds("thread-self"))
}

fn require_root() -> Result<()> {
    ensure!(
        geteuid().is_root(),
        "the testbed needs root; `cargo xtask testbed` and `cargo xtask test` use sudo for it"
    );
    Ok(())
}
