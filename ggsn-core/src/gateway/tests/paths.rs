use ggsn_tests::{
    gtp::{self, ie},
    sgsn::IPV4,
};

use super::*;

/// When each datagram of the next `seconds` is sent, and to which port. Nothing answers.
fn unanswered(bench: &mut Bench, seconds: u64) -> Vec<(u64, u16)> {
    let at = |second| {
        bench.pass(Duration::from_secs(1)).into_iter().map(move |sent| (second, sent.peer.port()))
    };
    (1..=seconds).flat_map(at).collect()
}

#[test]
fn echo_is_sent_n3_times_and_contexts_outlast_the_failure_by_the_hold() {
    let mut bench = Bench::new("", "");
    bench.create(0, 1, IPV4);
    let times: Vec<_> = unanswered(&mut bench, 140).into_iter().map(|(second, _)| second).collect();
    assert_eq!(times, [60, 63, 66, 69, 72, 135, 138]);
    assert_eq!(bench.gateway.paths_down(), 1);
    bench.pass(Duration::from_secs(75 + 599 - 140));
    assert_eq!(bench.installed.len(), 1);
    bench.pass(Duration::from_secs(1));
    assert_eq!((bench.installed.len(), bench.gateway.paths_down()), (0, 0));
}

#[test]
fn a_path_that_comes_back_keeps_its_contexts() {
    let mut bench = Bench::new("", "");
    bench.create(1, 1, IPV4);
    bench.pass(Duration::from_secs(100));
    assert_eq!(bench.gateway.paths_down(), 2);
    for _ in 0..2000 {
        for echo in bench.pass(Duration::from_secs(1)) {
            // The user plane's restart counter is always 0, and means nothing.
            bench.answer(&echo, |request| request.answer(u8::from(echo.port != Port::User)));
        }
    }
    assert_eq!((bench.installed.len(), bench.gateway.paths_down()), (1, 0));
}

#[test]
fn when_only_the_user_plane_fails_the_sgsn_is_told() {
    let mut bench = Bench::new("[gn]\npaths.failure-hold = 0", "");
    bench.create(1, 1, IPV4);
    let sent = bench.pass(Duration::from_secs(60));
    let echo = sent.iter().find(|echo| echo.port == Port::Control).unwrap();
    bench.answer(echo, |echo| echo.answer(1));
    let last = bench.pass(Duration::from_secs(15)).pop().unwrap();
    assert_eq!(
        (last.port, Message::decode(&last.payload).kind, bench.installed.len()),
        (Port::Control, gtp::DELETE, 0)
    );
}

#[test]
fn a_response_counts_only_from_the_right_peer_and_of_the_right_type() {
    let mut bench = Bench::new("", "");
    bench.create(0, 1, IPV4);
    let echo = bench.pass(Duration::from_secs(60)).remove(0);
    bench.answer(&Datagram { peer: ([192, 0, 2, 9], 3386).into(), ..echo.clone() }, |echo| {
        echo.answer(2)
    });
    bench.answer(&echo, |echo| Message { kind: gtp::DELETE, ..echo }.answer(128));
    bench.answer(&echo, |echo| echo.answer(2).and(100, [1]));
    bench.answer(&echo, |echo| echo.answer(1));
    bench.answer(&echo, |echo| echo.answer(2));
    assert_eq!(
        (bench.counted("unexpected"), bench.counted("invalid-format"), bench.installed.len()),
        (3, 1, 1)
    );
}

#[test]
fn a_restart_counter_is_remembered_while_the_peer_has_no_session() {
    let mut bench = Bench::new("", "");
    let refused = bench.sgsn.create_request(1, 1, IPV4).with(ie::APN, gtp::apn("other"));
    assert_eq!(bench.request(&refused).cause(), 219);
    bench.activate(&bench.sgsn.create_request(1, 2, IPV4).without(ie::RECOVERY));
    bench.activate(&bench.sgsn.create_request(1, 3, IPV4).with(ie::RECOVERY, [2]));
    assert_eq!(bench.installed.len(), 1);
}

#[test]
fn a_direct_tunnel_that_the_sgsn_does_not_replace_ends() {
    let mut bench = Bench::new("[gn]\npaths.echo-interval = 0", "");
    let context = bench.create(1, 1, IPV4);
    bench.request(&bench.sgsn.update_request(&context, 9).and(ie::DIRECT_TUNNEL, [1]));
    let payload = Message::new(1, gtp::ERROR_INDICATION).and(ie::DATA, [0, 0, 0, 9]).encode();
    let indication =
        Datagram { port: Port::User, peer: (bench.sgsn.address, 2152).into(), payload };
    // The second starts no second Update.
    (0..2).for_each(|_| bench.gateway.handle_datagram(bench.now, &indication));
    assert_eq!(bench.settle().len(), 1);
    assert_eq!(bench.installed.values().next().unwrap().service.downlink.unwrap().kbit, 0);
    let kinds: Vec<_> =
        bench.pass(Duration::from_secs(15)).iter().map(|sent| sent.payload[1]).collect();
    assert_eq!((kinds, bench.installed.len()), (vec![18, 18, 18, 18, 20], 0));
}

#[test]
fn a_session_ends_within_a_quarter_after_its_idle_timeout() {
    let mut bench = Bench::new("[gn]\npaths.echo-interval = 0", "idle-timeout = 100");
    bench.create(1, 1, IPV4);
    for _ in 0..10 {
        bench.packets += 1;
        assert_eq!(bench.pass(Duration::from_secs(99)), []);
    }
    bench.packets += 1;
    let (first, port) = unanswered(&mut bench, 200)[0];
    assert!((100..=125).contains(&first) && port == 2123);
}

/// No single step may be long, or other signalling would wait for it.
#[test]
fn half_a_million_contexts_are_purged_between_other_requests() {
    const COUNT: u32 = 500_000;
    let mut bench =
        Bench::new("max-contexts = 600000", "[[apn]]\nname = 'big'\nipv4-pool = '100.64.0.0/10'");
    let mut request = bench.sgsn.create_request(1, 0, IPV4).with(ie::APN, gtp::apn("big")).encode();
    for n in 0..COUNT {
        // The last six digits of the IMSI but one.
        let digits =
            [n % 100, n / 100 % 100, n / 10_000].map(|pair| ((pair / 10) << 4 | (pair % 10)) as u8);
        request[17..20].copy_from_slice(&digits);
        let datagram = Datagram {
            port: Port::Control,
            peer: (bench.sgsn.address, 2123).into(),
            payload: request.clone(),
        };
        bench.gateway.handle_datagram(bench.now, &datagram);
        bench.gateway.take_actions();
    }
    let gateway = &mut bench.gateway;
    assert_eq!(gateway.context_count(), COUNT as usize);

    let other = Requests::new([192, 0, 2, 3]);
    let mut answered = 0;
    gateway.sessions.note_restart_counter(bench.now, bench.sgsn.address, RestartCounter(2), None);
    while gateway.sessions.poll_timeout(false).is_some_and(|due| due <= bench.now) {
        let before = gateway.context_count();
        gateway.handle_timeout(bench.now, &0);
        assert!(before - gateway.context_count() <= BATCH);
        let payload = other.create_request(1, 70_000_000 + answered, IPV4).encode();
        gateway.handle_datagram(
            bench.now,
            &Datagram { port: Port::Control, peer: (other.address, 2123).into(), payload },
        );
        answered += gateway
            .take_actions()
            .into_iter()
            .filter(|action| matches!(action, Action::Send(_)))
            .count() as u32;
    }
    assert!(answered >= COUNT / BATCH as u32 - 1);
    assert_eq!(gateway.context_count(), answered as usize);
}

#[test]
fn the_deletes_for_a_failed_user_plane_wait_for_their_answers() {
    let mut bench = Bench::new("[gn]\npaths.failure-hold = 0", "");
    for n in 0..20_000 {
        bench.create(1, n, IPV4);
    }
    let sent = bench.pass(Duration::from_secs(60));
    bench.answer(sent.iter().find(|echo| echo.port == Port::Control).unwrap(), |echo| {
        echo.answer(1)
    });
    // Past the bench, whose own checks would take quadratic time.
    let (gateway, mut deletes) = (&mut bench.gateway, 0);
    while let Some(due) =
        gateway.poll_timeout().filter(|&due| due <= bench.now + Duration::from_secs(16))
    {
        gateway.handle_timeout(due, &0);
        deletes += gateway
            .take_actions()
            .into_iter()
            .filter(|action| matches!(action, Action::Send(sent) if sent.payload[1] == gtp::DELETE))
            .count();
    }
    assert_eq!(deletes, 16_384);
}
