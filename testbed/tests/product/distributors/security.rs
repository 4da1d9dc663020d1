//! Keys: who may connect, what it may ask for, and what a wiretap sees.

use afsp::{Error, Reason};

use super::*;

#[test]
fn keys_decide_who_connects_and_what_it_gets_and_can_be_replaced() -> Result<()> {
    let network = lan()?;
    let (server, host) = (network.node("h1"), network.node("h2"));
    let blue = key(2, "blue", "host") + "region = 'force = 1'\n";
    let [router, old, new] =
        [key(1, "router", "router"), key(3, "staff", "host"), key(4, "staff", "host")];
    let elsewhere = key(5, "elsewhere", "host") + "channels = ['other']\n";
    let keys = key_file(&network, "all", &[&router, &blue, &old, &new, &elsewhere])?;
    let distributor = Distributor::start(server, "dis", &["--key-file", &keys])?;
    let open = Distributor::start(server, "dis", &["--no-auth"])?;
    let join_at = |at: &Distributor, auth| join(host, options("dis", auth, at.address));
    let join = |keys: &str| join_at(&distributor, auth(keys));

    await_problem(&join_at(&distributor, Auth::None)?, "it has keys, and this member has none")?;
    await_problem(&join_at(&open, auth(&old))?, "it has no keys, and this member has one")?;
    await_problem(
        &join(&key(9, "staff", "host"))?,
        "its key file does not have this member's key",
    )?;
    await_problem(
        &join(&old.replace("0303", "0909"))?,
        "a key of the same id, but with another secret",
    )?;
    await_problem(&join(&elsewhere)?, "the key `elsewhere` may not use the channel")?;
    eventually("doctor", || {
        Ok(distributor.ask(&["doctor"])?.contains("give the member a key of this key file"))
    })?;

    // A host's key makes no link, even in a file that calls it a router's.
    let forged = key_file(&network, "forged", &[&old.replace("host", "router")])?;
    let link = ["--key-file", &forged, "--link", &distributor.address.to_string()];
    Distributor::start(host, "dis", &link)?.process.wait_for_stderr("is not a router key")?;

    let greedy = subscribe(join(&blue)?, "all").unwrap_err();
    assert!(
        matches!(greedy.downcast_ref(), Some(Error::Refused(it)) if it.reason == Reason::Region),
        "{greedy}"
    );
    let (modest, staying, evicted) = (
        subscribe(join(&blue)?, force(1))?,
        subscribe(join(&old)?, "all")?,
        subscribe(join(&old)?, "all")?,
    );
    let (sender, tap, packets) =
        (join(&router)?, host.interfaces().next().unwrap().tap()?, burst(1));
    staying.set_auth(auth(&new));
    send(&sender, &packets)?;
    assert_gets(&modest, force(1).select(&packets))?;
    assert_gets(&staying, &packets)?;
    assert_gets(&evicted, &packets)?;
    eventually("the tap", || {
        Ok(tap.frames().iter().map(|it| it.bytes.len()).sum::<usize>() > 180 * 144)
    })?;
    let secret = &packets[0].payload[12..72];
    assert!(tap.frames().iter().all(|it| !it.bytes.windows(secret.len()).any(|it| it == secret)));

    eventually("the new key", || {
        Ok(distributor.query(&["show", "neighbours"])?.to_string().contains("\"key\":4"))
    })?;
    let connections =
        distributor.query(&["status"])?["distributor"]["counters"]["connections"].take();
    key_file(&network, "all", &[&router, &blue, &new])?;
    distributor.query(&["reload"])?;
    await_problem(&evicted, "key")?;
    send(&sender, &packets)?;
    assert_gets(&staying, &packets)?;
    assert_gets(&evicted, [[]; 0])?;
    distributor.await_number("members", |count| count == 3)?;
    distributor.await_number("counters/connections", |count| count == connections)
}

#[test]
fn a_connection_that_was_given_up_does_not_count_against_max_boxes() -> Result<()> {
    let (network, limited) = (lan()?, key(2, "host", "host") + "max-boxes = 1\n");
    let (server, host) = (network.node("h1"), network.node("h2"));
    let keys = key_file(&network, "all", &[&key(1, "router", "router"), &limited])?;
    let distributor = Distributor::start(server, "dis", &["--key-file", &keys])?;
    let member =
        subscribe(join(host, options("dis", auth(&limited), distributor.address))?, force(1))?;

    // That connection falls silent, and not even its end gets through.
    let members = distributor.query(&["show", "members"])?.to_string();
    let port =
        members.split(&format!("{}:", host.address())).nth(1).and_then(|it| it.split('"').next());
    let rule = format!("tcp sport {} drop", port.context("it lists no member")?);
    server.run(
        "nft",
        &[&format!("table ip t {{ chain i {{ type filter hook input priority 0; {rule}; }}; }}")],
    )?;
    distributor.await_number("counters/connections", |count| count >= 2)?;
    member.in_force(PATIENCE)?;
    assert_eq!(member.recv_timeout(Duration::from_millis(500))?, None);
    Ok(())
}

#[test]
fn a_member_that_serves_takes_new_keys_whole_or_says_why_not() -> Result<()> {
    let (network, own, guest) = (lan()?, key(1, "own", "router"), key(2, "guest", "host"));
    let serves = Options::new(CHANNEL.into(), auth(&(own.clone() + &guest))).space("dis");
    let host = network.node("h1");
    let server = subscribe(join(host, serves.serve("127.0.0.1:0".parse()?, ""))?, "all")?;
    let guest = subscribe(join(host, options("dis", auth(&guest), server.distributor()?))?, "all")?;

    let unfit = key(3, "other", "host") + "region = 'forse = 1'\n" + &own;
    assert_has(&server.try_set_auth(auth(&unfit)).unwrap_err().to_string(), "forse");
    let packets = burst(1);
    send(&guest, &packets)?;
    assert_gets(&server, &packets)?;
    server.try_set_auth(auth(&own))?;
    await_problem(&guest, "key")
}
