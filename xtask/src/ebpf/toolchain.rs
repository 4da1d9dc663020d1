//! Finding or installing a Rust that can build for BPF, which takes the library's source.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{self, output, root, run};

/// Later versions need a system LLVM with headers. This one borrows rustc's.
const LINKER_VERSION: &str = "0.10.3";
const DEBIAN_PACKAGES: [&str; 4] = ["rustc-web", "cargo-web", "rust-web-src", "rust-web-clippy"];

/// A cargo and rustc with `rust-src`.
pub struct Toolchain {
    /// The folder of its programs.
    bin: PathBuf,
    /// The source of `core`, with links resolved.
    pub library: PathBuf,
}

impl Toolchain {
    /// The developer's own toolchain if it has the source, else Debian's.
    pub fn find() -> Result<Self> {
        let debian =
            || Self::at(Path::new("/usr")).filter(|_| Path::new("/usr/bin/cargo-clippy").exists());
        if let Some(found) = Self::at(&own_sysroot()?).or_else(debian) {
            return Ok(found);
        }
        host::install(&DEBIAN_PACKAGES).context("or run `rustup component add rust-src`")?;
        debian().context("Debian's Rust has no library source; run `rustup component add rust-src`")
    }

    fn at(sysroot: &Path) -> Option<Self> {
        let library = sysroot.join("lib/rustlib/src/rust/library").canonicalize().ok()?;
        Some(Self { bin: sysroot.join("bin"), library })
    }

    /// `cargo build` or `cargo clippy` on a package, for BPF.
    pub fn cargo(&self, subcommand: &str, package: &str, flags: &[String]) -> Result<Command> {
        let path = env::var_os("PATH").unwrap_or_default();
        let path = env::join_paths([self.bin.clone()].into_iter().chain(env::split_paths(&path)))?;
        // Called by name, cargo-clippy would be rustup's, which cargo looks for first.
        let program = if subcommand == "clippy" { "cargo-clippy" } else { "cargo" };
        let mut cargo = Command::new(self.bin.join(program));
        cargo
            .current_dir(root())
            .args([subcommand, "--package", package, "--profile", "ebpf", "--locked"])
            .args(["--target", "bpfel-unknown-none", "-Z", "build-std=core", "--target-dir"])
            .arg(build_folder())
            .env("PATH", path)
            .env("CARGO", self.bin.join("cargo"))
            .env("RUSTC", self.bin.join("rustc"))
            .env("RUSTC_BOOTSTRAP", "1")
            .env("LD_LIBRARY_PATH", own_sysroot()?.join("lib"))
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        Ok(cargo)
    }
}

/// Where the programs are built, apart from what the default toolchain builds.
pub fn build_folder() -> PathBuf {
    host::target().join("bpf")
}

/// The path of bpf-linker, which is installed under `target` on first use.
pub fn linker() -> Result<PathBuf> {
    let folder = host::target().join(format!("bpf-linker-{LINKER_VERSION}"));
    let linker = folder.join("bin/bpf-linker");
    if !linker.exists() {
        // LLVM does the work, so an unoptimised build of the linker costs nothing.
        let install = ["install", "bpf-linker", "--locked", "--debug", "--version", LINKER_VERSION];
        run(host::cargo().args(install).arg("--root").arg(&folder))?;
    }
    Ok(linker)
}

fn own_sysroot() -> Result<PathBuf> {
    output(Command::new("rustc").args(["--print", "sysroot"]))
        .map(PathBuf::from)
        .context("cannot run rustc")
}
