//! What is being followed, for people and for JSON.

use serde::{Deserialize, Serialize};

/// The entities of one channel on one interface.
#[derive(Debug, Deserialize, Serialize)]
pub struct Followed {
    /// The channel's name.
    pub channel: String,
    /// The interface's name.
    pub interface: String,
    /// How many entities are known.
    pub count: usize,
    /// The records that the kernel has reported.
    pub reports: u64,
    /// The boxes that have been made for them.
    pub boxes_made: u64,
    /// Why the interface gets the whole channel for now, if it does.
    pub overflow: Option<String>,
    /// The entities of other sites that it gets because they are in an engagement with its own.
    #[serde(default)]
    pub engaged: usize,
    /// Its radios whose frequencies are followed.
    #[serde(default)]
    pub radios: usize,
    /// As many of the entities as were asked for, by id.
    pub entities: Vec<Entity>,
}

/// One entity.
#[derive(Debug, Deserialize, Serialize)]
pub struct Entity {
    /// The series of its id.
    pub series: String,
    /// The values of its identity, joined by `:`.
    pub id: String,
    /// Where it last was, if it has ever said.
    pub position: Option<Vec<f64>>,
    /// The greater of its stated and its observed speed.
    pub speed: f64,
    /// The largest of the tables that apply, if any does.
    pub radius: Option<f64>,
    /// The age of its last report.
    pub silent_seconds: u64,
    /// What is subscribed to for it, in the filter language.
    #[serde(rename = "box")]
    pub subscription: Option<String>,
}
