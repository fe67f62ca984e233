use std::{num::NonZeroU32, time::Instant};

use ggsn_common::ids::{ApnId, Family};
use ggsn_wire::location::AccessNetworkInfo;

use super::{
    SessionManager,
    modification::{Acceptance, ModificationAnswer},
};
use crate::{
    GRACE,
    event::{Deactivation, Event},
    refusal::Refusal,
    session::{BearerKey, ReleaseReason},
    testing::{PEER, actions, add_bearer, establish, events, kbit, manager, names},
};

/// A session with two bearers, whose actions and events have been taken.
fn two_bearers(now: Instant) -> (SessionManager, [BearerKey; 2]) {
    let mut sessions = manager("", "");
    let first = establish(now, &mut sessions, 1);
    assert_eq!(names(&actions(&mut sessions)), ["SetPath", "Install", "Route"]);
    let second = add_bearer(now, &mut sessions, first.session, 6);
    assert_eq!(names(&actions(&mut sessions)), ["Install", "Route"]);
    events(&mut sessions);
    (sessions, [first, second])
}

#[test]
fn the_address_leaves_a_bearer_before_that_is_withdrawn_and_the_last_takes_its_session() {
    let now = Instant::now();
    let (mut sessions, [first, second]) = two_bearers(now);
    sessions.release(now, first, ReleaseReason::Deleted);
    assert_eq!(names(&actions(&mut sessions)), ["Route", "Withdraw", "Ended"]);
    assert_eq!(names(&events(&mut sessions)), ["BearerReleased"]);

    sessions.deactivate(now, second, ReleaseReason::Disconnected);
    assert_eq!(names(&actions(&mut sessions)), ["Unroute", "Released", "Withdraw", "Ended"]);
    assert!(matches!(
        events(&mut sessions)[..],
        [
            Event::Deactivate(Deactivation { peer: PEER, teardown: true, .. }),
            Event::SessionReleased { is_peer_told: true, .. }
        ]
    ));

    assert_eq!((sessions.is_empty(), sessions.poll_timeout(false)), (false, Some(now + GRACE)));
    sessions.handle_timeout(now + GRACE, &0, false);
    assert_eq!(names(&actions(&mut sessions)), ["Closed", "Closed"]);
    assert!(sessions.is_empty() && sessions.transport().supervisor().paths().next().is_none());
    assert_eq!(sessions.resources().addresses(ApnId(0)).pool_use(Family::V4).0, 0);
}

#[test]
fn only_a_bearer_whose_activation_is_unanswered_can_be_refused() {
    let now = Instant::now();
    let (mut sessions, keys) = two_bearers(now);
    sessions.table.bearer_mut(keys[0]).unwrap().is_unanswered = false;
    assert_eq!(
        keys.map(|key| sessions.refuse(
            now,
            key,
            &Refusal::NotBillable,
            ReleaseReason::NotBillable
        )),
        [false, true]
    );
    assert_eq!(names(&events(&mut sessions)), ["BearerRefused", "BearerReleased"]);
}

#[test]
fn new_rates_hold_whatever_the_peer_answers_and_an_answer_to_older_ones_changes_nothing() {
    let now = Instant::now();
    let (mut sessions, [key, _]) = two_bearers(now);
    let receipts = [500, 300].map(|rate| sessions.change_rates(key, [kbit(rate), None]).unwrap());
    let Ok([Event::Modify(older), Event::Modify(newer)]) =
        <[_; 2]>::try_from(events(&mut sessions))
    else {
        panic!("not two")
    };
    let mut lowered = crate::testing::qos();
    lowered.set_maximum([kbit(100), None]);
    let accepted = Some(Acceptance {
        qos: Some(lowered),
        user: None,
        access_network: AccessNetworkInfo::default(),
    });
    sessions.modified(
        now,
        PEER.path(),
        *older,
        Some(ModificationAnswer { code: 1, is_unknown: false, accepted }),
    );
    sessions.modified(now, PEER.path(), *newer, None);
    assert_eq!(sessions.table().bearer(key).unwrap().1.qos.policed, [kbit(300), kbit(10_000)]);
    assert_eq!(
        receipts.map(|receipt| receipt.get().unwrap().map(|reply| reply.is_lowered)),
        [Some(true), None]
    );
}

#[test]
fn a_purge_that_sends_requests_waits_while_the_front_end_is_busy() {
    let now = Instant::now();
    let (mut sessions, _) = two_bearers(now);
    sessions.set_drained(["internet".into()].into());
    sessions.disconnect_apns(now, vec![ApnId(0)], NonZeroU32::MIN);
    sessions.handle_timeout(now, &0, true);
    assert_eq!((sessions.table().bearer_count(), sessions.poll_timeout(true)), (2, None));
    sessions.handle_timeout(now, &0, false);
    assert_eq!(sessions.table().bearer_count(), 0);
}
