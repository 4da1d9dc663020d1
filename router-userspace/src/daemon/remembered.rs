//! The channels that have `remember`: starting them, and what `status` reports of them.

use afsp_proto::router::report::Summary;

use super::Daemon;
use crate::control::Remembered;
use crate::remember::Remember;

impl Daemon {
    /// Gives this config to a [`Remember`] that has been prepared for it.
    pub(super) fn start_remembering(&mut self, mut remember: Remember) {
        let (names, arrivals) = (self.interfaces.all_names(), self.dataplane.arrivals.take());
        remember.configure(
            &self.plan,
            names,
            self.links.settings.as_ref(),
            arrivals,
            &mut self.router,
        );
        self.remember = remember;
    }

    pub(super) fn remembered(&self, summary: &Summary) -> Vec<Remembered> {
        let describe = |(number, entities, waiting)| {
            let differs = self.router.ports_without_memory(number);
            let names = self.interfaces.names().filter(|(port, _)| differs.contains(*port));
            let router_differs = names.map(|(_, name)| name.into()).collect();
            let channel = summary.channels[number.0].name.clone();
            Remembered { channel, entities, waiting, router_differs }
        };
        self.remember.sizes().map(describe).collect()
    }
}
