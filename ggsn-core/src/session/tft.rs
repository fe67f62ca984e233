//! What a TFT operation does to a session (TS 24.008 6.1.3.2.3 and 6.1.3.3.4).
//!
//! Where the mobile and the network disagree on what there is, the standard has the network yield.

use ggsn_common::classify::{Filter, Target};
use ggsn_wire::{
    pdp::ChargingId,
    tft::{PacketFilter, Tft, TftError},
};

use super::bearer::{Bearer, Bearers};
use crate::refusal::Refusal;

/// The TFT of a bearer that is being created. It has none if the list is empty.
pub fn for_new_bearer(
    tft: Option<Result<Tft, TftError>>,
    others: Option<&Bearers>,
) -> Result<Vec<PacketFilter>, Refusal> {
    match tft.transpose()? {
        Some(Tft::Create(filters)) => Ok(filters),
        Some(_) => Err(TftError::OperationSemantics("a new context can only create a TFT").into()),
        None if others.into_iter().flat_map(Bearers::iter).any(Bearer::takes_the_rest) => {
            Err(Refusal::ContextWithoutTft)
        }
        None => Ok(Vec::new()),
    }
}

/// The TFT that `filters` becomes.
pub fn changed(filters: &[PacketFilter], tft: Tft) -> Vec<PacketFilter> {
    let kept = filters.iter().copied();
    match tft {
        Tft::Create(new) => new,
        Tft::Delete => Vec::new(),
        Tft::Put(new) => {
            let kept = kept.filter(|old| {
                new.iter().all(|new| new.id != old.id && new.precedence != old.precedence)
            });
            kept.chain(new.iter().copied()).collect()
        }
        Tft::DeleteFilters(ids) => kept.filter(|old| !ids.contains(&old.id)).collect(),
        Tft::NoOperation => kept.collect(),
    }
}

/// The bearers that have to go because of the TFT of `winner`: those with one of its
/// precedence values or, if it has no TFT, any other that has none.
pub fn displaced(bearers: &Bearers, winner: &Bearer) -> Vec<ChargingId> {
    let clashes = |other: &&Bearer| match winner.filters.is_empty() {
        true => winner.takes_the_rest() && other.takes_the_rest(),
        false => other
            .filters
            .iter()
            .any(|old| winner.filters.iter().any(|new| new.precedence == old.precedence)),
    };
    bearers
        .iter()
        .filter(|other| other.charging_id != winner.charging_id)
        .filter(clashes)
        .map(|other| other.charging_id)
        .collect()
}

/// The downlink filters of all `bearers`, in the order in which they are tried, and last the one
/// for any bearer without a TFT.
pub fn downlink_filters<'a>(
    mut bearers: impl Iterator<Item = &'a Bearer> + Clone,
) -> impl Iterator<Item = Filter> {
    let mut filters: Vec<_> = bearers
        .clone()
        .flat_map(|bearer| bearer.filters.iter().map(|filter| (filter, bearer.slot)))
        .collect();
    filters.retain(|(filter, _)| filter.is_downlink);
    filters.sort_by_key(|(filter, _)| filter.precedence);
    let filters = filters
        .into_iter()
        .map(|(filter, slot)| Filter { target: Target::context(slot), ..filter.filter });
    let default = bearers.find(|bearer| bearer.takes_the_rest());
    filters.chain(default.map(|bearer| Filter::any(bearer.slot)))
}
