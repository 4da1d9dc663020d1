//! The queues between a distributor's thread and that of its links.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use link::{Counter, Counters};
use router_links::settings::PortName;
use router_links::{Datagram, Device, DeviceFactory};
use tokio::sync::mpsc;

use crate::lock;

/// Datagrams that may wait each way: as many as in afspd's TAP devices.
const QUEUE: usize = 1 << 14;

/// The way out to one site.
#[derive(Clone)]
pub struct Egress {
    queue: mpsc::Sender<Datagram>,
    dropped: Arc<AtomicU64>,
}

impl Egress {
    pub fn send(&self, datagram: Datagram) {
        if self.queue.try_send(datagram).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}

pub struct LinkQueues {
    /// What arrives from any site.
    pub ingress: mpsc::Receiver<(PortName, Datagram)>,
    egress: Arc<Mutex<HashMap<PortName, Egress>>>,
}

impl LinkQueues {
    pub fn new() -> (Self, DeviceFactory) {
        let (arrived, ingress) = mpsc::channel(QUEUE);
        let link_queues = Self { ingress, egress: Arc::default() };
        let all = link_queues.egress.clone();
        let factory = move |name: &PortName, _| -> Box<dyn Device> {
            let ((queue, leaving), dropped) = (mpsc::channel(QUEUE), Arc::default());
            lock(&all).insert(name.clone(), Egress { queue, dropped: Arc::clone(&dropped) });
            Box::new(QueueDevice { name: name.clone(), arrived: arrived.clone(), leaving, dropped })
        };
        (link_queues, Arc::new(factory))
    }

    pub fn egress(&self, name: &str) -> Option<Egress> {
        lock(&self.egress).get(name).cloned()
    }
}

struct QueueDevice {
    name: PortName,
    arrived: mpsc::Sender<(PortName, Datagram)>,
    leaving: mpsc::Receiver<Datagram>,
    dropped: Arc<AtomicU64>,
}

impl Device for QueueDevice {
    fn poll_read(
        &mut self,
        context: &mut Context,
        most: usize,
        take: &mut dyn FnMut(Datagram),
    ) -> Poll<()> {
        for _ in 0..most {
            let Some(datagram) = ready!(self.leaving.poll_recv(context)) else {
                return Poll::Pending;
            };
            take(datagram);
        }
        Poll::Ready(())
    }

    fn write(&mut self, datagram: Datagram) -> bool {
        self.arrived.try_send((self.name.clone(), datagram)).is_ok()
    }

    fn count(&self, counters: &mut Counters) {
        counters[Counter::Device] = self.dropped.load(Ordering::Relaxed);
    }
}
