//! Running tests on the drivers of real network cards.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::host;
use crate::vm::{self, Guest};

const GUEST: Guest = Guest {
    kernel: r"6\.12\.[0-9]+\+deb12",
    modules: "bonding virtio_net igb vmxnet3 e1000e",
    programs: None,
    cards: &["igb", "igb", "igb", "virtio-net-pci", "vmxnet3", "e1000e"],
};

/// Installs the emulator and the guest.
pub fn install() -> Result<()> {
    let devices = host::output(Command::new(vm::QEMU).args(["-device", "help"]));
    // Debian 12's own qemu has no igb.
    if !devices.is_some_and(|devices| devices.contains("\"igb\"")) {
        host::install_backport(vm::QEMU_PACKAGE)?;
    }
    GUEST.install().map(drop)
}

/// `tests` is the binary of the product's tests.
pub fn test(tests: &Path, filters: Vec<OsString>) -> Result<()> {
    install()?;
    GUEST.test(tests, &filters, &["drivers::"])
}
