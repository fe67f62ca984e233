//! Keeps the manual's tables true.

use ggsn_common::outcome::{Action, Outcome};
use ggsn_config::known_keys;

#[test]
fn every_packet_counter_is_listed_with_its_actions() {
    let manual = include_str!("../../docs/operations.md");
    for outcome in Outcome::ALL {
        let cell =
            |action: Option<Action>| action.map_or(" ".into(), |a| format!(" {} ", a.name()));
        let row = format!(
            "| `{}` |{}|{}|",
            outcome.name(),
            cell(outcome.in_xdp()),
            cell(outcome.in_slow_path())
        );
        assert!(manual.contains(&row), "{row}");
    }
}

#[test]
fn every_config_key_is_listed() {
    let manual = include_str!("../../docs/configuration.md");
    for (table, key) in known_keys() {
        let forms = [format!("`{key}`"), format!(".{key}`"), format!("{key}]")];
        assert!(forms.iter().any(|form| manual.contains(form)), "{key} of {table}");
    }
    // And the tables of the manual have no key that the gateway lacks.
    let known: Vec<_> = known_keys().map(|(_, key)| key).collect();
    let cells = manual.lines().filter_map(|line| line.strip_prefix("| ")?.split('|').next());
    let listed: Vec<_> = cells
        .filter(|cell| cell.starts_with('`'))
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect();
    assert!(listed.len() > 80);
    for part in listed.into_iter().flat_map(|key| key.split('.')) {
        assert!(known.iter().any(|key| key == part), "{part}");
    }
}

#[test]
fn the_description_of_the_api_is_up_to_date() {
    let written: serde_json::Value =
        serde_json::from_str(include_str!("../../docs/openapi.json")).unwrap();
    assert!(
        written == crate::manage::routes::description(),
        "run `ggsn openapi > docs/openapi.json`"
    );
}
