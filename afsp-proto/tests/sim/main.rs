//! Routers and hosts on simulated networks, in virtual time.
//!
//! `AFSP_SCALE=10` runs ten times as many random histories. `AFSP_SEED=n` runs just that one.

mod delivery;
mod demand;
mod discovery;
mod exercise;
mod histories;
mod jobs;
mod limits;
mod members;
mod one_way;
mod oracle;
mod random;
mod recovery;
mod refusals;
mod requests;
mod responses;
mod restarts;
mod security;
mod statistics;
mod surveys;
mod unwanted;
mod world;
