//! DIS traffic, and an oracle for who should get it that shares no code with the product.

mod filter;
mod generator;
mod packet;
mod region;

pub use filter::Filter;
pub use generator::{Generator, Scenario};
pub use packet::{Field, Packet, Record};
pub use region::Region;
