//! The programs and settings that afspd has put on the interfaces. The next data plane replaces
//! each program atomically, and all can be undone after a crash.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, mem, thread};

use anyhow::{Context, Result, bail};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle};
use aya::programs::{Link as _, SchedClassifier, TcAttachType, Xdp, XdpMode};
use aya::util::KernelVersion;
use nix::net::if_::if_indextoname;
use serde::de::DeserializeOwned;

use super::group_macs::{self, Mac};
use super::pins::{Pins, names_in};
use super::programs::{OUT, OWN};
use super::xdp_offloads;
use crate::netlink::{self, Link};

/// Where a classifier goes on kernels before 6.6. It runs before those that `tc` numbers itself.
const FILTER: NlOptions =
    NlOptions { priority: 0xaf5d, handle: TcHandle::new(0, 1), classid: None };

/// How long the kernel is given to detach an XDP program.
const DETACH_TIME: Duration = Duration::from_secs(2);

/// In the order in which they are undone.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Hook {
    Ingress,
    Egress,
    Native,
    Generic,
    /// `IFF_ALLMULTI`, without which the NIC would filter out the channels.
    AllMulticast,
    /// The groups' MAC addresses in the NIC's filter, since an SR-IOV function may be denied
    /// `IFF_ALLMULTI`.
    Groups,
    /// Offloads that are turned off for XDP.
    Offloads,
}

/// An interface's index, and a hook.
type AttachPoint = (u32, Hook);

fn name((ifindex, hook): AttachPoint) -> String {
    format!("{ifindex}-{hook:?}").to_lowercase()
}

fn parse_name(text: &str) -> Option<AttachPoint> {
    let ifindex = text.split_once('-')?.0.parse().ok()?;
    let hooks = [
        Hook::Ingress,
        Hook::Egress,
        Hook::Native,
        Hook::Generic,
        Hook::AllMulticast,
        Hook::Groups,
        Hook::Offloads,
    ];
    hooks.into_iter().map(|hook| (ifindex, hook)).find(|&point| name(point) == text)
}

/// Dropping it detaches the BPF links that are not pinned. Settings stay until they are released.
#[derive(Default)]
pub struct Hooks {
    /// `None` is a setting of the interface, not a link.
    active: BTreeMap<AttachPoint, Option<FdLink>>,
    /// The addresses of each [`Hook::Groups`]. Its file in `settings_dir` lists them too.
    groups: BTreeMap<u32, BTreeSet<Mac>>,
    /// Likewise, the names of each [`Hook::Offloads`].
    offloads: BTreeMap<u32, BTreeSet<String>>,
    pins: Option<Pins>,
    /// It has a file for each setting.
    settings_dir: Option<PathBuf>,
}

impl Hooks {
    /// Finds what an earlier daemon has left. Files from another network namespace, or from before
    /// a reboot, name other interfaces: `is_same_netns` must be false for them.
    pub fn find(run_dir: &Path, pins: Option<Pins>, is_same_netns: bool) -> Self {
        let settings_dir = run_dir.join("settings");
        if !is_same_netns {
            let _ = fs::remove_dir_all(&settings_dir);
        }
        let settings =
            names_in(&settings_dir).into_iter().filter_map(|it| Some((parse_name(&it)?, None)));
        let links = pins.iter().flat_map(|pins| {
            let open = |name: String| {
                Some((
                    parse_name(&name)?,
                    Some(PinnedLink::from_pin(pins.path(&name)).ok()?.into()),
                ))
            };
            pins.names().into_iter().filter_map(open)
        });
        let active = settings.chain(links).collect();
        let groups = read_settings(&settings_dir, Hook::Groups);
        let offloads = read_settings(&settings_dir, Hook::Offloads);
        Self { active, groups, offloads, pins, settings_dir: Some(settings_dir) }
    }

    /// Whether the interfaces are untouched.
    pub fn is_empty(&self) -> bool {
        self.active.is_empty()
    }

    pub(super) fn has(&self, ifindex: u32, hook: Hook) -> bool {
        self.active.contains_key(&(ifindex, hook))
    }

    pub(super) fn has_xdp(&self, ifindex: u32) -> bool {
        self.has(ifindex, Hook::Native) || self.has(ifindex, Hook::Generic)
    }

    pub(super) fn attach_xdp(&mut self, link: &Link, hook: Hook, program: &mut Xdp) -> Result<()> {
        let point = (link.index, hook);
        let old = self.active.remove(&point).flatten().and_then(|old| old.try_into().ok());
        if let Some(Ok(id)) = old.map(|old| program.attach_to_link(old)) {
            self.active.insert(point, Some(program.take_link(id)?.try_into()?));
            return Ok(());
        }
        // An interface has one XDP program, in one mode.
        [Hook::Native, Hook::Generic].into_iter().for_each(|hook| self.release((link.index, hook)));
        let mode = if hook == Hook::Native { XdpMode::Driver } else { XdpMode::Skb };
        let id = program.attach_to_if_index(link.index, mode)?;
        self.pin(point, program.take_link(id)?.try_into()?)
    }

    pub(super) fn attach_tc(
        &mut self,
        link: &Link,
        hook: Hook,
        program: &mut SchedClassifier,
    ) -> Result<()> {
        if KernelVersion::current().is_ok_and(|running| running < KernelVersion::new(6, 6, 0)) {
            return self.attach_filter(link, hook, program);
        }
        let point = (link.index, hook);
        let old = self.active.remove(&point).flatten().and_then(|old| old.try_into().ok());
        if let Some(Ok(id)) = old.map(|old| program.attach_to_link(old)) {
            self.active.insert(point, Some(program.take_link(id)?.try_into()?));
            return Ok(());
        }
        self.release(point);
        let id = program.attach(&link.name, direction(hook))?;
        self.pin(point, program.take_link(id)?.try_into()?)
    }

    fn attach_filter(
        &mut self,
        link: &Link,
        hook: Hook,
        program: &mut SchedClassifier,
    ) -> Result<()> {
        // It may be there already. If it cannot be made, attaching says so.
        let _ = tc::qdisc_add_clsact(&link.name);
        self.record_setting((link.index, hook), "")?;
        let options = TcAttachOptions::Netlink(FILTER);
        let id = match program.attach_with_options(&link.name, direction(hook), options) {
            Ok(id) => id,
            Err(_) => program.attach_to_link(filter(&link.name, hook)?)?,
        };
        // Dropping it would remove the filter.
        mem::forget(program.take_link(id)?);
        // An `ingress` qdisc takes an egress filter too, and runs it on what arrives.
        let detach = |name| tc::qdisc_detach_program(&link.name, TcAttachType::Ingress, name);
        if hook == Hook::Egress && detach(OUT).or_else(|_| detach(OWN)).is_ok() {
            self.release((link.index, hook));
            bail!("it has an `ingress` qdisc; replace that with `clsact`");
        }
        Ok(())
    }

    /// If someone else has set the flag, it is not recorded, and so never cleared.
    pub(super) fn enable_all_multicast(&mut self, link: &Link) -> Result<()> {
        if !link.is_all_multicast {
            self.record_setting((link.index, Hook::AllMulticast), "")?;
            netlink::set_all_multicast(link.index, true)?;
        }
        Ok(())
    }

    /// An address that someone else has added is not recorded, and so never removed.
    pub(super) fn add_groups(&mut self, link: &Link, wanted: &BTreeSet<Mac>) -> Result<()> {
        if link.mac.is_none() {
            return Ok(());
        }
        let old = self.groups.remove(&link.index).unwrap_or_default();
        let missing = wanted - &group_macs::added(link.index);
        let own = &(&old & wanted) | &missing;
        let _ = group_macs::set(link.index, &(&old - wanted), false);
        let contents = serde_json::to_string(&own)?;
        self.groups.insert(link.index, own);
        self.record_setting((link.index, Hook::Groups), &contents)?;
        // A driver refuses if it has no such filter, and then none is needed.
        let _ = group_macs::set(link.index, &missing, true);
        Ok(())
    }

    /// Turns off what would hide VLAN tags from XDP, on a bond's members too, and what native XDP
    /// cannot run beside. An offload that someone else has turned off is never turned on.
    pub(super) fn turn_off_offloads(&mut self, link: &Link, hook: Hook) -> Result<()> {
        link.devices().try_for_each(|(ifindex, _)| {
            // A bond would pass a change of its own LRO on to its members, unrecorded.
            let with_lro = hook == Hook::Native && !(link.is_bond && ifindex == link.index);
            xdp_offloads::turn_off(ifindex, with_lro, |names| {
                let own = self.offloads.entry(ifindex).or_default();
                own.extend(names.iter().cloned());
                let contents = serde_json::to_string(own)?;
                self.record_setting((ifindex, Hook::Offloads), &contents)
            })
        })
    }

    /// The offloads that are turned off on one device.
    pub(super) fn offloads(&self, ifindex: u32) -> impl Iterator<Item = &String> {
        self.offloads.get(&ifindex).into_iter().flatten()
    }

    fn pin(&mut self, point: AttachPoint, mut link: FdLink) -> Result<()> {
        if let Some(pins) = &self.pins {
            link = link.pin(pins.path(&name(point))).context("cannot pin the program")?.into();
        }
        self.active.insert(point, Some(link));
        Ok(())
    }

    fn record_setting(&mut self, point: AttachPoint, text: &str) -> Result<()> {
        if let Some(settings_dir) = &self.settings_dir {
            let written = fs::create_dir_all(settings_dir)
                .and_then(|()| fs::write(settings_dir.join(name(point)), text));
            written.with_context(|| format!("cannot write to {}", settings_dir.display()))?;
        }
        self.active.insert(point, None);
        Ok(())
    }

    /// It fails only if the interface has gone, and then there is nothing to undo.
    pub(super) fn release(&mut self, point @ (ifindex, hook): AttachPoint) {
        self.pins.iter().for_each(|pins| pins.remove(&name(point)));
        let Some(link) = self.active.remove(&point) else { return };
        let is_setting = link.is_none();
        drop(link);
        match hook {
            Hook::Native | Hook::Generic => wait_for_detach(ifindex),
            Hook::AllMulticast => drop(netlink::set_all_multicast(ifindex, false)),
            Hook::Groups => {
                let macs = self.groups.remove(&ifindex).unwrap_or_default();
                let _ = group_macs::set(ifindex, &macs, false);
            }
            Hook::Offloads => {
                xdp_offloads::restore(ifindex, self.offloads.remove(&ifindex).unwrap_or_default());
            }
            Hook::Ingress | Hook::Egress => {
                if is_setting && let Ok(interface) = if_indextoname(ifindex) {
                    let _ = filter(&interface.to_string_lossy(), hook).map(|it| it.detach());
                }
            }
        }
        if let Some(settings_dir) = &self.settings_dir {
            let _ = fs::remove_file(settings_dir.join(name(point)));
            let _ = fs::remove_dir(settings_dir);
        }
    }

    /// Undoes all but those that are to be kept.
    pub fn retain(&mut self, keep: impl Fn(u32, Hook) -> bool) {
        let unwanted = self.active.keys().copied().filter(|&(ifindex, hook)| !keep(ifindex, hook));
        let mut unwanted = Vec::from_iter(unwanted);
        // A bond's XDP program must be gone before its members strip tags again.
        unwanted.sort_by_key(|&(_, hook)| hook);
        unwanted.into_iter().for_each(|point| self.release(point));
    }
}

/// What the files of one kind of setting hold, by interface.
fn read_settings<T: DeserializeOwned>(settings_dir: &Path, hook: Hook) -> BTreeMap<u32, T> {
    let read = |name: String| {
        let (ifindex, _) = parse_name(&name).filter(|point| point.1 == hook)?;
        Some((ifindex, serde_json::from_slice(&fs::read(settings_dir.join(name)).ok()?).ok()?))
    };
    names_in(settings_dir).into_iter().filter_map(read).collect()
}

/// The kernel frees a link that was pinned in the background. Until then its program runs, and no
/// other can be attached.
fn wait_for_detach(ifindex: u32) {
    let is_attached = |link: &Link| link.index == ifindex && link.has_xdp_program;
    let start = Instant::now();
    while start.elapsed() < DETACH_TIME
        && netlink::links().is_ok_and(|it| it.iter().any(is_attached))
    {
        thread::sleep(Duration::from_millis(5));
    }
}

fn direction(hook: Hook) -> TcAttachType {
    if hook == Hook::Egress { TcAttachType::Egress } else { TcAttachType::Ingress }
}

fn filter(interface: &str, hook: Hook) -> std::io::Result<SchedClassifierLink> {
    SchedClassifierLink::attached(interface, direction(hook), FILTER.priority, FILTER.handle, None)
}
