//! The real afspd and afspctl, judged by the packets that arrive. These tests need root.

mod support;

mod budgets;
mod captures;
mod demo;
mod discovery;
mod doctor;
mod edges;
mod explain;
mod follow;
mod forwarding;
mod fragments;
mod gateways;
mod joins;
mod keys;
mod lifecycle;
mod limits;
mod meshes;
mod policies;
mod recovery;
mod responses;
mod subscriptions;
