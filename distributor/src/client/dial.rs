//! Choosing a distributor, and connecting to it.

use std::cell::LazyCell;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use afsp_proto::MemberKey;
use interest::text::printable;
use link::transport::{Identity, tune};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::Choice;
use crate::probe::{self, Distance, Interfaces};
use crate::stream::{Stream, describe, in_time, secure};
use crate::wire::{self, Denial, Head, Listing, MAGIC, violation};

/// The head start that one candidate has over the next, unless it fails sooner (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
/// How long a member's first connection waits for a nearer distributor, since it never moves back.
/// Later ones wait only for [`HEAD_START`], or the other members would give it up.
const NEARER: Duration = Duration::from_secs(1);
/// Of those that are as near as each other, so many are tried at once, and the quickest is taken.
const AT_ONCE: usize = 8;
/// The most failures that a problem lists.
const LISTED: usize = 4;

pub struct Connected {
    pub stream: Stream,
    /// The distributor, as it was named or listed.
    pub contact: String,
    pub address: SocketAddr,
    /// The member's address, as the distributor sees it.
    pub own: SocketAddr,
    pub since: Instant,
    qualifier: String,
    others: Vec<Listing>,
}

/// The distributors that a member knows of.
#[derive(Default)]
pub struct Candidates {
    choice: Choice,
    /// Those that the last one told of, and that one.
    listed: Vec<Listing>,
    current: Option<Listing>,
    /// One that has stopped answering. It is tried last, since it would use up its head start.
    pub silent: Option<String>,
}

impl Candidates {
    pub fn new(choice: Choice) -> Self {
        Self { choice, ..Self::default() }
    }

    pub fn learn(&mut self, others: Vec<Listing>) {
        self.listed = others;
    }

    /// Tries each once. The error says what was wrong with them.
    pub async fn dial(
        &mut self,
        channel: SocketAddr,
        key: Option<MemberKey>,
    ) -> Result<Connected, String> {
        let named = || Vec::from_iter(self.choice.named.iter().map(|it| vec![it.clone()]));
        let Some(qualifier) = self.choice.qualifier.clone() else {
            let listed = self.listed.iter().chain(&self.current).map(|it| &it.contact);
            let unnamed = listed.filter(|contact| !self.choice.named.contains(contact));
            let order = self.silent_last([named(), nearest_first(unnamed)].concat());
            return race(order, "", channel, key).await.map(|it| self.adopt(it));
        };
        let patience = if self.current.is_none() { NEARER } else { HEAD_START };
        // The named ones are asked for the others, unless those are known and yet to be tried.
        let seeds = if self.current.is_none() { named() } else { Vec::new() };
        let (probed, seed) = tokio::join!(probe::ask(), race(seeds, "", channel, key.clone()));
        let (mut failures, has_seed) = (Vec::new(), seed.is_ok());
        match seed {
            Ok(seed) => drop(self.adopt(seed)),
            Err(problem) => failures.extend(Some(problem).filter(|it| !it.is_empty())),
        }
        // A distributor does not list itself, and may only be restarting.
        self.listed.extend(self.current.take());
        let all = probed.iter().chain(&self.listed);
        let order = self.silent_last(nearest_first(contacts_with(&qualifier, all)));
        if order.is_empty() {
            let nor = if has_seed { ", or is known to those that were named" } else { "" };
            let which = match printable(&qualifier) {
                text if text.is_empty() => text,
                text => format!(" with the qualifier `{text}`"),
            };
            failures.push(format!("no distributor{which} answers on this host's subnets{nor}"));
        }
        match race(order, &qualifier, channel, key.clone()).await {
            Ok(connected) => {
                // It may know of a nearer one, whose answer to the probe came too late.
                let interfaces = Interfaces::list();
                let own = interfaces.distance(connected.address.ip());
                let nearer = contacts_with(&qualifier, &connected.others).filter(|it| {
                    distance(it, &interfaces) < own && Some(*it) != self.silent.as_ref()
                });
                let nearer =
                    timeout(patience, race(nearest_first(nearer), &qualifier, channel, key)).await;
                Ok(self.adopt(nearer.ok().and_then(Result::ok).unwrap_or(connected)))
            }
            Err(problem) => {
                failures.extend(Some(problem).filter(|it| !it.is_empty()));
                Err(failures.join("; "))
            }
        }
    }

    fn silent_last(&self, mut order: Vec<Vec<String>>) -> Vec<Vec<String>> {
        let is_silent = |contact: &mut String| Some(&*contact) == self.silent.as_ref();
        let silent = order.iter_mut().filter_map(|it| it.extract_if(.., is_silent).last()).last();
        order.extend(silent.map(|contact| vec![contact]));
        order.retain(|contacts| !contacts.is_empty());
        order
    }

    fn adopt(&mut self, mut connected: Connected) -> Connected {
        let (qualifier, contact) = (connected.qualifier.clone(), connected.contact.clone());
        self.current = Some(Listing { qualifier, contact });
        self.listed = std::mem::take(&mut connected.others);
        connected
    }
}

/// The empty qualifier stands for any.
fn contacts_with<'a>(
    qualifier: &str,
    listings: impl IntoIterator<Item = &'a Listing>,
) -> impl Iterator<Item = &'a String> {
    let fit =
        listings.into_iter().filter(move |it| qualifier.is_empty() || it.qualifier == qualifier);
    fit.map(|it| &it.contact)
}

fn distance(contact: &str, interfaces: &Interfaces) -> Distance {
    contact.parse().map_or(Distance::Far, |it: SocketAddr| interfaces.distance(it.ip()))
}

/// Groups contacts: on this machine, on its subnets, and the rest.
fn nearest_first<'a>(contacts: impl Iterator<Item = &'a String>) -> Vec<Vec<String>> {
    let interfaces = LazyCell::new(Interfaces::list);
    let mut all = Vec::from_iter(contacts.map(|it| (distance(it, &interfaces), it.clone())));
    all.sort();
    all.dedup();
    let groups = all.chunk_by(|a, b| a.0 == b.0).flat_map(|alike| alike.chunks(AT_ONCE));
    groups.map(|group| group.iter().map(|(_, contact)| contact.clone()).collect()).collect()
}

/// Starts each group after the one before has had its head start, and gives the first to succeed.
async fn first_of<T: Send + 'static, E: Send + 'static>(
    groups: impl IntoIterator<Item = Vec<impl Future<Output = Result<T, E>> + Send + 'static>>,
) -> Result<T, Vec<E>> {
    let (mut groups, mut attempts, mut failures) = (groups.into_iter(), JoinSet::new(), Vec::new());
    loop {
        let group = groups.next();
        if group.is_none() && attempts.is_empty() {
            return Err(failures);
        }
        group.into_iter().flatten().for_each(|attempt| _ = attempts.spawn(attempt));
        let mut head_start = std::pin::pin!(sleep(HEAD_START));
        while !attempts.is_empty() {
            tokio::select! {
                () = &mut head_start => break,
                Some(Ok(outcome)) = attempts.join_next() => match outcome {
                    Ok(winner) => return Ok(winner),
                    Err(error) => failures.push(error),
                },
            }
        }
    }
}

/// A listed address may be another distributor's here, as when two hosts have one private subnet.
async fn race(
    order: Vec<Vec<String>>,
    qualifier: &str,
    channel: SocketAddr,
    key: Option<MemberKey>,
) -> Result<Connected, String> {
    let attempt = |contact: String| {
        let (key, wanted) = (key.clone(), qualifier.to_owned());
        async move {
            let outcome = in_time(connect(contact.clone(), channel, key)).await.and_then(|it| {
                let other = || format!("it has the qualifier `{}`", printable(&it.qualifier));
                match wanted.is_empty() || it.qualifier == wanted {
                    true => Ok(it),
                    false => Err(io::Error::other(other())),
                }
            });
            outcome.map_err(|error| format!("{}: {}", printable(&contact), describe(&error)))
        }
    };
    let groups =
        Vec::from_iter(order.into_iter().map(|group| group.into_iter().map(attempt).collect()));
    first_of(groups).await.map_err(|all| all[..all.len().min(LISTED)].join("; "))
}

async fn connect(
    contact: String,
    channel: SocketAddr,
    key: Option<MemberKey>,
) -> io::Result<Connected> {
    let addresses =
        Vec::from_iter(lookup_host(&contact).await?.map(|it| vec![TcpStream::connect(it)]));
    let none = || io::Error::other("its name has no address");
    let mut socket =
        tune(first_of(addresses).await.map_err(|mut all| all.pop().unwrap_or_else(none))?)?;
    let (address, mut answer) = (socket.peer_addr()?, [0; MAGIC.len() + 1]);
    socket.write_all(&wire::preamble(key.as_ref().map(|key| key.id))).await?;
    socket.read_exact(&mut answer).await?;
    match answer {
        [magic @ .., 0] if magic == MAGIC => {}
        [magic @ .., code] if magic == MAGIC => {
            let unknown = || format!("it refuses, for reason {code}");
            return Err(io::Error::other(
                Denial::from_code(code).map_or_else(unknown, |it| it.to_string()),
            ));
        }
        _ => {
            return Err(io::Error::other(
                "it is no distributor; if it is afspd, add `[distributor]` to its config",
            ));
        }
    }
    let mut stream = match key {
        Some(key) => {
            secure(Identity::of_member(key.seed).map_err(io::Error::other)?.connect(socket)).await?
        }
        None => Stream::new(Box::new(socket)),
    };
    stream.send(&Head::Hello { channel }.frame(&[])).await?;
    match stream.first_frame().await? {
        Head::Welcome { address: own, qualifier, others } => Ok(Connected {
            stream,
            contact,
            address,
            own,
            since: Instant::now(),
            qualifier,
            others,
        }),
        Head::Close(reason) => Err(io::Error::other(reason)),
        _ => Err(violation("its first frame is no Welcome")),
    }
}
