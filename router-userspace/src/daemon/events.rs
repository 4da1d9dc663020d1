//! The things that seldom happen. They share one queue, so the main loop pays little to watch them.

use std::io;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use super::Daemon;
use crate::netlink::Watcher;

pub enum Event {
    /// The kernel has announced a change to its interfaces.
    Links,
    Visit(Box<dyn FnOnce(&mut Daemon) + Send>),
    Reload,
    /// End, and leave the programs forwarding for the next daemon.
    Leave,
    Stop,
}

/// How other tasks reach the daemon.
#[derive(Clone)]
pub struct Door(mpsc::Sender<Event>);

impl Door {
    pub async fn send(&self, event: Event) {
        // If the main loop has ended, so will this task.
        let _ = self.0.send(event).await;
    }

    /// Has the main loop do something between its turns.
    pub async fn visit<T: Send + 'static>(
        &self,
        errand: impl FnOnce(&mut Daemon) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        // The visitor may have gone.
        let visit = Event::Visit(Box::new(|daemon| drop(answer.send(errand(daemon)))));
        self.send(visit).await;
        answered.await.context("afspd is stopping")?
    }
}

/// Starts to watch signals and interfaces.
pub fn watch() -> io::Result<(Door, mpsc::Receiver<Event>)> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hangup, watcher) = (signal(SignalKind::hangup())?, Watcher::new()?);
    let mut leave = signal(SignalKind::user_defined2())?;
    let (sender, events) = mpsc::channel(16);
    let door = Door(sender.clone());
    tokio::spawn(async move {
        // An event is taken only when there is room for it, so that bursts merge.
        while let Ok(room) = sender.reserve().await {
            room.send(tokio::select! {
                () = watcher.changed() => Event::Links,
                _ = hangup.recv() => Event::Reload,
                _ = leave.recv() => Event::Leave,
                _ = terminate.recv() => Event::Stop,
                _ = interrupt.recv() => Event::Stop,
            });
        }
    });
    Ok((door, events))
}
