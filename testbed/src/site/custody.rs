//! Making sure that no site outlives its owner by accident.
//!
//! A site is cleared when its network is dropped, or when a signal is about to end the process.
//! If the owner is killed outright, the next process to claim a site clears it.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{process, thread};

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::{FOLDER, Site, require_root};

/// The sites that this process answers for.
pub struct Custody {
    sites: Vec<Site>,
    serial: u32,
    watching: bool,
}

/// Hold this while adding a namespace or a process to a site, so that it cannot slip in behind
/// the clearing that a signal starts.
pub fn lock() -> MutexGuard<'static, Custody> {
    static CUSTODY: Mutex<Custody> =
        Mutex::new(Custody { sites: Vec::new(), serial: 0, watching: false });
    CUSTODY.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Custody {
    /// Creates the folder of `site`, or of a new one, and takes charge of it.
    pub fn claim(&mut self, site: Option<Site>) -> Result<Site> {
        require_root()?;
        if !self.watching {
            fs::create_dir_all(FOLDER).with_context(|| format!("cannot create {FOLDER}"))?;
            open_to_all(Path::new(FOLDER))?;
            clear_orphans()?;
            watch_signals()?;
            self.watching = true;
        }
        self.serial += 1;
        let site = site.unwrap_or(Site { name: format!("{}-{}", process::id(), self.serial) });
        let folder = site.folder();
        fs::create_dir(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
        self.sites.push(site.clone());
        open_to_all(&folder)?;
        Ok(site)
    }

    /// Gives up charge of `site`. False if this process had none.
    pub fn release(&mut self, site: &Site) -> bool {
        self.sites.extract_if(.., |held| held == site).count() > 0
    }
}

/// Whatever the umask, the user nobody must reach the files that a test writes for it.
fn open_to_all(folder: &Path) -> Result<()> {
    Ok(fs::set_permissions(folder, Permissions::from_mode(0o755))?)
}

/// Clears a site where there is no caller to return an error to.
pub fn clear_or_warn(site: &Site) {
    if let Err(error) = site.clear() {
        eprintln!("warning: cannot clear the testbed {}: {error:#}", site.name);
    }
}

fn watch_signals() -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    thread::spawn(move || {
        if let Some(signal) = signals.forever().next() {
            // Held until the process dies, which keeps the other threads from building more.
            let custody = lock();
            custody.sites.iter().for_each(clear_or_warn);
            let _ = emulate_default_handler(signal);
        }
    });
    Ok(())
}

/// Clears the sites of dead processes. This one has none yet, so any with its id is an orphan too.
fn clear_orphans() -> Result<()> {
    let turn = File::open(FOLDER)?;
    turn.lock()?;
    for site in Site::all() {
        let owner = site.name.split_once('-').and_then(|(pid, _)| pid.parse::<u32>().ok());
        let is_gone = |pid| pid == process::id() || !Path::new(&format!("/proc/{pid}")).exists();
        if owner.is_some_and(is_gone) {
            clear_or_warn(&site);
        }
    }
    Ok(())
}
