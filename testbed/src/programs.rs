//! Finding and running other programs.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

fn own_folder() -> PathBuf {
    env::current_exe().ok().and_then(|path| Some(path.parent()?.into())).unwrap_or_default()
}

/// Whether this executable is one of cargo's tests.
pub fn is_test() -> bool {
    own_folder().ends_with("deps")
}

/// Where `afspd` and `afspctl` were built along with this executable.
pub fn product_folder() -> PathBuf {
    let mut folder = own_folder();
    if is_test() {
        folder.pop();
    }
    folder
}

/// The program `name`, which must be in `folder`.
pub fn product(folder: &Path, name: &str) -> Result<PathBuf> {
    let path = folder.join(name);
    ensure!(path.is_file(), "{} does not exist; build it with `cargo build`", path.display());
    Ok(path)
}

/// `program`, with a PATH that has the product and the administrator's tools.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut path = OsString::from(product_folder());
    path.push(":");
    path.push(env::var_os("PATH").unwrap_or("/usr/bin:/bin".into()));
    path.push(":/usr/sbin:/sbin");
    // To search another PATH, std would fork, which copies the page tables of every running test.
    let mut found = env::split_paths(&path).map(|folder| folder.join(program.as_ref()));
    let mut command = Command::new(found.find(|it| it.is_file()).unwrap_or((&program).into()));
    command.env("PATH", path);
    command
}

/// Runs `command` on a short `input` and returns what it prints. An error has its complaint.
pub fn run(command: &mut Command, input: &str) -> Result<String> {
    let line = describe(command);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| format!("cannot run `{line}`"))?;
    if let Some(mut stdin) = child.stdin.take() {
        // If it stopped reading, its exit status tells more than the broken pipe.
        let _ = stdin.write_all(input.as_bytes());
    }
    let output = child.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`{line}` failed ({}): {}", output.status, complaint.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn describe(command: &Command) -> String {
    let words = Path::new(command.get_program()).file_name().into_iter().chain(command.get_args());
    words.map(OsStr::to_string_lossy).collect::<Vec<_>>().join(" ")
}
