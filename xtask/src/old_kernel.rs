//! Running tests on Debian 12's Linux 6.1.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;

use crate::host;
use crate::vm::{self, Guest};

/// The tests that run unless others are named. Emulation is too slow for those that race a timer.
const TESTS: [&str; 4] = [
    "old_kernel::",
    "a_clean_stop_leaves_nothing_attached",
    "what_a_crash_leaves",
    "inside_geneve_and_gre",
];

/// `tests` is the binary of the product's tests.
pub fn test(tests: &Path, filters: Vec<OsString>) -> Result<()> {
    host::install_missing(&[(vm::QEMU, vm::QEMU_PACKAGE)])?;
    let guest = Guest {
        kernel: r"6\.1\.0-[0-9]+",
        modules: "sch_ingress cls_bpf tun vxlan geneve ip_gre ipip nf_tables",
        programs: Some(host::unpack("smcroute", &["smcroute"])?.join("usr/sbin")),
        cards: &[],
    };
    guest.test(tests, &filters, &TESTS)
}
