//! Authenticated, encrypted connections that carry packets: QUIC datagrams, or TLS over TCP.

mod admission;
mod connection;
mod dialer;
mod greeting;
mod identity;
mod listener;
mod quic;
mod tls;

use std::io;
use std::time::Duration;

pub use self::admission::Handshakes;
pub use self::connection::{Connection, Protocol};
pub use self::dialer::Dialer;
pub use self::greeting::{Hello, Welcome};
pub use self::identity::Identity;
pub use self::listener::{Arrival, Listener};
pub use self::tls::tune;

/// The longest that a handshake may take, and then the greeting.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(3);

/// Why there is no connection.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Error {
    /// This end does not know the other's key.
    #[error("its key is not a router key in this router's key file")]
    UnknownKey,
    /// The other end does not know this one's.
    #[error("it does not have this router's key as a router key in its key file")]
    KeyRejected,
    /// Nothing came back in time.
    #[error("it does not answer")]
    TimedOut,
    /// The other end has said why it takes no part.
    #[error("it refuses: {0}")]
    Refused(String),
    /// The other end has ended the connection.
    #[error("it has closed the connection")]
    Closed,
    /// Any other cause.
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// Whether the cause is in the key files.
    pub fn is_about_keys(&self) -> bool {
        matches!(self, Self::UnknownKey | Self::KeyRejected)
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => Self::UnknownKey,
            Some(rustls::Error::AlertReceived(identity::ALERT)) => Self::KeyRejected,
            _ if error.kind() == io::ErrorKind::UnexpectedEof => Self::Closed,
            _ => Self::Other(error.to_string()),
        }
    }
}

async fn in_time<T>(step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(HANDSHAKE_TIME, step).await.unwrap_or(Err(Error::TimedOut))
}
