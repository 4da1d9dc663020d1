//! Loading the embedded programs, and saying what to do when that fails.

use std::os::fd::AsFd;
use std::{fs, io};

use afsp_proto::router::Mode;
use anyhow::{Context, Result, anyhow, bail};
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya::programs::{SchedClassifier, Xdp};
use aya::util::KernelVersion;
use aya::{Ebpf, EbpfLoader};
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type};
use router_common::MAX_PORTS;
use router_common::index::Page;

use super::hooks::Hook;
use super::mapped::{Mapped, Single};
use super::{Plan, fragmenter, glimpses, samples};
use router_index::{Arena, OwnedPage};

pub const XDP: &str = "afsp_xdp";
pub const COPY: &str = "afsp_copy";
pub const TC: &str = "afsp_tc";
pub const OUT: &str = "afsp_out";
const LOCAL: &str = "afsp_local";
const IN: &str = "afsp_in";

/// The oldest whose verifier is known to accept the programs: `cargo xtask old-kernel`.
const OLDEST_KERNEL: (u8, u8) = (6, 1);

/// x86-64 keeps reads in order. A debug build has the barriers all the same, so that tests run them.
const REORDERS_READS: u64 = cfg!(any(not(target_arch = "x86_64"), debug_assertions)) as u64;

/// Makes the maps that `plan` needs. With `debug` the programs will log each packet.
pub fn load(plan: &Plan, debug: bool) -> Result<Ebpf> {
    check_privilege(&fs::read_to_string("/proc/self/status").unwrap_or_default())?;
    if let Ok(running) = KernelVersion::current() {
        check_kernel(running)?;
        if may_interrupt(running, &fs::read_to_string("/proc/version").unwrap_or_default()) {
            tracing::warn!(
                event = "preempt-rt",
                "this kernel must have CONFIG_PREEMPT_RT_NEEDS_BH_LOCK, or packets may be misjudged"
            );
        }
    }
    // Each set of ports that packets go to holds a descriptor.
    let files = nix::sys::resource::Resource::RLIMIT_NOFILE;
    let (_, most) = nix::sys::resource::getrlimit(files)?;
    nix::sys::resource::setrlimit(files, most, most)?;

    let (channels, level) =
        (plan.channels.len().max(1) as u32, if debug { aya_log::Level::Debug as u8 } else { 0 });
    let ipv6 = u64::from(plan.uses_ipv6());
    let (gateways, followed) = (plan.gateways.len() as u64, plan.followed_ports().0);
    let page = u64::from(plan.has_page);
    let mut loader = EbpfLoader::new();
    if plan.has_page {
        loader.map_max_entries("GLIMPSES", glimpses::RING_BYTES as u32);
    }
    if plan.mode == Mode::Router {
        loader.map_max_entries("OVERSIZE", fragmenter::RING_BYTES);
    }
    samples::size_maps(&mut loader, &plan.follows);
    let mut ebpf = loader
        .override_global(aya_log::LEVEL, &level, true)
        .override_global("USES_IPV6", &ipv6, true)
        .override_global("USES_GATEWAYS", &gateways, true)
        .override_global("FOLLOWED_PORTS", &followed, true)
        .override_global("USES_PAGE", &page, true)
        .override_global("REORDERS_READS", &REORDERS_READS, true)
        .map_max_entries("CHANNELS", channels)
        .map_max_entries("COUNTERS", channels * MAX_PORTS as u32)
        .map_max_entries("DESTINATIONS", plan.destinations().count().max(1) as u32)
        .map_max_entries("GRIDS", plan.gateways.len().max(1) as u32)
        .load(aya::include_bytes_aligned!("programs.bpf.o"))
        .map_err(|error| explain(error.into()))?;
    // The devmaps need it, and it is tiny.
    program::<Xdp>(&mut ebpf, COPY)?.load().map_err(|error| explain(error.into()))?;
    Ok(ebpf)
}

/// Programs that the kernel has yet to check, which takes it a while.
pub struct Unverified(pub(super) Ebpf, pub(super) Vec<(&'static str, Hook)>);

/// Programs that are ready to be attached.
pub struct Programs(pub(super) Ebpf);

impl Unverified {
    /// Has the kernel check them. Without `needs_xdp`, the XDP program waits until a port wants it.
    pub fn verify(self, needs_xdp: bool) -> Result<Programs> {
        let Self(mut ebpf, classifiers) = self;
        for (name, _) in classifiers {
            let classifier = program::<SchedClassifier>(&mut ebpf, name)?;
            classifier.load().map_err(|error| explain(error.into()))?;
        }
        needs_xdp.then(|| xdp(&mut ebpf)).transpose()?;
        Ok(Programs(ebpf))
    }
}

/// The XDP program, checked by the kernel.
pub fn xdp(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    let xdp = program::<Xdp>(ebpf, XDP)?;
    if xdp.fd().is_err() {
        xdp.load().map_err(|error| explain(error.into()))?;
    }
    Ok(xdp)
}

/// The TC programs that go on every interface.
pub fn classifiers(plan: &Plan) -> Vec<(&'static str, Hook)> {
    let all = [
        (TC, Hook::Ingress, plan.mode == Mode::Router),
        (OUT, Hook::Egress, plan.mode != Mode::Router),
        (LOCAL, Hook::Ingress, plan.mode == Mode::Host),
        (IN, Hook::Ingress, plan.mode == Mode::FilterOnly && !plan.follows.is_empty()),
    ];
    all.into_iter().filter_map(|(name, hook, needed)| needed.then_some((name, hook))).collect()
}

/// Whether the kernel would serve, and whether this process may use it. Nothing is loaded.
pub fn requirements() -> [(&'static str, Result<String>); 2] {
    let kernel = KernelVersion::current().map_err(anyhow::Error::from).and_then(|running| {
        check_kernel(running).map(|()| format!("Linux {running} is new enough"))
    });
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let privileges = check_privilege(&status).and_then(|()| {
        let probe = inner_map("afsp_probe", bpf_map_type::BPF_MAP_TYPE_DEVMAP_HASH, 4, 1, 0);
        probe.map(|_| "this user may use eBPF".into()).map_err(|error| explain(error.into()))
    });
    [("kernel", kernel), ("privileges", privileges)]
}

fn check_privilege(status: &str) -> Result<()> {
    const SYS_ADMIN: u32 = 21;
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let has = |bit: u32| effective.is_none_or(|bits| bits >> bit & 1 != 0);
    let needed = [
        ("CAP_BPF", has(39) || has(SYS_ADMIN)),
        ("CAP_PERFMON", has(38) || has(SYS_ADMIN)),
        ("CAP_NET_ADMIN", has(12)),
        ("CAP_NET_RAW", has(13)),
    ];
    let missing: Vec<_> = needed.iter().filter(|(_, held)| !held).map(|(name, _)| *name).collect();
    if !missing.is_empty() {
        bail!(
            "afspd needs privilege to load eBPF programs: run it as root, or give it {}",
            missing.join(", ")
        );
    }
    Ok(())
}

fn check_kernel(running: KernelVersion) -> Result<()> {
    let (major, minor) = OLDEST_KERNEL;
    if running < KernelVersion::new(major, minor, 0) {
        bail!(
            "this is Linux {running}, and afspd needs {major}.{minor} or later: upgrade the kernel"
        );
    }
    Ok(())
}

/// Whether one run of a program may interrupt another, and spoil their CPU's scratch maps. Until
/// Linux 6.18, PREEMPT_RT had a lock on each CPU against that.
fn may_interrupt(running: KernelVersion, version: &str) -> bool {
    running >= KernelVersion::new(6, 18, 0) && version.contains(" PREEMPT_RT ")
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    let cause = error
        .chain()
        .find_map(|cause| cause.downcast_ref::<io::Error>())
        .and_then(io::Error::raw_os_error);
    let advice = match cause.map(nix::errno::Errno::from_raw) {
        Some(nix::errno::Errno::EPERM) => {
            "in a container, run it privileged, and not in a user namespace"
        }
        Some(nix::errno::Errno::ENOSYS) => "use a kernel built with CONFIG_BPF_SYSCALL",
        Some(nix::errno::Errno::ENOMEM) => "raise its limit on memory",
        _ => "try a newer kernel, and report this",
    };
    // A verifier's log has thousands of lines, and the reason in its last few.
    let text = error.to_string();
    let lines: Vec<_> = text.lines().collect();
    anyhow!(
        "the kernel refused afspd's eBPF programs; {advice}\n{}",
        lines[lines.len().saturating_sub(TAIL)..].join("\n")
    )
}

const TAIL: usize = 8;

pub fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    Ok(ebpf
        .program_mut(name)
        .with_context(|| format!("the eBPF object has no program {name}"))?
        .try_into()?)
}

/// Another handle on a map.
pub fn twin(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)
}

/// The object keeps its own handle, by which its programs find the map when they are verified.
pub fn data(ebpf: &Ebpf, name: &str) -> Result<MapData> {
    use Map::*;
    match ebpf.map(name) {
        Some(
            Array(map) | ArrayOfMaps(map) | DevMap(map) | HashMap(map) | HashOfMaps(map)
            | LruHashMap(map) | PerCpuArray(map) | RingBuf(map),
        ) => twin(map),
        _ => bail!("the eBPF object has no map {name}"),
    }
}

pub fn map<M: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &Ebpf, name: &str) -> Result<M> {
    let map = Map::from_map_data(data(ebpf, name)?)?;
    map.try_into().with_context(|| format!("the eBPF object's map {name} is of another type"))
}

pub fn mapped<T: bytemuck::Zeroable + Sync>(ebpf: &Ebpf, name: &str) -> Result<Mapped<T>> {
    Mapped::new(&data(ebpf, name)?).with_context(|| format!("cannot map {name} into memory"))
}

/// Makes a map with four-byte keys, to go inside another.
pub fn inner_map(
    name: &str,
    kind: bpf_map_type,
    value: usize,
    entries: usize,
    flags: u32,
) -> io::Result<MapData> {
    let shape = aya_obj::Map::new_from_params(kind as u32, 4, value as u32, entries as u32, flags);
    MapData::create(shape, name, None).map_err(io::Error::other)
}

/// An arena whose pages the programs can read.
pub fn arena(ebpf: &Ebpf) -> Result<Arena> {
    let mut first = Some(mapped::<Page>(ebpf, "FIRST_PAGE")?);
    let mut pages: ArrayOfMaps<MapData> = map(ebpf, "PAGES")?;
    let mut another = move |number| {
        let page = inner_map(
            "afsp_page",
            bpf_map_type::BPF_MAP_TYPE_ARRAY,
            size_of::<Page>(),
            1,
            BPF_F_MMAPABLE,
        )?;
        pages.set(number, &page, 0).map_err(io::Error::other)?;
        Mapped::new(&page)
    };
    Ok(Arena::new(Box::new(move |number| {
        Ok(Box::new(Single(first.take().map_or_else(|| another(number), Ok)?)) as OwnedPage)
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_kernel_is_named_with_the_remedy() {
        let error = check_kernel(KernelVersion::new(5, 15, 3)).unwrap_err().to_string();
        assert_eq!(error, "this is Linux 5.15.3, and afspd needs 6.1 or later: upgrade the kernel");
        assert!(check_kernel(KernelVersion::new(6, 1, 0)).is_ok());
    }

    #[test]
    fn only_a_recent_real_time_kernel_is_warned_of() {
        let warns = |minor, kind| {
            may_interrupt(KernelVersion::new(6, minor, 0), &format!("#1 SMP {kind} Debian"))
        };
        assert!(
            warns(18, "PREEMPT_RT") && !warns(12, "PREEMPT_RT") && !warns(18, "PREEMPT_DYNAMIC")
        );
    }

    #[test]
    fn only_the_missing_capabilities_are_named() {
        let error = check_privilege("CapEff:\t0000008000003000\n").unwrap_err().to_string();
        assert!(error.ends_with("give it CAP_PERFMON"), "{error}");
        assert!(check_privilege("CapEff:\t0000000000203000\n").is_ok());
    }
}
