//! Workers and hosts on real channels, each with a thread and a clock.

mod channel;
mod exercise;
pub mod host;
mod source;
pub mod worker;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use afsp::{Error, Member, Status};

/// PDUs are read in batches at this interval. It is also the most by which their times are late.
const TICK: Duration = Duration::from_millis(2);
/// Datagrams that are read before anything else gets a turn.
const BATCH: usize = 16_384;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, Error> {
    thread::Builder::new().name("afsp-pool".into()).spawn(work).map_err(Error::Io)
}

/// Why a member may hear too little. `channel` names its channel.
fn trouble(member: &Member, channel: &str) -> Option<String> {
    Some(match (member.distributor(), member.status()) {
        (Err(Error::Io(problem)), _) => format!("no distributor serves {channel}: {problem}"),
        (_, Status::Refused(why)) => format!("a router has refused {channel}: {why}"),
        (_, Status::NotCarried) => {
            format!("no router here carries {channel}, so only this LAN is heard")
        }
        _ => return None,
    })
}
