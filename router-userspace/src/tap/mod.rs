//! Each site of a link has a TAP device, so the data plane filters before anything reaches user
//! space.

mod device;
mod frames;

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Instant;

use anyhow::{Context as _, Result};
use capture::Reassembler;
use link::{Counter, Counters};
use router_links::settings::PortName;
use router_links::{Datagram, Device, Side};
use tokio::task::{JoinHandle, spawn_blocking};

use self::device::{LONGEST_FRAME, Tap};
use self::frames::Emitter;

/// Says why no device could be made, where that can be known without waiting for the kernel.
pub fn check() -> Result<()> {
    let tun = std::fs::File::options().read(true).write(true).open("/dev/net/tun");
    tun.map(drop).context("a link needs a TAP device, but /dev/net/tun cannot be opened")
}

/// The device of a site at which this router is the end `side`.
pub fn device(_: &PortName, side: Side) -> Box<dyn Device> {
    Box::new(TapDevice {
        tap: None,
        opening: None,
        error: None,
        fragments: Reassembler::default(),
        emitter: Emitter::new(side.opposite().attachment().mac, router_links::random() as u32),
        frame: Vec::new(),
        epoch: Instant::now(),
    })
}

struct TapDevice {
    tap: Option<Tap>,
    opening: Option<JoinHandle<io::Result<Tap>>>,
    error: Option<String>,
    fragments: Reassembler,
    emitter: Emitter,
    frame: Vec<u8>,
    epoch: Instant,
}

impl TapDevice {
    fn close(&mut self) {
        self.tap.take().into_iter().for_each(|tap| drop(spawn_blocking(|| drop(tap))));
    }

    fn poll_opening(&mut self, context: &mut Context) {
        let Some(Poll::Ready(outcome)) = self.opening.as_mut().map(|it| Pin::new(it).poll(context))
        else {
            return;
        };
        self.opening = None;
        match outcome.unwrap_or_else(|error| Err(error.into())) {
            Ok(tap) => (self.tap, self.error) = (Some(tap), None),
            Err(error) => self.error = Some(format!("no TAP device can be made: {error}")),
        }
    }
}

impl Device for TapDevice {
    fn open(&mut self) {
        if self.tap.is_none() && self.opening.is_none() {
            self.opening = Some(spawn_blocking(Tap::open));
            self.frame.resize(LONGEST_FRAME, 0);
        }
    }

    fn is_open(&self) -> bool {
        self.tap.is_some()
    }

    fn ifindex(&self) -> Option<u32> {
        self.tap.as_ref().map(|tap| tap.ifindex)
    }

    fn problem(&self) -> Option<String> {
        self.error.clone()
    }

    fn check(&mut self) {
        if self.tap.as_ref().is_some_and(Tap::is_deleted) || self.error.is_some() {
            self.close();
            self.open();
        }
    }

    fn poll_read(
        &mut self,
        context: &mut Context,
        most: usize,
        take: &mut dyn FnMut(Datagram),
    ) -> Poll<()> {
        self.poll_opening(context);
        let Self { tap: Some(tap), fragments, frame, epoch, .. } = self else {
            return Poll::Pending;
        };
        let time = epoch.elapsed();
        tap.poll_read(context, frame, most, |frame| {
            frames::read(frame, time, fragments).into_iter().for_each(&mut *take);
        })
    }

    fn count(&self, counters: &mut Counters) {
        counters[Counter::Incomplete] = self.fragments.abandoned();
    }

    fn write(&mut self, datagram: Datagram) -> bool {
        self.emitter.emit(&datagram, |frame| self.tap.as_ref().is_some_and(|tap| tap.write(frame)))
    }
}

impl Drop for TapDevice {
    fn drop(&mut self) {
        self.close();
    }
}
