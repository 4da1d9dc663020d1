//! Prints the tanks in one square as they come, move and go.

use afsp::{Auth, Class, Event, Options, blocking::Member};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let member = Member::join(Options::new("239.1.2.3:3000".parse()?, Auth::None))?;
    let square = member.create_region("x in 0..100 and y in 0..100")?;
    member.subscribe(Class(1), square)?;
    loop {
        match member.recv()? {
            Event::Entered(_, tank) => println!("{tank:?} is in sight"),
            Event::Message(update) => println!("{:?} is at {:?}", update.object, update.position),
            Event::Left(_, tank, why) => println!("{tank:?} is out of sight: {why:?}"),
            other => eprintln!("{other:?}"),
        }
    }
}
