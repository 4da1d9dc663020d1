//! `match --follow`: a site whose own records are some of a capture's.

use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use interest::text::printable;
use interest::{Filter, Hyperbox, Keys, Space, SpaceExt};
use router_common::follow::{ReadOutcome, Sampler, Sampling};
use router_index::Matcher;

use crate::follow::{Amendment, ENGAGEMENT, Following, LENGTHS, Rule, Site, metres};

pub struct SimulatedSite {
    space: Space,
    filter: Filter,
    sampler: Sampler,
    site: Site,
    /// The latest time of the capture so far.
    now: Duration,
    /// Its own datagrams.
    pub own: u64,
}

impl SimulatedSite {
    /// `filter` picks its own records.
    pub fn new(space: &Space, filter: Filter, radius: &str, radios: bool) -> Result<Self> {
        let lacking = |what| format!("--follow: the space `{}` has no {what}", space.name());
        let entities = space.entities().with_context(|| lacking("[entity] table"))?;
        ensure!(!radios || entities.radios.is_some(), lacking("`radios`"));
        let bare = || radius.parse().ok().filter(|_| !entities.is_geocentric);
        let length = metres(radius).or_else(bare).filter(|it| LENGTHS.contains(it));
        let length = length.with_context(|| {
            format!("--follow: `{:.40}` is no length such as 20km", printable(radius))
        })?;
        let following = Following {
            rules: vec![Rule::new(length, entities)],
            samples_targets: true,
            engagement: Some(ENGAGEMENT),
            radios,
            ..Following::new(ChannelId(0), Port(0), space, entities)
        };
        let (sampler, site) = (following.sampler(), Site::new(&following));
        Ok(Self { space: space.clone(), filter, sampler, site, now: Duration::ZERO, own: 0 })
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

        let mut sampling = Sampling::zeroed();
        sampling.start(0, self.now.as_nanos() as u64, 0);
        loop {
            match sampling.read(&self.sampler, self.space.format(), payload) {
                ReadOutcome::Position => _ = self.site.receive(&sampling.report, is_own),
                ReadOutcome::Other => {}
                ReadOutcome::End => break,
            }
        }
        let Amendment { added, removed } = self.site.advance(self.now);
        matcher.update(added, true)?;
        matcher.update(removed, false)?;
        Ok(is_own)
    }

    pub fn summary(&self) -> String {
        let entities = self.site.report(self.now, Default::default(), 0).count;
        match self.own {
            0 => "No record passes --where, so this is for a site with nothing in range".into(),
            own => format!(
                "The site's own {own} datagrams are left out; its entities at the end: {entities}"
            ),
        }
    }
}
