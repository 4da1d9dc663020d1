//! Nodes that have different editions of a space.

use anyhow::Result;
use testbed::{CHANNEL, Config, Network, PATIENCE};

use crate::support::*;

const FIRST: &str = "name = 'grown'
byte-order = 'big'
[record]
fields = { a = 0 }
[dimensions]
a = 'u8'
";

/// Each node's edition, and how many of the datagrams `[1, 1]`, `[1, 2]`, `[2, 1]` then cross the
/// link and arrive.
#[test]
fn each_tests_what_it_and_its_neighbour_both_know() -> Result<()> {
    let second = FIRST.replace("a = 0", "a = 0, b = 1") + "b = { type = 'u8', since = 2 }";
    let fork = second.replace("b = 1", "b = 2");
    let cases = [
        ([&*second, &second], [1, 1]),
        ([FIRST, &second], [2, 1]),
        ([&fork, &second], [2, 1]),
        ([&second, FIRST], [2, 2]),
    ];
    for (spaces, [crossing, arriving]) in cases {
        let network = Network::build(pair())?;
        let file =
            |name, text: &str| anyhow::Ok(network.write_file(name, text)?.display().to_string());
        for (router, text) in network.routers().zip(spaces) {
            let table = channel_table("exercise", CHANNEL, &file(router.name(), text)?);
            router.launch(&Config::default().channels(table))?;
        }
        network.wait_until_settled()?;
        let (host, channel, space) =
            (network.node("h2"), CHANNEL.to_string(), file("own", &second)?);
        let options =
            ["--channel", &channel, "--space", &space, "--where", "a = 1 and b = 1", "--no-auth"];
        let mut held = host.afspctl(&[&["subscribe"], &options[..]].concat())?;
        held.wait_for_line("in force", PATIENCE)?;
        // Long enough for a response, which must not stand in for the test that was left out.
        std::thread::sleep(std::time::Duration::from_millis(400));

        let (receiver, sent) = (host.receiver(CHANNEL)?, [[1, 1, 9], [1, 2, 1], [2, 1, 1]]);
        network.node("h1").sender(CHANNEL)?.send_all(sent)?;
        assert_receives(&receiver, &sent[..arriving]);
        assert_eq!(network.node("r1").counters()?.on("r2", "sent"), crossing);
        let older = &network.node("r2").status()?["channels"][0]["older_space"];
        assert_eq!(older[0] == "r1", crossing > arriving);
    }
    Ok(())
}
