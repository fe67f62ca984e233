//! Keeps the manual's lists of names true.

use strum::VariantNames;

use crate::{diameter, radius};

#[test]
fn every_result_and_event_is_listed() {
    let manual = [
        include_str!("../../docs/operations.md"),
        include_str!("../../docs/radius.md"),
        include_str!("../../docs/diameter.md"),
        include_str!("../../docs/gx.md"),
    ]
    .concat();
    for name in [
        radius::ServerEvent::VARIANTS,
        &radius::coa_result_names(),
        diameter::ServerRequestName::VARIANTS,
    ]
    .concat()
    {
        assert!(manual.contains(&format!("`{name}`")), "{name}");
    }
}
