//! Prints how many entities are within 20 km of a point, each frame.

use std::time::Duration;

use afsp::Auth;
use afsp_pool::{Host, Options, Own, geocentric};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let exercise = afsp::Options::new("239.1.2.3:3000".parse()?, Auth::None);
    let host = Host::start(Options::new(exercise))?;
    let own = Own { position: geocentric(36.0, -122.99, 0.0), ..Own::default() };
    host.set_own(&[own], 20_000.0)?;
    while let Some(frame) = host.frame(Duration::MAX)? {
        println!("{} entities and {} events", frame.entities.len(), frame.events.len());
    }
    Ok(())
}
