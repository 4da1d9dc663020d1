//! Running programs on the developer's machine, and installing those that are missing.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

/// The top of the workspace.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap_or(Path::new("."))
}

/// Where cargo builds.
pub fn target() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// The cargo that runs this program, at the top of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(root());
    // `cargo run` set these for xtask. Build scripts that watch them would run again.
    for (name, _) in env::vars_os() {
        let name = name.to_string_lossy();
        if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&*name);
        }
    }
    cargo
}

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// `program`, through sudo unless this is root already.
pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    if is_root() {
        return Command::new(program);
    }
    let mut sudo = Command::new("sudo");
    sudo.arg(program);
    sudo
}

/// Runs `command` and fails if it does.
pub fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let status = command.status().with_context(|| format!("cannot run {program}"))?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}

/// What `command` prints, if it runs and succeeds.
pub fn output(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// Installs Debian packages.
pub fn install(packages: &[&str]) -> Result<()> {
    install_with(&[], &[], packages)
}

/// Installs a package from Debian 12's backports, and leaves the machine's list of sources as it is.
pub fn install_backport(package: &str) -> Result<()> {
    let list = target().join("backports.list");
    let mut sources = std::fs::read_to_string("/etc/apt/sources.list").unwrap_or_default();
    let query = ["indextargets", "--no-release-info", "--format=$(REPO_URI)", "Release: bookworm"];
    let mirrors = output(Command::new("apt-get").args(query)).unwrap_or_default();
    let mirror = mirrors.lines().next().context("this needs Debian 12's packages")?;
    sources += &format!("\ndeb {mirror} bookworm-backports main\n");
    std::fs::write(&list, sources)?;
    let list = format!("Dir::Etc::SourceList={}", list.display());
    install_with(&["--option", &list], &["--target-release", "bookworm-backports"], &[package])
}

fn install_with(options: &[&str], install_options: &[&str], packages: &[&str]) -> Result<()> {
    eprintln!("Installing {}", packages.join(", "));
    let apt = |arguments: &[&str]| {
        run(as_root("env")
            .args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"])
            .args(options)
            .args(arguments))
    };
    let install = [&["install", "--yes", "--no-install-recommends"], install_options, packages];
    apt(&["update"])
        .and_then(|()| apt(&install.concat()))
        .with_context(|| format!("install {} by hand and try again", packages.join(" and ")))
}

/// Programs, each with its Debian package.
const NETWORK_TOOLS: [(&str, &str); 4] =
    [("ip", "iproute2"), ("ethtool", "ethtool"), ("nft", "nftables"), ("socat", "socat")];
const TEST_TOOLS: [(&str, &str); 6] = [
    ("c++", "g++"),
    ("GeoConvert", "geographiclib-tools"),
    ("pkg-config", "pkgconf"),
    ("chromium", "chromium"),
    ("tshark", "tshark"),
    ("strace", "strace"),
];

/// Installs what the testbed runs.
pub fn install_network_tools() -> Result<()> {
    install_missing(&NETWORK_TOOLS)
}

/// The same, and what the tests need besides.
pub fn install_test_tools() -> Result<()> {
    install_missing(&[&NETWORK_TOOLS[..], &TEST_TOOLS].concat())
}

/// Unpacks the first of `packages` that Debian has, without installing it, and gives the folder.
pub fn unpack(name: &str, packages: &[&str]) -> Result<PathBuf> {
    let (folder, draft) = (target().join("tools").join(name), target().join("tools/draft"));
    if !folder.exists() {
        let _ = std::fs::remove_dir_all(&draft);
        std::fs::create_dir_all(&draft)?;
        let download = |package: &&str| {
            output(Command::new("apt-get").args(["download", package]).current_dir(&draft))
                .is_some()
        };
        if !packages.iter().any(download) {
            run(as_root("apt-get").args(["-qq", "update"]))?;
            ensure!(packages.iter().any(download), "cannot download {}", packages.join(" or "));
        }
        run(Command::new("sh")
            .args(["-c", "dpkg-deb --extract *.deb . && rm *.deb"])
            .current_dir(&draft))?;
        std::fs::rename(draft, &folder)?;
    }
    Ok(folder)
}

/// Debian 12 has promtool only in the package of the server, which installing would start.
pub fn promtool() -> Result<PathBuf> {
    match output(Command::new("promtool").arg("--version")) {
        Some(_) => Ok("promtool".into()),
        None => Ok(unpack("promtool", &["promtool", "prometheus"])?.join("usr/bin/promtool")),
    }
}

/// Installs the package of each program that is not there.
pub fn install_missing(tools: &[(&str, &str)]) -> Result<()> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders: Vec<_> =
        env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]).collect();
    let missing: Vec<_> = tools
        .iter()
        .filter(|(program, _)| !folders.iter().any(|folder| folder.join(program).exists()))
        .map(|&(_, package)| package)
        .collect();
    if missing.is_empty() { Ok(()) } else { install(&missing) }
}
