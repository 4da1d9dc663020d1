//! Following without the kernel: a [`Site`] that reads datagrams itself.

use std::time::Duration;

use afsp_proto::{ChannelId, Port};
use anyhow::{Context, Result, ensure};
use bytemuck::Zeroable;
use interest::text::printable;
use interest::{Space, SpaceExt};
use router_common::follow::{ReadOutcome, Sampler, Sampling};

use super::{Amendment, ENGAGEMENT, Following, LENGTHS, Rule, Site};

/// One `[[follow]]` table with every default, as the option `--follow` gives.
pub struct Observer {
    space: Space,
    sampler: Sampler,
    site: Site,
}

impl Observer {
    /// `radius` is as the user wrote it.
    pub fn new(space: &Space, radius: &str, radios: bool) -> Result<Self> {
        let lacking = |what| format!("--follow: the space `{}` has no {what}", space.name());
        let entities = space.entities().with_context(|| lacking("[entity] table"))?;
        ensure!(!radios || entities.radios.is_some(), lacking("`radios`"));
        let bare = || radius.parse().ok().filter(|_| !entities.is_geocentric);
        let length = interest::metres(radius).or_else(bare).filter(|it| LENGTHS.contains(it));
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
        Ok(Self { space: space.clone(), sampler: following.sampler(), site: Site::new(&following) })
    }

    /// Learns from a datagram. Gives whether that should not wait for the next batch.
    pub fn observe(&mut self, now: Duration, payload: &[u8], is_own: bool) -> bool {
        let (mut sampling, mut is_urgent) = (Sampling::zeroed(), false);
        sampling.start(0, now.as_nanos() as u64, 0);
        loop {
            match sampling.read(&self.sampler, self.space.format(), payload) {
                ReadOutcome::Position => is_urgent |= self.site.receive(&sampling.report, is_own),
                ReadOutcome::Other => {}
                ReadOutcome::End => return is_urgent,
            }
        }
    }

    /// See [`Site::advance`].
    pub fn advance(&mut self, now: Duration) -> Amendment {
        self.site.advance(now)
    }

    /// What it has learnt.
    pub fn site(&self) -> &Site {
        &self.site
    }
}
