//! The `status` command.

use std::io::{self, Write};
use std::time::Duration;

use afsp_pool::{WorkerStatus, survey};
use anyhow::{Result, ensure};
use clap::Args;
use comfy_table::{Table, presets};
use serde_json::{Map, Value, json};

use crate::PoolOptions;

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    pool: PoolOptions,
    /// Print JSON, with every counter
    #[arg(long)]
    json: bool,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let PoolOptions { pool: name, pool_channel: channel, .. } = &self.pool;
        let workers = survey(name, self.pool.reach(*channel)?, Duration::from_secs(1))?;
        ensure!(
            !workers.is_empty(),
            "no worker of the pool {name:?} is heard on {channel}. Do the routers between carry that \
             channel, with the space `objects`?"
        );
        let text = match self.json {
            true => {
                format!("{:#}", json!({ "workers": Value::from_iter(workers.iter().map(json)) }))
            }
            false => table(&workers),
        };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}

fn json(worker: &WorkerStatus) -> Value {
    let counters = worker.counters.named().map(|(name, count)| (name.into(), count.into()));
    json!({
        "id": format!("{:08x}", worker.id),
        "shards": worker.shards,
        "uncopied": worker.uncopied,
        "entities": worker.entities,
        "shown": worker.shown,
        "shed": worker.shed,
        "load": worker.load,
        "weight": worker.weight,
        "has_host": worker.has_host,
        "counters": Map::from_iter(counters),
        "troubles": worker.troubles,
    })
}

fn table(workers: &[WorkerStatus]) -> String {
    let (mut table, mut notes) = (Table::new(), String::new());
    table.load_style(presets::NOTHING);
    table.set_header([
        "WORKER", "LOAD", "SHARDS", "UNCOPIED", "ENTITIES", "SHOWN", "SHED", "BAD PDUS",
    ]);
    for worker in workers {
        let WorkerStatus { id, shards, uncopied, entities, shown, shed, load, counters, .. } =
            *worker;
        let bad = counters.truncated + counters.absurd_positions + counters.absurd_rates;
        let counts = [shards, uncopied, entities, shown, shed].map(|it| it.to_string());
        let start = [format!("{id:08x}"), format!("{:.0}%", 100.0 * load)];
        table.add_row(start.into_iter().chain(counts).chain([bad.to_string()]));
        let lonely = (!worker.has_host).then_some("it hears no host");
        for trouble in worker.troubles.iter().map(String::as_str).chain(lonely) {
            notes += &format!("\n{id:08x}: {trouble}");
        }
    }
    table.trim_fmt() + &notes
}
