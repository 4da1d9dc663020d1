//! A port that has an interface: its path, and how that follows changes to the interface.

use anyhow::Result;
use aya::Ebpf;
use router_common::maps;

use super::hooks::{Hook, Hooks};
use super::path::Path;
use super::programs;
use crate::netlink::Link;

/// A path, and why it was chosen.
type Choice = (Path, &'static str);

/// A port that has an interface.
#[derive(Clone)]
pub struct Attached {
    /// That interface.
    pub link: Link,
    /// Where its packets are forwarded.
    pub path: Path,
    /// Why that path was chosen.
    pub reason: String,
    /// Its element in the `PORTS` map.
    pub info: maps::PortInfo,
    /// What is turned off for XDP: the name of the interface or a member, and of an offload.
    pub offloads_off: Vec<(String, String)>,
    /// Whether afspd had native XDP there when `link` was read.
    pub(super) had_native_xdp: bool,
    pub(super) has_tc: bool,
    has_xdp: bool,
}

pub fn xdp_hook(path: Path) -> Option<Hook> {
    match path {
        Path::Native => Some(Hook::Native),
        Path::Generic => Some(Hook::Generic),
        Path::Auto | Path::Tc => None,
    }
}

impl Attached {
    pub(super) fn new(link: Link, (path, reason): Choice) -> Self {
        Self {
            link,
            path,
            reason: reason.into(),
            info: maps::PortInfo::default(),
            offloads_off: Vec::new(),
            had_native_xdp: false,
            has_tc: false,
            has_xdp: false,
        }
    }

    /// Whether XDP must be detached and attached again. A driver checks the MTU only then, and
    /// vmxnet3 silently drops its program when the MTU changes or it is set down.
    pub(super) fn needs_reattaching(&self, new: &Link) -> bool {
        self.had_native_xdp && new.xdp_is_single_buffer && self.was_stopped(new)
    }

    fn was_stopped(&self, new: &Link) -> bool {
        new.mtu != self.link.mtu || self.link.is_up && !new.is_up
    }

    /// Chooses again only if the driver's answer may differ. An attempt at XDP can reset the link,
    /// so one for each change of the link would never end.
    pub(super) fn update(&mut self, link: Link, choose: impl Fn(&Link) -> Choice) {
        let grounds = |link: &Link| {
            let devices = Vec::from_iter(link.devices().map(|(index, _)| index));
            (link.xdp_redirects, link.always_strips_vlans, devices)
        };
        if self.was_stopped(&link) || grounds(&link) != grounds(&self.link) {
            let (path, reason) = choose(&link);
            (self.path, self.reason, self.has_xdp) = (path, reason.into(), false);
        }
        self.link = link;
    }

    /// If its path is XDP, turns off the offloads that are in the way, even those that someone has
    /// turned on again, and then attaches the program.
    pub(super) fn start_xdp(&mut self, hooks: &mut Hooks, ebpf: &mut Ebpf) -> Result<()> {
        let Some(hook) = xdp_hook(self.path) else { return Ok(()) };
        if self.link.strips_vlans || !self.has_xdp && hook == Hook::Native && !self.link.is_veth {
            hooks.turn_off_offloads(&self.link, hook)?;
        }
        if !self.has_xdp {
            hooks.attach_xdp(&self.link, hook, programs::xdp(ebpf)?)?;
            self.has_xdp = true;
            if hook == Hook::Native
                && let Err(error) = programs::count_transmit_drops(ebpf)
            {
                tracing::warn!(event = "tracepoint", "`drop_xdp_transmit` will stay 0: {error:#}");
            }
        }
        Ok(())
    }

    pub(super) fn fall_back(&mut self, error: &anyhow::Error) {
        self.reason = format!("{} XDP failed: {}", self.path, error.root_cause());
        self.path = Path::Tc;
    }

    pub(super) fn list_offloads(&mut self, hooks: &Hooks) {
        let devices = self.link.devices().filter(|_| self.path != Path::Tc);
        let of_device = |(ifindex, device): (u32, &str)| {
            Vec::from_iter(hooks.offloads(ifindex).map(|name| (device.to_owned(), name.clone())))
        };
        self.offloads_off = devices.flat_map(of_device).collect();
    }

    /// Whether its native XDP program is going or gone, and `link` does not show that yet. Many
    /// drivers drop redirected frames from then on.
    pub(super) fn is_losing_xdp(&self, hooks: &Hooks) -> bool {
        let keeps_it = self.path == Path::Native && hooks.has(self.link.index, Hook::Native);
        self.had_native_xdp && !keeps_it
    }
}
