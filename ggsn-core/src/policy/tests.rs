use std::time::Instant;

use ggsn_wire::{
    identity::Nsapi,
    tft::{Components, Tft},
};

use super::Pcef;
use crate::{
    aaa::policy::{Ccr, Decision, Failure, Flow, Grant, Install, Operation},
    lifecycle::SessionManager,
    output::Action,
    session::{BearerKey, ReleaseReason},
    testing::{actions, add_bearer, establish, events, kbit, manager, names},
};

const GX: &str = "diameter = { gx = true, gx-unmatched = 'drop' }";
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

/// The PCRF allows the bearer that it was asked about. Returns the next CCRs.
fn allow(
    now: Instant,
    pcef: &mut Pcef,
    sessions: &mut SessionManager,
    first: BearerKey,
    installs: Vec<Install>,
) -> Vec<Ccr> {
    let decision = Decision { pcrf: Some("c.b".into()), installs, ..Decision::default() };
    pcef.handle_cca(now, sessions, first.charging_id, Ok(decision.into()));
    settle(pcef, sessions).0
}

#[test]
fn a_rule_lets_its_uplink_pass_only_on_the_bearer_that_it_is_bound_to() {
    let now = Instant::now();
    let (mut pcef, mut sessions, first) = new_session(now);
    allow(now, &mut pcef, &mut sessions, first, Vec::new());
    add_bearer(now, &mut sessions, first.session, 6);
    settle(&mut pcef, &mut sessions);
    let flows = vec![Flow {
        ways: [true; 2],
        components: Components { protocol: Some(17), ..Components::default() },
    }];
    allow(
        now,
        &mut pcef,
        &mut sessions,
        first,
        vec![Install { bearer: Some(Nsapi::from_octet(6)), flows, ..Install::default() }],
    );

    sessions.reroute(first.session);
    let lengths = actions(&mut sessions).into_iter().filter_map(|action| {
        if let Action::Screen(_, filters) = action { Some(filters?.len()) } else { None }
    });
    assert_eq!(Vec::from_iter(lengths), [0, 1]);
}

#[test]
fn the_pcrf_never_hears_of_a_bearer_that_its_last_answer_has_displaced() {
    let now = Instant::now();
    let (mut pcef, mut sessions, first) = new_session(now);
    allow(now, &mut pcef, &mut sessions, first, Vec::new());
    let [_, loser] = [6, 7].map(|nsapi| add_bearer(now, &mut sessions, first.session, nsapi));
    let Ok(Tft::Create(same_precedence)) = Tft::decode(&[0x21, 1, 6, 2, 0x30, 6]) else {
        panic!("it is a TFT")
    };
    sessions.get_mut(first.session).unwrap().bearers.get_mut(loser.charging_id).unwrap().filters =
        same_precedence.into();
    settle(&mut pcef, &mut sessions);
    // A rule without a flow fails, and so there is a report to send.
    let next = allow(now, &mut pcef, &mut sessions, first, vec![Install::default()]);
    assert!(
        matches!(&next[..], [Ccr { operation: None, reports, .. }] if reports.len() == 1),
        "{next:?}"
    );
}
