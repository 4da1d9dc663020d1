//! Checking that the portable crates compile for Windows and macOS.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{self, cargo, output, run};

pub const TARGETS: [&str; 2] = ["x86_64-pc-windows-msvc", "aarch64-apple-darwin"];
const PACKAGES: [&str; 4] = ["afsp", "afsp-c", "afsp-python", "connect"];

pub fn check(target: &str) -> Result<()> {
    let mut check = cargo();
    check.args(["check", "--locked", "--target", target]);
    check.args(PACKAGES.iter().flat_map(|package| ["--package", package]));
    // ring's build script needs the target's C compiler, and a check needs nothing from it.
    check.args(["--config", &format!("target.{target}.{}.rustc-cfg = []", ring_links()?)]);

    if output(Command::new("rustup").args(["target", "add", target])).is_none() {
        let sysroot = from_conda(&format!("rust-std-{target}"))
            .with_context(|| format!("rustup cannot add {target}"))?;
        check.env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}", sysroot.display()));
    }
    run(&mut check).with_context(|| format!("cannot check for {target}"))
}

/// The `links` key of ring, which has its version.
fn ring_links() -> Result<String> {
    let id = output(cargo().args(["pkgid", "ring"])).context("cargo knows no ring")?;
    let (_, version) = id.rsplit_once('@').context("ring has no version")?;
    Ok(format!("ring_core_{}_", version.replace('.', "_")))
}

/// Installs the package of conda-forge that has this rustc's version, and gives its prefix.
fn from_conda(package: &str) -> Result<PathBuf> {
    let about = output(Command::new("rustc").arg("--version")).context("cannot run rustc")?;
    let version = about.split(' ').nth(1).context("rustc names no version")?;
    let prefix = host::target().join(format!("tools/{package}-{version}"));
    if !prefix.join("lib/rustlib").exists() {
        let mut create = Command::new("micromamba");
        create.args(["create", "--yes", "--no-deps", "--channel", "conda-forge", "--prefix"]);
        output(create.arg(&prefix).arg(format!("{package}=={version}")))
            .with_context(|| format!("micromamba cannot install {package} {version}"))?;
    }
    Ok(prefix)
}
