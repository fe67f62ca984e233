//! What a TFT operation does to a session (TS 24.008 6.1.3.2.3 and 6.1.3.3.4).
//!
//! Where the mobile and the network disagree on what there is, the standard has the network yield.

use ggsn_common::classify::{Filter, Target};
use ggsn_wire::{
    identity::Nsapi,
    tft::{PacketFilter, Tft, TftError},
};

use super::{refusal::Refusal, session::Context};

/// The template of a context that is being created. It has none if the list is empty.
pub fn for_new_context(
    tft: Option<Result<Tft, TftError>>,
    others: &[Context],
) -> Result<Vec<PacketFilter>, Refusal> {
    match tft.transpose()? {
        Some(Tft::Create(filters)) => Ok(filters),
        Some(_) => Err(TftError::OperationSemantics("a new context can only create a TFT").into()),
        None if others.iter().any(Context::takes_the_rest) => Err(Refusal::ContextWithoutTft),
        None => Ok(Vec::new()),
    }
}

/// The template that `filters` becomes.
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

/// The contexts that have to go because of the template of `winner`: those with one of its
/// precedence values or, if it has no template, any other that has none.
pub fn displaced(contexts: &[Context], winner: Nsapi) -> Vec<Nsapi> {
    let Some(new) = contexts
        .iter()
        .find(|context| context.nsapi == winner && !context.is_signalling)
        .map(|context| &context.filters)
    else {
        return Vec::new();
    };
    let clashes = |other: &&Context| match new.is_empty() {
        true => other.takes_the_rest(),
        false => {
            other.filters.iter().any(|old| new.iter().any(|new| new.precedence == old.precedence))
        }
    };
    contexts
        .iter()
        .filter(|other| other.nsapi != winner)
        .filter(clashes)
        .map(|other| other.nsapi)
        .collect()
}

/// The downlink filters of all `contexts`, in the order in which they are tried, and last the one
/// for any context without a template.
pub fn downlink_filters<'a>(
    mut contexts: impl Iterator<Item = &'a Context> + Clone,
) -> impl Iterator<Item = Filter> {
    let mut filters: Vec<_> = contexts
        .clone()
        .flat_map(|context| context.filters.iter().map(|filter| (filter, context.slot)))
        .collect();
    filters.retain(|(filter, _)| filter.is_downlink);
    filters.sort_by_key(|(filter, _)| filter.precedence);
    let filters = filters
        .into_iter()
        .map(|(filter, slot)| Filter { target: Target::context(slot), ..filter.filter });
    let default = contexts.find(|context| context.takes_the_rest());
    filters.chain(default.map(|context| Filter::any(context.slot)))
}
