use ggsn_tests::{
    gtp::{self, ie, octets},
    sgsn::IPV4,
};

use super::*;

const HLR: &str = "map-converter.address = '192.0.2.9'";

fn bench(gn: &str) -> Bench {
    let subscriber = "imsi = '001010000000007'\nipv4-address = '10.45.0.7'\nnetwork-activation = true\nsgsn.address = '192.0.2.2'";
    Bench::new(
        &format!("[gn]\npaths.echo-interval = 0\n{gn}"),
        &format!("[[apn.subscriber]]\n{subscriber}"),
    )
}

/// What a packet for the subscriber makes the gateway send.
fn call(bench: &mut Bench) -> Option<Datagram> {
    bench.gateway.handle_held(bench.now, (Domain::SHARED, [10, 45, 0, 7].into()), vec![0; 100]);
    bench.settle().pop()
}

#[test]
fn the_back_off_doubles_until_the_subscriber_comes() {
    let mut bench = bench("");
    for seconds in [30, 60, 120] {
        let notification = call(&mut bench).unwrap();
        assert_eq!(bench.answer(&notification, |request| request.answer(195)), []);
        bench.pass(Duration::from_secs(seconds - 1));
        assert_eq!(call(&mut bench), None);
        bench.pass(Duration::from_secs(1));
    }
    let notification = call(&mut bench).unwrap();
    // The Create overtakes the response, which is then ignored.
    bench.create(1, 7, IPV4);
    bench.answer(&notification, |request| request.answer(195));
    bench.pass(Duration::ZERO);
    assert_eq!(bench.released, 1);
    assert_eq!((call(&mut bench), bench.released), (None, 2));
}

#[test]
fn a_mobile_that_has_moved_is_looked_for_once() {
    let mut bench = bench(HLR);
    let notification = call(&mut bench).unwrap();
    let auth_request = bench.answer(&notification, |request| request.answer(194)).remove(0);
    assert_eq!(
        (auth_request.peer.to_string(), auth_request.payload[1]),
        ("192.0.2.9:2123".into(), gtp::SEND_ROUTEING_INFORMATION)
    );
    let notification = bench
        .answer(&auth_request, |request| request.answer(128).and(ie::GSN_ADDRESS, [192, 0, 2, 3]))
        .remove(0);
    assert_eq!(notification.peer.to_string(), "192.0.2.3:2123");
    let report = bench.answer(&notification, |request| request.answer(195)).remove(0);
    assert_eq!(report.payload[1], gtp::FAILURE_REPORT);

    // The MNRG flag outlasts any back-off, and an activation clears it.
    bench.pass(Duration::from_hours(2));
    assert_eq!(call(&mut bench), None);
    let context = bench.create(1, 7, IPV4);
    bench.request(&bench.sgsn.delete_request(&context));
    assert_eq!(call(&mut bench).unwrap().peer.to_string(), "192.0.2.2:2123");
}

#[test]
fn the_hlr_may_know_that_the_mobile_is_absent() {
    let mut bench = bench(HLR);
    let notification = call(&mut bench).unwrap();
    let auth_request = bench.answer(&notification, |request| request.answer(195)).remove(0);
    assert_eq!(
        bench.answer(&auth_request, |request| request.answer(128).and(ie::MAP_CAUSE, [27])),
        []
    );
    bench.pass(Duration::from_hours(2));
    // Only the converter is believed.
    let note =
        bench.sgsn.message(1, gtp::NOTE_MS_PRESENT).and(ie::IMSI, gtp::packed(&sgsn::imsi(7), 8));
    bench.request(&note.and(ie::GSN_ADDRESS, [192, 0, 2, 2]));
    assert_eq!(call(&mut bench), None);
}

#[test]
fn a_mobile_that_refuses_or_never_comes_is_backed_off_from() {
    let mut bench = bench(HLR);
    let notification = call(&mut bench).unwrap();
    bench.answer(&notification, |request| request.answer(128));
    let reject = bench
        .sgsn
        .message(1, gtp::PDU_NOTIFICATION_REJECT)
        .and(ie::CAUSE, [4])
        .and(ie::CONTROL, [0, 0, 0, 9]);
    let reject = reject
        .and(ie::END_USER_ADDRESS, octets("f121 0a2d0007"))
        .and(ie::APN, gtp::apn("internet"));
    bench.request(&Message {
        label: Message::decode(&notification.payload).number(ie::CONTROL).unwrap(),
        ..reject
    });
    assert_eq!(bench.pass(Duration::from_secs(30)), []);

    let notification = call(&mut bench).unwrap();
    bench.answer(&notification, |request| request.answer(128));
    bench.pass(Duration::from_secs(45 + 60));
    assert_eq!(bench.gateway.counters().events[&EventCounter::HeldPacketUnreachable], 2);
    assert!(call(&mut bench).is_some());
}

#[test]
fn the_sgsn_that_a_context_moved_to_is_the_last_known() {
    let mut bench = bench("");
    let context = bench.create(1, 7, IPV4);
    bench.sgsn = Requests::new([192, 0, 2, 3]);
    bench.request(&bench.sgsn.update_request(&context, 0x500));
    bench.request(&bench.sgsn.delete_request(&context));
    assert_eq!(call(&mut bench).unwrap().peer.to_string(), "192.0.2.3:2123");
}

#[test]
fn version_not_supported_has_the_other_version_tried_once() {
    let mut bench = bench("");
    let first = call(&mut bench).unwrap();
    let second = bench.answer(&first, |_| Message::new(0, 3)).remove(0);
    assert_eq!((second.peer.port(), second.payload[1]), (3386, first.payload[1]));
    assert_eq!(bench.answer(&second, |_| Message::new(0, 3)), []);
    assert_eq!(bench.pass(Duration::from_secs(29)), []);
}
