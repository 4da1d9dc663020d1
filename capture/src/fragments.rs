//! Reassembly of IP fragments in bounded memory.

use std::cell::RefCell;
use std::collections::HashSet;
use std::time::Duration;

use etherparse::SlicedPacket;
use etherparse::defrag::{IpDefragError, IpDefragPool};

/// A set is given up after this long without a fragment, as Linux does by default. Otherwise a
/// later datagram with the same identification would be completed with its remains.
const TIME_OUT: Duration = Duration::from_secs(30);

/// A set is also given up once this many other fragments have gone by, which bounds memory.
const WINDOW: u64 = 512;

/// Stale sets are looked for this often, in capture time and in fragments.
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
const SWEEP_FRAGMENTS: u64 = 64;

/// When a fragment came.
#[derive(Clone, Copy, Debug, Default)]
struct Arrival {
    serial: u64,
    time: Duration,
}

/// The datagrams of which some fragments have come.
#[derive(Default)]
pub struct Reassembler {
    /// Sets are kept apart by interface, since a router's capture has each fragment twice.
    pool: IpDefragPool<Arrival, u32>,
    serial: u64,
    swept: Arrival,
    abandoned: u64,
}

impl Reassembler {
    /// Takes a fragment that came at `time`, and returns the IP payload if that completes it.
    pub fn add(
        &mut self,
        time: Duration,
        interface: u32,
        fragment: &SlicedPacket,
    ) -> Result<Option<Vec<u8>>, IpDefragError> {
        self.serial += 1;
        let now = Arrival { serial: self.serial, time };
        if now.serial - self.swept.serial >= SWEEP_FRAGMENTS
            || now.time.abs_diff(self.swept.time) >= SWEEP_PERIOD
        {
            self.swept = now;
            self.abandon(|last| {
                now.serial - last.serial > WINDOW || now.time.abs_diff(last.time) > TIME_OUT
            });
        }
        let whole = self.pool.process_sliced_packet(fragment, now, interface)?;
        Ok(whole.map(|whole| whole.payload))
    }

    /// Gives up every set that is still waiting.
    pub fn finish(&mut self) {
        self.abandon(|_| true);
    }

    /// How many sets have been given up.
    pub fn abandoned(&self) -> u64 {
        self.abandoned
    }

    fn abandon(&mut self, is_stale: impl Fn(&Arrival) -> bool) {
        // The pool does not tell its size, and may ask about one set twice.
        let dropped = RefCell::new(HashSet::new());
        self.pool.retain(|last| {
            let stale = is_stale(last);
            if stale {
                dropped.borrow_mut().insert(last.serial);
            }
            !stale
        });
        self.abandoned += dropped.into_inner().len() as u64;
    }
}
