//! Building the last release, and compiling its programs against today's `afsp`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::host::{cargo, output, root, run, target};

/// The commit of the last release. After changing it, run `cargo xtask compat --record`.
const RELEASE: &str = "47f19af";

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(root());
    git
}

/// Builds the release's programs and C library, and gives the top of its workspace.
pub fn build_release() -> Result<PathBuf> {
    let folder = target().join("compat").join(RELEASE);
    if !folder.exists() {
        unpack(&folder)?;
    }
    // In a target folder that they shared, cargo would take one workspace's crates for the other's.
    let build = ["build", "--locked", "--target-dir=target", "-p=router-userspace", "-p=afsp-c"];
    run(cargo().args(build).current_dir(&folder).env("CARGO_INCREMENTAL", "0"))?;
    Ok(folder)
}

fn unpack(folder: &Path) -> Result<()> {
    ensure!(
        output(git().args(["cat-file", "-e", &format!("{RELEASE}^{{commit}}")])).is_some(),
        "the released commit {RELEASE} is not in this folder's git history; \
         in a shallow clone, run `git fetch --unshallow`"
    );
    let (draft, archive) = (folder.with_extension("draft"), folder.with_extension("tar"));
    fs::create_dir_all(&draft)?;
    run(git().args(["archive", RELEASE, "--output"]).arg(&archive))?;
    run(Command::new("tar").arg("-xf").arg(&archive).current_dir(&draft))?;
    fs::remove_file(archive)?;
    Ok(fs::rename(draft, folder)?)
}

/// Runs `cargo doc -p afsp` for both, so that a test can compare the pages.
pub fn document(release: &Path) -> Result<()> {
    for (workspace, target) in [(release, release.join("target")), (root(), target())] {
        // Pages of items that are gone would stay.
        let _ = fs::remove_dir_all(target.join("doc/afsp"));
        let doc = ["doc", "--quiet", "--no-deps", "-p=afsp", "--target-dir"];
        run(cargo().args(doc).arg(target).current_dir(workspace))?;
    }
    Ok(())
}

/// Compiles the release's Rust examples, in a package that depends on today's `afsp`.
pub fn check_examples(release: &Path) -> Result<()> {
    let package = target().join("compat/examples");
    let _ = fs::remove_dir_all(&package);
    fs::create_dir_all(package.join("src/bin"))?;
    for example in fs::read_dir(release.join("afsp/examples"))? {
        let example = example?;
        fs::copy(example.path(), package.join("src/bin").join(example.file_name()))?;
    }
    let afsp = root().join("afsp").display().to_string();
    let manifest = toml::toml! {
        [workspace]
        [package]
        name = "released-examples"
        edition = "2024"
        [dependencies]
        afsp = { path = afsp }
        tokio = { version = "1", features = ["macros", "rt", "time"] }
    };
    fs::write(package.join("Cargo.toml"), manifest.to_string())?;
    // It keeps the dependencies at the versions that the workspace has.
    fs::copy(root().join("Cargo.lock"), package.join("Cargo.lock"))?;
    run(cargo().args(["check", "--bins", "--target-dir"]).arg(target()).current_dir(package))
        .context("the released examples no longer compile")
}
