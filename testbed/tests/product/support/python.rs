//! The Python package, as it was built with the tests.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use testbed::{Network, Node, PATIENCE, Signal, product_folder};

use super::{assert_has, ip, topology};

pub const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../afsp-python");

/// The interpreter that has pytest, mypy and opendis.
pub fn interpreter() -> Result<String> {
    std::env::var("PYTHON").context("run `cargo xtask test`, which sets PYTHON")
}

/// A network whose host `h1` has only loopback.
pub fn offline() -> Result<Network> {
    let network = Network::build(topology(
        "routers = []\nhosts = ['h1', 'h2']\nlink = [{ ends = ['h1', 'h2'] }]",
    ))?;
    ip(network.node("h1"), "link delete eth0\nlink set lo up")?;
    Ok(network)
}

/// A folder with the package and its examples, which anyone may read.
pub struct Package(TempDir);

impl Package {
    pub fn assemble() -> Result<Self> {
        let folder = TempDir::new()?;
        fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
        let copy = "cp -r afsp examples \"$1\" && cp \"$0\" \"$1/afsp/_native.abi3.so\" \
                    && chmod -R a+rX \"$1\"";
        let mut shell = Command::new("sh");
        shell.args(["-c", copy]).arg(product_folder().join("libafsp_python.so")).arg(folder.path());
        ensure!(shell.current_dir(SOURCES).status()?.success(), "cannot copy the package");
        Ok(Self(folder))
    }

    pub fn folder(&self) -> &Path {
        self.0.path()
    }

    /// Python on a host, in this folder and with the package on its path.
    pub fn python(&self, host: Node) -> Result<Command> {
        let mut python = host.command(interpreter()?);
        python.arg("-Bu").env("PYTHONPATH", self.folder()).current_dir(self.folder());
        Ok(python)
    }

    /// Runs watch.py and drive.py on an offline host, as the user nobody. `python` must find the
    /// package by itself, or in `path`.
    pub fn assert_scripts_talk(&self, python: &Path, path: Option<&Path>) -> Result<()> {
        let network = offline()?;
        let host = network.node("h1");
        let start = |example: &str| {
            let mut command = host.command("setpriv");
            command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(python);
            command.args(["-u", example]).current_dir(self.folder().join("examples"));
            host.spawn("python", command.envs(path.map(|path| ("PYTHONPATH", path))))
        };
        let mut watcher = start("watch.py")?;
        watcher.wait_for_line("watching", PATIENCE)?;
        start("drive.py")?.output()?;
        watcher.wait_for_line("42 is out of sight", PATIENCE)?;
        watcher.signal(Signal::SIGTERM)?;

        let updates = (0..=100).step_by(25);
        let updates = updates.map(|x| format!("42 is at ({x}.0, 50.0) with a full load\n"));
        let updates = String::from_iter(updates);
        let expected = format!("watching\n42 is in sight\n{updates}42 is out of sight: moved\n");
        assert_eq!(watcher.stdout(), expected);
        assert_has(&watcher.stderr(), "only lo is up");
        Ok(())
    }
}
