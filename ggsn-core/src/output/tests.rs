use std::time::Instant;

use super::{Outbox, action::Action, refusals::Refused};
use crate::{
    refusal::Refusal,
    session::ReleaseReason,
    testing::{PEER, actions, establish, identity, manager, names},
};

#[test]
fn a_last_frame_goes_ahead_of_its_bearers_withdrawal_or_not_at_all() {
    let (now, mut sessions) = (Instant::now(), manager("", ""));
    let key = establish(now, &mut sessions, 1);
    let slot = sessions.table().bearer(key).unwrap().1.slot;
    actions(&mut sessions);
    sessions.release(now, key, ReleaseReason::Deleted);
    for expected in [&["Unroute", "Released", "FrameToMobile", "Withdraw", "Ended"][..], &[]] {
        sessions.out().push_before_withdrawal(slot, Action::FrameToMobile(slot, Vec::new()));
        assert_eq!(names(&actions(&mut sessions)), expected);
    }
}

#[test]
fn the_latest_refusals_are_kept_and_only_a_traced_subscribers_are_traced() {
    let (at, mut out) = (Instant::now(), Outbox::default());
    out.set_traced(vec![identity(7).imsi]);
    for n in 0..1005 {
        let (imsi, refusal) = (Some(identity(n).imsi), Refusal::TableFull);
        out.note_refusal(Refused {
            at,
            peer: PEER.address,
            protocol: PEER.protocol,
            message: "create",
            imsi,
            apn: None,
            code: 199,
            refusal,
        });
    }
    assert_eq!((out.refusals().len(), out.refusals()[0].imsi), (1000, Some(identity(5).imsi)));
    assert_eq!(
        out.take_notes(),
        [(identity(7).imsi, "refused create with cause 199: max-contexts is reached".into())]
    );
}
