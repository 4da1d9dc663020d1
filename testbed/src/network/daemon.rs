//! Running afspd on a node.

use std::fs;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::{MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::Node;
use crate::programs::{is_test, run};
use crate::wait::wait_for;
use crate::{Config, PATIENCE, Process, Signal};

/// The kernel's verifier takes seconds of CPU for each daemon, and many may start at once.
const START: Duration = PATIENCE.saturating_mul(3);

impl<'a> Node<'a> {
    /// Starts afspd and waits until it is ready.
    pub fn start(&self, config: &Config) -> Result<()> {
        self.launch(config)?;
        self.wait_until_ready()
    }

    /// Starts afspd and does not wait. The run directory is as the last daemon left it.
    pub fn launch(&self, config: &Config) -> Result<()> {
        let mut daemon = self.daemon();
        let running = daemon.as_mut().is_some_and(Process::is_running);
        ensure!(!running, "afspd is running on {} already", self.name);
        // A restart must fit in the lease, however many other tests' programs are in the verifier.
        let niceness = if daemon.is_some() && is_test() { "-15" } else { "0" };
        let mut command = self.command("nice");
        command.args(["-n", niceness]).arg(self.product("afspd")?);
        command.arg("--config").arg(self.write_config(config)?);
        *daemon = Some(self.spawn("afspd", &mut command)?);
        Ok(())
    }

    /// Writes the config file, and returns its path.
    pub fn write_config(&self, config: &Config) -> Result<PathBuf> {
        let interfaces: Vec<_> = self.interfaces().map(|interface| interface.name()).collect();
        let text = config
            .render(self.name, &self.run_dir(), &interfaces)
            .with_context(|| format!("cannot configure {}", self.name))?;
        let path = self.network.site.config_file(self.name);
        fs::write(&path, text)?;
        Ok(path)
    }

    /// Waits until `afspctl status` succeeds. If afspd ends, it fails at once, with the log.
    pub fn wait_until_ready(&self) -> Result<()> {
        self.product("afspctl")?;
        self.with_daemon(|daemon| {
            let mut refusal = String::new();
            let outcome = wait_for("it to be ready", START, || {
                ensure!(daemon.is_running(), "it ended ({})", daemon.wait(Duration::ZERO)?);
                Ok(self.ask(&["status"]).map_err(|error| refusal = format!("{error:#}")).ok())
            });
            outcome.map(drop).map_err(|error| match daemon.is_running() {
                true => daemon.explain(&error.context(refusal)),
                false => daemon.explain(&error),
            })
        })
    }

    /// Ends afspd with SIGTERM.
    pub fn stop(&self) -> Result<ExitStatus> {
        self.with_daemon(Process::stop)
    }

    /// Ends afspd with SIGKILL.
    pub fn kill(&self) -> Result<ExitStatus> {
        self.with_daemon(Process::kill)
    }

    /// Sends afspd a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.with_daemon(|daemon| daemon.signal(signal))
    }

    /// What the latest afspd has printed.
    pub fn log(&self) -> Result<String> {
        self.with_daemon(|daemon| Ok(daemon.stdout() + &daemon.stderr()))
    }

    /// Calls `action` on the latest afspd, running or not.
    pub fn with_daemon<T>(&self, action: impl FnOnce(&mut Process) -> Result<T>) -> Result<T> {
        let mut daemon = self.daemon();
        action(daemon.as_mut().with_context(|| format!("{} was never started", self.name))?)
    }

    /// The answer to `afspctl ARGUMENTS --run-dir DIR --json`.
    pub fn query(&self, arguments: &[&str]) -> Result<Value> {
        let answer = self.ask(arguments)?;
        serde_json::from_str(&answer).with_context(|| format!("not JSON: {answer}"))
    }

    /// The daemon's `run-dir`.
    pub fn run_dir(&self) -> PathBuf {
        self.network.site.run_dir(self.name)
    }

    fn ask(&self, arguments: &[&str]) -> Result<String> {
        // A daemon that hangs must fail the test, not hang it.
        let mut command = self.command("timeout");
        command.arg(PATIENCE.as_secs().to_string()).arg(self.product("afspctl")?).args(arguments);
        run(command.arg("--run-dir").arg(self.run_dir()).arg("--json"), "")
    }

    fn daemon(&self) -> MutexGuard<'a, Option<Process>> {
        self.network.daemons[self.name].lock().unwrap_or_else(PoisonError::into_inner)
    }
}
