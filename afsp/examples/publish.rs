//! Drives a tank across the square that the example `subscribe` watches.

use std::time::Duration;

use afsp::{Auth, Class, Delivery, Member, ObjectId, Options, Outgoing};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let member = Member::join(Options::new("239.1.2.3:3000".parse()?, Auth::None))?;
    member.publish(Class(1))?;
    for step in -5..25 {
        let position = [f64::from(step) * 5.0, 50.0];
        let update = Outgoing::update(Class(1), ObjectId(42), b"any bytes").at(&position);
        member.send(update.delivery(Delivery::MinimumRate(Duration::from_secs(1)))).await?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
