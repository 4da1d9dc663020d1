//! Checking the kernel's version and this process's capabilities.

use std::fs;

use anyhow::{Result, bail};
use aya::util::KernelVersion;
use aya_obj::generated::bpf_map_type;

use super::object::inner_map;
use super::programs::with_remedy;

/// The oldest whose verifier is known to accept the programs: `cargo xtask old-kernel`.
const OLDEST_KERNEL: (u8, u8) = (6, 1);

/// Fails if the programs could not be loaded, and warns of a kernel that may corrupt their state.
pub fn check() -> Result<()> {
    check_privilege(&fs::read_to_string("/proc/self/status").unwrap_or_default())?;
    if let Ok(running) = KernelVersion::current() {
        check_kernel(running)?;
        if may_interrupt(running, &fs::read_to_string("/proc/version").unwrap_or_default()) {
            tracing::warn!(
                event = "preempt-rt",
                "this kernel must have CONFIG_PREEMPT_RT_NEEDS_BH_LOCK, or packets may be forwarded to the wrong ports"
            );
        }
    }
    Ok(())
}

/// Whether the kernel is new enough, and whether this process may use eBPF. No program is loaded.
pub fn requirements() -> [(&'static str, Result<String>); 2] {
    let kernel = KernelVersion::current().map_err(anyhow::Error::from).and_then(|running| {
        check_kernel(running).map(|()| format!("Linux {running} is new enough"))
    });
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let privileges = check_privilege(&status).and_then(|()| {
        let probe = inner_map("afsp_probe", bpf_map_type::BPF_MAP_TYPE_DEVMAP_HASH, 4, 1, 0);
        probe.map(|_| "this user may use eBPF".into()).map_err(|error| with_remedy(error.into()))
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
