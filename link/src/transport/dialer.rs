//! The end that connects.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::quic::Quic;
use super::tls::Tls;
use super::{Connection, Error, Hello, Identity, Welcome, in_time};

/// Attempts overlap, so that none that is backing off delays the return of a path.
const INTERVAL: Duration = Duration::from_millis(500);
/// After so many attempts the name is looked up again.
const ATTEMPTS: usize = 8;
/// The pause after a failure that trying again at once would not cure.
const PAUSE: Duration = Duration::from_secs(1);

/// What it takes to connect.
#[derive(Clone)]
pub struct Dialer {
    /// A host's name or address, and a port.
    pub address: String,
    /// The keys.
    pub identity: Identity,
    /// What to say.
    pub hello: Hello,
    /// The head start that QUIC has, if TLS over TCP will do at all.
    pub tcp_after: Option<Duration>,
}

impl Dialer {
    /// Tries for a few seconds. It may be called again as soon as it has failed.
    pub async fn dial(self) -> Result<(Connection, Welcome), Error> {
        let start = Instant::now();
        let greeted = async {
            // Only the winner is greeted, so both ends agree on which connection is in use.
            let mut connection = self.race().await?;
            connection.greet(&self.hello).await.map(|welcome| (connection, welcome))
        };
        let outcome = greeted.await;
        if outcome.is_err() {
            sleep_until(start + PAUSE).await;
        }
        outcome
    }

    async fn race(&self) -> Result<Connection, Error> {
        let found = tokio::net::lookup_host(&self.address).await;
        let addresses = Vec::from_iter(found?);
        let (mut attempts, mut failure) = (JoinSet::new(), Error::TimedOut);
        for (&address, number) in addresses.iter().cycle().take(ATTEMPTS).zip(0..) {
            let (identity, wait) = (self.identity.clone(), INTERVAL * number);
            let (quic, tls) =
                (Quic::connect(address, identity.clone()), Tls::connect(address, identity));
            attempts.spawn(async move {
                sleep(wait).await;
                in_time(quic).await.map(Connection::quic)
            });
            if self.tcp_after.is_some_and(|start| wait >= start) {
                attempts.spawn(async move {
                    sleep(wait).await;
                    in_time(tls).await.map(|tls| Connection::tls(tls, address))
                });
            }
        }
        let end = Instant::now() + INTERVAL * ATTEMPTS as u32;
        while let Ok(Some(attempt)) = tokio::time::timeout_at(end, attempts.join_next()).await {
            match attempt {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(error)) if error.is_about_keys() => return Err(error),
                Ok(Err(Error::TimedOut)) | Err(_) => {}
                Ok(Err(error)) => failure = error,
            }
        }
        Err(failure)
    }
}
