//! A digest of everything that the eBPF object is made from.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use toml::{Table, Value};

use crate::host::root;

/// The SHA-256 of the programs' sources, their locked dependencies and the build's settings.
pub fn digest(flags: &[&str]) -> Result<Vec<u8>> {
    let mut files = BTreeSet::new();
    for folder in ["router-common", "router-ebpf"] {
        files.insert(Path::new(folder).join("Cargo.toml"));
        list(&Path::new(folder).join("src"), &mut files)?;
    }
    let mut digest = Sha256::new();
    let mut add = |part: &[u8]| digest.update(Sha256::digest(part));
    for file in files {
        add(file.as_os_str().as_encoded_bytes());
        add(&fs::read(root().join(file))?);
    }
    add(locked_dependencies()?.join("\n").as_bytes());
    add(read("Cargo.toml")?["profile"]["ebpf"].to_string().as_bytes());
    add(flags.join("\n").as_bytes());
    Ok(digest.finalize().to_vec())
}

fn list(folder: &Path, files: &mut BTreeSet<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(root().join(folder))? {
        let path = folder.join(entry?.file_name());
        if root().join(&path).is_dir() {
            list(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.insert(path);
        }
    }
    Ok(())
}

/// The versions of the crates whose code ends up in the object.
fn locked_dependencies() -> Result<Vec<String>> {
    let lock = read("Cargo.lock")?;
    let packages = lock["package"].as_array().context("Cargo.lock lists no packages")?;
    let is_linked = |name: &str| name.starts_with("aya-") || name == "bytemuck";
    let linked = packages.iter().filter(|package| package["name"].as_str().is_some_and(is_linked));
    Ok(linked
        .map(|package: &Value| format!("{} {}", package["name"], package["version"]))
        .collect())
}

fn read(file: &str) -> Result<Table> {
    fs::read_to_string(root().join(file))?.parse().with_context(|| format!("cannot read {file}"))
}
