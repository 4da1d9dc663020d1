//! The Debian package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{self, cargo, output, root, run, target};

/// Files of the repository, each with its mode and its folder in the package.
const FILES: [(&str, &str, &str); 10] = [
    ("packaging/postinst", "755", "DEBIAN"),
    ("packaging/prerm", "755", "DEBIAN"),
    ("packaging/afspd.service", "644", "lib/systemd/system"),
    ("packaging/run-afspd-bpf.mount", "644", "lib/systemd/system"),
    ("packaging/afspd.toml", "644", "usr/share/doc/afspd/examples"),
    ("packaging/afsp.lua", "644", "usr/share/afspd"),
    ("rti-dis/AFSP-Geography.xml", "644", "usr/share/afspd"),
    ("LICENSE-APACHE", "644", DOCS),
    ("LICENSE-MIT", "644", DOCS),
    ("README.md", "644", DOCS),
];
const PROGRAMS: [&str; 4] =
    ["usr/sbin/afspd", "usr/bin/afspctl", "usr/bin/afsp-pool", "usr/bin/afsp-rti"];
const DOCS: &str = "usr/share/doc/afspd";

fn ask(program: &str, arguments: &[&str]) -> Result<String> {
    output(Command::new(program).args(arguments)).with_context(|| format!("{program} has failed"))
}

/// Builds the package, and gives its path.
pub fn package() -> Result<PathBuf> {
    host::install_missing(&[("dpkg-shlibdeps", "dpkg-dev")])?;
    let (stage, built) = (target().join("dist/afspd"), target().join("release"));
    let _ = fs::remove_dir_all(&stage);
    run(cargo().args([
        "build",
        "--locked",
        "--release",
        "-p",
        "router-userspace",
        "-p",
        "afsp-c",
        "-p",
        "pool-worker",
        "-p",
        "rti-server",
    ]))?;
    let manuals = ["run", "--quiet", "--example", "manuals", "--"];
    run(cargo().args(manuals).arg(stage.join("usr/share")))?;
    run(Command::new("gzip")
        .args(["-9", "--no-name", "--recursive"])
        .arg(stage.join("usr/share/man")))?;

    let install = |file: &Path, mode: &str, folder: &str| {
        run(Command::new("install")
            .args(["-D", "-m", mode, "-t"])
            .arg(stage.join(folder))
            .arg(file))
    };
    FILES.iter().try_for_each(|(file, mode, folder)| install(&root().join(file), mode, folder))?;
    run(Command::new("cp").arg("-r").arg(root().join("docs")).arg(stage.join(DOCS)))?;
    install(&built.join("afspd"), "755", "usr/sbin")?;
    install(&built.join("afspctl"), "755", "usr/bin")?;
    install(&built.join("afsp-pool"), "755", "usr/bin")?;
    install(&built.join("afsp-rti"), "755", "usr/bin")?;
    fs::create_dir_all(stage.join("etc/afspd"))?;
    let libraries = format!("/usr/lib/{}", ask("dpkg-architecture", &["-qDEB_HOST_MULTIARCH"])?);
    let mut script = Command::new(root().join("afsp-c/install.sh"));
    run(script.arg("/usr").arg(&built).env("DESTDIR", &stage).env("LIBDIR", libraries))?;
    run(Command::new("strip").args(PROGRAMS).current_dir(&stage))?;

    let (version, machine) = (env!("CARGO_PKG_VERSION"), ask("dpkg", &["--print-architecture"])?);
    let control = format!(
        "Package: afspd\nVersion: {version}\nArchitecture: {machine}\nSection: net\n\
         Priority: optional\nMaintainer: The afspd project\nDepends: {}\n\
         Description: router that filters multicast by its content\n \
         Hosts say which records of a multicast channel they want, and routers copy each\n \
         packet only to the links that want it. With afspctl, the C library and an HLA RTI.\n",
        dependencies(&stage)?
    );
    fs::write(stage.join("DEBIAN/control"), control)?;
    fs::write(stage.join("DEBIAN/triggers"), "activate-noawait ldconfig\n")?;
    run(Command::new("chmod").args(["-R", "u=rwX,go=rX"]).arg(&stage))?;
    let package = target().join(format!("dist/afspd_{version}_{machine}.deb"));
    run(Command::new("dpkg-deb")
        .args(["--root-owner-group", "--build"])
        .arg(&stage)
        .arg(&package))?;
    Ok(package)
}

/// The packages of the libraries that the programs are linked with.
fn dependencies(stage: &Path) -> Result<String> {
    // It insists on a source package.
    let folder = target().join("dist");
    fs::create_dir_all(folder.join("debian"))?;
    fs::write(folder.join("debian/control"), "Source: afspd\n")?;
    let programs = PROGRAMS.map(|path| stage.join(path));
    let line = output(Command::new("dpkg-shlibdeps").arg("-O").args(programs).current_dir(folder));
    Ok(line.context("dpkg-shlibdeps has failed")?.replace("shlibs:Depends=", ""))
}

/// Installs the committed sources as a user would, and gives the folder of the programs.
pub fn from_git() -> Result<PathBuf> {
    let folder = std::env::temp_dir().join(format!("afspd-installed-{}", std::process::id()));
    let url = format!("file://{}", root().display());
    let mut install = cargo();
    install.args(["install", "--locked", "--git", &url, "router-userspace", "--root"]).arg(&folder);
    run(install.current_dir(std::env::temp_dir()).env_remove("CARGO_TARGET_DIR"))?;
    Ok(folder)
}
