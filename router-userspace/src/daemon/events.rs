//! Infrequent events. They share one queue, which is cheap for the main loop to poll.

use std::io;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use super::Daemon;
use crate::netlink::Watcher;

pub enum Event {
    /// The kernel has announced a change to its interfaces.
    Interfaces,
    Call(Box<dyn FnOnce(&mut Daemon) + Send>),
    Reload,
    /// Exit, and leave the programs forwarding for the next daemon.
    GracefulRestart,
    Stop,
}

/// Lets other tasks call the daemon on its main loop.
#[derive(Clone)]
pub struct DaemonHandle(mpsc::Sender<Event>);

impl DaemonHandle {
    pub async fn send(&self, event: Event) {
        // If the main loop has ended, so will this task.
        let _ = self.0.send(event).await;
    }

    /// Runs `function` on the main loop, between its steps, and returns the result.
    pub async fn call<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Daemon) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = oneshot::channel();
        // The caller may have stopped waiting.
        let call = Event::Call(Box::new(|daemon| drop(answer.send(function(daemon)))));
        self.send(call).await;
        answered.await.context("afspd is stopping")?
    }
}

/// Starts to watch signals and interfaces.
pub fn watch() -> io::Result<(DaemonHandle, mpsc::Receiver<Event>)> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hangup, watcher) = (signal(SignalKind::hangup())?, Watcher::new()?);
    let mut restart = signal(SignalKind::user_defined2())?;
    let (sender, events) = mpsc::channel(16);
    let handle = DaemonHandle(sender.clone());
    tokio::spawn(async move {
        // An event is taken only when there is room for it, so that bursts merge.
        while let Ok(permit) = sender.reserve().await {
            permit.send(tokio::select! {
                () = watcher.changed() => Event::Interfaces,
                _ = hangup.recv() => Event::Reload,
                _ = restart.recv() => Event::GracefulRestart,
                _ = terminate.recv() => Event::Stop,
                _ = interrupt.recv() => Event::Stop,
            });
        }
    });
    Ok((handle, events))
}
