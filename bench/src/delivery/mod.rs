//! Reliable and state-consistent delivery by the library.

mod late_join;
mod objects;
mod reliable;
mod rig;
mod savings;
mod wire;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, ValueEnum, value_parser};

use self::rig::Transport;
use crate::report::Report;

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
enum Measure {
    /// Reliable messages, by each transport
    Reliable,
    /// The bytes that state-consistent objects save
    Savings,
    /// The time for parked objects to reach a new subscriber
    LateJoin,
}

/// Which of the cases to run.
#[derive(Args, PartialEq)]
#[group(id = "delivery")]
#[command(next_help_heading = "Parts of `delivery`")]
pub struct Choice {
    /// What to measure
    #[arg(long, value_delimiter = ',', default_value = "reliable,savings,late-join")]
    measure: Vec<Measure>,
    /// What carries the reliable messages
    #[arg(long, value_delimiter = ',', default_value = "afspd,tcp,norm,fastdds")]
    transport: Vec<Transport>,
    /// How many receive them
    #[arg(long, value_delimiter = ',', default_value = "1,4,16", value_parser = value_parser!(u8).range(1..=64))]
    receivers: Vec<u8>,
    /// Each receiver wants one message in so many
    #[arg(long, value_delimiter = ',', default_value = "1,10")]
    #[arg(value_parser = PossibleValuesParser::new(["1", "10"]).try_map(|it| it.parse::<usize>()))]
    one_in: Vec<usize>,
    /// The percentage of packets that each receiver's link loses, each way
    #[arg(long, value_delimiter = ',', default_value = "0,1,5", value_parser = value_parser!(u8).range(..=100))]
    loss: Vec<u8>,
}

impl Choice {
    /// Whether it leaves every option at its default.
    pub fn is_whole(&self) -> bool {
        #[derive(Parser)]
        struct Defaults {
            #[command(flatten)]
            choice: Choice,
        }
        *self == Defaults::parse_from(["bench"]).choice
    }

    /// The programs of `bench/peers` that it runs.
    pub fn peers(&self) -> impl Iterator<Item = &str> {
        let transports =
            self.transport.iter().filter(|_| self.measure.contains(&Measure::Reliable));
        transports.filter_map(|transport| transport.peer())
    }
}

pub fn run(report: &Report, choice: &Choice) -> Result<()> {
    choice.measure.iter().try_for_each(|measure| match measure {
        Measure::Reliable => reliable::run(report, choice),
        Measure::Savings => savings::run(report),
        Measure::LateJoin => late_join::run(report, &choice.loss),
    })
}
