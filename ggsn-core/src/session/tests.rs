use std::time::{Duration, Instant};

use ggsn_common::ids::{ApnId, Mtu};

use super::{Session, release_reason::ReleaseReason};
use crate::{
    lifecycle::SessionManager,
    testing::{add_bearer, establish, identity, manager},
    time::{Epoch, Stamp},
};

#[test]
fn writing_marks_a_session_for_the_store_and_reading_does_not() {
    let (now, mut sessions) = (Instant::now(), manager("", ""));
    let id = establish(now, &mut sessions, 1).session;
    let marked: Vec<_> = sessions.take_changes().0.into_iter().collect();
    assert_eq!(marked, [sessions.get(id).unwrap().key()]);

    assert_eq!(sessions.get_mut(id).unwrap().mtu, Mtu(1452));
    sessions.get_mut(id).unwrap().into_unmarked().next_advertisement = None;
    assert_eq!(sessions.take_changes().0, [].into());
    sessions.get_mut(id).unwrap().mtu = Mtu(1400);
    assert_eq!(Vec::from_iter(sessions.take_changes().0), marked);
}

#[test]
fn the_oldest_bearer_takes_the_place_of_the_default_and_each_index_follows() {
    let (now, mut sessions) = (Instant::now(), manager("", ""));
    let first = establish(now, &mut sessions, 1);
    let [second, third] = [6, 7].map(|nsapi| add_bearer(now, &mut sessions, first.session, nsapi));
    let slot = sessions.table().bearer(first).unwrap().1.slot;
    sessions.release(now, first, ReleaseReason::Deleted);

    let (table, imsi) = (sessions.table(), identity(1).imsi);
    let session = table.get(first.session).unwrap();
    assert_eq!(
        (session.key_of(session.bearers.default_bearer()), session.bearer_keys()),
        (second, vec![second, third])
    );
    assert_eq!(
        Vec::from_iter(table.of_subscriber(imsi, None).map(|(_, bearer)| bearer.nsapi.value())),
        [6, 7]
    );
    assert_eq!(
        (table.with_charging_id(first.charging_id), table.is_slot_taken(slot)),
        (None, false)
    );
    assert_eq!((table.bearer_count(), table.bearers_in(ApnId(0))), (2, 2));
}

#[test]
fn the_key_of_a_bearer_does_not_lead_to_the_next_with_its_nsapi() {
    let (now, mut sessions) = (Instant::now(), manager("", ""));
    let id = establish(now, &mut sessions, 1).session;
    let old = add_bearer(now, &mut sessions, id, 6);
    sessions.release(now, old, ReleaseReason::Deleted);
    let new = add_bearer(now, &mut sessions, id, 6);
    sessions.release(now, old, ReleaseReason::Deleted);
    assert_eq!([old, new].map(|key| sessions.table().bearer(key).is_some()), [false, true]);
}

/// A million blocks of 384 octets cost mimalloc 448 each, and those of 376 cost it 384.
#[test]
fn a_session_with_its_default_bearer_fits_376_octets() {
    assert!(size_of::<Session>() <= 376, "{}", size_of::<Session>());
}

#[test]
fn an_idle_session_is_packed_and_comes_back_with_what_the_store_does_not_keep() {
    let (now, mut sessions) = (Instant::now(), manager("", ""));
    let (id, epoch) = (establish(now, &mut sessions, 1).session, Epoch(now, Stamp(1 << 40)));
    let unpacked = |sessions: &mut SessionManager| {
        sessions.pack_idle(now, epoch, []);
        sessions.table().unpacked()
    };
    assert_eq!(unpacked(&mut sessions), 1, "its activation is not answered yet");

    let (session, at) =
        (sessions.get_mut(id).unwrap().into_unmarked(), now + Duration::from_nanos(1_234_567));
    for bearer in session.bearers.iter_mut() {
        (bearer.is_unanswered, bearer.qos.granted) =
            (false, bearer.qos.granted.profile().into_owned().into());
    }
    session.next_advertisement = Some(at);
    let before = format!("{session:?}");
    assert_eq!(unpacked(&mut sessions), 0);
    assert_eq!(format!("{:?}", sessions.get(id).unwrap()), before);
    assert_eq!(unpacked(&mut sessions), 0);

    sessions.get_mut(id).unwrap().mtu = Mtu(1400);
    assert_eq!(unpacked(&mut sessions), 0);
    assert_eq!(Vec::from_iter(sessions.table().map(|session| session.mtu)), [Mtu(1400)]);
    sessions.serve(id);
    assert_eq!(unpacked(&mut sessions), 1, "a service may add to its record");
}
