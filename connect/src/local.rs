//! The simulators' side: its sockets, which follow the host to another address or interface.

use std::net::SocketAddr;

use anyhow::Result;

use crate::addresses::{Addresses, PORT, is_shared};
use crate::sockets::{Listener, Sender};

pub struct Local {
    pub addresses: Addresses,
    pub listener: Listener,
    pub sender: Sender,
    /// For announcements, if other connects can hear the simulators too.
    pub beacon: Option<(Listener, Sender)>,
}

impl Local {
    pub fn open(addresses: Addresses) -> Result<Self> {
        let listener = Listener::open(&addresses, addresses.listen)?;
        let (sender, beacon) = (Sender::open(&addresses, addresses.local)?, beacon(&addresses)?);
        eprintln!("{addresses}");
        Ok(Self { addresses, listener, sender, beacon })
    }

    /// Looks at the interfaces again. On a failure the old sockets stay.
    pub fn rescan(&mut self) -> Result<()> {
        let new = self.addresses.again()?;
        let place =
            |it: &Addresses| (it.interface.index, it.interface.address, it.bindings(it.listen));
        if place(&new) == place(&self.addresses) {
            self.addresses = new;
        } else if is_shared(new.listen) {
            *self = Self::open(new)?;
        } else {
            (self.sender, self.addresses) = (Sender::open(&new, new.local)?, new);
        }
        Ok(())
    }
}

fn beacon(addresses: &Addresses) -> Result<Option<(Listener, Sender)>> {
    let address = SocketAddr::new(addresses.listen.ip(), PORT);
    let open = || Ok((Listener::open(addresses, address)?, Sender::open(addresses, address)?));
    is_shared(address).then(open).transpose()
}
