//! What routers say of themselves.

use afsp_proto::router::Notice;
use afsp_proto::router::report::{Filters, Neighbour};

use super::World;

impl World {
    pub fn neighbours(&self, router: usize) -> Vec<Neighbour> {
        self.routers[router].running.as_ref().unwrap().neighbours(self.now)
    }

    /// A router's filters on a link, for its first channel.
    pub fn filters(&self, router: usize, link: usize) -> Filters {
        let all = self.routers[router].running.as_ref().unwrap().filters(100).run();
        all.into_iter().find(|filters| filters.interface == format!("l{link}")).unwrap()
    }

    /// How many of a router's warnings have `text` in them.
    pub fn warnings(&self, router: usize, text: &str) -> usize {
        let has_it =
            |notice: &&Notice| matches!(notice, Notice::Warning(_, line) if line.contains(text));
        self.routers[router].notices.iter().filter(has_it).count()
    }
}
