use std::{
    mem,
    net::{IpAddr, Ipv4Addr},
    time::Instant,
};

use ggsn_common::ids::{ApnId, Domain};

use super::{
    NetworkActivation,
    query::{Attempt, Notified, QueryAnswer, QueryKind},
};
use crate::{
    event::Event,
    lifecycle::SessionManager,
    output::EventCounter,
    testing::{PEER, actions, events, identity, manager, names, rng},
};

const ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 45, 0, 9));

fn listed() -> (NetworkActivation, SessionManager) {
    let subscriber = format!(
        "subscriber = [{{ imsi = '{}', ipv4-address = '{ADDRESS}', network-activation = true, sgsn = {{ address = '{}' }} }}]",
        identity(1).imsi,
        PEER.address
    );
    let sessions = manager("", &subscriber);
    (NetworkActivation::new(sessions.config(), rng()), sessions)
}

/// Returns the attempt that the packet starts, if it starts one.
fn send_packet(
    now: Instant,
    part: &mut NetworkActivation,
    sessions: &mut SessionManager,
) -> Option<Attempt> {
    part.handle_packet(now, sessions, (Domain::SHARED, ADDRESS), vec![0; 100]);
    let Event::Query(query) = events(sessions).pop()? else { return None };
    if let QueryKind::Notify(attempt, ..) = query.kind { Some(attempt) } else { None }
}

#[test]
fn packets_are_held_up_to_the_limit_and_follow_the_mobile() {
    let (now, (mut part, mut sessions)) = (Instant::now(), listed());
    assert_eq!((0..10).filter_map(|_| send_packet(now, &mut part, &mut sessions)).count(), 1);
    sessions.resources_mut().retake(ApnId(0), Some(identity(1).imsi), ADDRESS.into()).unwrap();
    part.handle_event(now, &mut sessions, &Event::Attached(identity(1).imsi, PEER.node()));
    part.handle_timeout(now, &mut sessions);
    assert_eq!(names(&actions(&mut sessions)), ["Downlink"; 8]);
    assert_eq!(sessions.outbox().counters().events[&EventCounter::HeldPacketOverflow], 2);
    assert_eq!((part.held_octets, part.poll_timeout()), (0, None));
}

#[test]
fn the_pause_after_a_failure_doubles_and_an_earlier_attempts_answer_is_ignored() {
    let (mut now, (mut part, mut sessions)) = (Instant::now(), listed());
    let (mut earlier, mut pauses) = (None, Vec::new());
    for _ in 0..3 {
        let attempt = send_packet(now, &mut part, &mut sessions).unwrap();
        let mut refuse = |part: &mut NetworkActivation, attempt| {
            part.handle_event(
                now,
                &mut sessions,
                &Event::QueryAnswered(attempt, QueryAnswer::Notified(Notified::Refused)),
            )
        };
        earlier.replace(attempt).into_iter().for_each(|earlier| refuse(&mut part, earlier));
        assert_eq!(part.poll_timeout(), None);
        refuse(&mut part, attempt);
        assert_eq!(send_packet(now, &mut part, &mut sessions), None);
        let due = part.poll_timeout().unwrap();
        pauses.push(due - mem::replace(&mut now, due));
        part.handle_timeout(now, &mut sessions);
    }
    assert_eq!(
        pauses,
        [1, 2, 4].map(|factor| factor * sessions.config().apns[0].activation_backoff)
    );
}
