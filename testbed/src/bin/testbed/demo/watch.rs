//! `demo --watch`: playing on, with each router's live page brought out of its namespace.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use testbed::dis::Packet;
use testbed::{CHANNEL, Config, Network, Node, PATIENCE};

use super::cast::{Role, UNMODIFIED};

const ROUTERS: [&str; 3] = ["r1", "r2", "r3"];
/// Where a router serves its page, in its own namespace.
const PAGE: &str = "127.0.0.1:3455";
/// A demo that has been forgotten ends by itself.
const LONGEST: Duration = Duration::from_hours(8);

pub fn configure(config: Config, router: Node) -> Config {
    let config = config.setting("page = true");
    // So that there is a simplified request to see.
    if router.name() == "r2" { config.interface("r1", "max-boxes = 5") } else { config }
}

/// A socket of this machine for each of [`ROUTERS`].
pub struct Pages(Vec<TcpListener>);

impl Pages {
    /// Takes any free port in place of one that is in use.
    pub fn open(first: SocketAddr) -> Result<Self> {
        let open = |n: u16| {
            let port = first.port().checked_add(n).filter(|_| first.port() != 0).unwrap_or(0);
            let listener = TcpListener::bind((first.ip(), port))
                .or_else(|_| TcpListener::bind((first.ip(), 0)))
                .with_context(|| format!("cannot listen on {}", first.ip()))?;
            listener.set_nonblocking(true)?;
            Ok(listener)
        };
        (0..ROUTERS.len() as u16).map(open).collect::<Result<_>>().map(Self)
    }

    pub fn show(self, network: &Network, roles: &[Role]) -> Result<()> {
        let (end, first) = (Instant::now() + LONGEST, network.node(ROUTERS[0]));
        first.mark("exercise", true)?;
        println!("\nThe hosts play on until Ctrl-C. Open a router's live page:\n");
        for (router, listener) in ROUTERS.iter().zip(&self.0) {
            println!("{router}: http://{}/", listener.local_addr()?);
        }
        println!(
            "\nMarking is on, for the histogram. To have the filters drop again:\n\n    \
             sudo {} mark exercise off --run-dir {}",
            first.product("afspctl")?.display(),
            first.run_dir().display()
        );
        thread::scope(|scope| {
            for role in roles {
                scope.spawn(move || {
                    if let Err(error) = play_on(network.node(role.host), role, end) {
                        eprintln!("{} has stopped sending: {error:#}", role.host);
                    }
                });
            }
            while Instant::now() < end {
                for (router, listener) in ROUTERS.iter().zip(&self.0) {
                    while let Ok((browser, _)) = listener.accept() {
                        // The page itself says when it cannot reach its router.
                        scope.spawn(move || drop(relay(&browser, network.node(router))));
                    }
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
        Ok(())
    }
}

fn play_on(host: Node, role: &Role, end: Instant) -> Result<()> {
    let packets: Box<dyn Iterator<Item = Packet>> = match role.encore {
        Some(scenario) => Box::new(scenario.packets()),
        None => Box::new(role.packets.iter().cycle().cloned()),
    };
    let gap = Duration::from_millis(if role.host == UNMODIFIED { 250 } else { 10 });
    host.sender(CHANNEL)?.send_paced(packets.take_while(|_| Instant::now() < end), gap)
}

fn relay(mut browser: &TcpStream, router: Node) -> Result<()> {
    let mut daemon = &router.enter(|| Ok(TcpStream::connect(PAGE)?))?;
    browser.set_write_timeout(Some(PATIENCE))?;
    thread::scope(|scope| {
        scope.spawn(move || io::copy(&mut browser, &mut daemon));
        // The daemon closes after each answer.
        let _ = io::copy(&mut daemon, &mut browser);
        Ok(browser.shutdown(Shutdown::Both)?)
    })
}
