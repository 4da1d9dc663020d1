//! What each key may ask of each channel.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use interest::{Diagnostic, DiagnosticExt, Filter, FilterExt};

use super::config::ChannelConfig;
use crate::keys::{Auth, Key, KeyId};
use crate::{Reason, Refusal};

pub type Policies = BTreeMap<Option<KeyId>, Arc<Policy>>;

/// One key's rights on one channel.
#[derive(Clone, Debug)]
pub struct Policy {
    pub holder: String,
    pub allowed: bool,
    /// With its text.
    pub region: Option<(Filter, String)>,
    pub max_boxes: Option<NonZeroUsize>,
    pub exclude: bool,
}

impl Policy {
    /// The policy of each key. Without keys there is one for `None`, which allows everything.
    pub fn of_each_key(auth: &Auth, channel: &ChannelConfig) -> Result<Policies, Diagnostic> {
        if let Auth::None = auth {
            let open = Self {
                holder: String::new(),
                allowed: true,
                region: None,
                max_boxes: None,
                exclude: true,
            };
            return Ok([(None, open.into())].into());
        }
        auth.keys().iter().map(|key| Ok((Some(key.id), Self::new(key, channel)?.into()))).collect()
    }

    fn new(key: &Key, channel: &ChannelConfig) -> Result<Self, Diagnostic> {
        let allowed = channel.is_among(key.channels.as_deref());
        let region = key.region.as_ref().filter(|_| allowed).map(|text| {
            let origin = format!("the region of key {}, on channel `{}`", key.id, channel.name);
            Filter::parse_in(&key.folder, text, &channel.space)
                .map(|region| (region.filter, text.clone()))
                .map_err(|error| error.within(origin))
        });
        let (holder, region) = (key.name.clone(), region.transpose()?);
        Ok(Self { holder, allowed, region, max_boxes: key.max_boxes, exclude: key.exclude })
    }

    /// Whether it may ask for all of the channel, in any detail.
    pub fn is_unlimited(&self) -> bool {
        self.allowed && self.region.is_none() && self.max_boxes.is_none()
    }

    pub fn refusal(&self, reason: Reason, what: impl std::fmt::Display) -> Refusal {
        Refusal { reason, text: format!("the key `{}` {what}", self.holder) }
    }
}
