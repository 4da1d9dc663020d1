//! The things that seldom happen. They share one queue, so the main loop pays little to watch them.

use std::io;

use serde_json::Value;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::control::{Reply, Request};
use crate::netlink::Watcher;

pub enum Event {
    /// The kernel has announced a change to its interfaces.
    Links,
    Question(Request, oneshot::Sender<Reply<Value>>),
    ReloadKeys,
    Stop,
}

/// Starts to watch signals and interfaces. Questions come through the sender.
pub fn watch() -> io::Result<(mpsc::Sender<Event>, mpsc::Receiver<Event>)> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut hangup, watcher) = (signal(SignalKind::hangup())?, Watcher::new()?);
    let (sender, events) = mpsc::channel(16);
    let questions = sender.clone();
    tokio::spawn(async move {
        // An event is taken only when there is room for it, so that bursts merge.
        while let Ok(room) = sender.reserve().await {
            room.send(tokio::select! {
                () = watcher.changed() => Event::Links,
                _ = hangup.recv() => Event::ReloadKeys,
                _ = terminate.recv() => Event::Stop,
                _ = interrupt.recv() => Event::Stop,
            });
        }
    });
    Ok((questions, events))
}
