//! Which of the translators between one DIS network and one federation is active.
//!
//! Each says in its federate type which network it serves, and has a rank after those that were
//! there before it. So all pick the same one from the list of federates, after a partition too.

use afsp_rti::{FederateHandle, Rti};
use anyhow::{Result, ensure};
use xxhash_rust::xxh64::xxh64;

use crate::Dis;

pub struct Election {
    federation: String,
    /// Stands for the DIS network and the exercise.
    pub network: u32,
    filter: u32,
}

struct Candidate {
    rank: u32,
    handle: FederateHandle,
    filter: u32,
}

impl Election {
    pub fn new(options: &Dis) -> Self {
        let network =
            options.dis_network.clone().unwrap_or_else(|| options.dis_channel.to_string());
        let filter = String::from_iter(options.filter.split_whitespace());
        Self {
            federation: options.federation.clone(),
            network: xxh64(network.as_bytes(), options.exercise.into()) as u32,
            filter: xxh64(filter.as_bytes(), 0) as u32,
        }
    }

    fn prefix(&self) -> String {
        format!("afsp-rti dis {:08X} ", self.network)
    }

    fn candidates(&self, rti: &Rti) -> Result<Vec<Candidate>> {
        let prefix = self.prefix();
        let all = rti.list_federates(&self.federation)?.into_iter().filter_map(|it| {
            let (filter, rank) = it.kind.strip_prefix(&prefix)?.split_once(' ')?;
            let filter = u32::from_str_radix(filter, 16).ok()?;
            Some(Candidate { rank: rank.parse().ok()?, handle: it.handle, filter })
        });
        Ok(all.collect())
    }

    /// The federate type to join with.
    pub fn kind(&self, rti: &Rti) -> Result<String> {
        let ranks = self.candidates(rti)?.into_iter().map(|it| it.rank.saturating_add(1));
        Ok(format!("{}{:08X} {}", self.prefix(), self.filter, ranks.max().unwrap_or(0)))
    }

    /// Fails if the active one has another filter, since some of this one's PDUs would not be translated.
    pub fn is_won_by(&self, rti: &Rti, own: FederateHandle) -> Result<bool> {
        let first = self.candidates(rti)?.into_iter().min_by_key(|it| (it.rank, it.handle));
        ensure!(
            first.as_ref().is_none_or(|it| it.filter == self.filter),
            "another translator serves this DIS network with another --where. Give both the same; \
             or, if they are on separate networks, give each its own --dis-network"
        );
        Ok(first.is_none_or(|it| it.handle == own))
    }
}
