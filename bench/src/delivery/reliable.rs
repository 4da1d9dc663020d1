//! Reliable delivery beside TCP to each receiver, NORM and Fast DDS.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::Choice;
use super::rig::{Figures, Rig, Transport};
use crate::report::{Report, count};

const GAP: Duration = Duration::from_millis(1);
const WARM_UP: Duration = Duration::from_millis(100);
const PACED: Duration = Duration::from_millis(1500);
const FULL_SPEED: Duration = Duration::from_secs(1);
const TABLES: [&str; 3] = ["reliable-rate", "reliable-latency", "reliable-bytes"];

pub fn run(report: &Report, choice: &Choice) -> Result<()> {
    let (mut tables, mut failures) = (TABLES.map(|_| Vec::new()), 0);
    for &shares in &choice.one_in {
        for &receivers in &choice.receivers {
            for &loss in &choice.loss {
                let wanted = if shares == 1 { "All" } else { "A tenth" };
                let case = vec![wanted.into(), receivers.to_string(), format!("{loss}%")];
                let mut rows = TABLES.map(|_| case.clone());
                for &transport in &choice.transport {
                    let name = format!("{}, {}", transport.title(), case.join(", "));
                    let cells = match measure(transport, receivers.into(), shares, loss) {
                        Ok([paced, full]) => [
                            count(full.rate),
                            format!("{:.2}", paced.latency),
                            format!("{} / {}", count(full.bytes), count(paced.bytes)),
                        ],
                        Err(error) => {
                            eprintln!("{name}: {error:#}");
                            failures += usize::from(transport == Transport::Afspd);
                            TABLES.map(|_| error.to_string())
                        }
                    };
                    eprintln!("{name}: {}", cells.join(" | "));
                    rows.iter_mut().zip(cells).for_each(|(row, cell)| row.push(cell));
                }
                tables.iter_mut().zip(rows).for_each(|(table, row)| table.push(row));
            }
        }
    }
    let mut header = vec!["Each wants", "Receivers", "Loss"];
    header.extend(choice.transport.iter().map(|transport| transport.title()));
    TABLES.iter().zip(tables).try_for_each(|(name, rows)| report.table(name, &header, &rows))?;
    ensure!(failures == 0, "afspd failed in {failures} cases");
    Ok(())
}

/// At the fixed rate, and at full speed.
fn measure(
    transport: Transport,
    receivers: usize,
    shares: usize,
    loss: u8,
) -> Result<[Figures; 2]> {
    let mut rig = Rig::start(transport, receivers, shares).context("did not start")?;
    rig.measure(GAP, WARM_UP)?;
    rig.lose(loss).context("did not start")?;
    Ok([rig.measure(GAP, PACED)?, rig.measure(Duration::ZERO, FULL_SPEED)?])
}
