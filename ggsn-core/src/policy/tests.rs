use std::time::Instant;

use super::Pcef;
use crate::{
    aaa::policy::{Ccr, Decision, Failure, Grant, Operation},
    lifecycle::SessionManager,
    output::Action,
    session::{BearerKey, ReleaseReason},
    testing::{actions, add_bearer, establish, events, kbit, manager, names},
};

const GX: &str = "diameter.gx = true";
const DIAMETER: &str = "diameter = { origin-host = 'a.b', origin-realm = 'b', peers = { address = '198.51.100.2:3868', host = 'c.b' } }";

/// Hands the PCEF the events. Returns the CCRs that it sends, and the names of the events.
fn settle(pcef: &mut Pcef, sessions: &mut SessionManager) -> (Vec<Ccr>, Vec<String>) {
    let events = events(sessions);
    events.iter().for_each(|event| pcef.handle_event(sessions, event));
    let ccrs = actions(sessions)
        .into_iter()
        .filter_map(|action| if let Action::SendCcr(ccr) = action { Some(*ccr) } else { None });
    (ccrs.collect(), names(&events))
}

fn operations(ccrs: &[Ccr]) -> Vec<(u8, Operation)> {
    ccrs.iter()
        .filter_map(|ccr| ccr.operation)
        .map(|(nsapi, operation)| (nsapi.value(), operation))
        .collect()
}

fn new_session(now: Instant) -> (Pcef, SessionManager, BearerKey) {
    let mut sessions = manager(DIAMETER, GX);
    let (mut pcef, key) = (Pcef::new(sessions.config()), establish(now, &mut sessions, 1));
    sessions.serve(key.session);
    assert_eq!(operations(&settle(&mut pcef, &mut sessions).0), [(5, Operation::Establishment)]);
    (pcef, sessions, key)
}

#[test]
fn one_ccr_is_outstanding_at_a_time_and_a_bearer_that_it_never_named_is_not_reported() {
    let now = Instant::now();
    let (mut pcef, mut sessions, key) = new_session(now);
    let [gone, _] = [6, 7].map(|nsapi| add_bearer(now, &mut sessions, key.session, nsapi));
    sessions.release(now, gone, ReleaseReason::Deleted);
    assert_eq!(operations(&settle(&mut pcef, &mut sessions).0), []);

    let grant = Grant { maximum: [kbit(64), None], ..Grant::default() };
    let decision =
        Decision { pcrf: Some("c.b".into()), grants: vec![(None, grant)], ..Decision::default() };
    pcef.handle_cca(now, &mut sessions, key.charging_id, Ok(decision.into()));
    let (ccrs, events) = settle(&mut pcef, &mut sessions);
    assert!(events.contains(&"BearerReady".into()), "{events:?}");
    assert_eq!(operations(&ccrs), [(7, Operation::Establishment)]);
    assert_eq!(sessions.table().bearer(key).unwrap().1.qos.policed, [kbit(64), kbit(10_000)]);
}

#[test]
fn a_refusal_of_the_pcrf_refuses_the_activation_without_a_delete() {
    let now = Instant::now();
    let (mut pcef, mut sessions, key) = new_session(now);
    pcef.handle_cca(now, &mut sessions, key.charging_id, Err(Failure::Refused("5003".into())));
    assert_eq!(
        settle(&mut pcef, &mut sessions).1,
        ["BearerRefused", "SessionReleased", "CcaHandled"]
    );
}
