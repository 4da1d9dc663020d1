//! The real afspd and afspctl, judged by the packets that arrive. These tests need root.

mod support;

mod broadcast;
mod budgets;
mod c_interface;
mod captures;
mod demo;
mod discovery;
mod doctor;
mod edges;
mod explain;
mod filter_only;
mod follow;
mod forwarding;
mod fragments;
mod gateways;
mod hosts;
mod ipv6;
mod joins;
mod keys;
mod library;
mod lifecycle;
mod limits;
mod links;
mod marking;
mod meshes;
mod observing;
mod page;
mod policies;
mod recovery;
mod reloads;
mod responses;
mod restarts;
mod sites;
mod subscriptions;
