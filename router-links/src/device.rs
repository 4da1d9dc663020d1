//! Where a site meets its router's data plane.

use std::sync::Arc;
use std::task::{Context, Poll};

use link::Counters;

use crate::settings::PortName;
use crate::{Datagram, Side};

/// Makes the device of a site, given its name and the end that this router has.
pub type DeviceFactory = Arc<dyn Fn(&PortName, Side) -> Box<dyn Device> + Send + Sync>;

/// The data plane's side of one site. No call may wait.
pub trait Device: Send {
    /// Gives up to `most` datagrams that are to cross the link. It is ready if there may be more.
    fn poll_read(
        &mut self,
        context: &mut Context,
        most: usize,
        take: &mut dyn FnMut(Datagram),
    ) -> Poll<()>;

    /// Hands over one that has crossed, and returns whether it was taken.
    fn write(&mut self, datagram: Datagram) -> bool;

    /// Sets the counts of what was lost before it could be read.
    fn count(&self, counters: &mut Counters);

    /// Says that the site has a connection.
    fn open(&mut self) {}

    /// Whether it carries datagrams.
    fn is_open(&self) -> bool {
        true
    }

    /// Its number, if the kernel knows it.
    fn ifindex(&self) -> Option<u32> {
        None
    }

    /// Why it cannot be opened.
    fn problem(&self) -> Option<String> {
        None
    }

    /// Opens it again if it has failed. This is called several times a second.
    fn check(&mut self) {}
}
