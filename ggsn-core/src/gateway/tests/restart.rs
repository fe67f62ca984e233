use ggsn_tests::{
    gtp::{self, ie},
    sgsn::{IPV4, IPV4V6},
};

use super::*;

fn config(top: &str, more: &str) -> Arc<Config> {
    Config::example_with(&format!("{top}\n{QUIET}"), more).into()
}

#[test]
fn timeouts_keep_their_end_and_advertisements_do_not_start_over() {
    let mut bench = Bench::new(QUIET, "absolute-timeout = 1000");
    bench.create(1, 1, IPV4V6);
    bench.pass(Duration::from_secs(400));
    let advertised = bench.to_mobiles.len();
    bench.crash(config("", ""));
    assert_eq!(bench.pass(Duration::from_secs(599)), []);
    assert_eq!(bench.pass(Duration::from_millis(1002))[0].payload[1], gtp::DELETE);
    assert!(bench.to_mobiles.len() <= advertised + 1);
}

#[test]
fn the_sgsns_restart_counter_is_remembered_and_a_purge_is_finished() {
    let mut bench = Bench::new(QUIET, "");
    for n in 0..300 {
        bench.create(1, n, IPV4);
    }
    bench.crash(config("", ""));
    bench.activate(&bench.sgsn.create_request(1, 999, IPV4).with(ie::RECOVERY, [2]));
    assert_eq!(bench.installed.len(), 300 - BATCH + 1);
    assert_eq!(
        (bench.crash(config("", "")), bench.installed.len(), bench.stored.len()),
        (Vec::new(), 1, 1)
    );
}

#[test]
fn a_session_that_the_config_has_no_place_for_is_deleted_at_its_sgsn() {
    for more in ["", "[[apn]]\nname = 'other'\nipv4-pool = '10.5.0.0/24'"] {
        let mut bench = Bench::new(QUIET, "[[apn]]\nname = 'other'\nipv4-pool = '10.4.0.0/24'");
        bench.create(1, 1, IPV4);
        bench.activate(&bench.sgsn.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("other")));
        let sent = bench.crash(config("", more));
        assert_eq!(
            (sent.len(), sent[0].payload[1], bench.installed.len(), bench.stored.len()),
            (1, gtp::DELETE, 1, 1)
        );
    }
}

#[test]
fn teids_outlast_any_change_of_max_contexts_and_the_tables_shrink_once_they_may() {
    let mut bench = Bench::new(&format!("max-contexts = 5000\n{QUIET}"), "");
    let contexts: Vec<_> = (0..200).map(|n| bench.create(1, n, IPV4)).collect();
    for max_contexts in [100_000, 10, 5000, 10] {
        bench.crash(config(&format!("max-contexts = {max_contexts}"), ""));
        let geometry = bench.gateway.geometry();
        assert_eq!(Geometry::mask_of(geometry.slots), geometry.slot_mask);
        for context in &contexts {
            let slot = geometry.slot_of(ggsn_common::ids::Teid(context.ggsn_data));
            assert!(slot.0 < geometry.slots && bench.installed[&slot].teid.0 == context.ggsn_data);
        }
    }
    assert_eq!(bench.request(&bench.sgsn.create_request(1, 999, IPV4)).cause(), 199);
    contexts.iter().for_each(|context| drop(bench.request(&bench.sgsn.delete_request(context))));
    bench.create(1, 999, IPV4);
    bench.crash(config("max-contexts = 10", ""));
    assert_eq!(bench.gateway.geometry(), Geometry::new(10));
}

#[test]
fn a_session_of_format_1_opens() {
    let saved = hex::decode(include_str!("session-1.hex").replace('\n', "")).unwrap();
    let mut bench = Bench::new(QUIET, "");
    bench.stored.insert(
        SessionKey { first_charging_id: ChargingId(0), id: crate::session::SessionId(1) },
        saved,
    );
    bench.crash(config("charging = {}", ""));
    let (session, context) =
        bench.gateway.contexts().find(|(_, context)| !context.filters.is_empty()).unwrap();
    let attrs = session.attrs_of(context, bench.gateway.config()).unwrap();
    assert_eq!(
        (attrs.imsi.to_string(), attrs.nsapi.value(), attrs.qos_text()),
        (sgsn::imsi(1), 6, "99-0b921f7396000074fbffff".into())
    );
    assert_eq!(
        (session.assigned.ipv4, context.peer.tunnel_id.value()),
        (Some([10, 45, 0, 1].into()), 0x0600_0102)
    );
}

#[test]
fn a_restart_counter_that_is_learnt_late_is_remembered() {
    let mut bench = Bench::new(QUIET, "");
    bench.activate(&bench.sgsn.create_request(1, 1, IPV4).without(ie::RECOVERY));
    bench.request(&bench.sgsn.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("other")));
    bench.crash(config("", ""));
    bench.activate(&bench.sgsn.create_request(1, 3, IPV4).with(ie::RECOVERY, [2]));
    assert_eq!(bench.installed.len(), 1);
}

#[test]
fn a_session_outlasts_any_change_of_billing_but_the_loss_of_its_accounting_servers() {
    let radius = "radius.accounting = [{ address = '198.51.100.2:1813', secret = 's' }]";
    let both = format!("charging = {{}}\n{radius}");
    for (before, after, is_kept) in [
        ("", "charging = {}", true),
        ("charging = {}", "", true),
        ("charging = {}", &both[..], true),
        (&both, "charging = {}", false),
        (radius, &both, true),
    ] {
        let mut bench = Bench::new(QUIET, before);
        bench.create(1, 1, IPV4);
        let deletes = bench.crash(config("", after)).len();
        assert_eq!((deletes, bench.installed.len()), (usize::from(!is_kept), usize::from(is_kept)));
    }
}

#[test]
fn a_context_that_the_store_does_not_take_is_refused_now_and_when_asked_again() {
    let mut bench = Bench::new(QUIET, "");
    let kept = bench.create(1, 1, IPV4);
    for request in [
        bench.sgsn.create_request(0, 2, IPV4),
        bench.sgsn.secondary_request(&kept, 6, "21 01 01 02 3011"),
    ] {
        for _ in 0..2 {
            bench.deliver(request.version, request.encode());
        }
        let commit = bench.store();
        bench.gateway.handle_commit_failure(bench.now, commit);
        let unsent = bench.carry_out();
        assert_eq!((bench.settle(), bench.installed.len(), bench.stored.len()), (Vec::new(), 1, 1));
        let again = bench.request(&request);
        assert!(
            again.cause() == 199
                && unsent
                    .iter()
                    .map(|sent| Message::decode(&sent.payload))
                    .eq([again.clone(), again])
        );
    }
    assert_eq!((bench.counted("accepted"), bench.counted("not-billable")), (1, 2));
}

#[test]
fn responses_wait_for_their_own_commit_while_later_requests_are_served() {
    let mut bench = Bench::new(QUIET, "");
    let kept = bench.create(1, 1, IPV4);
    let commits =
        [bench.sgsn.create_request(1, 2, IPV4), bench.sgsn.delete_request(&kept)].map(|request| {
            bench.deliver(1, request.encode());
            bench.store()
        });
    assert_eq!((bench.carry_out(), bench.installed.len()), (Vec::new(), 1));
    for (commit, request) in commits.into_iter().zip([gtp::CREATE, gtp::DELETE]) {
        bench.gateway.handle_committed(commit);
        assert_eq!(
            Vec::from_iter(bench.carry_out().iter().map(|sent| sent.payload[1])),
            [request + 1]
        );
    }
}

#[test]
fn an_acceptance_that_waits_for_a_later_commit_is_revoked_with_its_bearer() {
    let accounting = "radius = { accounting = [{ address = '198.51.100.2:1813', secret = 's' }], wait-for-start = 'response' }";
    for is_taken in [false, true] {
        let mut bench = Bench::new(QUIET, accounting);
        bench.deliver(1, bench.sgsn.create_request(1, 1, IPV4).encode());
        let first = bench.store();
        bench.gateway.handle_started(bench.now, ChargingId(1));
        is_taken.then(|| bench.store());
        bench.gateway.handle_commit_failure(bench.now, first);
        let causes: Vec<_> =
            bench.settle().iter().map(|sent| Message::decode(&sent.payload).cause()).collect();
        assert_eq!((causes, bench.gateway.context_count(), bench.stored.len()), (vec![199], 0, 0));
    }
}

/// The other node's clock has nothing to do with ours, and it has written its records 40 s ago.
#[test]
fn another_nodes_records_are_taken_over_one_at_a_time_with_their_timeouts() {
    let [mut first, mut second] = [(); 2].map(|()| Bench::new(QUIET, "absolute-timeout = 100"));
    let contexts = [1, 2, 3].map(|n| first.create(1, n, IPV4));
    let clock = Clock::Wall(second.now, Timestamp::UNIX_EPOCH + Duration::from_secs(40));
    for (count, saved) in (1..).zip(first.stored.values()) {
        let mut stored = StoredSessions::default();
        stored.add(saved).unwrap();
        let records = stored.take_sessions();
        second.gateway.restore(second.now, clock, stored, records, Vec::new(), |_| ());
        assert_eq!((second.settle(), second.installed.len()), (Vec::new(), count));
    }
    assert_eq!(second.installed, first.installed);
    assert_eq!(second.request(&first.sgsn.delete_request(&contexts[0])).cause(), 128);
    for (seconds, left) in [(59, 2), (2, 0)] {
        second.pass(Duration::from_secs(seconds));
        assert_eq!(second.installed.len(), left);
    }
}
