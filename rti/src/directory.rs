//! What a connection knows of the others on its channel, and what it tells them of itself.
//!
//! There is no server. A federation exists while any connection holds it, and its FOM is the union
//! of what they have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use afsp::{Delivery, MemberId, Message, Outgoing};

use crate::Result;
use crate::claims::Claims;
use crate::connection::State;
use crate::fom::{Fom, Model};
use crate::network::Network;
use crate::wire::{self, DirectoryMessage, Presence};

/// How long others have to answer a new connection, which repeats its presence meanwhile.
const DISCOVERY: Duration = Duration::from_millis(400);
/// A change is told reliably at once. The state follows later, so as not to overtake earlier messages.
const STATE_DELAY: Duration = Duration::from_millis(500);
/// How long a request for a FOM is awaited.
const MODEL_WAIT: Duration = Duration::from_secs(1);

/// A federation that this connection keeps in being.
pub struct Held {
    pub time: String,
    pub fom: Arc<Fom>,
}

pub struct Directory {
    pub peers: BTreeMap<MemberId, Presence>,
    pub held: BTreeMap<String, Held>,
    /// This connection's federate, as others see it.
    pub federate: Option<wire::Federate>,
    /// The synchronization points that it has seen completed.
    pub completed: BTreeSet<u64>,
    pub claims: Claims,
    /// A federation that is being joined, with the FOMs that have come of it.
    pub sought: Option<(String, Vec<Model>)>,
    /// The federations that this connection is destroying.
    pub destroying: BTreeSet<String>,
    /// When it can be taken to know all others.
    pub settled: Instant,
    version: u64,
    state: afsp::ObjectId,
    state_due: Option<Instant>,
    /// By peer and federation, the digest that it had when it last sent its FOM.
    received: BTreeMap<(MemberId, String), u64>,
    requested: BTreeMap<(String, u64), Instant>,
    /// Those that have said goodbye. Their last state may still come.
    departed: BTreeMap<MemberId, Instant>,
}

impl Directory {
    pub fn new(network: &mut Network) -> Result<Self> {
        let directory = Self {
            peers: BTreeMap::new(),
            held: BTreeMap::new(),
            federate: None,
            completed: BTreeSet::new(),
            claims: Claims::default(),
            sought: None,
            destroying: BTreeSet::new(),
            settled: Instant::now() + DISCOVERY,
            version: 0,
            state: network.new_object(),
            state_due: None,
            received: BTreeMap::new(),
            requested: BTreeMap::new(),
            departed: BTreeMap::new(),
        };
        directory.send_state(network).map(|()| directory)
    }

    pub fn presence(&self) -> Presence {
        let federation = |(name, Held { time, fom }): (&String, &Held)| wire::Federation {
            name: name.clone(),
            time: time.clone(),
            digest: fom.digest,
        };
        Presence {
            version: self.version,
            federations: self.held.iter().map(federation).collect(),
            federate: self.federate.clone(),
            destroying: self.destroying.clone(),
        }
    }

    fn send_state(&self, network: &mut Network) -> Result<()> {
        let payload = wire::encode(&DirectoryMessage::Presence(self.presence()));
        let state = Outgoing::update(network.directory, self.state, &payload);
        network.send(state.delivery(Delivery::StateConsistent))
    }

    /// Tells all others that its presence has changed.
    pub fn announce(&mut self, network: &mut Network) {
        self.version += 1;
        self.state_due.get_or_insert(Instant::now() + STATE_DELAY);
        network.tell(None, &DirectoryMessage::Presence(self.presence()));
    }

    pub fn tick(&mut self, now: Instant, network: &mut Network) {
        if now < self.settled {
            let hello = wire::encode(&DirectoryMessage::Presence(self.presence()));
            let outcome = network.send(Outgoing::interaction(network.directory, &hello));
            network.warn_of(outcome);
        }
        if self.state_due.take_if(|due| now >= *due).is_some() {
            let outcome = self.send_state(network);
            network.warn_of(outcome);
        }
        self.requested.retain(|_, at| now < *at + MODEL_WAIT);
        self.departed.retain(|_, at| now < *at + crate::connection::TIME_OUT);
    }

    pub fn forget(&mut self, member: MemberId) {
        self.peers.remove(&member);
        self.received.retain(|(peer, _), _| *peer != member);
        self.claims.forget(member);
    }

    pub fn describe(&self, member: MemberId) -> String {
        let federate = self.peers.get(&member).and_then(|peer| peer.federate.as_ref());
        federate.map_or(format!("the connection {:08x}", member.0), |it| {
            format!("the federate {:?}", it.name)
        })
    }

    /// The other connections' entries for a federation.
    pub fn holders<'a>(
        &'a self,
        name: &'a str,
    ) -> impl Iterator<Item = (MemberId, &'a wire::Federation)> {
        let all =
            self.peers.iter().flat_map(|(id, peer)| peer.federations.iter().map(|it| (*id, it)));
        all.filter(move |(_, federation)| federation.name == name)
    }

    /// The time of a federation, if that exists.
    pub fn time_of(&self, name: &str) -> Option<String> {
        let others = || Some(self.holders(name).next()?.1.time.clone());
        self.held.get(name).map(|held| held.time.clone()).or_else(others)
    }

    /// Whether any connection has begun to destroy a federation, and has yet to succeed or fail.
    pub fn is_being_destroyed(&self, name: &str) -> bool {
        self.destroying.contains(name) || self.peers.values().any(|it| it.destroying.contains(name))
    }

    /// The federates of a federation, this one included.
    pub fn federates<'a>(
        &'a self,
        federation: &'a str,
    ) -> impl Iterator<Item = &'a wire::Federate> {
        let all = self.peers.values().flat_map(|peer| &peer.federate).chain(&self.federate);
        all.filter(move |federate| federate.federation == federation)
    }

    /// One holder of each version of a federation's FOM that this connection has yet to get.
    pub fn missing_models(&self, name: &str) -> BTreeMap<u64, MemberId> {
        let got = self.received.iter().filter(|((_, federation), _)| federation == name);
        let known = BTreeSet::from_iter(
            got.map(|(_, it)| *it).chain(self.held.get(name).map(|it| it.fom.digest)),
        );
        let others = self.holders(name).map(|(peer, federation)| (federation.digest, peer));
        others.filter(|(digest, _)| !known.contains(digest)).collect()
    }

    pub fn request_models(&mut self, now: Instant, network: &mut Network) {
        let names =
            Vec::from_iter(self.held.keys().chain(self.sought.iter().map(|it| &it.0)).cloned());
        for name in names {
            for (digest, peer) in self.missing_models(&name) {
                self.requested.entry((name.clone(), digest)).or_insert_with(|| {
                    network.tell(Some(peer), &DirectoryMessage::ModelRequest(name.clone()));
                    now
                });
            }
        }
    }

    /// Forgets a federation that has been destroyed.
    pub fn forget_federation(&mut self, name: &str, network: &mut Network) {
        if self.held.remove(name).is_some() {
            self.forget_models(name);
            self.announce(network);
        }
    }

    /// Forgets which FOMs of a federation it has had, unless it holds that.
    pub fn forget_models(&mut self, name: &str) {
        if !self.held.contains_key(name) {
            self.received.retain(|(_, federation), _| federation != name);
            self.requested.retain(|(federation, _), _| federation != name);
        }
    }

    fn receive_model(&mut self, from: MemberId, name: String, model: Model, network: &mut Network) {
        let digest = xxhash_rust::xxh64::xxh64(&wire::encode(&model), 0);
        if let Some(held) = self.held.get_mut(&name) {
            match held.fom.extend(model, &name) {
                Ok(fom) if fom.digest == held.fom.digest => {}
                Ok(fom) => {
                    held.fom = fom.into();
                    self.announce(network);
                }
                Err(error) => {
                    let text =
                        format!("the FOM of {} is ignored: {}", self.describe(from), error.text);
                    network.callbacks.push(crate::Callback::Warning(text));
                }
            }
        } else if let Some((_, models)) = self.sought.as_mut().filter(|it| it.0 == name) {
            models.push(model);
        } else {
            return;
        }
        self.received.insert((from, name), digest);
    }

    /// Takes in a presence, unless a later one has come. Returns whether the peer is new.
    pub fn learn(&mut self, from: MemberId, presence: Presence) -> bool {
        let old = self.peers.get(&from).map(|peer| peer.version);
        if old < Some(presence.version) {
            self.peers.insert(from, presence);
        }
        old.is_none()
    }
}

impl State {
    pub fn receive_directory(&mut self, now: Instant, message: &Message) {
        let (from, Self { directory, network, .. }) = (message.sender, &mut *self);
        let Some(content) =
            wire::decode(&message.payload).filter(|_| !directory.departed.contains_key(&from))
        else {
            return;
        };
        match content {
            DirectoryMessage::Presence(presence) => {
                // The answer is reliable, so one is enough.
                if directory.learn(from, presence) {
                    network.tell(Some(from), &DirectoryMessage::Presence(directory.presence()));
                }
            }
            DirectoryMessage::Goodbye => {
                directory.departed.insert(from, now);
                directory.forget(from);
            }
            DirectoryMessage::Claim(number, claim, presence) => {
                presence.into_iter().for_each(|presence| _ = directory.learn(from, presence));
                self.answer_claim(from, number, &claim);
            }
            DirectoryMessage::Answer(number, is_granted, presence) => {
                presence.into_iter().for_each(|presence| _ = directory.learn(from, presence));
                directory.claims.answer(from, number, is_granted);
            }
            DirectoryMessage::ModelRequest(name) => {
                let model = directory.held.get(&name).map(|held| held.fom.model.clone());
                model.into_iter().for_each(|it| {
                    network.tell(Some(from), &DirectoryMessage::Model(name.clone(), it))
                });
            }
            DirectoryMessage::Model(name, model) => {
                directory.receive_model(from, name, model, network)
            }
        }
    }
}
