use std::time::{Duration, Instant};

use ggsn_common::ids::Slot;
use ggsn_config::Config;
use ggsn_wire::{
    gtp::{Port, RestartCounter},
    pdp::ChargingId,
};

use super::{
    Transport,
    endpoint::{ControlEndpoint, Datagram, UserEndpoint},
    peers::{Peers, Recovery},
    response_cache::ResponseCache,
    supervision::PathTimer,
    transactions::{Sequence, Transaction, Transactions},
};
use crate::{
    GRACE,
    output::Outbox,
    session::{SessionId, SessionKey},
    testing::{PEER, bearer_request},
};

const SECOND: Duration = Duration::from_secs(1);

fn key(n: u32) -> SessionKey {
    SessionKey { first_charging_id: ChargingId(n), id: SessionId(n) }
}

#[test]
fn a_path_is_supervised_for_as_long_as_it_is_used() {
    let (now, mut transport) = (Instant::now(), Transport::new(60 * SECOND));
    let other = ControlEndpoint { address: [192, 0, 2, 3].into(), ..PEER };
    transport.add_session(now, key(1), PEER);
    assert!(transport.supervisor_mut().path_is_down(now, PEER.path(), 90 * SECOND));
    // A move to the same peer forgets nothing.
    transport.move_session(now + SECOND, key(1), PEER, PEER);
    assert_eq!(transport.supervisor().paths_down(), 1);
    assert_eq!(
        transport.supervisor_mut().pop_due(now + 60 * SECOND),
        Some(PathTimer::Echo(PEER.path()))
    );

    transport.move_session(now, key(1), PEER, other);
    assert_eq!(
        (transport.supervisor().paths_down(), Vec::from_iter(transport.supervisor().paths())),
        (0, vec![other.path()])
    );
    assert_eq!(
        [PEER, other].map(|peer| transport.peers().knows(peer.address, key(1))),
        [false, true]
    );
    transport.remove_session(key(1), other);
    assert_eq!(transport.supervisor().poll_timeout(), None);
}

#[test]
fn the_number_of_a_peers_address_rests_before_another_gets_it() {
    let (now, mut transport, mut out) =
        (Instant::now(), Transport::new(Duration::ZERO), Outbox::default());
    let peer = |n: u8| UserEndpoint { address: [192, 0, 2, n].into(), ..bearer_request(5).peer };
    let first = transport.add_tunnel(now, Slot(0), peer(2), &mut out).unwrap();
    transport.remove_tunnel(now, Slot(0), peer(2));
    assert_ne!(transport.add_tunnel(now, Slot(1), peer(3), &mut out), Ok(first));
    assert_eq!(transport.add_tunnel(now + GRACE, Slot(2), peer(4), &mut out), Ok(first));
}

#[test]
fn a_restart_counter_that_has_gone_back_is_doubted_until_the_peer_confirms_it() {
    let mut peers = Peers::default();
    peers.join(PEER.address, key(1));
    assert!(matches!(peers.recovery(PEER.address, RestartCounter(5), false), Recovery::Nothing));
    assert!(matches!(peers.recovery(PEER.address, RestartCounter(4), false), Recovery::Doubtful));
    peers.join(PEER.address, key(2));
    assert!(matches!(
        peers.recovery(PEER.address, RestartCounter(4), true),
        Recovery::Restarted(_)
    ));
    assert_eq!([1, 2].map(|n| peers.knows(PEER.address, key(n))), [false, true]);
}

#[test]
fn a_request_is_sent_n3_times_and_its_number_wraps_at_the_protocols_highest() {
    for highest in [0xffff, 0xff_ffff] {
        let (mut now, gn, mut out) = (Instant::now(), Config::example("").gn, Outbox::default());
        let mut transactions = Transactions::new(highest - 1, highest);
        for purpose in ["answered", "unanswered"] {
            let transaction = Transaction { path: PEER.path(), purpose, is_version_guessed: false };
            assert!(transactions.send(now, &gn, &mut out, transaction, |_| Vec::new()));
        }
        assert_eq!(transactions.get(PEER.path(), Sequence(0)), Some(&"unanswered"));
        assert_eq!(
            transactions.finish(Sequence(highest)).map(|done| done.purpose),
            Some("answered")
        );
        let mut given_up = Vec::new();
        while let Some(due) = transactions.poll_timeout() {
            now = due;
            given_up.extend(
                transactions
                    .handle_timeout(now, &gn, &mut out)
                    .into_iter()
                    .map(|done| done.purpose),
            );
        }
        assert_eq!(
            (given_up, out.take_held().len()),
            (vec!["unanswered"], 1 + usize::from(gn.paths.n3_requests))
        );
    }
}

#[test]
fn only_the_same_octets_get_the_cached_response_and_only_for_a_time() {
    let (now, mut cache) = (Instant::now(), ResponseCache::new(Duration::ZERO));
    let request =
        Datagram { port: Port::Control, peer: PEER.path().socket_address(), payload: vec![1] };
    cache.insert(now, (&request, Sequence(9)), &[2], true);
    assert_eq!(cache.get(now + 29 * SECOND, &request, Sequence(9)), Some(&[2][..]));
    assert_eq!(cache.get(now, &request.reply(vec![3]), Sequence(9)), None);
    assert_eq!(cache.get(now + 30 * SECOND, &request, Sequence(9)), None);
}
