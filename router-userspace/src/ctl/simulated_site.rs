//! `match --follow`: a site whose own records are some of a capture's.

use std::time::Duration;

use anyhow::Result;
use follow::{Amendment, Observer};
use interest::{Filter, Hyperbox, Keys, Space, SpaceExt};
use router_index::Matcher;

pub struct SimulatedSite {
    space: Space,
    filter: Filter,
    observer: Observer,
    /// The latest time of the capture so far.
    now: Duration,
    /// Its own datagrams.
    pub own: u64,
}

impl SimulatedSite {
    /// `filter` picks its own records.
    pub fn new(space: &Space, filter: Filter, radius: &str, radios: bool) -> Result<Self> {
        let observer = Observer::new(space, radius, radios)?;
        Ok(Self { space: space.clone(), filter, observer, now: Duration::ZERO, own: 0 })
    }

    /// Learns from a datagram, and keeps `matcher` up to date. Gives whether it is the site's own.
    pub fn observe(
        &mut self,
        time: Duration,
        payload: &[u8],
        matcher: &mut Matcher,
    ) -> Result<bool> {
        self.now = self.now.max(time);
        // A record that lacks what is tested may be anyone's.
        let passes = |keys: &Keys, it: &Hyperbox| {
            let key = |dimension: u8| keys[usize::from(dimension)];
            it.matches(key) && it.bounds().iter().all(|bound| key(bound.dimension).is_some())
        };
        let records = self.space.records(payload).unwrap_or_default();
        let is_own =
            records.iter().any(|keys| self.filter.boxes().iter().any(|it| passes(keys, it)));
        self.own += u64::from(is_own);

        self.observer.observe(self.now, payload, is_own);
        let Amendment { added, removed } = self.observer.advance(self.now);
        matcher.update(added, true)?;
        matcher.update(removed, false)?;
        Ok(is_own)
    }

    pub fn summary(&self) -> String {
        let entities = self.observer.site().report(self.now, Default::default(), 0).count;
        match self.own {
            0 => "No record passes --where, so this is for a site with nothing in range".into(),
            own => format!(
                "The site's own {own} datagrams are left out; its entities at the end: {entities}"
            ),
        }
    }
}
