//! Links that are too small for what is asked of them.

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::time::Duration;

use testbed::Signal;

use super::*;

/// Offers about 5 Mbit/s for 5 s, which is ten times what the link can carry.
fn overload(wan: &Wan) -> Result<()> {
    // Of each fifty, one is a Fire.
    let (mut states, all) = (entity_states(1), traffic(1, 10_000));
    let packets = fires()
        .select(&all)
        .into_iter()
        .take(400)
        .flat_map(|fire| Vec::from_iter(states.by_ref().take(49).chain([fire.clone()])));
    let (packets, receiver) = (Vec::from_iter(packets), wan.host("hub").receiver(CHANNEL)?);
    wan.host("a").sender(CHANNEL)?.send_paced(&packets, Duration::from_micros(250))?;
    eventually("the queue to empty", || Ok(wan.site_end("a")?["queued"] == 0))?;
    let received = receiver.settle(packets.len());
    assert_in_order(&received, &fires().select(&packets));

    // The last update of each entity is never replaced, so only the path can lose it.
    let last = packets.iter().rev().filter(|it| !fires().wants(it)).take(50);
    let received = HashSet::<_>::from_iter(&received);
    assert!(last.filter(|it| received.contains(&it.payload)).count() >= 25);
    let row = wan.site_end("a")?;
    let drops = ["drop_replaced", "drop_congested", "drop_path"].map(|name| count(&row, name));
    assert!(drops[0] > packets.len() / 4, "{row}");
    // A packet that is very late counts as lost.
    assert!(received.len() + drops.iter().sum::<usize>() >= packets.len(), "{row}");
    for router in wan.routers() {
        assert!(!router.log()?.contains("neighbour-down"));
    }
    assert_has(&doctor(wan.network.node("a"))?, "`drop_replaced` is");
    Ok(())
}

#[test]
fn ten_times_its_rate_costs_neither_the_session_nor_a_fire() -> Result<()> {
    let more = format!("rate = '500kbit'\n{}", reliable("where = 'pdu = 2'"));
    let wan = two_ends(Some(Wan::poor_path()), &more)?;
    overload(&wan)?;
    assert!(wan.site_end("a")?["limit_bits_per_second"].as_u64() <= Some(500_000));
    Ok(())
}

#[test]
fn congestion_control_finds_a_narrow_path() -> Result<()> {
    let path = Impairment { rate: NonZeroU64::new(500_000), queue: 50, ..Wan::poor_path() };
    let wan = two_ends(Some(path), &reliable("where = 'pdu = 2'"))?;
    overload(&wan)?;
    let relayed = wan.access("a").relayed_toward("carrier")?;
    assert!(relayed.overflowed < relayed.forwarded, "{relayed:?}");
    Ok(())
}

#[test]
fn what_overflows_the_device_is_counted() -> Result<()> {
    let wan = two_ends(None, "")?;
    let (router, sender) = (wan.network.node("a"), wan.host("a").sender(CHANNEL)?);
    ip(router, "link set afsp0 txqueuelen 100")?;
    router.signal(Signal::SIGSTOP)?;
    sender.send_bursts(traffic(1, 1000))?;
    router.signal(Signal::SIGCONT)?;
    eventually("every datagram to be accounted for", || {
        let row = wan.site_end("a")?;
        Ok(count(&row, "drop_device") >= 900
            && count(&row, "offered") + count(&row, "drop_device") >= 1000)
    })?;
    assert_has(&doctor(router)?, "FAULT hub: `drop_device` is");
    Ok(())
}
