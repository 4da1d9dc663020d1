//! afspctl: the commands of hosts and operators.

mod audit;
mod breakdown;
mod discover;
mod distributor;
pub(crate) mod doctor;
mod entities;
pub(crate) mod explain;
mod inheritance;
mod joins;
mod links;
mod local_addresses;
mod maintenance;
mod mark;
mod matching;
mod members;
mod receiver;
mod record;
mod remembered;
mod replay;
mod show;
mod simplify;
mod simulated_site;
mod subscribe;
mod top;
mod validate;

use std::io::{self, Write};

use afsp_proto::{Keys, Role, limits};
use anyhow::Result;
use clap::{Parser, ValueEnum};
use cli::{options, stop_signal};
use comfy_table::{Table, presets};
use serde::Serialize;

/// Subscribes to content-filtered multicast, and inspects and controls afspd.
#[derive(Parser)]
#[command(name = "afspctl", version)]
#[allow(private_interfaces, reason = "only `run` looks inside")]
pub enum Arguments {
    /// Hold a subscription for this host until stopped
    Subscribe(subscribe::Subscribe),
    /// Tell the routers what this host sends, until stopped
    Advertise(subscribe::Registration),
    /// Subscribe, and write what the filter passes as pcapng
    Record(record::Record),
    /// Give the simulators here an exercise on a UDP port, through a distributor
    Connect(connect::Connect),
    /// List the routers on this host's links, and the services in the network
    Discover(discover::Discover),
    /// Serve members that have no multicast, with no privilege
    Distributor(distributor::Distributor),
    /// Show what a filter would pass and save in a capture
    Match(matching::Match),
    /// Send the payloads of a capture to a channel
    Replay(replay::Replay),
    /// Cover the filters on standard input, one a line, with a few boxes
    Simplify(simplify::Simplify),
    /// Print a new key file
    Keygen {
        /// The role that the key allows. A router's key is also valid for a host
        #[arg(long, value_enum, default_value = "router")]
        role: KeyRole,
        /// The name of the key's owner. Give a replacement key the same name
        #[arg(long, value_parser = parse_name)]
        name: Option<String>,
    },
    /// Check a config of afspd, and the files that it names
    Validate(validate::Validate),
    /// Have the daemon read its config and keys again. If they are bad, the old ones stay
    Reload(maintenance::Reload),
    /// Detach the programs of a daemon that has died
    Clear(show::DaemonOptions),
    /// Show the daemon's interfaces and channels
    Status(show::DaemonOptions),
    /// Show the daemon's neighbours, joins, filters or counters
    Show(show::Show),
    /// Show who is using each interface: bytes by type of record, application and entity
    Top(top::Top),
    /// Show what the daemon would do with a packet, and whose filter decides
    Explain(explain::Explain),
    /// Look for the usual reasons that packets do not arrive, on a router or a host
    Doctor(doctor::Doctor),
    /// Switch all routers between dropping a channel's unwanted packets and marking them
    Mark(mark::Mark),
    /// While marking is on, sort packets into WR, NWNR, NWR and WNR. Fails on any WNR
    Audit(audit::Audit),
}

#[derive(Clone, Copy, ValueEnum)]
enum KeyRole {
    Host,
    Router,
}

fn parse_name(text: &str) -> Result<String, String> {
    match text.len() {
        1..=limits::NAME => Ok(text.into()),
        _ => Err(format!("write 1 to {} bytes", limits::NAME)),
    }
}

/// Runs a command.
pub async fn run(arguments: Arguments) -> Result<()> {
    match arguments {
        Arguments::Subscribe(command) => command.run().await,
        Arguments::Advertise(command) => command.advertise().await,
        Arguments::Record(command) => command.run().await,
        Arguments::Connect(command) => command.run().await,
        Arguments::Discover(command) => command.run().await,
        Arguments::Distributor(command) => command.run().await,
        Arguments::Match(command) => command.run(),
        Arguments::Replay(command) => command.run(),
        Arguments::Simplify(command) => command.run(),
        Arguments::Keygen { role, name } => {
            let role = if let KeyRole::Host = role { Role::Host } else { Role::Router };
            print(Keys::generate(role, name.as_deref())?.trim_end())
        }
        Arguments::Validate(command) => command.run(),
        Arguments::Reload(command) => command.run(),
        Arguments::Clear(daemon) => daemon.clear(),
        Arguments::Status(daemon) => daemon.status(),
        Arguments::Show(command) => command.run(),
        Arguments::Top(command) => command.run().await,
        Arguments::Explain(command) => command.run(),
        Arguments::Doctor(command) => command.run(),
        Arguments::Mark(command) => command.run(),
        Arguments::Audit(command) => command.run().await,
    }
}

/// Unlike `println!`, this does not panic when the reader of a pipe has gone.
fn print(line: impl std::fmt::Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}

fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}
