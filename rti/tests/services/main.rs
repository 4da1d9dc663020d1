//! The services, between real connections. A distributor on loopback stands for the network.

mod bursts;
mod federations;
mod interactions;
mod objects;
mod regions;

use std::ops::{Deref, Range};
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{Auth, Options};
use afsp_rti::{
    AttributeHandle, Callback, Exception, FederateHandle, Module, ObjectClassHandle, ObjectHandle,
    RegionHandle, Rti,
};
use anyhow::{Context, Result, bail};

const PATIENCE: Duration = Duration::from_secs(30);
const FEDERATION: &str = "exercise";

struct Channel {
    _server: Member,
    options: Options,
}

impl Channel {
    fn new() -> Result<Self> {
        let options = Options::new("239.1.2.3:3000".parse()?, Auth::None);
        let server = Member::join(options.clone().serve("127.0.0.1:0".parse()?, ""))?;
        server.publish(afsp::Class(1))?;
        server.in_force(PATIENCE)?;
        Ok(Self {
            options: options.distributor(server.distributor()?.to_string()),
            _server: server,
        })
    }

    fn connect(&self) -> Result<Rti> {
        Ok(Rti::connect(self.options.clone())?)
    }

    /// Has some federates create the federation and join it, all at once.
    fn join<const N: usize>(&self, names: [&str; N]) -> Result<[Federate; N]> {
        let join = |name| {
            let rti = self.connect()?;
            match rti.create_federation(FEDERATION, &[vehicles()], None) {
                Err(error) if error.exception == Exception::FederationExecutionAlreadyExists => {}
                outcome => outcome?,
            }
            Ok(Federate { handle: rti.join(FEDERATION, Some(name), "test", &[])?, rti })
        };
        let joined = at_once(names, join).into_iter().collect::<Result<Vec<_>>>()?;
        joined.try_into().ok().context("some are missing")
    }
}

fn at_once<T: Send, U: Send, const N: usize>(
    inputs: [T; N],
    work: impl Fn(T) -> U + Sync,
) -> [U; N] {
    std::thread::scope(|scope| {
        inputs.map(|it| scope.spawn(|| work(it))).map(|it| it.join().unwrap())
    })
}

fn vehicles() -> Module {
    Module::parse("vehicles.xml", include_bytes!("../../examples/vehicles.xml")).unwrap()
}

struct Federate {
    rti: Rti,
    handle: FederateHandle,
}

impl Deref for Federate {
    type Target = Rti;

    fn deref(&self) -> &Rti {
        &self.rti
    }
}

impl Federate {
    fn class(&self, name: &str) -> ObjectClassHandle {
        self.object_class_handle(name).unwrap()
    }

    fn attributes<const N: usize>(&self, names: [&str; N]) -> [AttributeHandle; N] {
        names.map(|name| self.attribute_handle(self.class("Vehicle.Tank"), name).unwrap())
    }

    fn region(&self, ranges: &[(&str, Range<u32>)]) -> Result<RegionHandle> {
        let dimensions = ranges.iter().map(|(name, _)| Ok(self.dimension_handle(name)?));
        let region = self.create_region(&dimensions.collect::<Result<Vec<_>>>()?)?;
        self.move_region(region, ranges).map(|()| region)
    }

    fn move_region(&self, region: RegionHandle, ranges: &[(&str, Range<u32>)]) -> Result<()> {
        for (name, range) in ranges {
            self.set_range(region, self.dimension_handle(name)?, range.clone())?;
        }
        self.commit_regions(&[region])?;
        Ok(self.in_force()?)
    }

    fn next(&self) -> Result<Callback> {
        self.next_callback(PATIENCE).context("no callback came")
    }

    /// The next callbacks, in a few words each.
    fn told(&self, count: usize) -> Result<Vec<String>> {
        (0..count).map(|_| self.describe(self.next()?)).collect()
    }

    /// The same for callbacks whose order is open.
    fn told_sorted(&self, count: usize) -> Result<Vec<String>> {
        self.told(count).map(sorted)
    }

    fn describe(&self, callback: Callback) -> Result<String> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let name = |attribute| self.attribute_name(self.class("Vehicle.Tank"), attribute).unwrap();
        let names =
            |all: Vec<AttributeHandle>| sorted(all.into_iter().map(name).collect()).join(",");
        let number = |object: ObjectHandle| object.0 as u32;
        let description = match callback {
            Callback::Discover { object, class, .. } => {
                format!(
                    "discover {} {}",
                    number(object),
                    self.object_class_name(class)?.rsplit('.').next().unwrap()
                )
            }
            Callback::Reflect { object, values, tag, .. } => {
                let values =
                    values.iter().map(|(it, value)| format!("{}={}", name(*it), text(value)));
                format!(
                    "reflect {} {} {}",
                    number(object),
                    sorted(values.collect()).join(","),
                    text(&tag)
                )
            }
            Callback::Scope { object, attributes, is_in_scope } => {
                format!(
                    "{} {} {}",
                    if is_in_scope { "in" } else { "out" },
                    number(object),
                    names(attributes)
                )
            }
            Callback::Provide { object, attributes, tag } => {
                format!("provide {} {} {}", number(object), names(attributes), text(&tag))
            }
            Callback::Remove { object, tag } => format!("remove {} {}", number(object), text(&tag)),
            Callback::Interaction { class, values, tag, .. } => {
                let value = |(it, value): &(_, Vec<u8>)| {
                    format!("{}={}", self.parameter_name(class, *it).unwrap(), text(value))
                };
                let class = self.interaction_class_name(class)?;
                let values = sorted(values.iter().map(value).collect()).join(",");
                format!("{} {values} {}", class.rsplit('.').next().unwrap(), text(&tag))
            }
            Callback::NamesReserved { names, succeeded } => {
                format!("reserved {} {succeeded}", names.join(","))
            }
            Callback::SynchronizationPointRegistered { label, failure } => {
                format!("registered {label} {failure:?}")
            }
            Callback::AnnounceSynchronizationPoint { label, tag } => {
                format!("announce {label} {}", text(&tag))
            }
            Callback::FederationSynchronized { label, failed } => {
                format!("synchronized {label} {}", failed.len())
            }
            other => bail!("{other:?} was not expected"),
        };
        Ok(description.trim_end().into())
    }
}

/// Checks that nothing else has come by the time that all are synchronized.
fn assert_quiet(all: &[&Federate]) -> Result<()> {
    all[0].register_synchronization_point("quiet", b"", &[])?;
    assert_eq!(all[0].told(1)?, ["registered quiet None"]);
    for federate in all {
        assert_eq!(federate.told(1)?, ["announce quiet"]);
        federate.synchronization_point_achieved("quiet", true)?;
    }
    for federate in all {
        assert_eq!(federate.told(1)?, ["synchronized quiet 0"]);
    }
    Ok(())
}

fn sorted(mut texts: Vec<String>) -> Vec<String> {
    texts.sort();
    texts
}

#[track_caller]
fn assert_raises<T>(outcome: afsp_rti::Result<T>, exception: Exception) {
    assert_eq!(outcome.err().map(|error| error.exception), Some(exception));
}
