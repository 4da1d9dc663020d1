//! What the daemon changes on a card, and each way in which it is put back.

use anyhow::Result;
use testbed::{Config, PATIENCE, Signal};

use super::cards::{Cables, star};
use super::*;
use crate::support::http::{ADDRESS, http};

const NATIVE: [(&str, &str); 3] = [("h1", "native"), ("h2", "native"), ("h3", "native")];

#[test]
#[ignore = "run `cargo xtask drivers`"]
fn are_turned_off_for_xdp_and_put_back() -> Result<()> {
    let (network, mut cables) = (star(&["h1", "h2", "h3"])?, Cables::default());
    for (host, driver) in [("h1", "igb"), ("h2", "igb"), ("h3", "vmxnet3")] {
        cables.plug(&network, host, driver)?;
    }
    let router = network.node("r1");
    ip(router, "link add link h1 name h1.7 up type vlan id 7")?;
    // This is the operator's choice, and so must outlast the daemon.
    router.run("ethtool", &["-K", "h3", "rxvlan", "off"])?;
    let all = || NATIVE.iter().map(|it| features(router, it.0)).collect::<Result<Vec<_>>>();
    let before = all()?;

    let config = Config::default().setting("metrics = true");
    start_on(&network, &config.clone().interface("h1", "path = 'native'"), &NATIVE)?;
    let changed = all()?;
    assert_eq!(reported(router, "h3")?, ["h3 rx-lro"]);
    let line = "turned off on h1: rx-vlan-hw-parse, tx-vlan-hw-insert";
    assert_has(&table(router, &["status"])?, line);
    let line = r#"afspd_offload_off{device="h1",interface="h1",offload="rx-vlan-hw-parse"} 1"#;
    assert_has(&http(router, "GET /metrics", ADDRESS)?, line);
    router.wait_for_log("h1: turned off rx-vlan-hw-parse")?;

    router.run("ethtool", &["-K", "h1", "rxvlan", "on"])?;
    eventually("stripping to be off again", || Ok(all()? == changed))?;
    let subscriber = Subscriber::new(network.node("h2"), force(1))?;
    send_tagged(network.node("h1"), 7)?;
    assert_eq!(cross(&network, "h1", &[&subscriber])?, 180);

    // `h2` loses its program, without which igb drops what XDP sends to it, and `h3` is left out.
    let reduced = config.clone().interface("h2", "path = 'tc'").replace_interface("h3", "absent");
    router.write_config(&reduced)?;
    router.query(&["reload", "--force"])?;
    wait_for_paths(router, &[("h1", "native"), ("h2", "tc")])?;
    assert_eq!(all()?, [changed[0].clone(), before[1].clone(), before[2].clone()]);
    assert!(reported(router, "h2")?.is_empty());
    assert!(!router.log()?.contains("h1: turned rx-vlan"), "`h1` keeps its path throughout");
    wait_for_subscribers(router, 1)?;
    assert_eq!(cross(&network, "h1", &[&subscriber])?, 0);

    router.signal(Signal::SIGUSR2)?;
    router.with_daemon(|daemon| daemon.wait(PATIENCE))?;
    assert_eq!(all()?[0], changed[0]);
    start_on(&network, &config, &NATIVE)?;
    assert_eq!(reported(router, "h1")?, ["h1 rx-vlan-hw-parse", "h1 tx-vlan-hw-insert"]);

    router.kill()?;
    assert_eq!(all()?, changed);
    router.query(&["clear"])?;
    assert_eq!(all()?, before);

    ip(router, "link set h2 mtu 9000")?;
    let error = start_slowly(router, &config.every_interface("path = 'native'")).unwrap_err();
    assert_has(&format!("{error:#}"), "interface h2: cannot attach native XDP");
    assert_eq!(all()?, before);
    Ok(())
}
