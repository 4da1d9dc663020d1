//! C and C++ programs, built against the installed library as a user would build them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, PoolSite, Process};

use crate::support::keys::{key, key_file, keyed};
use crate::support::*;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const C: [&str; 4] = ["cc", "-std=c99", "-x", "c"];
const CPP: [&str; 4] = ["c++", "-std=c++11", "-x", "c++"];

#[derive(Clone, Copy, PartialEq)]
enum Linking {
    Shared,
    Static,
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// A folder that the library has been installed into, and that anyone may read.
struct Prefix(TempDir);

impl Prefix {
    fn install(network: &Network) -> Result<Self> {
        let (folder, afspd) =
            (TempDir::new()?, network.nodes().next().context("no node")?.product("afspd")?);
        fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
        let mut script = Command::new(format!("{ROOT}/afsp-c/install.sh"));
        script.env_remove("DESTDIR").env_remove("LIBDIR");
        output(script.arg(folder.path()).arg(afspd.with_file_name("")))?;
        Ok(Self(folder))
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn pkg_config(&self, options: &[&str]) -> Result<String> {
        let mut command = Command::new("pkg-config");
        output(command.env("PKG_CONFIG_PATH", self.path("lib/pkgconfig")).args(options).arg("afsp"))
    }

    fn build(&self, language: [&str; 4], source: &str, linking: Linking) -> Result<PathBuf> {
        let flags = match linking {
            Linking::Shared => self.pkg_config(&["--cflags", "--libs"])?,
            Linking::Static => self
                .pkg_config(&["--cflags", "--libs", "--static"])?
                .replace("-lafsp", "-l:libafsp.a"),
        };
        let source = Path::new(ROOT).join(source);
        let program = self.0.path().join(source.file_stem().context("it has no name")?);
        let mut compiler = Command::new(language[0]);
        compiler.args(["-Wall", "-Wextra", "-Werror", "-pedantic", "-pthread"]);
        compiler.args(&language[1..]).arg(source).args(flags.split_whitespace());
        output(compiler.arg("-o").arg(&program))?;
        fs::set_permissions(&program, Permissions::from_mode(0o755))?;
        Ok(program)
    }

    /// Leaves what a machine with no development files has.
    fn keep_for_running(&self, linking: Linking) -> Result<()> {
        fs::remove_file(self.path("lib/libafsp.so"))?;
        if linking == Linking::Static {
            fs::remove_file(self.path("lib/libafsp.so.1"))?;
        }
        Ok(())
    }

    /// Starts a program as the user nobody.
    fn spawn(&self, host: Node, program: &Path, arguments: &[&str]) -> Result<Process> {
        let mut command = host.command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        command.arg(program).args(arguments).env("LD_LIBRARY_PATH", self.path("lib"));
        host.spawn("c", &mut command)
    }
}

#[test]
fn the_examples_see_tanks_come_and_go_across_two_routers() -> Result<()> {
    let config = Config::default().channels(channel_table("exercise", CHANNEL, "objects"));
    let network = start_with(pair(), &config)?;
    let (prefix, channel) = (Prefix::install(&network)?, CHANNEL.to_string());
    let watch = prefix.build(C, "afsp-c/examples/watch.c", Linking::Shared)?;
    let drive = prefix.build(C, "afsp-c/examples/drive.c", Linking::Shared)?;
    prefix.keep_for_running(Linking::Shared)?;

    let filter = "x in 25..70 and y <= 200 or x >= 180 and y = 300";
    let mut watcher = prefix.spawn(network.node("h2"), &watch, &[&channel, filter])?;
    watcher.wait_for_line("in force", PATIENCE)?;
    prefix.spawn(network.node("h1"), &drive, &[&channel])?.output()?;

    let (mut expected, mut in_sight) = ("in force\n".to_owned(), [false; 4]);
    for (step, tank) in (0..20).flat_map(|step| (1..=3).map(move |tank| (step, tank))) {
        let (x, y) = (10 * step, 100 * tank);
        let is_inside = (25..=70).contains(&x) && y <= 200 || x >= 180 && y == 300;
        match (std::mem::replace(&mut in_sight[tank], is_inside), is_inside) {
            (false, true) => expected += &format!("{tank} entered\n"),
            (true, false) => expected += &format!("{tank} moved away\n"),
            _ => {}
        }
        if is_inside {
            expected += &format!("{tank} at {x}, {y}: fuel {}\n", 100 - step * tank);
        }
    }
    assert_eq!(watcher.output()?, expected + "3 is gone\n");

    let complaint = prefix.spawn(network.node("h2"), &watch, &[&channel, "q = 1"])?.complaint()?;
    assert_has(&complaint, "the space `objects` has no dimension `q`");
    Ok(())
}

fn assert_every_call_works(language: [&str; 4], linking: Linking) -> Result<()> {
    let network = Network::build(single())?;
    let (router, free) = (key(1, "router", "router"), key(2, "host", "host"));
    let narrow = key(3, "host", "host") + "channels = ['things']\n";
    let keys = key_file(&network, "routers", &[&router, &free, &narrow])?;
    let things = "239.1.2.4:3000";
    network.start_routers(&keyed(&keys).append(channel_table("things", things, "objects")))?;
    network.wait_until_settled()?;

    let prefix = Prefix::install(&network)?;
    let program = prefix.build(language, "testbed/tests/c/calls.c", linking)?;
    prefix.keep_for_running(linking)?;
    let readable = |name: &str, text: &str| -> Result<String> {
        fs::write(prefix.path(name), text)?;
        fs::set_permissions(prefix.path(name), Permissions::from_mode(0o644))?;
        Ok(prefix.path(name).display().to_string())
    };
    let (free, narrow) = (readable("free", &free)?, readable("narrow", &narrow)?);
    let arguments = [things, &CHANNEL.to_string(), &format!("key-file={free}"), &narrow];
    let version = prefix.spawn(network.node("h1"), &program, &arguments)?.output()?;
    assert_eq!(version, prefix.pkg_config(&["--modversion"])?);
    Ok(())
}

#[test]
fn every_call_works_from_c_with_the_static_library() -> Result<()> {
    assert_every_call_works(C, Linking::Static)
}

#[test]
fn every_call_works_from_cpp_with_the_shared_library() -> Result<()> {
    assert_every_call_works(CPP, Linking::Shared)
}

#[test]
fn members_name_discover_and_embed_distributors() -> Result<()> {
    let network = Network::build(single())?;
    let (host, channel) = (network.node("h1"), CHANNEL.to_string());
    let keys = key_file(&network, "all", &[&key(1, "all", "router")])?;
    let options = ["distributor", "--channel", &channel, "--space", "objects", "--key-file", &keys];
    let _distributor = network.node("r1").afspctl_as_nobody(&options)?;
    let prefix = Prefix::install(&network)?;
    let program = prefix.build(C, "testbed/tests/c/distributor.c", Linking::Shared)?;
    let address = format!("{}:1666", network.node("r1").interface("h1").address());
    let arguments = [channel.as_str(), &address, &format!("key-file={keys}")];
    assert_eq!(prefix.spawn(host, &program, &arguments)?.output()?, "order\n");
    Ok(())
}

#[test]
fn a_host_gets_frames_from_an_embedded_worker_and_from_a_pool() -> Result<()> {
    let site = PoolSite::start()?;
    let (prefix, _worker) = (Prefix::install(&site)?, site.worker("w1", &[])?);
    let program = prefix.build(C, "testbed/tests/c/host.c", Linking::Shared)?;
    let (channel, pool) = (CHANNEL.to_string(), format!("pool={}", PoolSite::POOL));
    let sender = site.node("exercise").sender(CHANNEL)?;
    let entity = afsp_pool::internals::Report { force: 3, ..PoolSite::entity(2) }.write();
    for arguments in [&[channel.as_str()][..], &[&channel, &pool]] {
        let mut host = prefix.spawn(site.node("host"), &program, arguments)?;
        host.wait_for_line("ready", PATIENCE)?;
        eventually("the host to have seen both", || {
            sender.send_all([&entity, &PoolSite::fire(2)]).map(|()| !host.is_running())
        })?;
        host.output()?;
    }
    Ok(())
}
