//! `[distributor]` in afspd, for hosts behind NAT and poor paths.

use std::time::Duration;

use testbed::{Impairment, Wan};

use super::*;
use crate::doctor::examine;
use crate::support::http::{ADDRESS, http};

#[test]
fn a_remote_member_and_a_linked_distributor_share_one_port_and_a_lan() -> Result<()> {
    let delay = Duration::from_millis(5);
    let wan = Wan::build(&["a", "b"], Some(Impairment { delay, ..Impairment::default() }))?;
    let [hub, a, b] = ["hub", "a", "b"].map(|name| wan.network.node(name));
    let (lan, at) = (wan.host("hub"), wan.hub_address().to_string());
    let (keys, secret) = (wan.keys.display().to_string(), std::fs::read_to_string(&wan.keys)?);
    let reload = |more: &str| {
        let wanted = interest_table("exercise", "hub-host", force(3));
        hub.write_config(&wan.config("hub").setting("metrics = true").append(wanted).append(more))?;
        hub.query(&["reload"])
    };
    hub.start(&wan.config("hub"))?;
    let remote = join(a, options("dis", auth(&secret), &at))?;
    await_problem(&remote, "add `[distributor]` to its config")?;
    reload("[distributor]")?;
    let linked = Distributor::start(b, "dis", &["--key-file", &keys, "--link", &at])?;
    linked.await_number("others", |count| count == 1)?;
    let remote = subscribe(remote, force(1))?;
    let local = subscribe(
        join(
            b,
            options(
                "dis",
                auth(&secret),
                ("127.0.0.1:".to_owned()) + &linked.address.port().to_string(),
            ),
        )?,
        force(2),
    )?;
    let receiver = lan.receiver(CHANNEL)?;

    let packets = send_burst(lan)?;
    assert_gets(&remote, force(1).select(&packets))?;
    assert_gets(&local, force(2).select(&packets))?;
    receiver.take();
    // The kernel has dropped the rest.
    assert_eq!(hub.counters()?.on("distributor", "sent"), force(1).select(&packets).len());

    wan.access("a").impair(Impairment { delay, loss: 3.0, ..Impairment::default() })?;
    let packets = burst(2);
    send(&remote, &packets)?;
    assert_receives(&receiver, force(3).select(&packets));
    assert_gets(&local, force(2).select(&packets))?;
    receiver.take();

    // A reload that leaves the channels as they are disturbs no member.
    reload(&format!("[distributor]\n{}", interest_table("exercise", "hub-host", force(2))))?;
    let mut packets = burst(3);
    packets.iter_mut().take(3).for_each(|packet| packet.payload.resize(9000, 0));
    send(&local, &packets)?;
    assert_gets(&remote, force(1).select(&packets))?;
    assert_receives(&receiver, force(2).or(force(3)).select(&packets));
    assert_has(&table(hub, &["status"])?, "encrypted; members: 1, other distributors: 1");
    assert_has(&table(hub, &["show", "members"])?, "exercise");
    assert_has(&http(hub, "GET /metrics", ADDRESS)?, "\nafspd_distributor_connections_total 1\n");
    assert_eq!(
        Vec::from_iter(examine(hub)?.into_iter().filter(|it| it.starts_with("fault"))),
        [""; 0]
    );

    // One that adds a channel starts the distributor anew, and its members come back or move.
    reload(&format!("[distributor]\n{}", channel_table("other", "239.1.2.4:3000", "objects")))?;
    eventually("the member to come back", || {
        let members = hub.query(&["show", "members"])?;
        let is_back = members[0]["boxes"] == 1 && members[0]["delivered"] == 0;
        Ok(is_back || remote.distributor().is_ok_and(|it| it == linked.address))
    })?;
    remote.in_force(PATIENCE)?;
    let packets = burst(4);
    lan.sender(CHANNEL)?.send_all(&packets)?;
    assert_gets(&remote, force(1).select(&packets))?;
    reload("")?;
    await_distributor(&remote, linked.address)
}
