//! The two builds that are compared.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use testbed::Node;

/// What is kept of the release.
pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compat/released");

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Build {
    Released,
    Current,
}

impl Build {
    pub fn other(self) -> Self {
        if self == Self::Released { Self::Current } else { Self::Released }
    }

    /// The top of its workspace.
    pub fn sources(self) -> PathBuf {
        match self {
            Self::Released => env::var_os("RELEASE").expect("run `cargo xtask compat`").into(),
            Self::Current => Path::new(env!("CARGO_MANIFEST_DIR")).join(".."),
        }
    }

    /// The folder of its programs and its C library.
    pub fn programs(self) -> PathBuf {
        match self {
            Self::Released => self.sources().join("target/debug"),
            Self::Current => testbed::product_folder(),
        }
    }

    /// Has `node` run this build's programs from now on.
    pub fn install_on(self, node: Node) {
        node.use_programs_in(self.programs());
    }
}

/// What `command` prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// Makes two tests of each function that takes a [`Build`].
macro_rules! on_each_build {
    ($($check:ident),+) => {$(
        mod $check {
            #[test]
            fn current() -> anyhow::Result<()> {
                super::$check($crate::builds::Build::Current)
            }

            #[test]
            #[ignore = "cargo xtask compat"]
            fn released() -> anyhow::Result<()> {
                super::$check($crate::builds::Build::Released)
            }
        }
    )+};
}
pub(crate) use on_each_build;
