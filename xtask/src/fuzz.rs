//! Building and running the fuzzer. Coverage needs only flags that stable Rust has.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};

use crate::host::{self, cargo, output, root, run, target};

pub const TARGETS: [&str; 16] = [
    "afsp", "calls", "captures", "filters", "foms", "frames", "headers", "joins", "keys", "links",
    "members", "pdus", "pools", "records", "sessions", "spaces",
];
const FLAGS: &str = "-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=3 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares -Copt-level=1";
const FILTER: &str =
    "force != 1 and (x in -2.9e6..-2.8e6 or not pdu <= 1) or near(36.0, -122.99, 5km) and all";

/// What is found stays in `target/fuzz`, where the next run goes on from.
pub fn run_each(targets: &[String], seconds: u32) -> Result<()> {
    host::install_missing(&[("c++", "g++")])?;
    // With a target named, build scripts are spared the flags.
    let machine =
        output(Command::new("rustc").args(["--print", "host-tuple"])).context("no rustc")?;
    let build = ["build", "--locked", "-p", "fuzz", "--features", "engine", "--target", &machine];
    run(cargo().args(build).env("RUSTFLAGS", FLAGS))?;

    for name in targets {
        let corpus = target().join("fuzz").join(name);
        fs::create_dir_all(&corpus)?;
        let seeds = match name.as_str() {
            "filters" => vec![FILTER.into()],
            "foms" => vec![fs::read(root().join("rti-server/tests/fedpro/fom.xml"))?],
            "keys" => vec![
                format!("[[key]]\nid = 1\nrole = 'host'\nsecret = '{}'\n", "ab".repeat(32)).into(),
            ],
            // A header of each type that is translated, and a body of zeros.
            "pdus" => [1, 2, 3, 4, 13, 14, 25, 26, 67]
                .map(|kind| [&[0, 0, 7, 1, kind, 1, 0, 0, 0, 0, 0, 160][..], &[0; 150]].concat())
                .into(),
            // An Entity State PDU on the ground, and a message of each kind.
            "pools" => {
                let x = 6.4e6_f64.to_be_bytes();
                let pdu = [&[0, 144, 7, 1, 1][..], &[0; 45], &x, &[0; 88]].concat();
                let message =
                    |kind| [&[5, 255, kind, 0, 1, 0][..], &[0; 251], &[0, 120], &[0; 120]].concat();
                (1..=5).map(|kind| [pdu.clone(), message(kind)].concat()).collect()
            }
            "spaces" => fs::read_dir(root().join("interest/spaces"))?
                .map(|entry| fs::read(entry?.path()))
                .collect::<Result<_, _>>()?,
            _ => Vec::<Vec<u8>>::new(),
        };
        seeds
            .iter()
            .zip(0..)
            .try_for_each(|(seed, n)| fs::write(corpus.join(format!("seed-{n}")), seed))?;
        let mut fuzzer = Command::new(target().join(&machine).join("debug/fuzz"));
        fuzzer.env("FUZZ_TARGET", name).arg(&corpus).arg(format!("-max_total_time={seconds}"));
        fuzzer.arg(format!("-artifact_prefix={}-", corpus.display()));
        println!("{name}:");
        run(fuzzer.args([
            "-timeout=10",
            "-verbosity=0",
            "-print_final_stats=1",
            "-print_funcs=0",
        ]))?;
    }
    Ok(())
}
