//! Routers and model hosts on one link, in virtual time.

mod bytes;
mod election;
mod members;
mod random;
mod world;
