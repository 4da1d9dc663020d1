//! HLA federates on the hosts of two sites.

use std::ops::{Deref, Range};

use afsp::{Auth, Options};
use afsp_rti::{
    AttributeHandle, Callback, Exception, Module, ObjectClassHandle, ObjectHandle, RegionHandle,
    Rti,
};
use anyhow::{Context, Result};

use crate::{CHANNEL, Config, Network, Node, PATIENCE};

const FOM: &[u8] = include_bytes!("../../rti/examples/vehicles.xml");
const FEDERATION: &str = "exercise";

/// `west` has the hosts `w1` and `w2`, and `east` has `e1` and `e2`. Their link can be impaired.
/// Their routers are running, with a channel of the space `objects`.
pub fn hla_sites() -> Result<Network> {
    let topology = "routers = ['west', 'east']
            hosts = ['w1', 'w2', 'e1', 'e2']
            link = [
                { ends = ['west', 'east'], impair = {} },
                { ends = ['west', 'w1'] }, { ends = ['west', 'w2'] },
                { ends = ['east', 'e1'] }, { ends = ['east', 'e2'] },
            ]";
    let network = Network::build(topology.parse()?)?;
    network.start_routers(&Federate::router_config())?;
    network.wait_until_settled()?;
    Ok(network)
}

/// A federate that publishes the class `Tank` of the RTI's example FOM.
pub struct Federate {
    rti: Rti,
    /// That class.
    pub tank: ObjectClassHandle,
    /// Its attribute that is best effort.
    pub position: AttributeHandle,
    /// One that is reliable.
    pub damage: AttributeHandle,
}

impl Deref for Federate {
    type Target = Rti;

    fn deref(&self) -> &Rti {
        &self.rti
    }
}

impl Federate {
    /// The config of a router that carries the federation.
    pub fn router_config() -> Config {
        Config::default().channels(format!(
            "[[channel]]\nname = 'hla'\naddress = '{CHANNEL}'\nspace = 'objects'"
        ))
    }

    /// Joins from a host, and creates the federation if it is the first.
    pub fn on(host: Node) -> Result<Self> {
        host.enter(Self::join)
    }

    /// The same from this thread's namespace.
    pub fn join() -> Result<Self> {
        let rti = Rti::connect(Options::new(CHANNEL.into(), Auth::None))?;
        match rti.create_federation(FEDERATION, &[Module::parse("vehicles.xml", FOM)?], None) {
            Err(error) if error.exception == Exception::FederationExecutionAlreadyExists => {}
            outcome => outcome?,
        }
        rti.join(FEDERATION, None, "testbed", &[])?;
        let tank = rti.object_class_handle("Vehicle.Tank")?;
        let (position, damage) =
            (rti.attribute_handle(tank, "Position")?, rti.attribute_handle(tank, "Damage")?);
        rti.publish_object_class(tank, &[position, damage])?;
        Ok(Self { rti, tank, position, damage })
    }

    /// A region that has a range of the dimension `East`, which is from 0 to 1,000.
    pub fn region(&self, east: Range<u32>) -> Result<RegionHandle> {
        let region = self.create_region(&[self.dimension_handle("East")?])?;
        self.move_region(region, east).map(|()| region)
    }

    /// Gives such a region another range.
    pub fn move_region(&self, region: RegionHandle, east: Range<u32>) -> Result<()> {
        self.set_range(region, self.dimension_handle("East")?, east)?;
        Ok(self.commit_regions(&[region])?)
    }

    /// Registers tanks in a region.
    pub fn register(&self, count: usize, region: RegionHandle) -> Result<Vec<ObjectHandle>> {
        let regions = [(vec![self.position, self.damage], vec![region])];
        (0..count).map(|_| Ok(self.register_object(self.tank, None, &regions)?)).collect()
    }

    /// Subscribes to the tanks in a region.
    pub fn subscribe(&self, region: RegionHandle) -> Result<()> {
        let regions = [(vec![self.position, self.damage], vec![region])];
        Ok(self.subscribe_object_class_with_regions(self.tank, &regions)?)
    }

    /// Takes callbacks until `pick` has found something in so many.
    pub fn collect<T>(
        &self,
        count: usize,
        mut pick: impl FnMut(Callback) -> Option<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        while found.len() < count {
            let callback = self.next_callback(PATIENCE);
            found.extend(pick(
                callback.with_context(|| format!("only {} of {count} came", found.len()))?,
            ));
        }
        Ok(found)
    }

    /// Takes callbacks until it has discovered so many objects.
    pub fn discover(&self, count: usize) -> Result<Vec<ObjectHandle>> {
        self.collect(count, |it| {
            if let Callback::Discover { object, .. } = it { Some(object) } else { None }
        })
    }

    /// Takes callbacks until so many objects have been removed.
    pub fn await_removals(&self, count: usize) -> Result<Vec<ObjectHandle>> {
        self.collect(count, |it| {
            if let Callback::Remove { object, .. } = it { Some(object) } else { None }
        })
    }

    /// Takes callbacks until it has reflected so many updates, and gives the first value of each.
    pub fn reflect(&self, count: usize) -> Result<Vec<Vec<u8>>> {
        self.collect(count, |it| {
            if let Callback::Reflect { mut values, .. } = it {
                Some(values.swap_remove(0).1)
            } else {
                None
            }
        })
    }
}
