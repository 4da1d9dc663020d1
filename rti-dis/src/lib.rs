//! `afsp-rti dis`: translates between a DIS channel and an RPR FOM 2 federation.
//! `docs/guide/rti-dis.md` describes it. This library is no stable interface.

mod counters;
mod fom;
mod geography;
mod names;
mod pdu;
mod rpr;
mod sides;
mod standby;
mod to_dis;
mod to_hla;
mod translator;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, value_parser};
use cli::options::ClientOptions;

pub use self::counters::{Counters, Fate};
pub use self::rpr::{Values, round_trip};
pub use self::translator::Translator;

#[derive(Args)]
#[command(mut_arg("interface", |it| it.help("The federation's interface").conflicts_with("distributor")))]
#[allow(missing_docs, reason = "clap would show it")]
pub struct Dis {
    /// The federation's multicast group and UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    channel: SocketAddr,
    /// Reach the federation through a distributor. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]")]
    distributor: Vec<String>,
    /// The federation to join, which is created if need be
    #[arg(long, value_name = "NAME")]
    federation: String,
    /// The modules of RPR FOM 2: files, or folders of .xml files
    #[arg(long, value_name = "PATH", required = true, num_args = 1..)]
    fom: Vec<PathBuf>,
    /// The DIS multicast group, or 255.255.255.255, and UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    dis_channel: SocketAddr,
    /// Reach DIS through a distributor. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]")]
    dis_distributor: Vec<String>,
    /// The DIS interface
    #[arg(long, value_name = "NAME", conflicts_with = "dis_distributor")]
    dis_interface: Option<String>,
    /// Tells DIS networks apart. Of the translators of one, all but one stand by [default: --dis-channel]
    #[arg(long, value_name = "NAME")]
    dis_network: Option<String>,
    /// The version of the PDUs that it sends
    #[arg(long, value_name = "6|7", default_value_t = 7, value_parser = value_parser!(u8).range(6..=7))]
    dis_version: u8,
    /// The DIS exercise
    #[arg(long, value_name = "ID", default_value_t = 1)]
    exercise: u8,
    /// Take from DIS only what passes this filter
    #[arg(long = "where", value_name = "FILTER", default_value = "all")]
    filter: String,
    /// How often DIS is told of an object that does not change
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = period)]
    heartbeat: Duration,
    /// How long a DIS entity may be silent. A radio or a stationary entity of DIS 7 has 12 times this
    #[arg(long, value_name = "TIME", default_value = "12s", value_parser = period)]
    timeout: Duration,
    /// Serve Prometheus here
    #[arg(long, value_name = "ADDR:PORT")]
    metrics: Option<SocketAddr>,
    #[command(flatten)]
    access: ClientOptions,
}

fn period(text: &str) -> Result<Duration> {
    let period = humantime::parse_duration(text)?;
    let allowed = Duration::from_millis(100)..=Duration::from_secs(3600);
    anyhow::ensure!(allowed.contains(&period), "it must be from 100ms to 1h");
    Ok(period)
}

impl Dis {
    /// Runs until it is stopped, and then prints its counters.
    pub async fn run(self) -> Result<()> {
        let mut translator = Translator::start(&self)?;
        if let Some(address) = self.metrics {
            let listener = cli::metrics::bind(address).await?;
            eprintln!("listening for metrics on {}", listener.local_addr()?);
            let page = translator.page.subscribe();
            tokio::spawn(cli::metrics::serve(listener, move || page.borrow().clone()));
        }
        let (mut stopped, mut hangups) = (pin!(cli::stop_signal()?), cli::Hangups::new()?);
        let outcome = loop {
            let mut is_hangup = false;
            let signal = async {
                tokio::select! {
                    () = &mut stopped => {}
                    () = hangups.next() => is_hangup = true,
                }
            };
            let outcome = translator.run(signal).await;
            if !is_hangup || !self.access.reload(|auth| translator.set_auth(auth)) {
                break outcome;
            }
        };
        eprint!("{}", translator.counters());
        outcome
    }
}
