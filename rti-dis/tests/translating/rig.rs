//! A federation's channel, DIS networks, translators and federates.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Auth, Class, Event, Options};
use afsp_rti::{AttributeHandle, Callback, ObjectClassHandle, ObjectHandle, RegionHandle, Rti};
use clap::Parser;
use rti_dis::{Counters, Dis};
use tempfile::TempDir;
use tokio::sync::oneshot;

use crate::fom;

pub const PATIENCE: Duration = Duration::from_secs(30);
const HLA: &str = "239.1.2.4:3000";
const DIS: &str = "239.1.2.3:3000";
pub const VEHICLE: &str = "BaseEntity.PhysicalEntity.Platform.GroundVehicle";

fn serve(channel: &str, space: &str) -> Member {
    let options = Options::new(channel.parse().unwrap(), Auth::None).space(space);
    let member = Member::join(options.serve("127.0.0.1:0".parse().unwrap(), "")).unwrap();
    testbed::wait_until("a distributor", PATIENCE, || member.distributor().is_ok()).unwrap();
    member
}

fn address(member: &Member) -> String {
    member.distributor().unwrap().to_string()
}

/// A DIS network, and a simulator on it.
pub struct Network(Member);

impl Network {
    pub fn new() -> Self {
        let member = serve(DIS, "dis");
        member.subscribe(Class::ANY, None).unwrap();
        member.in_force(PATIENCE).unwrap();
        Self(member)
    }

    pub fn send(&self, datagram: &[u8]) {
        self.0.send_datagram(datagram).unwrap();
    }

    pub fn within(&self, limit: Duration) -> Option<Vec<u8>> {
        std::iter::from_fn(|| self.0.recv_timeout(limit).unwrap()).find_map(|event| match event {
            Event::Datagram(datagram) => Some(datagram.payload),
            _ => None,
        })
    }

    #[track_caller]
    pub fn next(&self) -> Vec<u8> {
        self.within(PATIENCE).expect("no PDU came")
    }
}

pub struct Rig {
    hub: Member,
    pub folder: TempDir,
    fom: PathBuf,
}

#[derive(Parser)]
#[command(args_override_self = true)]
struct Command {
    #[command(flatten)]
    dis: Dis,
}

impl Rig {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self { hub: serve(HLA, "objects"), fom: fom::write(folder.path()), folder }
    }

    pub fn start(&self, network: &Network, more: &[&str]) -> anyhow::Result<rti_dis::Translator> {
        let (hla, dis) = (address(&self.hub), address(&network.0));
        let line = format!(
            "dis --no-auth --federation test --channel {HLA} --distributor {hla} --dis-channel {DIS} \
             --dis-distributor {dis} --dis-network {dis} --heartbeat 1h --timeout 1h --fom"
        );
        let words = line.split(' ').chain(self.fom.to_str()).chain(more.iter().copied());
        rti_dis::Translator::start(&Command::try_parse_from(words)?.dis)
    }

    pub fn translator(&self, network: &Network, more: &[&str]) -> Translator {
        let (mut translator, (stop, stopped)) =
            (self.start(network, more).unwrap(), oneshot::channel());
        let thread = thread::spawn(move || {
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
            runtime.block_on(translator.run(async { _ = stopped.await })).unwrap();
            translator.counters()
        });
        Translator { stop, thread }
    }

    /// A translator must have created the federation.
    pub fn federate(&self) -> Federate {
        let options =
            Options::new(HLA.parse().unwrap(), Auth::None).distributor(address(&self.hub));
        let rti = Rti::connect(options).unwrap();
        rti.join("test", None, "test", &[]).unwrap();
        Federate(rti)
    }
}

/// Dropping it stops it too.
pub struct Translator {
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Counters>,
}

impl Translator {
    pub fn stop(self) -> Counters {
        drop(self.stop);
        self.thread.join().unwrap()
    }
}

pub type Values = BTreeMap<String, Vec<u8>>;

/// A callback, with names for handles.
#[derive(Debug, PartialEq)]
pub enum Seen {
    Discover(String),
    Reflect(String, Values, Vec<u8>),
    Remove,
    Interaction(Values),
    Provide,
}

pub struct Federate(pub Rti);

impl Federate {
    pub fn handles(
        &self,
        class: &str,
        names: &[&str],
    ) -> (ObjectClassHandle, Vec<AttributeHandle>) {
        let class = self.0.object_class_handle(class).unwrap();
        (class, names.iter().map(|name| self.0.attribute_handle(class, name).unwrap()).collect())
    }

    /// To attributes of ground vehicles, and to fire.
    pub fn subscribe(&self, names: &[&str], region: Option<RegionHandle>) {
        let (class, attributes) = self.handles(VEHICLE, names);
        match region {
            Some(it) => {
                self.0.subscribe_object_class_with_regions(class, &[(attributes, vec![it])])
            }
            None => self.0.subscribe_object_class(class, &attributes),
        }
        .unwrap();
        let fire = self.0.interaction_class_handle("WeaponFire").unwrap();
        self.0
            .subscribe_interaction_class(fire, region.as_ref().map(std::slice::from_ref))
            .unwrap();
    }

    pub fn register(&self, class: &str, names: &[&str]) -> ObjectHandle {
        let (class, attributes) = self.handles(class, names);
        self.0.publish_object_class(class, &attributes).unwrap();
        self.0.register_object(class, None, &[]).unwrap()
    }

    pub fn update(&self, object: ObjectHandle, values: &[(&str, &[u8])], stamp: u32) {
        let class = self.0.known_object_class(object).unwrap();
        let values = values.iter().map(|it| (self.0.attribute_handle(class, it.0).unwrap(), it.1));
        self.0
            .update(object, &Vec::from_iter(values), format!("{stamp:08X}\0").as_bytes())
            .unwrap();
    }

    pub fn send(&self, class: &str, values: &[(&str, &[u8])]) {
        let class = self.0.interaction_class_handle(class).unwrap();
        let values = values.iter().map(|it| (self.0.parameter_handle(class, it.0).unwrap(), it.1));
        self.0.publish_interaction_class(class).unwrap();
        self.0.send_interaction(class, &Vec::from_iter(values), &[], &[]).unwrap();
    }

    pub fn within(&self, limit: Duration) -> Option<Seen> {
        let rti = &self.0;
        std::iter::from_fn(|| rti.next_callback(limit)).find_map(|callback| match callback {
            Callback::Discover { name, .. } => Some(Seen::Discover(name)),
            Callback::Reflect { object, values, tag, .. } => {
                let class = rti.object_class_handle(VEHICLE).unwrap();
                let values =
                    values.into_iter().map(|it| (rti.attribute_name(class, it.0).unwrap(), it.1));
                Some(Seen::Reflect(
                    rti.object_name(object).unwrap_or_default(),
                    values.collect(),
                    tag,
                ))
            }
            Callback::Remove { .. } => Some(Seen::Remove),
            Callback::Interaction { class, values, .. } => {
                let values =
                    values.into_iter().map(|it| (rti.parameter_name(class, it.0).unwrap(), it.1));
                Some(Seen::Interaction(values.collect()))
            }
            Callback::Provide { .. } => Some(Seen::Provide),
            _ => None,
        })
    }

    #[track_caller]
    pub fn next(&self) -> Seen {
        self.within(PATIENCE).expect("no callback came")
    }

    /// The next callback must be a reflection.
    #[track_caller]
    pub fn reflection(&self) -> Values {
        match self.next() {
            Seen::Reflect(_, values, _) => values,
            other => panic!("{other:?} is no reflection"),
        }
    }

    /// The next two must be the discovery of one of [`crate::pdus::id`], and its values.
    #[track_caller]
    pub fn discovery(&self, entity: u8) -> Values {
        assert_eq!(self.next(), Seen::Discover(format!("DIS.1.2.{entity}")));
        self.reflection()
    }
}

pub fn values(all: &[(&str, &[u8])]) -> Values {
    all.iter().map(|(name, value)| (name.to_string(), value.to_vec())).collect()
}
