//! Members that reach the exercise through a distributor.

mod choosing;
mod failures;
mod filtering;
mod routers;
mod security;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Auth, Class, Event, Keys, Options};
use anyhow::{Context, Result, bail};
use serde_json::Value;
use testbed::dis::Packet;
use testbed::{CHANNEL, Network, Node, PATIENCE, Process};

use crate::support::keys::{key, key_file};
use crate::support::*;

/// Hosts on one LAN, and no afspd.
fn lan() -> Result<Network> {
    Network::build(topology(
        "routers = []
         hosts = ['h1', 'h2', 'h3']
         lan = [{ name = 'lan', members = ['h1', 'h2', 'h3'] }]",
    ))
}

/// A running `afspctl distributor`.
struct Distributor<'a> {
    node: Node<'a>,
    process: Process,
    address: SocketAddr,
    run_dir: PathBuf,
}

impl<'a> Distributor<'a> {
    /// Starts one on a port of its own.
    fn start(node: Node<'a>, space: &str, more: &[&str]) -> Result<Self> {
        Self::start_at(node, "0.0.0.0:0", space, more)
    }

    fn start_at(node: Node<'a>, listen: &str, space: &str, more: &[&str]) -> Result<Self> {
        let run_dir = node.run_dir().with_extension(format!("{:x}", rand::random::<u32>()));
        let (channel, folder) = (CHANNEL.to_string(), run_dir.display().to_string());
        let flags =
            ["--channel", &channel, "--space", space, "--listen", listen, "--run-dir", &folder];
        let mut process = node.afspctl(&[&["distributor"], &flags[..], more].concat())?;
        let line = process.wait_for_line("listening on ", PATIENCE)?;
        let port = line.rsplit(':').next().unwrap().parse()?;
        Ok(Self { node, process, address: (node.address(), port).into(), run_dir })
    }

    /// What `afspctl ARGUMENTS` prints, whether or not it succeeds.
    fn ask(&self, arguments: &[&str]) -> Result<String> {
        let folder = self.run_dir.display().to_string();
        let mut process = self.node.afspctl(&[arguments, &["--run-dir", &folder]].concat())?;
        process.wait(PATIENCE)?;
        Ok(squeeze(&(process.stdout() + &process.stderr())))
    }

    fn query(&self, arguments: &[&str]) -> Result<Value> {
        let text = self.ask(&[arguments, &["--json"]].concat())?;
        serde_json::from_str(&text).context(text)
    }

    /// Waits until a number in `status`, below `distributor`, is as `is_right` wants it.
    fn await_number(&self, path: &str, is_right: impl Fn(u64) -> bool) -> Result<()> {
        let path = format!("/distributor/{path}");
        eventually(&path, || {
            Ok(self
                .query(&["status"])?
                .pointer(&path)
                .and_then(Value::as_u64)
                .is_some_and(&is_right))
        })
    }
}

fn auth(keys: &str) -> Auth {
    Auth::Keys(Keys::parse(keys).unwrap())
}

fn options(space: &str, auth: Auth, distributor: impl ToString) -> Options {
    Options::new(CHANNEL.into(), auth).space(space).distributor(distributor.to_string())
}

fn join(node: Node, options: Options) -> Result<Member> {
    node.enter(|| Ok(Member::join(options)?))
}

fn subscribe(member: Member, filter: impl ToString) -> Result<Member> {
    member.subscribe(Class::ANY, member.create_region(&*filter.to_string())?)?;
    member.in_force(PATIENCE)?;
    Ok(member)
}

fn send(member: &Member, packets: &[Packet]) -> Result<()> {
    Ok(packets.iter().try_for_each(|packet| member.send_datagram(&packet.payload))?)
}

/// Checks that these come next, in order, and that the distributor has sent nothing else.
fn assert_gets(member: &Member, expected: impl IntoIterator<Item: AsRef<[u8]>>) -> Result<()> {
    for (payload, number) in expected.into_iter().zip(0..) {
        match member.recv_timeout(PATIENCE)? {
            Some(Event::Datagram(it)) => {
                assert!(it.payload == payload.as_ref(), "number {number} is another")
            }
            other => bail!("{other:?} came in place of number {number}"),
        }
    }
    assert_eq!((member.recv_timeout(Duration::ZERO)?, member.counters().unwanted), (None, 0));
    Ok(())
}

/// Waits until a member says that it has no distributor, for a reason that has `part`.
fn await_problem(member: &Member, part: &str) -> Result<()> {
    let has_it = || Ok(member.distributor().is_err_and(|why| why.to_string().contains(part)));
    eventually(part, has_it).with_context(|| format!("{:?}", member.distributor()))
}

fn await_distributor(member: &Member, address: SocketAddr) -> Result<()> {
    let is_there = || Ok(member.distributor().is_ok_and(|at| at.port() == address.port()));
    eventually("the distributor", is_there).with_context(|| format!("{:?}", member.distributor()))
}
