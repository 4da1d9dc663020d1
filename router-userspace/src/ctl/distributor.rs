//! `distributor`, and the tables of one for `status` and `show members`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use afsp::{Auth, Channel, Keys, Space};
use anyhow::{Context, Result};
use clap::Args;
use distributor::Endpoint;
use distributor::report::{Member, Report};

use super::{parse_name, print, table};
use crate::config::{self, Config};
use crate::daemon::standalone::{self, Settings};

#[derive(Args)]
pub struct Distributor {
    /// A config as afspd's, with no interfaces: for several channels, and for the settings of links
    #[arg(long, value_name = "FILE", conflicts_with = "Flags", required_unless_present = "Flags")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    /// Answer `afspctl status`, `show`, `doctor` and `reload` in this folder [default: the config's]
    #[arg(long, value_name = "DIR")]
    run_dir: Option<PathBuf>,
    /// Serve the metrics here [default: the config's]
    #[arg(long, value_name = "ADDR:PORT", value_parser = config::parse_page)]
    metrics: Option<SocketAddr>,
}

#[derive(Args)]
struct Flags {
    /// The multicast group, or 255.255.255.255, and the UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = config::parse_channel)]
    #[arg(required_unless_present = "config")]
    channel: Option<SocketAddr>,
    /// The content space: `dis`, `objects`, or a file
    #[arg(long, required_unless_present = "config")]
    space: Option<String>,
    /// The keys of members and links. SIGHUP reads it again
    #[arg(long, value_name = "FILE", conflicts_with = "no_auth")]
    #[arg(required_unless_present_any = ["no_auth", "config"])]
    key_file: Option<PathBuf>,
    /// Take any member, with no encryption
    #[arg(long)]
    no_auth: bool,
    /// Where members connect, and with a router's key links too [default: 0.0.0.0:1666]
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_listen)]
    listen: Option<SocketAddr>,
    /// Link to this distributor or router. It may be given again
    #[arg(long, value_name = "HOST[:PORT]", value_parser = parse_host)]
    link: Vec<String>,
    /// A label by which members may discover it
    #[arg(long, value_parser = parse_name)]
    qualifier: Option<String>,
    /// What others' members are told to connect to [default: this machine's addresses]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = parse_host)]
    contact: Option<String>,
}

fn parse_listen(text: &str) -> Result<SocketAddr, &'static str> {
    Endpoint::parse_address(text).ok_or("write an IP address and a port, such as 0.0.0.0:1666")
}

pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let host = Endpoint::parse_host(text).filter(|it| it.len() <= afsp_proto::limits::SERVICE_TEXT);
    host.ok_or("write a host and a port, such as hub.example.org:1666")
}

impl Flags {
    fn load(&self) -> Result<distributor::Config> {
        let (address, space) =
            self.channel.zip(self.space.as_ref()).context("name a channel and a space")?;
        let auth =
            self.key_file.as_deref().map(Keys::load).transpose()?.map_or(Auth::None, Auth::Keys);
        let listen = self.listen.unwrap_or(([0; 4], distributor::PORT).into());
        // Several may run on one machine, and links tell sites apart by name.
        let mut name = config::host_name();
        if listen.port() != distributor::PORT {
            name.truncate(name.floor_char_boundary(afsp_proto::limits::NAME - 6));
            name += &format!(":{}", listen.port());
        }
        let about = (name, self.qualifier.clone().unwrap_or_default());
        let channel = Channel { address, space: Space::load(space)? };
        let config = distributor::Config::new(about, auth, channel, listen, &self.link)?;
        Ok(distributor::Config { contact: self.contact.clone(), ..config })
    }
}

impl Distributor {
    pub async fn run(self) -> Result<()> {
        let Self { config, flags, mut run_dir, mut metrics } = self;
        if let Some(path) = &config {
            let config = Config::load_distributor(path)?;
            config.warnings.iter().for_each(cli::options::warn);
            // The default is afspd's, which takes privilege.
            run_dir = run_dir.or(Some(config.run_dir).filter(|it| it != config::RUN_DIR));
            metrics = metrics.or(config.metrics);
        }
        let load = Box::new(move || match &config {
            Some(path) => {
                Config::load_distributor(path)?.distributor.context("it has no distributor")
            }
            None => flags.load(),
        });
        // A closed standard output must not end it.
        let listening = |address| drop(print(format!("listening on {address}")));
        standalone::run(Settings { load, run_dir, metrics }, listening).await
    }
}

pub fn render(report: &Report) -> String {
    let Report { listen, contact, encrypted, members, others, refused, counters, .. } = report;
    let how = if *encrypted { "encrypted" } else { "not encrypted" };
    let mut text = format!(
        "Distributor at {listen}, known as {contact}, {how}; members: {members}, other distributors: {others}"
    );
    if let Some(it) = refused {
        let (count, from, reason) = (it.count, it.last_from.ip(), &it.last_reason);
        text += &format!(
            "
Members refused: {count}; the last from {from}: {reason}"
        );
    }
    let counts = counters.all().filter(|(.., count)| *count > 0);
    let rows = Vec::from_iter(
        counts.map(|(name, meaning, n)| [name.into(), n.to_string(), meaning.into()]),
    );
    if !rows.is_empty() {
        text += &format!(
            "

{}",
            table(["Distributor's counter", "Count", "Meaning"], rows)
        );
    }
    text
}

pub fn render_members(members: Vec<Member>) -> String {
    if members.is_empty() {
        return "No member is connected.".into();
    }
    let rows = members.into_iter().map(|it| {
        [
            it.address.to_string(),
            it.channel,
            it.key.unwrap_or("-".into()),
            humantime::format_duration(Duration::from_secs(it.up_seconds)).to_string(),
            it.boxes.to_string(),
            it.sent.to_string(),
            it.delivered.to_string(),
            it.drop_slow.to_string(),
            it.queued_bytes.to_string(),
            it.problems.join("\n"),
        ]
    });
    let header = [
        "Member",
        "Channel",
        "Key",
        "Up",
        "Boxes",
        "Sent",
        "Delivered",
        "Dropped",
        "Queued bytes",
        "Problems",
    ];
    table(header, rows)
}
