//! What all sessions share: the settings, the table of sessions, and their connections to the RTI.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use afsp::Auth;
use afsp_rti::Rti;
use tokio::sync::{mpsc, oneshot, watch};

use crate::channel::ChannelOptions;
use crate::metrics::{Losses, Metrics};
use crate::session::Session;

/// Each has three threads.
pub const MAX_SESSIONS: usize = 256;

pub struct Settings {
    pub network: ChannelOptions,
    pub grace: Duration,
    pub fom_dir: Option<PathBuf>,
}

/// Asks a session's thread to hand it over, to the thread of a connection that resumes it.
pub type Handover = oneshot::Sender<Session>;

struct Entry {
    handovers: mpsc::Sender<Handover>,
    is_tls: bool,
}

struct Connections {
    auth: Auth,
    open: Vec<Arc<Rti>>,
    /// Those of the connections that have ended.
    losses: Losses,
}

pub struct Server {
    pub settings: Settings,
    pub metrics: Metrics,
    /// Turns true when the server stops. Each session has a receiver until it has ended.
    pub stopping: watch::Sender<bool>,
    sessions: Mutex<HashMap<u64, Entry>>,
    connections: Mutex<Connections>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Server {
    pub fn new(settings: Settings, auth: Auth) -> Self {
        Self {
            settings,
            metrics: Metrics::default(),
            stopping: watch::Sender::new(false),
            sessions: Mutex::default(),
            connections: Mutex::new(Connections {
                auth,
                open: Vec::new(),
                losses: Losses::default(),
            }),
        }
    }

    /// Enters a session, if there is room. Its id is all that it takes to resume it, so that is
    /// random and is never logged.
    pub fn enter(&self, is_tls: bool) -> Option<(u64, mpsc::Receiver<Handover>)> {
        let mut sessions = lock(&self.sessions);
        // Java's integers are signed.
        let id = rand::random_range(1..1 << 63);
        let (handovers, receiver) = mpsc::channel(4);
        (sessions.len() < MAX_SESSIONS).then(|| {
            sessions.insert(id, Entry { handovers, is_tls });
            (id, receiver)
        })
    }

    pub fn remove(&self, id: u64) {
        lock(&self.sessions).remove(&id);
    }

    pub fn sessions(&self) -> usize {
        lock(&self.sessions).len()
    }

    /// Takes a session from its thread, once that has finished any call. One that began with TLS
    /// stays with it.
    pub fn take(&self, id: u64, is_tls: bool) -> Option<Session> {
        let (handover, session) = oneshot::channel();
        let sessions = lock(&self.sessions);
        sessions.get(&id).filter(|it| is_tls || !it.is_tls)?.handovers.try_send(handover).ok()?;
        drop(sessions);
        session.blocking_recv().ok()
    }

    pub fn connect(&self) -> afsp_rti::Result<Arc<Rti>> {
        let auth = lock(&self.connections).auth.clone();
        let rti = Arc::new(Rti::connect(self.settings.network.with(auth))?);
        let mut connections = lock(&self.connections);
        // The keys may have been read again meanwhile.
        rti.set_auth(connections.auth.clone());
        connections.open.push(rti.clone());
        Ok(rti)
    }

    pub fn disconnect(&self, rti: &Arc<Rti>) {
        rti.disconnect();
        let mut connections = lock(&self.connections);
        connections.open.retain(|other| !Arc::ptr_eq(other, rti));
        connections.losses = connections.losses.plus(rti.counters());
    }

    pub fn set_auth(&self, auth: Auth) {
        let mut connections = lock(&self.connections);
        connections.open.iter().for_each(|rti| rti.set_auth(auth.clone()));
        connections.auth = auth;
    }

    /// Those of all connections since the start.
    pub fn losses(&self) -> Losses {
        let connections = lock(&self.connections);
        connections.open.iter().fold(connections.losses, |sum, rti| sum.plus(rti.counters()))
    }
}
