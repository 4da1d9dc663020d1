//! The three ways in which a router forwards.

use anyhow::Result;
use testbed::{Config, Network, Offloads, Topology};

use super::{eventually, start_each};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Path {
    Native,
    Generic,
    Tc,
}

impl Path {
    /// Starts routers that really are on this path.
    pub fn start(self, topology: Topology, config: Config) -> Result<Network> {
        self.start_each(topology, |_| config.clone())
    }

    /// The same, with a config for each router's name.
    pub fn start_each(
        self,
        topology: Topology,
        config: impl Fn(&str) -> Config,
    ) -> Result<Network> {
        self.start_on(
            if self == Self::Native { Offloads::NicLike } else { Offloads::Default },
            topology,
            config,
        )
    }

    /// The same for bundles, which XDP takes only once their checksums are finished.
    pub fn start_for_bundles(self, topology: Topology) -> Result<Network> {
        self.start_on(
            if self == Self::Tc { Offloads::Default } else { Offloads::NicLike },
            topology,
            |_| Config::default(),
        )
    }

    fn start_on(
        self,
        offloads: Offloads,
        topology: Topology,
        config: impl Fn(&str) -> Config,
    ) -> Result<Network> {
        let name = format!("{self:?}").to_lowercase();
        let config = |router: &str| config(router).every_interface(format!("path = '{name}'"));
        let network = start_each(topology.with_offloads(offloads), config)?;
        for router in network.routers() {
            eventually("XDP to reach every interface", || {
                let interface = &router.status()?["interfaces"][0];
                Ok(interface["path"] == name && interface["by_tc_to"][0].is_null())
            })?;
        }
        Ok(network)
    }

    /// The counter of the packets that its program has handled.
    pub fn counter(self) -> &'static str {
        match self {
            Self::Native | Self::Generic => "by_xdp",
            Self::Tc => "by_tc",
        }
    }
}

/// Makes three tests of each function that takes a [`Path`].
macro_rules! on_each_path {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            use $crate::support::Path;

            #[test]
            fn native() -> anyhow::Result<()> {
                super::$scenario(Path::Native)
            }

            #[test]
            fn generic() -> anyhow::Result<()> {
                super::$scenario(Path::Generic)
            }

            #[test]
            fn tc() -> anyhow::Result<()> {
                super::$scenario(Path::Tc)
            }
        }
    )+};
}
pub(crate) use on_each_path;
