//! What a roaming peer cannot do to the home network's contexts.

use ggsn_tests::{
    gtp::{self, ie, octets},
    sgsn::{IPV4, NSAPI},
};

use super::*;

const BORDER: &str = "[gn]\npeers = ['192.0.2.0/28']\nroaming-peers = ['192.0.2.128/28']";

/// A home SGSN has a context in each version. The bench's SGSN is the roaming one.
fn border(more: &str) -> (Bench, [sgsn::Context; 2]) {
    let mut bench = Bench::new(BORDER, more);
    let contexts = [0, 1].map(|version| bench.create(version, version.into(), IPV4));
    bench.sgsn = Requests::new([192, 0, 2, 130]);
    (bench, contexts)
}

#[test]
fn a_guessed_tid_neither_moves_nor_ends_a_context() {
    let (mut bench, [mut v0, _]) = border("");
    let before = bench.installed.clone();
    for n in [0, 1] {
        v0.tid = sgsn::tid(&sgsn::imsi(n), NSAPI);
        assert_eq!(bench.request(&bench.sgsn.update_request(&v0, 0x500)).cause(), 192);
        bench.request(&bench.sgsn.delete_request(&v0));
        let anonymous = Message { kind: gtp::CREATE_AA, ..bench.sgsn.create_request(0, n, IPV4) };
        assert_eq!(bench.request(&anonymous).cause(), 201);
        let refused = bench.sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn("other"));
        assert_eq!(bench.request(&refused).cause(), 219);
    }
    let by_imsi = Message { kind: gtp::UPDATE, ..bench.sgsn.create_request(1, 0, IPV4) };
    assert_eq!(bench.request(&by_imsi).cause(), 192);
    assert_eq!(bench.installed, before);
}

#[test]
fn a_subscriber_who_turns_up_abroad_is_deleted_at_home() {
    let (mut bench, _) = border("");
    let (peer, payload) =
        (([192, 0, 2, 130], 2123).into(), bench.sgsn.create_request(1, 1, IPV4).encode());
    bench.gateway.handle_datagram(bench.now, &Datagram { port: Port::Control, peer, payload });
    let sent: Vec<_> =
        bench.settle().iter().map(|sent| (sent.peer.to_string(), sent.payload[1])).collect();
    assert_eq!(
        sent,
        [("192.0.2.2:2123".into(), gtp::DELETE), ("192.0.2.130:2123".into(), gtp::CREATE + 1)]
    );
}

#[test]
fn its_user_plane_is_not_in_the_home_network() {
    let (mut bench, _) = border("");
    let request = bench.sgsn.create_request(1, 5, IPV4).without(ie::GSN_ADDRESS);
    let request =
        request.and(ie::GSN_ADDRESS, [192, 0, 2, 130]).and(ie::GSN_ADDRESS, [192, 0, 2, 2]);
    assert_eq!(bench.request(&request).cause(), 201);
}

#[test]
fn an_anonymous_mobile_has_no_static_address() {
    let (mut bench, _) = border("");
    let request =
        bench.sgsn.create_request(0, 5, IPV4).with(ie::END_USER_ADDRESS, octets("f121 0a2d0063"));
    assert_eq!(bench.request(&Message { kind: gtp::CREATE_AA, ..request }).cause(), 200);
}

#[test]
fn its_addresses_share_one_limit() {
    let gn = Config::example_with(BORDER, "").gn;
    let kept_under = |last| gn.rate_of([192, 0, 2, last].into()).map(|(address, _)| address);
    assert_eq!(
        [2, 130, 131].map(kept_under),
        [None, Some([192, 0, 2, 128].into()), Some([192, 0, 2, 128].into())]
    );
}
