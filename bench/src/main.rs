//! `cargo xtask bench`: measures the real daemon in network namespaces, checks delivery while it
//! does, and writes the results into `docs/reference/performance.md`.

mod delivery;
mod distributor;
mod forwarding;
mod links;
mod pool;
mod python;
mod report;
mod rti;
mod signalling;
mod soak;
mod tools;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use crate::forwarding::Choice;
use crate::report::Report;

/// In minutes.
const SOAK: u64 = 10;

/// Measures afspd, and writes the results into docs/reference/performance.md.
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Arguments {
    /// What to measure; all but the soak if nothing is named
    parts: Vec<Part>,
    /// Only print the results, as any choice of cases also does
    #[arg(long)]
    print: bool,
    /// How long the soak lasts
    #[arg(long, default_value_t = SOAK)]
    minutes: u64,
    #[command(flatten)]
    choice: Choice,
    /// The object of bench-ebpf, which xtask builds
    #[arg(long, hide = true)]
    programs: PathBuf,
    /// Only name what xtask must provide for this run: drivers in bench/peers, `nats` and `python`
    #[arg(long, hide = true)]
    list_peers: bool,
    #[command(flatten)]
    cases: delivery::Choice,
    #[command(flatten)]
    load: distributor::Choice,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// afspd against the same copies made with no classification
    Floor,
    /// afspd against nftables, a linear scan, a relay and a bridge
    Rivals,
    /// One core against two
    Cores,
    /// Latency, and the time from subscribing to the first packet
    Delays,
    /// Loading, holding, moving and simplifying many boxes
    Scale,
    /// 100,000 entities at 50 sites
    Exercise,
    /// Following 10,000 entities
    Follow,
    /// Replaying 10,000 parked entities, and what remembering costs a packet
    Remember,
    /// What inheritance costs a packet
    Inherit,
    /// A receiver with and without a filter on its host
    Host,
    /// A link against VXLAN and a TCP relay
    Links,
    /// Reliable delivery against TCP, NORM and Fast DDS; state-consistent objects
    Delivery,
    /// A distributor with 1,000 members against NATS
    Distributor,
    /// The updates a second that Python receives
    Python,
    /// The HLA RTI with 2, 8 and 32 federates
    Rti,
    /// A receiver pool: the frame step, and one and four workers with 100,000 entities
    Pool,
    /// A mesh under faults
    Soak,
}

fn main() -> Result<()> {
    let Arguments { parts, print, minutes, choice, programs, list_peers, cases, load } =
        Arguments::parse();
    if list_peers {
        if parts.is_empty() || parts.contains(&Part::Delivery) {
            cases.peers().for_each(|peer| println!("{peer}"));
        }
        if parts.is_empty() || parts.contains(&Part::Distributor) {
            println!("nats");
        }
        if parts.is_empty() || parts.contains(&Part::Python) {
            println!("python");
        }
        return Ok(());
    }
    tools::PROGRAMS.get_or_init(|| programs);
    let files = nix::sys::resource::Resource::RLIMIT_NOFILE;
    nix::sys::resource::getrlimit(files)
        .and_then(|(_, most)| nix::sys::resource::setrlimit(files, most, most))?;

    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference");
    let is_whole =
        minutes == SOAK && choice == Choice::default() && cases.is_whole() && load.is_whole();
    let report = Report { docs: (!print && is_whole).then_some(docs) };
    report.text("machine", &machine()?)?;
    let usual = Part::value_variants().iter().filter(|part| !matches!(part, Part::Soak));
    for part in if parts.is_empty() { usual.copied().collect() } else { parts } {
        match part {
            Part::Floor => forwarding::against_the_floor(&report, &choice),
            Part::Rivals => forwarding::against_rivals(&report, &choice),
            Part::Cores => forwarding::on_two_cores(&report),
            Part::Delays => signalling::delays::run(&report),
            Part::Scale => signalling::scale::run(&report),
            Part::Exercise => signalling::exercise::run(&report),
            Part::Follow => signalling::follow::run(&report),
            Part::Inherit => forwarding::inherit::run(&report),
            Part::Remember => forwarding::remember::run(&report),
            Part::Links => links::run(&report),
            Part::Delivery => delivery::run(&report, &cases),
            Part::Distributor => distributor::run(&report, &load),
            Part::Python => python::run(&report),
            Part::Rti => rti::run(&report),
            Part::Pool => pool::run(&report),
            Part::Soak => soak::run(&report, Duration::from_mins(minutes)),
            Part::Host => signalling::host::run(&report),
        }?;
    }
    Ok(())
}

fn machine() -> Result<String> {
    let (cpus, cores) =
        (fs::read_to_string("/proc/cpuinfo")?, std::thread::available_parallelism()?);
    let model = cpus
        .lines()
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1))
        .unwrap_or("unknown");
    let kind = if cpus.contains(" hypervisor") { "virtual " } else { "" };
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let version =
        release.split(|c: char| !c.is_ascii_digit() && c != '.').next().unwrap_or_default();
    Ok(format!("Measured on {cores} {kind}cores of an {model}, with Linux {version}."))
}
