//! Developer commands: `cargo xtask --help`.

mod compat;
mod cross;
mod dist;
mod drivers;
mod ebpf;
mod fuzz;
mod host;
mod old_kernel;
mod peers;
mod python;
mod vm;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::Parser;

use crate::host::{cargo, run};

/// Developer commands for afspd.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run routers and hosts in network namespaces, and report what was delivered and saved
    #[command(disable_help_flag = true)]
    Demo {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Build a topology to play with: up, exec, down
    #[command(disable_help_flag = true)]
    Testbed {
        #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
        arguments: Vec<OsString>,
    },
    /// Run every test, those that need root included
    Test {
        /// Passed to `cargo test`
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Build the tests, and meanwhile install all that .ci/run needs
    Prepare,
    /// Build the last release, and test this build against it and beside it
    Compat {
        /// First write the listings in testbed/tests/compat/released anew, from the release
        #[arg(long)]
        record: bool,
        /// Which of the tests [default: all]
        filters: Vec<OsString>,
    },
    /// Check all Python with ruff, and the package and its examples with mypy
    LintPython,
    /// Build the Debian package and the Python wheel
    Dist {
        /// Then run what they hold, and what cargo and pip install of the last commit
        #[arg(long)]
        test: bool,
    },
    /// Check that the client library and connect compile for Windows and macOS
    Cross {
        /// For which of Rust's targets
        #[arg(default_values = cross::TARGETS)]
        targets: Vec<String>,
    },
    /// Fuzz the parsers
    Fuzz {
        /// Which [default: all]
        #[arg(value_parser = fuzz::TARGETS, default_values = fuzz::TARGETS, hide_default_value = true)]
        targets: Vec<String>,
        /// For each
        #[arg(long, default_value_t = 60)]
        seconds: u32,
    },
    /// Run a mesh under traffic and faults for ten minutes, and write the results into the docs
    #[command(disable_help_flag = true)]
    Soak {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Boot Debian 12's Linux 6.1 in an emulator, and run tests there
    OldKernel {
        /// Which of the product's tests [default: those made for it]
        filters: Vec<OsString>,
    },
    /// Boot Linux 6.12 in an emulator with igb, virtio-net, vmxnet3 and e1000e cards, and test on those
    Drivers {
        /// Which of the tests [default: all]
        filters: Vec<OsString>,
    },
    /// Measure afspd against its rivals, and write the results into docs/reference/performance.md
    #[command(disable_help_flag = true)]
    Bench {
        #[arg(allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Rebuild the eBPF object that afspd embeds, setting up the toolchain if need be
    Ebpf {
        /// Write nothing; fail if the committed object was made from other sources
        #[arg(long)]
        check: bool,
        /// Run clippy on the programs, for the BPF target, instead of building them
        #[arg(long, conflicts_with = "check")]
        clippy: bool,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Demo { arguments } => testbed(["demo".into()].into_iter().chain(arguments)),
        Task::Testbed { arguments } => testbed(arguments),
        Task::Test { arguments } => run(test()?.args(arguments)),
        Task::Prepare => prepare(),
        Task::Compat { record, filters } => compat(record, filters),
        Task::LintPython => python::lint(),
        Task::Dist { test } => dist(test),
        Task::OldKernel { filters } => old_kernel::test(&product_tests()?, filters),
        Task::Drivers { filters } => drivers::test(&product_tests()?, filters),
        Task::Cross { targets } => targets.iter().try_for_each(|target| cross::check(target)),
        Task::Fuzz { targets, seconds } => fuzz::run_each(&targets, seconds),
        Task::Soak { arguments } => bench(["soak".into()].into_iter().chain(arguments).collect()),
        Task::Bench { arguments } => bench(arguments),
        Task::Ebpf { clippy: true, .. } => ebpf::clippy(),
        Task::Ebpf { check: true, .. } => ebpf::check(),
        Task::Ebpf { .. } => ebpf::rebuild(),
    }
}

fn testbed(arguments: impl IntoIterator<Item = OsString>) -> Result<()> {
    become_program(&build("testbed")?, arguments)
}

fn bench(arguments: Vec<OsString>) -> Result<()> {
    let programs = ["--programs".into(), ebpf::link("bench-ebpf")?.into()];
    let (bench, arguments) = (build("bench")?, [&programs[..], &arguments].concat());
    let peers = host::output(Command::new(&bench).arg("--list-peers").args(&arguments));
    let peers = Vec::from_iter(peers.as_deref().unwrap_or_default().lines());
    peers::build(&peers)?;
    if peers.contains(&"python") {
        python::install_for_bench()?;
    }
    become_program(&bench, arguments)
}

/// Builds the product and one more package, and gives the latter's binary.
fn build(package: &str) -> Result<PathBuf> {
    host::install_network_tools()?;
    let packages = ["router-userspace", "pool-worker", package].map(|it| ["-p", it]);
    run(cargo().args(["build", "--release"]).args(packages.as_flattened()))?;
    Ok(host::target().join("release").join(package))
}

/// Becomes `program` as root, so that Ctrl-C is for it alone to handle.
fn become_program(program: &Path, arguments: impl IntoIterator<Item = OsString>) -> Result<()> {
    Err(host::as_root(program).args(arguments).exec())
        .with_context(|| format!("cannot run {}", program.display()))
}

fn compat(records: bool, filters: Vec<OsString>) -> Result<()> {
    let release = compat::build_release()?;
    compat::check_examples(&release)?;
    compat::document(&release)?;
    let tests = || {
        let mut tests = test()?;
        tests.env("RELEASE", &release).args(["--test", "compat", "--", "--include-ignored"]);
        anyhow::Ok(tests)
    };
    if records {
        run(tests()?.env("RECORD", "1").arg("::released"))?;
    }
    if !filters.is_empty() {
        return run(tests()?.args(filters));
    }
    run(tests()?.args(["--skip", "upgrade::"]))?;
    // A new daemon must start within the last one's lease, so it gets the cores to itself.
    run(tests()?.args(["--test-threads=1", "upgrade::"]))
}

fn dist(is_tested: bool) -> Result<()> {
    let (package, wheel) = (dist::package()?, python::wheel()?);
    if is_tested {
        let installed = dist::from_git()?;
        python::install_as_user(&wheel, &installed)?;
        let mut test = test()?;
        test.env("PACKAGE", &package).env("INSTALLED", &installed);
        let outcome = run(test.args(["--test", "product", "--", "--ignored", "installed::"]));
        run(host::as_root("rm").arg("-rf").arg(installed)).and(outcome)?;
    }
    println!("{}\n{}", package.display(), wheel.display());
    Ok(())
}

/// Builds the binary of the product's tests, and gives its path.
fn product_tests() -> Result<PathBuf> {
    let report =
        test()?.args(["--test", "product", "--no-run", "--color", "never"]).output()?.stderr;
    let report = String::from_utf8_lossy(&report);
    let path = report.trim_end().rsplit_once('(').and_then(|(_, rest)| rest.strip_suffix(')'));
    Ok(host::root().join(path.with_context(|| format!("cargo names no binary:\n{report}"))?))
}

/// The testbed's tests use afspd, afspctl and both bindings, which `cargo test` need not build.
/// With the tests, they get the same features, and so nothing is compiled twice.
fn build_tests() -> Result<()> {
    run(cargo().args(["build", "--lib", "--bins", "--tests"]))
}

fn prepare() -> Result<()> {
    let install = || {
        host::install_test_tools()?;
        host::promtool()?;
        python::interpreter()?;
        ebpf::install()?;
        drivers::install()
    };
    let building = std::thread::spawn(build_tests);
    let installed = install();
    building.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(installed)
}

/// `cargo test`, with all that the tests need made ready.
fn test() -> Result<Command> {
    host::install_test_tools()?;
    build_tests()?;
    let mut test: Command = cargo();
    test.arg("test").env("PROMTOOL", host::promtool()?).env("PYTHON", python::interpreter()?);
    if std::env::var_os("RUST_TEST_THREADS").is_none() {
        // The tests in namespaces spend most of their time waiting.
        let cores = std::thread::available_parallelism()?.get();
        test.env("RUST_TEST_THREADS", (2 * cores).to_string());
    }
    if !host::is_root() {
        // Only the tests get root, so that `target` stays the user's.
        let runner = "target.'cfg(unix)'.runner = ['sudo', '--preserve-env=CI,CHROMIUM,INSTALLED,PACKAGE,PROMTOOL,PYTHON,RECORD,RELEASE,RUST_TEST_THREADS']";
        test.args(["--config", runner]);
    }
    Ok(test)
}
