//! The product as users install it: `cargo xtask dist --test`.

use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use testbed::{Network, PATIENCE, Signal};

use crate::support::*;

/// Runs the package's example config under the terms of its unit, through a restart.
fn forwards_and_filters(afspd: &Path, afspctl: &Path, example: &str, unit: &str) -> Result<()> {
    let network = Network::build(single())?;
    let [router, source, host] = ["r1", "h1", "h2"].map(|name| network.node(name));
    let (afspctl, run_dir) = (afspctl.to_str().unwrap(), router.run_dir());
    let keys = network.write_file("keys", host.run(afspctl, &["keygen"])?)?;
    let config = example.replace("lan0", "h1").replace("wan0", "h2");
    let config = network.write_file("afspd.toml", format!("run-dir = {run_dir:?}\n{config}"))?;
    fs::create_dir_all(run_dir.join("bpf"))?;
    router.run("mount", &["-t", "bpf", "bpf", run_dir.join("bpf").to_str().unwrap()])?;

    let capabilities =
        unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let capabilities = capabilities.replace("CAP_", ",+").replace(' ', "").to_lowercase();
    let manager = UnixDatagram::bind(keys.with_file_name("notify"))?;
    manager.set_read_timeout(Some(PATIENCE))?;
    let start = || {
        let mut command = router.command("setpriv");
        command.args(["--no-new-privs", &format!("--bounding-set=-all{capabilities}")]);
        command
            .arg(afspd)
            .arg("--config")
            .arg(&config)
            .env("NOTIFY_SOCKET", keys.with_file_name("notify"));
        let (daemon, mut message) = (router.spawn("afspd", &mut command)?, [0; 64]);
        let length = manager.recv(&mut message).with_context(|| daemon.stderr())?;
        assert_eq!(message[..length].trim_ascii(), b"READY=1");
        anyhow::Ok(daemon)
    };
    let mut daemon = start()?;
    let mut subscribe = host.command(afspctl);
    subscribe.args([
        "subscribe",
        "--channel",
        "239.1.2.3:3000",
        "--space",
        "dis",
        "--where",
        "force = 1",
    ]);
    let mut held = host.spawn("afspctl", subscribe.arg("--key-file").arg(&keys))?;
    held.wait_for_line("in force", PATIENCE)?;
    let (receiver, stream) = (host.receiver(testbed::CHANNEL)?, Stream::start(source)?);

    daemon.signal(Signal::SIGUSR2)?;
    daemon.wait(PATIENCE)?;
    start()?.wait_for_stderr("have taken over")?;
    assert_receives(&receiver, force(1).select(&stream.finish()?.packets));
    Ok(())
}

fn given(name: &str) -> Result<PathBuf> {
    env::var_os(name).map(PathBuf::from).context("run `cargo xtask dist --test`")
}

#[test]
#[ignore = "run `cargo xtask dist --test`"]
fn from_the_package_and_from_git() -> Result<()> {
    let holder = Network::build(single())?;
    let (node, root) = (holder.node("h1"), given("INSTALLED")?.join("package"));
    let at = |path: &str| root.join(path).display().to_string();
    node.run("dpkg-deb", &["--extract", given("PACKAGE")?.to_str().unwrap(), &at("")])?;
    let unit = fs::read_to_string(at("lib/systemd/system/afspd.service"))?;
    let example = fs::read_to_string(at("usr/share/doc/afspd/examples/afspd.toml"))?;
    forwards_and_filters(
        &root.join("usr/sbin/afspd"),
        &root.join("usr/bin/afspctl"),
        &example,
        &unit,
    )?;
    let built = given("INSTALLED")?.join("bin");
    forwards_and_filters(&built.join("afspd"), &built.join("afspctl"), &example, &unit)?;

    let keys = holder.write_file("keys", node.run(&at("usr/bin/afspctl"), &["keygen"])?)?;
    let whole = example
        .replace("\n#[", "\n[")
        .lines()
        .map(|line| match line.strip_prefix('#') {
            Some(setting) if !setting.starts_with(' ') => format!("{setting}\n"),
            _ => format!("{line}\n"),
        })
        .collect::<String>();
    fs::write(keys.with_file_name("whole.toml"), whole)?;
    node.run(
        &at("usr/bin/afspctl"),
        &["validate", keys.with_file_name("whole.toml").to_str().unwrap()],
    )?;
    assert_has(&node.run("zcat", &[&at("usr/share/man/man1/afspctl-audit.1.gz")])?, "WNR");
    assert_has(&node.run("zcat", &[&at("usr/share/man/man8/afspd.8.gz")])?, "config");
    let complete = format!(
        ". {}; COMP_WORDS=(afspctl sub) COMP_CWORD=1; _afspctl afspctl sub afspctl; echo $COMPREPLY",
        at("usr/share/bash-completion/completions/afspctl")
    );
    assert_eq!(node.run("bash", &["-c", &complete])?.trim(), "subscribe");
    let listing = node.run("find", &[&at("usr")])?;
    ["/include/afsp.h\n", "/libafsp.so.1\n", "/afsp.pc\n", "/afsp.lua\n"]
        .iter()
        .for_each(|it| assert_has(&listing, it));
    Ok(())
}

#[test]
#[ignore = "run `cargo xtask dist --test`"]
fn python_from_the_wheel_and_from_git() -> Result<()> {
    let (examples, installed) = (python::Package::assemble()?, given("INSTALLED")?);
    let interpreters = ["wheel", "git"].map(|source| installed.join(source).join("bin/python"));
    interpreters.iter().try_for_each(|python| examples.assert_scripts_talk(python, None))
}
