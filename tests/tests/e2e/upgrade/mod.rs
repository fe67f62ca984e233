//! The last release against the binary under test: what it has stored, and what was written against it.

mod config;
mod interfaces;
mod sessions;
mod takeover;

use std::collections::BTreeSet;

use anyhow::Result;
use ggsn_tests::{
    gateway::{Gateway, earlier_binary},
    lab::Lab,
};
use serde_json::Value;

/// Like [`Lab::start`], with the release's binary.
fn start_release(lab: &Lab, settings: &str) -> Result<Gateway> {
    Gateway::start_as(&earlier_binary()?, &lab.gateway, lab.write_config(settings)?, &[])
}

/// The place of each field, such as `/apns/name`.
fn fields(value: &Value, place: &str, all: &mut BTreeSet<String>) {
    all.insert(place.into());
    for (name, part) in value.as_object().into_iter().flatten() {
        fields(part, &format!("{place}/{name}"), all);
    }
    value.as_array().into_iter().flatten().for_each(|part| fields(part, place, all));
}
