//! Building the drivers in `bench/peers`, on libraries that nothing else needs.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::host::{self, run};

/// Each driver, with its Debian package and its libraries.
const PEERS: [(&str, &str, &[&str]); 2] = [
    ("norm", "libnorm-dev", &["-lnorm"]),
    ("fastdds", "libfastrtps-dev", &["-lfastrtps", "-lfastcdr"]),
];

/// Builds those of `names` that are out of date, beside the benchmark's own program.
pub fn build(names: &[&str]) -> Result<()> {
    if names.contains(&"nats") {
        // Installing it would start it.
        host::unpack("nats", &["nats-server"])?;
    }
    let folder = host::root().join("bench/peers");
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    for (name, package, libraries) in PEERS.into_iter().filter(|peer| names.contains(&peer.0)) {
        let query = ["--show", "--showformat=${db:Status-Status}", package];
        if host::output(Command::new("dpkg-query").args(query)).as_deref() != Some("installed") {
            host::install(&[package])?;
        }
        let source = folder.join(format!("{name}.cpp"));
        let program = host::target().join(format!("release/driver-{name}"));
        if modified(&program) < modified(&source).max(modified(&folder.join("driver.h"))) {
            host::install_missing(&[("c++", "g++")])?;
            let flags = ["-std=c++17", "-O2", "-Wall", "-pthread", "-o"];
            run(Command::new("c++").args(flags).args([program, source]).args(libraries))?;
        }
    }
    Ok(())
}
