//! Building the eBPF object, and checking the committed one against its sources.

mod sources;
mod toolchain;

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use object::build::elf::{Builder, SectionData};
use object::elf::{SHT_PROGBITS, SHT_STRTAB};

use self::toolchain::Toolchain;
use crate::host::{root, run};

const COMMITTED: &str = "router-userspace/src/dataplane/programs.bpf.o";
/// The section that holds [`sources::digest`].
const STAMP: &[u8] = b".afspd.sources";
const FLAGS: [&str; 5] = [
    // aya asks for it, but only tracing programs depend on it.
    "--cfg=bpf_target_arch=\"x86_64\"",
    "-Ctarget-cpu=v3",
    "-Cdebuginfo=2",
    "-Clink-arg=--btf",
    // Else every field of a packet is read a byte at a time.
    "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
];

/// Installs a toolchain, if there is none.
pub fn install() -> Result<()> {
    Toolchain::find().map(drop)
}

/// Builds the object and puts it where afspd embeds it from.
pub fn rebuild() -> Result<()> {
    let object = build()?;
    fs::write(root().join(COMMITTED), &object)
        .with_context(|| format!("cannot write {COMMITTED}"))?;
    println!("Wrote {COMMITTED}, {} bytes", object.len());
    Ok(())
}

/// Builds the object and fails unless the committed one has the same sources.
pub fn check() -> Result<()> {
    let (built, committed) = (build()?, fs::read(root().join(COMMITTED))?);
    let stale = "was made from other sources; run `cargo xtask ebpf` and commit it";
    ensure!(section(&built, STAMP)? == section(&committed, STAMP)?, "{COMMITTED} {stale}");
    // Another compiler makes other instructions from the same sources.
    let same =
        if built == committed { "byte for byte" } else { "by another build of the compiler" };
    println!("{COMMITTED} was made from these sources, {same}");
    Ok(())
}

/// Lints the programs as they are built, so that code for BPF alone is covered too.
pub fn clippy() -> Result<()> {
    let flags = [FLAGS[0].to_owned()];
    let toolchain = Toolchain::find()?;
    let lint = |package| {
        run(toolchain.cargo("clippy", package, &flags)?.args(["--", "--deny", "warnings"]))
    };
    ["router-ebpf", "bench-ebpf"].into_iter().try_for_each(lint)
}

fn build() -> Result<Vec<u8>> {
    strip_and_stamp(&fs::read(link("router-ebpf")?)?)
}

/// Builds a package for BPF, and gives the path of its object.
pub fn link(package: &str) -> Result<PathBuf> {
    let toolchain = Toolchain::find()?;
    let mut flags = FLAGS.map(String::from).to_vec();
    flags.push(format!("-Clinker={}", toolchain::linker()?.display()));
    let mut remap =
        |from: &Path, to: &str| flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    remap(root(), "afspd");
    remap(&toolchain.library, "rust");
    for registry in fs::read_dir(cargo_home()?.join("registry/src"))? {
        remap(&registry?.path(), "crates");
    }
    run(&mut toolchain.cargo("build", package, &flags)?)?;
    let name = package.replace('-', "_");
    Ok(toolchain::build_folder().join(format!("bpfel-unknown-none/ebpf/lib{name}.so")))
}

fn cargo_home() -> Result<PathBuf> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    home.or_else(|| Some(env::home_dir()?.join(".cargo"))).context("cannot find cargo's home")
}

/// Removes DWARF, which was needed only to make BTF, and records the sources.
fn strip_and_stamp(linked: &[u8]) -> Result<Vec<u8>> {
    let mut elf = Builder::read(linked)?;
    for section in &mut elf.sections {
        section.delete =
            section.name.starts_with(b".debug") || section.name.starts_with(b".rel.debug");
    }
    // LLVM keeps section names among the symbols' strings; the writer wants them apart.
    let names = elf.sections.add();
    names.name = b".shstrtab"[..].into();
    names.sh_type = SHT_STRTAB;
    names.sh_addralign = 1;
    names.data = SectionData::SectionString;
    let stamp = elf.sections.add();
    stamp.name = STAMP.into();
    stamp.sh_type = SHT_PROGBITS;
    stamp.sh_addralign = 1;
    stamp.data = SectionData::Data(sources::digest(&FLAGS)?.into());
    let mut object = Vec::new();
    elf.write(&mut object)?;
    Ok(object)
}

fn section(object: &[u8], name: &[u8]) -> Result<Option<Vec<u8>>> {
    let elf = Builder::read(object)?;
    Ok(elf.sections.iter().find_map(|section| match &section.data {
        SectionData::Data(data) if *section.name == *name => Some(data.to_vec()),
        _ => None,
    }))
}
