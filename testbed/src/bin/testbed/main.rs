//! The testbed's commands: `cargo xtask testbed --help`.

mod demo;
mod generate;
mod playground;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, ValueEnum};
use testbed::Site;

/// Routers and hosts in network namespaces.
#[derive(Parser)]
#[command(name = "testbed", bin_name = "testbed")]
enum Command {
    /// Build a network, start its routers, and leave it running
    Up {
        /// single, chain, ring, mesh, or the path of a topology file
        #[arg(default_value = "chain")]
        topology: String,
        #[command(flatten)]
        which: Which,
    },
    /// Run a command on a router or host, with afspd, afspctl and testbed on its PATH
    Exec {
        #[command(flatten)]
        which: Which,
        /// The router or host
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Remove the network, and kill all that runs in it
    Down {
        #[command(flatten)]
        which: Which,
    },
    /// Send moving entities from the node that this runs on
    Generate(generate::Options),
    /// Send traffic across three routers, and report what was delivered and saved
    Demo {
        /// Show this instead
        #[arg(conflicts_with = "watch")]
        scene: Option<Scene>,
        /// Replay the DIS payloads of this pcap or pcapng file, instead of generated entities
        #[arg(long, value_name = "FILE")]
        capture: Option<PathBuf>,
        /// Then keep running, and serve the routers' live pages at this address and the next ports
        #[arg(long, value_name = "ADDR:PORT", num_args = 0..=1)]
        #[arg(default_missing_value = "127.0.0.1:3455")]
        watch: Option<SocketAddr>,
    },
}

#[derive(Clone, ValueEnum)]
enum Scene {
    /// Three sites and a hub, joined by links over poor paths
    Sites,
    /// An HLA federation at two sites, whose regions are filters in the routers
    Rti,
    /// A receiver pool, one of whose workers dies while the picture holds
    Pool,
}

#[derive(Args)]
struct Which {
    /// The network's name, to keep several at once
    #[arg(long = "name", value_name = "NAME", value_parser = Site::named)]
    #[arg(default_value = playground::DEFAULT_NAME)]
    site: Site,
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Up { topology, which } => playground::up(which.site, &topology),
        Command::Exec { which, node, command } => playground::exec(&which.site, &node, &command),
        Command::Down { which } => playground::down(&which.site),
        Command::Generate(options) => generate::run(&options),
        Command::Demo { scene: Some(Scene::Sites), capture, .. } => {
            demo::sites::run(capture.as_deref())
        }
        Command::Demo { scene: Some(_), capture: Some(_), .. } => {
            anyhow::bail!("this demonstration replays no capture")
        }
        Command::Demo { scene: Some(Scene::Rti), .. } => demo::rti::run(),
        Command::Demo { scene: Some(Scene::Pool), .. } => demo::pool::run(),
        Command::Demo { scene: None, capture, watch } => demo::run(capture.as_deref(), watch),
    }
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
