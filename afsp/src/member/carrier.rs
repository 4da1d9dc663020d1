//! What carries a member's datagrams: its own sockets, or a connection to a distributor.

use std::io;
use std::sync::Arc;

use afsp_proto::member::Transport;
use distributor::client::Sender;
use tokio::task::coop::consume_budget;

use super::sockets::Sockets;

pub enum Carrier {
    Lan(Box<Sockets>),
    Distributor(Arc<Sender>),
}

impl Carrier {
    /// Makes an attempt each time that there may be room, until it no longer would block.
    pub async fn when_writable<T>(
        &self,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            // A sender that never has to wait must still let other tasks run.
            consume_budget().await;
            let room = self.distributor().map(Sender::room);
            match attempt() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            if let Some(room) = room {
                room.await;
            } else if let Some(sockets) = self.sockets() {
                sockets.room().await?;
            }
        }
    }

    pub fn sockets(&self) -> Option<&Sockets> {
        if let Self::Lan(sockets) = self { Some(sockets) } else { None }
    }

    pub fn distributor(&self) -> Option<&Sender> {
        if let Self::Distributor(sender) = self { Some(sender) } else { None }
    }
}

impl Transport for Carrier {
    fn send(&self, datagram: &[u8]) -> io::Result<()> {
        match self {
            Self::Lan(sockets) => sockets.send(datagram),
            Self::Distributor(sender) => sender.send(datagram),
        }
    }

    fn join(&self) -> io::Result<()> {
        self.sockets().map_or(Ok(()), Sockets::join)
    }

    fn leave(&self) {
        self.sockets().into_iter().for_each(Sockets::leave);
    }
}
