//! A program that runs in the background.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::site::custody;
use crate::wait::{PATIENCE, wait_for};

/// A program running on a node. Dropping it kills it, with no chance to say goodbye.
#[must_use = "the program is killed when this is dropped"]
pub struct Process {
    label: String,
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
    /// How many lines of standard output [`Process::wait_for_line`] has gone past.
    lines_seen: usize,
}

impl Process {
    /// Output goes to files in `folder`: unlike pipes, they never fill and need no reader.
    pub(crate) fn spawn(command: &mut Command, folder: &Path, label: String) -> Result<Self> {
        let [stdout, stderr] = ["out", "err"].map(|end| folder.join(format!("{label}.{end}")));
        let _custody = custody::lock();
        let child = command
            .stdin(Stdio::null())
            .stdout(File::create(&stdout)?)
            .stderr(File::create(&stderr)?)
            // Out of the terminal's reach: Ctrl-C is for the testbed to handle.
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {label}"))?;
        Ok(Self { label, child, stdout, stderr, lines_seen: 0 })
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        read_text(&self.stdout)
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        read_text(&self.stderr)
    }

    /// Waits for a line of standard output that begins with `start`, after the last line that
    /// this returned. It fails at once if the program ends without one.
    pub fn wait_for_line(&mut self, start: &str, limit: Duration) -> Result<String> {
        wait_for(&format!("a line that begins with `{start}`"), limit, || {
            let ended = self.child.try_wait()?;
            let output = self.stdout();
            let whole_lines = output.split_inclusive('\n').filter_map(|l| l.strip_suffix('\n'));
            let mut unseen = whole_lines.enumerate().skip(self.lines_seen);
            match (unseen.find(|(_, line)| line.starts_with(start)), ended) {
                (Some((number, line)), _) => {
                    self.lines_seen = number + 1;
                    Ok(Some(line.to_owned()))
                }
                (None, Some(status)) => bail!("it ended ({status}) without printing `{start}`"),
                (None, None) => Ok(None),
            }
        })
        .map_err(|error| self.explain(&error))
    }

    /// Waits until its standard error has `text`. It fails at once if the program ends without.
    pub fn wait_for_stderr(&mut self, text: &str) -> Result<()> {
        wait_for(&format!("`{text}`"), PATIENCE, || {
            let running = self.is_running();
            let found = self.stderr().contains(text);
            ensure!(found || running, "it ended without printing `{text}`");
            Ok(found.then_some(()))
        })
        .map_err(|error| self.explain(&error))
    }

    /// Waits for it to succeed, and returns its standard output.
    pub fn output(&mut self) -> Result<String> {
        match self.wait(PATIENCE)? {
            status if status.success() => Ok(self.stdout()),
            status => Err(self.explain(&anyhow!("it failed ({status})"))),
        }
    }

    /// Waits for it to exit with an error, and returns its standard error.
    pub fn complaint(&mut self) -> Result<String> {
        match self.wait(PATIENCE)? {
            status if status.code() == Some(1) => Ok(self.stderr().trim_end().into()),
            status => Err(self.explain(&anyhow!("it should have exited with 1 ({status})"))),
        }
    }

    /// Waits for it to end.
    pub fn wait(&mut self, limit: Duration) -> Result<ExitStatus> {
        wait_for("it to end", limit, || Ok(self.child.try_wait()?))
            .map_err(|error| self.explain(&error))
    }

    /// Whether it has yet to end.
    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Sends it a signal. It is an error if it has ended.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been reaped, its id may be another's.
        ensure!(self.is_running(), "{} has ended already:\n{}", self.label, self.stderr());
        Ok(kill(Pid::from_raw(self.id().cast_signed()), signal)?)
    }

    /// Sends it SIGTERM and waits for it to end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait(PATIENCE)
    }

    /// Sends it SIGKILL and waits for it to end.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGKILL)?;
        self.wait(PATIENCE)
    }

    /// `error`, with the program's name and all that it has printed.
    pub(crate) fn explain(&self, error: &anyhow::Error) -> anyhow::Error {
        let message = format!("{}: {error:#}\n{}{}", self.label, self.stdout(), self.stderr());
        anyhow::Error::msg(message.trim_end().to_owned())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) fn read_text(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
