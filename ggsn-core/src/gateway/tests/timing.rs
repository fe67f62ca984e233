use ggsn_tests::{
    gtp::{ie, octets},
    sgsn::{IPV4, IPV6},
};

use super::*;

#[test]
fn advertisements_come_early_and_then_seldom_until_the_context_ends() {
    let mut bench = Bench::new("[gn]\npaths.echo-interval = 0", "");
    let (start, context) = (bench.now, bench.create(1, 1, IPV6));
    bench.create(1, 2, IPV4);
    bench.pass(Duration::from_hours(100));
    let times: Vec<_> = bench.to_mobiles.iter().map(|(at, _)| (*at - start).as_secs()).collect();
    assert_eq!(times[..5], [0, 2, 6, 14, 30]);
    assert!(
        times.len() > 20
            && times[4..].array_windows().all(|[a, b]| (16_200..=21_600).contains(&(b - a)))
    );

    bench.request(&bench.sgsn.delete_request(&context));
    bench.pass(Duration::from_hours(100));
    assert_eq!(bench.to_mobiles.len(), times.len());
}

#[test]
fn an_answer_is_repeated_for_the_same_request_and_for_a_time() {
    let mut bench = Bench::new("", "");
    let request = bench.sgsn.create_request(1, 1, IPV4);
    let first = bench.request(&request);
    bench.pass(Duration::from_secs(30) - Duration::from_secs(1));
    assert_eq!(bench.request(&request), first);
    bench.pass(Duration::from_secs(1));
    assert_ne!(bench.request(&request), first);

    // The sequence number has wrapped.
    bench
        .activate(&Message { sequence: request.sequence, ..bench.sgsn.create_request(1, 2, IPV4) });
    assert_eq!((bench.installed.len(), bench.counted("retransmission")), (2, 1));
}

#[test]
fn a_restarted_peer_is_purged_in_batches() {
    let mut bench = Bench::new("", "");
    let contexts: Vec<_> = (0..1000).map(|n| bench.create(1, n, IPV4)).collect();
    let other = Requests::new([192, 0, 2, 3]);
    bench.activate(&other.create_request(1, 2000, IPV4));

    // The context that the request is about is valid (TS 29.060 7.3.3).
    let update = bench.sgsn.update_request(&contexts[0], 9).with(ie::RECOVERY, [2]);
    assert_eq!(bench.request(&update).cause(), 128);
    assert!((1001 - BATCH..1001).contains(&bench.installed.len()));
    bench.pass(Duration::ZERO);
    assert_eq!(bench.installed.len(), 2);
}

#[test]
fn what_a_stranger_can_trigger_is_limited() {
    let mut bench = Bench::new("", "");
    let answered = (0..1000).filter_map(|_| bench.send(1, octets("4001 0004 00000100"))).count();
    assert_eq!((answered, bench.counted("other-version")), (100, 1000));
    bench.pass(Duration::from_secs(10));
    assert_eq!(bench.send(1, octets("4003 0004 00000100")), None);
}
