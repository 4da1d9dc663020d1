//! How quickly filters come into force, and what they cost to hold.

pub mod delays;
pub mod exercise;
pub mod follow;
pub mod host;
pub mod scale;
