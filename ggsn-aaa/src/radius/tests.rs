//! The client in virtual time.

use std::{
    collections::{BTreeMap, HashSet},
    convert::Infallible,
    time::Duration,
};

use ggsn_core::aaa::{SessionAttributes, Termination, Volume, Volumes};
use ggsn_wire::radius::{Attributes, Code, Packet, Secret, kind};
use proptest::{collection::vec, prelude::*};

use super::*;

const SERVERS: &str = "[{ address = '198.51.100.2:1812', secret = 's' }, { address = '198.51.100.3:1812', secret = 's' }]";
const ACCOUNTING: Group = Group { apn: ApnId(0), role: Role::Accounting };

struct Sent(SocketId, SocketAddr, Packet);

struct Bench {
    radius: Radius,
    now: Instant,
    store: BTreeMap<RecordId, Record>,
    stored: u64,
    set_aside: u64,
    auth_results: Vec<AuthResult>,
}

impl Bench {
    fn new(more: &str) -> Self {
        let config = Arc::new(Config::example(&format!(
            "[apn.radius]\nauth = {SERVERS}\naccounting = {SERVERS}\n{more}"
        )));
        let radius =
            Radius::new(config.clone(), Client::new(config, "host".into(), [1; 32], |_| None));
        Self {
            radius,
            now: Instant::now(),
            store: BTreeMap::new(),
            stored: 0,
            set_aside: 0,
            auth_results: Vec::new(),
        }
    }

    fn handle_record_outcome(&mut self) -> Vec<Sent> {
        let mut sent = Vec::new();
        for _ in 0..2 {
            while let Some(output) = self.radius.poll_output(self.now) {
                match output {
                    Output::Send(socket_id, to, octets) => {
                        sent.push(Sent(socket_id, to, Packet::decode(&octets).unwrap()))
                    }
                    Output::Event(AaaEvent::AuthResult(_, auth_result)) => {
                        self.auth_results.push(auth_result)
                    }
                    Output::Store(group, record) => {
                        self.stored += 1;
                        self.store.insert(RecordId(self.stored), record);
                        self.radius.queues.stored(group, 1);
                    }
                    Output::SetAside(_, id, record, _) => {
                        assert_eq!(self.store.remove(&id), Some(record));
                        self.set_aside += 1;
                    }
                    Output::Discard(_, id) => assert!(self.store.remove(&id).is_some()),
                    Output::Event(_) => {}
                }
            }
            let load = |_, LoadRequest { after, subscriber, limit }| {
                let later = self
                    .store
                    .range(RecordId(after.0 + 1)..)
                    .map(|(id, record)| (*id, record.clone()));
                let wanted = later
                    .filter(|(_, record)| subscriber.is_none() || record.subscriber == subscriber);
                Ok::<_, Infallible>(wanted.take(limit).collect())
            };
            let Ok(()) = self.radius.feed((self.now, Timestamp::UNIX_EPOCH), load);
        }
        sent
    }

    fn pass(&mut self, seconds: u64) -> Vec<Sent> {
        let (end, mut sent) =
            (self.now + Duration::from_secs(seconds), self.handle_record_outcome());
        while let Some(due) = self.radius.poll_timeout().filter(|&due| due <= end) {
            self.now = due;
            self.radius.handle_timeout(due);
            sent.extend(self.handle_record_outcome());
        }
        self.now = end;
        sent
    }

    fn send_auth_request(&mut self) -> Vec<Sent> {
        let proof = Proof::Password(Secret::new("p"));
        self.radius.authenticate(
            self.now,
            AuthRequest { apn: ApnId(0), attrs: SessionAttributes::example(1), proof, state: None },
            false,
        );
        self.handle_record_outcome()
    }

    fn answer_with(
        &mut self,
        Sent(socket_id, from, request): &Sent,
        code: Code,
        attributes: Attributes,
        secret: &str,
    ) {
        let octets = Packet { code, attributes, ..request.clone() }.seal(&Secret::new(secret));
        self.radius.client.handle_datagram(self.now, *socket_id, *from, &octets);
    }

    fn answer(&mut self, request: &Sent) -> Vec<Sent> {
        self.answer_with(request, request.2.code.answer(true), Attributes::default(), "s");
        self.handle_record_outcome()
    }

    /// `seconds` tells the report from others.
    fn report(&mut self, subscriber: u8, status: Status, seconds: u64, volumes: Volumes) {
        let (attrs, duration) =
            (SessionAttributes::example(subscriber).into(), Duration::from_secs(seconds));
        self.radius.report(
            self.now,
            &Report {
                audience: Audience::All,
                status,
                number: 0,
                attrs,
                time: Timestamp::UNIX_EPOCH,
                duration,
                volumes,
            },
        );
    }
}

fn hosts(sent: &[Sent]) -> Vec<String> {
    sent.iter().map(|sent| sent.1.ip().to_string().split_off(11)).collect()
}

fn integer(sent: &Sent, kind: kind::Kind) -> u32 {
    sent.2.attributes.integer(kind).unwrap().unwrap()
}

#[test]
fn a_dead_server_is_passed_over_and_gets_one_probe_in_each_dead_time() {
    let mut bench = Bench::new("");
    let mut sent = bench.send_auth_request();
    sent.extend(bench.pass(4));
    assert_eq!((hosts(&sent), &sent[0].2), (vec!["2".into(), "2".into(), "3".into()], &sent[1].2));
    bench.answer(&sent[2]);
    let next = bench.send_auth_request();
    assert_eq!(hosts(&next), ["3"]);
    bench.answer(&next[0]);

    bench.pass(30);
    let (probe, other) = (bench.send_auth_request(), bench.send_auth_request());
    assert_eq!([hosts(&probe), hosts(&other)], [["2"], ["3"]]);
    bench.answer(&probe[0]);
    assert_eq!(hosts(&bench.send_auth_request()), ["2"]);
}

#[test]
fn a_forged_answer_or_one_of_the_wrong_kind_leaves_the_request_waiting() {
    let mut bench = Bench::new("");
    let sent = bench.send_auth_request();
    bench.answer_with(&sent[0], Code::ACCESS_ACCEPT, Attributes::default(), "guess");
    bench.answer_with(&sent[0], Code::ACCOUNTING_RESPONSE, Attributes::default(), "s");
    bench.answer(&Sent(sent[0].0, "198.51.100.3:1812".parse().unwrap(), sent[0].2.clone()));
    assert_eq!((bench.pass(7).len(), bench.auth_results.len()), (3, 0));
    bench.pass(1);
    assert_eq!(bench.auth_results, [Err(AuthFailure::Timeout)]);
}

#[test]
fn thousands_are_in_flight_each_under_its_own_name() {
    let mut bench = Bench::new("");
    let sent: Vec<_> = (0..8193).flat_map(|_| bench.send_auth_request()).collect();
    assert_eq!(
        sent.iter().map(|sent| (sent.0, sent.2.identifier)).collect::<HashSet<_>>().len(),
        8192
    );
    assert_eq!(bench.auth_results, [Err(AuthFailure::Busy)]);
    sent.iter().rev().for_each(|sent| drop(bench.answer(sent)));
    assert_eq!(bench.auth_results.iter().filter(|auth_result| auth_result.is_ok()).count(), 8192);
}

#[test]
fn octets_beyond_32_bits_are_gigawords_and_the_delay_grows() {
    let (mut bench, uplink) = (Bench::new(""), Volume { packets: 7, octets: (3 << 32) + 5 });
    bench.report(
        1,
        Status::Stop { cause: Termination::UserRequest, is_last: true },
        0,
        Volumes { uplink, ..Volumes::default() },
    );
    let sent = bench.pass(9);
    assert_eq!(
        [kind::ACCT_INPUT_GIGAWORDS, kind::ACCT_INPUT_OCTETS].map(|kind| integer(&sent[0], kind)),
        [3, 5]
    );
    assert_eq!(
        sent.iter().map(|sent| integer(sent, kind::ACCT_DELAY_TIME)).collect::<Vec<_>>(),
        [0, 0, 4, 4, 8]
    );
}

#[test]
fn an_on_that_is_never_answered_holds_up_the_rest_for_five_minutes() {
    let mut bench = Bench::new("");
    bench.radius.queue_on_off(true, Timestamp::UNIX_EPOCH);
    bench.report(1, Status::Start, 0, Volumes::default());
    assert!(bench.pass(299).iter().all(|sent| integer(sent, kind::ACCT_STATUS_TYPE) == 7));
    assert_eq!(integer(bench.pass(9).last().unwrap(), kind::ACCT_STATUS_TYPE), 1);
    assert_eq!((bench.store.len(), bench.radius.queues.0[&ACCOUNTING].dropped), (1, 1));
}

#[test]
fn a_subscriber_whose_record_is_never_answered_stalls_no_other() {
    let mut bench = Bench::new("");
    (0..3000).for_each(|n| bench.report(1, Status::Interim, n, Volumes::default()));
    bench.report(2, Status::Start, 0, Volumes::default());
    let mut sent = bench.pass(0);
    assert_eq!(
        sent.iter().map(|sent| integer(sent, kind::CHARGING_ID)).collect::<Vec<_>>(),
        [1, 2]
    );
    for n in 0..3000 {
        assert_eq!(integer(&sent[0], kind::ACCT_SESSION_TIME), n);
        sent = bench.answer(&sent[0]);
    }
    assert_eq!(bench.store.len(), 1);
}

#[test]
fn an_auth_request_waits_for_its_subscribers_stop_but_not_for_long() {
    let mut bench = Bench::new("");
    let auth_request = || AuthRequest {
        state: None,
        apn: ApnId(0),
        attrs: SessionAttributes::example(1),
        proof: Proof::Password(Secret::new("p")),
    };
    bench.radius.authenticate(bench.now, auth_request(), true);
    bench.report(
        1,
        Status::Stop { cause: Termination::LostService, is_last: true },
        0,
        Volumes::default(),
    );
    let stop = bench.pass(0);
    assert_eq!((stop.len(), bench.answer(&stop[0])[0].2.code), (1, Code::ACCESS_REQUEST));
    bench.radius.authenticate(bench.now, auth_request(), true);
    assert_eq!((bench.pass(0).len(), bench.pass(1).len()), (0, 1));
}

#[test]
fn a_full_spool_takes_stops_and_no_interims() {
    let mut bench = Bench::new("max-spooled = 2");
    let stop = Status::Stop { cause: Termination::UserRequest, is_last: true };
    for status in [Status::Start, Status::Interim, Status::Interim, stop] {
        bench.report(1, status, 0, Volumes::default());
        bench.handle_record_outcome();
    }
    assert!(bench.radius.queues.is_full(&bench.radius.config, ACCOUNTING));
    assert_eq!((bench.store.len(), bench.radius.queues.0[&ACCOUNTING].dropped), (3, 1));
}

#[test]
fn what_an_accept_cannot_mean_is_refused_by_name() {
    for (kind, value, is_usable) in [
        (kind::FRAMED_ROUTE, &b"192.168.7.0 0.0.0.0 1"[..], true),
        (kind::FRAMED_ROUTE, b"192.168.7.0 255.255.255.0 0.0.0.0 1", true),
        (kind::FRAMED_ROUTE, b"172.16.5.0 0.0.0.0 1", false),
        (kind::FRAMED_ROUTE, b"nowhere", false),
        (kind::FRAMED_IP_ADDRESS, &[10, 45, 0], false),
        (kind::FRAMED_IPV6_PREFIX, &[0, 64, 0x20, 0x01], false),
        (kind::DELEGATED_IPV6_PREFIX, &[0, 56, 0x20], false),
        (kind::QOS_PROFILE, b"99-zz", false),
    ] {
        let (mut bench, mut attributes) = (Bench::new(""), Attributes::default());
        attributes.put(kind, value);
        let sent = bench.send_auth_request();
        bench.answer_with(&sent[0], Code::ACCESS_ACCEPT, attributes, "s");
        bench.handle_record_outcome();
        match bench.auth_results.remove(0) {
            Ok(given) => assert_eq!(
                (given.networks[0].to_string(), is_usable),
                ("192.168.7.0/24".into(), true)
            ),
            Err(denial) => assert!(!is_usable && denial.to_string().contains(&kind.to_string())),
        }
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    /// Each step reports for a subscriber, and has the server answer some requests and lose the others.
    #[test]
    fn every_record_arrives_and_each_subscribers_in_order(steps in vec((0..4u8, any::<u8>(), 0..6u64), 1..50)) {
        let (mut bench, mut arrived, mut expected) = (Bench::new(""), BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, Vec<_>>::new());
        let calm = std::iter::repeat_n((None, u8::MAX, 2), 120);
        for ((subscriber, luck, seconds), n) in steps.into_iter().map(|(s, luck, t)| (Some(s), luck, t)).chain(calm).zip(0..) {
            if let Some(subscriber) = subscriber {
                bench.report(subscriber, Status::Interim, n.into(), Volumes::default());
                expected.entry(u32::from(subscriber)).or_default().push(n);
            }
            let mut sent = VecDeque::from(bench.pass(seconds));
            for bit in (0..8).cycle().take(64) {
                let Some(request) = sent.pop_front().filter(|_| luck >> bit & 1 == 1) else { continue };
                arrived.entry(integer(&request, kind::CHARGING_ID)).or_default().push(integer(&request, kind::ACCT_SESSION_TIME));
                sent.extend(bench.answer(&request));
            }
        }
        arrived.values_mut().for_each(Vec::dedup);
        prop_assert_eq!((arrived, bench.store.len()), (expected, 0));
    }
}
