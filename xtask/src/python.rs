//! The Python package: its tools, its checks and its wheel.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{self, output, root, run, target};

/// The system's own, since tests also run it as a user who cannot read the developer's home.
const SYSTEM: &str = "/usr/bin/python3";

/// Makes a virtual environment anew, and gives its interpreter.
fn create(folder: &Path) -> Result<PathBuf> {
    if output(Command::new(SYSTEM).args(["-c", "import ensurepip"])).is_none() {
        host::install(&["python3-venv"])?;
    }
    run(Command::new(SYSTEM).args(["-m", "venv", "--clear"]).arg(folder))?;
    Ok(folder.join("bin/python"))
}

fn module(python: &Path, name: &str) -> Command {
    let mut command = Command::new(python);
    command.args(["-m", name]).current_dir(root());
    command
}

fn pip_install(python: &Path) -> Command {
    let mut pip = module(python, "pip");
    pip.args(["install", "--quiet", "--disable-pip-version-check"]);
    pip
}

/// The interpreter of an environment that has the group `dev` of pyproject.toml.
pub fn interpreter() -> Result<PathBuf> {
    let project: toml::Table = fs::read_to_string(root().join("pyproject.toml"))?.parse()?;
    let (group, folder) = (&project["dependency-groups"]["dev"], target().join("venv"));
    let stamp = folder.join("installed");
    if fs::read_to_string(&stamp).ok() != Some(group.to_string()) {
        eprintln!("Installing {group}");
        let packages = group.as_array().into_iter().flatten().filter_map(toml::Value::as_str);
        run(pip_install(&create(&folder)?).args(packages))?;
        fs::write(stamp, group.to_string())?;
    }
    Ok(folder.join("bin/python"))
}

pub fn lint() -> Result<()> {
    let python = interpreter()?;
    run(module(&python, "ruff").arg("check"))?;
    run(module(&python, "ruff").args(["format", "--check"]))?;
    run(&mut module(&python, "mypy"))
}

/// Builds the wheel, and gives its path.
pub fn wheel() -> Result<PathBuf> {
    let folder = target().join("dist/wheels");
    let _ = fs::remove_dir_all(&folder);
    run(module(&interpreter()?, "maturin").args(["build", "--release", "--out"]).arg(&folder))?;
    Ok(fs::read_dir(folder)?.next().context("maturin has made no wheel")??.path())
}

/// Installs the wheel beside the benchmark's own program.
pub fn install_for_bench() -> Result<()> {
    let folder = target().join("release/python");
    run(pip_install(&interpreter()?).arg(wheel()?).args(["--upgrade", "--target"]).arg(folder))
}

/// Installs the wheel, and the last commit, as a user would: in `wheel` and `git` under `folder`.
pub fn install_as_user(wheel: &Path, folder: &Path) -> Result<()> {
    run(pip_install(&create(&folder.join("wheel"))?).arg(wheel))?;
    let url = format!("git+file://{}", root().display());
    run(pip_install(&create(&folder.join("git"))?).arg(url).env_remove("CARGO_TARGET_DIR"))
}
