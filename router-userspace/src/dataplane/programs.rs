//! The programs of the eBPF object, and having the kernel verify them.

use std::io;

use anyhow::{Context, Result, anyhow};
use aya::Ebpf;
use aya::programs::{RawTracePoint, SchedClassifier, Xdp};

pub const XDP: &str = "afsp_xdp";
pub const COPY: &str = "afsp_copy";
const XMIT: &str = "afsp_xmit";
pub const TC: &str = "afsp_tc";
pub const OWN: &str = "afsp_own";
pub const OUT: &str = "afsp_out";
pub const LOCAL: &str = "afsp_local";
pub const IN: &str = "afsp_in";

/// Lines of the verifier's log that an error shows.
const TAIL: usize = 8;

/// Programs that have not been through the verifier, which is slow.
pub struct Unverified(pub(super) Ebpf, pub(super) Vec<&'static str>);

/// Programs that are ready to be attached.
pub struct Programs(pub(super) Ebpf);

impl Unverified {
    /// Runs the verifier. Without `needs_xdp`, the XDP program is left until a port needs it.
    pub fn verify(self, needs_xdp: bool) -> Result<Programs> {
        let Self(mut ebpf, classifiers) = self;
        for name in classifiers {
            let classifier = program::<SchedClassifier>(&mut ebpf, name)?;
            classifier.load().map_err(|error| with_remedy(error.into()))?;
        }
        needs_xdp.then(|| xdp(&mut ebpf)).transpose()?;
        Ok(Programs(ebpf))
    }
}

/// The XDP program, verified on first use.
pub fn xdp(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    let xdp = program::<Xdp>(ebpf, XDP)?;
    if xdp.fd().is_err() {
        xdp.load().map_err(|error| with_remedy(error.into()))?;
    }
    Ok(xdp)
}

/// Starts to count the frames that drivers refuse from native XDP, unless that has been tried.
pub fn count_transmit_drops(ebpf: &mut Ebpf) -> Result<()> {
    let tracepoint = program::<RawTracePoint>(ebpf, XMIT)?;
    if tracepoint.fd().is_err() {
        tracepoint.load()?;
        tracepoint.attach("xdp_devmap_xmit")?;
    }
    Ok(())
}

pub fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    Ok(ebpf
        .program_mut(name)
        .with_context(|| format!("the eBPF object has no program {name}"))?
        .try_into()?)
}

/// Adds the likely remedy to an error from the kernel.
pub fn with_remedy(error: anyhow::Error) -> anyhow::Error {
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
    // A verifier's log has thousands of lines, and the reason in its last few. Newer kernels add
    // statistics for each function.
    let text = error.to_string();
    let lines: Vec<_> = text.lines().filter(|line| !line.starts_with("subprog ")).collect();
    anyhow!(
        "the kernel refused afspd's eBPF programs; {advice}\n{}",
        lines[lines.len().saturating_sub(TAIL)..].join("\n")
    )
}
