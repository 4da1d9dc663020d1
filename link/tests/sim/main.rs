//! Two sessions on a simulated path, in virtual time.

mod congestion;
mod delivery;
mod world;
