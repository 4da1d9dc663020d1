//! The BPF file system in which links and maps are pinned, to outlive the daemon.

#![allow(unsafe_code, reason = "aya does not wrap BPF_LINK_DETACH")]

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aya_obj::generated::{bpf_attr, bpf_cmd};
use nix::errno::Errno;
use nix::libc;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

/// A BPF file system in `run-dir`.
#[derive(Clone)]
pub struct Pins(PathBuf);

impl Pins {
    /// The file system, if it is mounted.
    pub fn find(run_dir: &Path) -> Option<Self> {
        let path = run_dir.join("bpf");
        (statfs(&path).ok()?.filesystem_type() == BPF_FS_MAGIC).then_some(Self(path))
    }

    /// The file system, mounted if need be.
    pub fn open(run_dir: &Path) -> Result<Self> {
        Self::find(run_dir).map(Ok).unwrap_or_else(|| {
            let path = run_dir.join("bpf");
            fs::create_dir_all(&path)?;
            mount(Some("bpf"), &path, Some("bpf"), MsFlags::empty(), Some("mode=0700"))
                .inspect_err(|_| drop(fs::remove_dir(&path)))
                .with_context(|| format!("cannot mount a BPF file system on {}", path.display()))?;
            Ok(Self(path))
        })
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub(super) fn names(&self) -> Vec<String> {
        names_in(&self.0)
    }

    /// Removes a pin. If it is a link, that is detached at once, and not when the kernel gets round
    /// to freeing it.
    pub(super) fn remove(&self, name: &str) {
        let _ = detach(&self.path(name));
        let _ = fs::remove_file(self.path(name));
    }

    /// Removes every pin, whichever release has made it.
    pub fn clear(&self) {
        self.names().iter().for_each(|name| self.remove(name));
    }

    /// Without the privilege for this, an empty file system stays.
    pub fn unmount(&self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
        let _ = fs::remove_dir(&self.0);
    }
}

pub(super) fn names_in(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
}

fn detach(pin: &Path) -> io::Result<()> {
    let path = CString::new(pin.as_os_str().as_bytes())?;
    let bpf = |command: bpf_cmd, fill: &dyn Fn(&mut bpf_attr)| {
        // SAFETY: zeros are a valid `bpf_attr`, and what it points to outlives the call.
        Errno::result(unsafe {
            let mut attributes: bpf_attr = std::mem::zeroed();
            fill(&mut attributes);
            libc::syscall(
                libc::SYS_bpf,
                command as u32,
                &raw const attributes,
                size_of::<bpf_attr>(),
            )
        })
    };
    let link =
        bpf(bpf_cmd::BPF_OBJ_GET, &|it| it.__bindgen_anon_4.pathname = path.as_ptr() as u64)?;
    // SAFETY: the descriptor is new.
    let link = unsafe { OwnedFd::from_raw_fd(link as i32) };
    bpf(bpf_cmd::BPF_LINK_DETACH, &|it| it.link_detach.link_fd = link.as_raw_fd() as u32)?;
    Ok(())
}
