//! `status` and `show`: asking the daemon, and laying out its answer.

use std::io::{self, ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use afsp::Role;
use afsp_proto::router::report::{Boxes, Filters, Neighbour};
use anyhow::{Context, Result, anyhow};
use clap::{Args, Subcommand};
use router_common::counters::Counter;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{print, print_json, table};
use crate::config::RUN_DIR;
use crate::control::{Counters, Reply, Request, SOCKET, Status};

const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct DaemonOptions {
    /// The daemon's `run-dir`
    #[arg(long, value_name = "DIR", env = "AFSPD_RUN_DIR", default_value = RUN_DIR, global = true)]
    pub run_dir: PathBuf,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Args)]
pub struct Show {
    #[command(subcommand)]
    subject: Subject,
    #[command(flatten)]
    daemon: DaemonOptions,
}

#[derive(Subcommand)]
enum Subject {
    /// The hosts and routers that have a session
    #[command(alias = "neighbors")]
    Neighbours,
    /// The IGMP and MLD joins, whether they count, and each interface's querier
    Joins,
    /// The links to other sites, and what became of the datagrams on each
    Links,
    /// The members that are connected to the distributor
    Members,
    /// The request, response and supplementary filters of each interface
    Filters {
        /// The most boxes to list of each filter
        #[arg(long, value_name = "N", default_value = "20")]
        limit: usize,
    },
    /// The entities that `[[follow]]` keeps a subscription around
    Entities {
        /// The most to list on each interface
        #[arg(long, value_name = "N", default_value = "20")]
        limit: usize,
    },
    /// What became of the packets on each interface
    Counters,
}

impl Show {
    pub fn run(self) -> Result<()> {
        match self.subject {
            Subject::Neighbours => self.daemon.show(Request::Neighbours, neighbours),
            Subject::Joins => self.daemon.show(Request::Joins, super::joins::render),
            Subject::Links => self.daemon.show(Request::Links, super::links::render),
            Subject::Members => {
                self.daemon.show(Request::Members, super::distributor::render_members)
            }
            Subject::Filters { limit } => self.daemon.show(Request::Filters { limit }, filters),
            Subject::Entities { limit } => {
                self.daemon.show(Request::Entities { limit }, super::entities::render)
            }
            Subject::Counters => self.daemon.show(Request::Counters, counters),
        }
    }
}

impl DaemonOptions {
    pub fn status(self) -> Result<()> {
        self.show(Request::Status, status)
    }

    pub fn show<T: DeserializeOwned + Serialize>(
        &self,
        request: Request,
        render: fn(T) -> String,
    ) -> Result<()> {
        let answer = self.ask(&request)?;
        if self.json { print_json(&answer) } else { print(render(answer)) }
    }

    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        let folder = self.run_dir.display();
        let mut stream = UnixStream::connect(self.run_dir.join(SOCKET)).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                anyhow!("no afspd is running in {folder}; start it, or name its `run-dir` with --run-dir")
            }
            ErrorKind::PermissionDenied => anyhow!("this user may not open {folder}; run afspctl as the one that runs afspd"),
            _ => anyhow!("cannot reach afspd in {folder}: {error}"),
        })?;
        // A reload waits for the verifier, and then for the neighbours.
        let timeout = if matches!(request, Request::Reload | Request::ForceReload) {
            12 * TIMEOUT
        } else {
            TIMEOUT
        };
        stream.set_read_timeout(Some(timeout))?;
        let reply = writeln!(stream, "{}", serde_json::to_string(request)?)
            .and_then(|()| io::read_to_string(stream));
        let reply: Reply<T> = serde_json::from_str(
            &reply.map_err(|error| anyhow!("afspd does not answer: {error}"))?,
        )
        .context("cannot read afspd's answer; is it of another version?")?;
        reply.map_err(|message| anyhow!(message))
    }
}

fn age(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn status(status: Status) -> String {
    let local_addresses = super::local_addresses::render(&status.local_addresses);
    let remembered = super::remembered::render(&status.remembered);
    let inheritance = super::inheritance::render(&status.router.channels);
    let Status {
        version,
        up_seconds,
        auth,
        router,
        interfaces,
        links,
        distributor,
        rejected,
        longest_step_ms,
        ..
    } = status;
    let has_interfaces = !interfaces.is_empty();
    let interfaces = interfaces.into_iter().map(|interface| {
        let mut why = interface.reason;
        if !interface.by_tc_to.is_empty() {
            why += &format!("\nTC sends to {}, which XDP cannot", interface.by_tc_to.join(", "));
        }
        for offloads in interface.offloads_off.chunk_by(|a, b| a.device == b.device) {
            let names = Vec::from_iter(offloads.iter().map(|it| it.name.as_str())).join(", ");
            why += &format!("\nturned off on {}: {names}", offloads[0].device);
        }
        let state = format!("{:?}", interface.state).to_lowercase();
        [
            interface.name,
            state,
            or_dash(interface.address.map(IpAddr::from).or(interface.address_v6.map(IpAddr::from))),
            or_dash(interface.mtu),
            or_dash(interface.path),
            why,
        ]
    });
    let channels = router.channels.into_iter().map(|channel| {
        let boxes = format!(
            "{}{}",
            channel.boxes,
            if channel.out_of_room { ", simplified for want of room" } else { "" }
        );
        let root = format!("{}{}", channel.root, if channel.settled { "" } else { " (settling)" });
        let blocked = or_dash(Some(channel.blocked.join(", ")).filter(|names| !names.is_empty()));
        let filters = match (channel.marking, &channel.unfiltered[..]) {
            (true, _) => format!("mark, as set at {}", or_dash(channel.marking_set_at)),
            (false, []) if !channel.widened.is_empty() => {
                format!("drop, but are wider for now on {}", channel.widened.join(", "))
            }
            (false, []) => "drop".into(),
            (false, open) => format!("drop, but are open on {}", open.join(", ")),
        };
        [channel.name, channel.address.to_string(), channel.space, root, blocked, boxes, filters]
    });
    let mut parts = vec![
        format!(
            "{}: afspd {version}, up {}, mode {}, auth {auth}, routers in the network: {}, longest step: {longest_step_ms} ms",
            router.name,
            age(up_seconds),
            router.mode,
            router.routers
        ),
        table(["Interface", "State", "Address", "MTU", "Path", "Why"], interfaces),
        table(["Channel", "Address", "Space", "Root", "Blocked", "Boxes", "Filters"], channels),
    ];
    if !has_interfaces {
        parts.remove(1);
    }
    if !links.is_empty() {
        parts.push(super::links::states(&links));
    }
    parts.extend(distributor.as_ref().map(super::distributor::render));
    parts.extend(local_addresses);
    parts.extend(remembered.into_iter().chain(inheritance));
    parts.extend(super::members::render(&router.members));
    if !router.one_way.is_empty() {
        let rows = router.one_way.into_iter().map(|it| {
            let what =
                if it.is_heard { "It hears nothing from here" } else { "Only its data arrives" };
            [it.interface, it.address.to_string(), what.into()]
        });
        parts.push(table(["Interface", "One-way router", "Because"], rows));
    }
    if !rejected.is_empty() {
        let rows = rejected
            .into_iter()
            .map(|row| [row.count.to_string(), row.last_from.to_string(), row.meaning]);
        parts.push(table(["Messages dropped", "Last from", "Because"], rows));
    }
    parts.join("\n\n")
}

fn neighbours(neighbours: Vec<Neighbour>) -> String {
    let rows = neighbours.into_iter().map(|neighbour| {
        let Neighbour { interface, address, role, name, key, up_seconds, boxes, problems, .. } =
            neighbour;
        let role = if role == Role::Router { "router" } else { "host" };
        [
            interface,
            address.to_string(),
            role.into(),
            or_dash(name),
            or_dash(key),
            age(up_seconds),
            boxes.to_string(),
            problems.join("\n"),
        ]
    });
    table(["Interface", "Address", "Role", "Name", "Key", "Up", "Boxes", "Problems"], rows)
}

fn filters(all: Vec<Filters>) -> String {
    let list = |Boxes { count, simplified_from, boxes, described }: Boxes| {
        // An older daemon has only the numbers.
        let mut boxes = if described.is_empty() { boxes } else { described };
        boxes.extend((count > boxes.len()).then(|| format!("... {} more", count - boxes.len())));
        boxes.extend(simplified_from.map(|before| format!("(simplified from {before} boxes)")));
        if boxes.is_empty() { "nothing".into() } else { boxes.join("\n") }
    };
    let rows = all.into_iter().flat_map(|filters| {
        let mut supplementary = list(filters.supplementary);
        if !filters.prefiltered_from.is_empty() {
            supplementary +=
                &format!("\n(no search for packets from {})", filters.prefiltered_from.join(", "));
        }
        let kinds = [
            ("request", Some(list(filters.request))),
            ("supplementary", Some(supplementary)),
            ("response sent", filters.response_sent.map(list)),
            ("request sent", filters.request_sent.map(list)),
            ("response", filters.response.map(list)),
        ];
        let mut first_columns = Some([filters.channel, filters.interface]);
        kinds.into_iter().filter_map(move |(kind, boxes)| {
            let (boxes, [channel, interface]) = (boxes?, first_columns.take().unwrap_or_default());
            Some([channel, interface, kind.into(), boxes])
        })
    });
    table(["Channel", "Interface", "Filter", "Boxes"], rows)
}

fn counters(all: Vec<Counters>) -> String {
    let rows = all.iter().flat_map(|Counters { channel, interface, counts }| {
        let mut first_columns = Some([channel.clone(), interface.clone()]);
        Counter::ALL.iter().filter_map(move |counter| {
            let count = counts.get(counter.name()).filter(|count| **count > 0)?;
            let [channel, interface] = first_columns.take().unwrap_or_default();
            Some([
                channel,
                interface,
                counter.name().into(),
                count.to_string(),
                counter.meaning().into(),
            ])
        })
    });
    let rows: Vec<_> = rows.collect();
    if rows.is_empty() {
        return "No packet of any channel has arrived.".into();
    }
    table(["Channel", "Interface", "Counter", "Count", "Meaning"], rows)
}
