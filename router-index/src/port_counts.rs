//! Counting boxes by port.

use router_common::{MAX_PORTS, Port, PortSet};

/// A count for each port.
#[derive(Clone)]
pub struct PortCounts {
    counts: [u32; MAX_PORTS],
    /// Those whose count is not 0.
    pub ports: PortSet,
}

impl Default for PortCounts {
    fn default() -> Self {
        Self { counts: [0; MAX_PORTS], ports: PortSet::EMPTY }
    }
}

impl PortCounts {
    pub fn count(&mut self, port: Port, added: bool) {
        let count = &mut self.counts[port.index()];
        *count = if added { *count + 1 } else { count.saturating_sub(1) };
        self.ports = if *count > 0 { self.ports | port } else { self.ports - port };
    }
}
