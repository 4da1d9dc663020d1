//! Scanning the interfaces on another thread, and applying the result.

use anyhow::Result;
use tracing::warn;

use super::Daemon;
use super::interface_setup::Scan;
use super::takeover::Handover;

/// Only one scan runs at a time.
#[derive(Default)]
pub struct Scans {
    pub is_due: bool,
    is_running: bool,
}

impl Daemon {
    /// Starts a scan if one is due.
    pub(super) fn start_scan(&mut self) -> Result<()> {
        self.scans.is_due |= self.joins.take_scan_request();
        if self.scans.is_due && !self.scans.is_running {
            let work = self.scan()?;
            self.background.run(work, |daemon, (scan, handover)| {
                if let Err(error) = daemon.finish_scan(scan, handover) {
                    warn!(event = "interfaces", "{error:#}");
                }
                Ok(())
            });
        }
        Ok(())
    }

    /// Runs the first scan, before the main loop starts. Only here is an unusable interface fatal.
    pub(super) fn scan_now(&mut self) -> Result<()> {
        let (scan, handover) = self.scan()?();
        self.finish_scan(scan, handover)?;
        self.interfaces.check()
    }

    fn scan(&mut self) -> Result<impl FnOnce() -> (Result<Scan>, Option<Handover>) + use<>> {
        self.scans = Scans { is_due: false, is_running: true };
        let (setup, uplinks) = (self.interfaces.setup.clone(), self.joins.wanted_uplinks());
        let sites = self.links.sites();
        let (programs, handover) = self.next_handover()?.unzip();
        Ok(move || {
            let mut setup = setup.lock();
            programs.flatten().into_iter().for_each(|programs| setup.set_programs(programs));
            (setup.scan(&uplinks, &sites), handover.map(|read| read()))
        })
    }

    fn finish_scan(&mut self, scan: Result<Scan>, handover: Option<Handover>) -> Result<()> {
        self.scans.is_running = false;
        let outcome = scan.map(|Scan { interfaces, attached, tables }| {
            self.remember.set_interfaces(&attached);
            self.dataplane.set_attached(attached);
            self.interfaces.sync(interfaces, &mut self.router);
            self.joins.rescan(tables, &self.router, &self.dataplane);
        });
        handover.into_iter().for_each(|handover| self.finish_handover(handover));
        outcome
    }
}
