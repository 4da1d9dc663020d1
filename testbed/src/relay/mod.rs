//! Loss, delay, reordering and a rate on a link, with no need of netem.
//!
//! Each end of the link is bridged to a TAP device, and a thread for each direction carries frames
//! from one to the other. The devices have no offloads, so the kernel finishes checksums and
//! segments first, and the relay sees frames as a wire would.

mod impairment;
mod schedule;

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, ppoll};
use serde_json::Value;
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

pub use self::impairment::Impairment;
pub use self::schedule::RelayCounters;
use self::schedule::Schedule;
use crate::namespace::Namespace;
use crate::programs::run;

/// The TAP device of each end. Nodes, after which the other ports are named, have no `_`.
pub const DEVICES: [&str; 2] = ["relay_0", "relay_1"];
/// Room for a burst in the kernel, should a thread be kept waiting.
const BACKLOG: u32 = 1 << 14;
const LONGEST_FRAME: usize = 1 << 17;
/// How soon a thread notices that it is no longer needed.
const POLL_PERIOD: Duration = Duration::from_millis(20);

/// Dropping it ends the threads and removes the devices.
pub struct Relay {
    namespace: Namespace,
    shared: Arc<Shared>,
    threads: [Option<JoinHandle<()>>; 2],
}

/// The arrays are by end of the link.
struct Shared {
    devices: [SyncDevice; 2],
    toward: [Mutex<Schedule>; 2],
    stop: AtomicBool,
}

impl Relay {
    /// Makes the [`DEVICES`], which are yet to be bridged.
    pub fn start(namespace: Namespace, toward: [Impairment; 2]) -> Result<Self> {
        let open = |name| {
            let builder = DeviceBuilder::new().name(name).layer(Layer::L2).tx_queue_len(BACKLOG);
            let device = builder.build_sync().context("cannot make a TAP device")?;
            device.set_nonblocking(true)?;
            anyhow::Ok(device)
        };
        let shared = Arc::new(Shared {
            devices: namespace.enter(|| Ok([open(DEVICES[0])?, open(DEVICES[1])?]))?,
            toward: [0, 1].map(|end| Schedule::new(end).into()),
            stop: false.into(),
        });
        let threads = [0, 1].map(|end| {
            shared.schedule(end).impair(toward[end]);
            let shared = Arc::clone(&shared);
            Some(thread::spawn(move || {
                if let Err(error) = shared.carry_toward(end) {
                    eprintln!("warning: a relay has stopped: {error}");
                }
            }))
        });
        Ok(Self { namespace, shared, threads })
    }

    pub fn impair_toward(&self, end: usize, impairment: Impairment) -> Result<()> {
        impairment.check()?;
        self.shared.schedule(end).impair(impairment);
        Ok(())
    }

    pub fn counters_toward(&self, end: usize) -> Result<RelayCounters> {
        let is_running = self.threads.iter().flatten().all(|thread| !thread.is_finished());
        ensure!(is_running, "the relay in {} has stopped", self.namespace.name);
        // What overflows the backlog never reaches the thread.
        let show = ["-json", "-stats", "link", "show", DEVICES[1 - end]];
        let report: Value = run(self.namespace.command("ip").args(show), "")?.parse()?;
        let unread = report[0]["stats64"]["tx"]["dropped"].as_u64().context("ip gave no counts")?;
        let mut counters = self.shared.schedule(end).counters;
        counters.overflowed += unread as usize;
        Ok(counters)
    }
}

impl Shared {
    fn schedule(&self, end: usize) -> MutexGuard<'_, Schedule> {
        self.toward[end].lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn carry_toward(&self, end: usize) -> io::Result<()> {
        let (from, to) = (&self.devices[1 - end], &self.devices[end]);
        let mut buffer = vec![0; LONGEST_FRAME];
        while !self.stop.load(Ordering::Relaxed) {
            match from.recv(&mut buffer) {
                Ok(length) => self.schedule(end).push(&buffer[..length], Instant::now()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let due = self.schedule(end).deadline();
                    let wait = due.map(|due| due.saturating_duration_since(Instant::now()));
                    let wait = wait.unwrap_or(POLL_PERIOD).min(POLL_PERIOD);
                    let readable = PollFd::new(from.as_fd(), PollFlags::POLLIN);
                    let _ = ppoll(&mut [readable], Some(wait.into()), None);
                }
                Err(error) => return Err(error),
            }
            while let Some(frame) = { self.schedule(end).pop(Instant::now()) } {
                to.send(&frame)?;
            }
        }
        Ok(())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.threads.iter_mut().filter_map(Option::take).for_each(|thread| drop(thread.join()));
    }
}
