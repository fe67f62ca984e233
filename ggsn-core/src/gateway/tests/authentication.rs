use ggsn_common::police::BitRate;
use ggsn_config::overlap;
use ggsn_tests::{gtp::ie, sgsn::IPV4};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::{Authorization, CoaRequest, Command, SessionLimits, Target};

fn bench() -> Bench {
    let radius = "radius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]";
    Bench::new(
        "[gn]\npaths.echo-interval = 0",
        &format!("external-prefixes = '10.67.0.0/24'\n{radius}"),
    )
}

impl Bench {
    /// Accepts the oldest question, and returns any response.
    pub(super) fn authorize(&mut self, given: Authorization) -> Option<Message> {
        let id = self.auth_requests.remove(0).attrs.charging_id;
        self.gateway.handle_auth_result(self.now, id, Ok(given.into()));
        self.settle().pop().map(|response| Message::decode(&response.payload))
    }
}

#[test]
fn a_retransmission_asks_no_second_time_and_a_new_request_takes_over() {
    let mut bench = bench();
    let first = bench.sgsn.create_request(1, 1, IPV4);
    for _ in 0..3 {
        assert_eq!((bench.send(1, first.encode()), bench.auth_requests.len()), (None, 1));
    }
    let second = bench.sgsn.create_request(1, 1, IPV4);
    let abandoned = bench.send(1, second.encode()).unwrap();
    assert_eq!((abandoned.sequence, abandoned.cause()), (first.sequence, 199));
    assert_eq!(bench.authorize(Authorization::default()), None);
    let response = bench.authorize(Authorization::default()).unwrap();
    assert_eq!((response.sequence, response.cause()), (second.sequence, 128));
    assert_eq!((bench.request(&second), bench.installed.len()), (response, 1));
}

#[test]
fn an_sgsn_that_has_restarted_meanwhile_gets_no_context() {
    let mut bench = bench();
    bench.send(1, bench.sgsn.create_request(1, 1, IPV4).encode());
    bench.send(1, bench.sgsn.create_request(1, 2, IPV4).with(ie::RECOVERY, [2]).encode());
    assert_eq!(
        [0; 2].map(|_| bench.authorize(Authorization::default()).unwrap().cause()),
        [199, 128]
    );
}

#[test]
fn charging_ids_go_round_past_zero_and_past_those_in_use() {
    let mut bench = Bench::new("", "");
    bench.create(1, 1, IPV4);
    bench.gateway.sessions.resources_mut().skip_to(ChargingId(u32::MAX - 1));
    let ids = [2, 3].map(|n| bench.create(1, n, IPV4).response.number(ie::CHARGING_ID));
    assert_eq!(ids, [Some(u32::MAX), Some(2)]);
}

#[test]
fn a_network_may_not_take_what_is_the_operators() {
    let mut bench = bench();
    for (network, cause) in [
        ("10.45.7.0/24", 220),
        ("10.0.0.0/8", 220),
        ("198.51.100.0/31", 220),
        ("198.51.100.2/31", 220),
        ("192.0.2.2/31", 220),
        ("0.0.0.0/0", 220),
        ("224.0.0.0/8", 220),
        ("10.67.0.0/25", 128),
        ("2001:db8:77::/48", 128),
    ] {
        bench.send(1, bench.sgsn.create_request(1, 1, IPV4).encode());
        let given =
            Authorization { networks: vec![network.parse().unwrap()], ..Authorization::default() };
        assert_eq!(bench.authorize(given).unwrap().cause(), cause, "{network}");
    }
    assert_eq!((bench.networks.len(), bench.gateway.apn_use(ApnId(0)).ipv4.0), (0, 1));
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    /// Each step gives a subscriber an address and networks from one small range, in place of its last.
    #[test]
    fn no_address_is_ever_two_subscribers(steps in vec((0..6u32, 0..32u8, vec((0..32u8, 27..=32u8), 0..3)), 1..40)) {
        let (mut bench, mut held) = (bench(), HashMap::<u32, Vec<IpNet>>::new());
        for (n, host, networks) in steps {
            let prefix = |(host, len)| IpNet::new_assert([10, 67, 0, host].into(), len).trunc();
            let networks: Vec<_> = networks.into_iter().map(prefix).collect();
            let wanted = [&networks[..], &[prefix((host, 32))]].concat();
            held.remove(&n);
            let is_free = held.values().flatten().all(|&other| wanted.iter().all(|&own| !overlap(own, other)));

            bench.send(1, bench.sgsn.create_request(1, n, IPV4).encode());
            let given = Authorization { ipv4: Some([10, 67, 0, host].into()), networks, ..Authorization::default() };
            prop_assert_eq!(bench.authorize(given).unwrap().cause(), if is_free { 128 } else { 220 });
            held.extend(is_free.then_some((n, wanted)));
            prop_assert!(bench.networks.keys().all(|network| held.values().flatten().any(|own| own == network)));
        }
    }
}

#[test]
fn a_change_of_timeouts_alone_leaves_a_session_that_can_be_packed() {
    let mut bench = bench();
    bench.send(1, bench.sgsn.create_request(1, 1, IPV4).encode());
    bench.authorize(Authorization::default());
    let target = Target { imsi: ggsn_tests::sgsn::imsi(1).parse().ok(), ..Target::default() };
    let command = Command::Change(SessionLimits::default());
    let order = CoaRequest { apns: vec![ApnId(0)], target, command, filter: None };
    assert!(bench.gateway.handle_coa(bench.now, &order).is_ok());
    bench.settle();
    assert_eq!(bench.gateway.sessions.table().unpacked(), 0);
}

#[test]
fn a_late_response_does_not_undo_a_later_change_of_rates() {
    let mut bench = bench();
    bench.send(1, bench.sgsn.create_request(1, 1, IPV4).encode());
    bench.authorize(Authorization::default());
    let updates = [64, 128].map(|kbit| {
        let target = Target { imsi: ggsn_tests::sgsn::imsi(1).parse().ok(), ..Target::default() };
        let command = Command::Change(SessionLimits {
            rates: [Some(BitRate { kbit }); 2],
            ..SessionLimits::default()
        });
        let order = CoaRequest { apns: vec![ApnId(0)], target, command, filter: None };
        assert!(bench.gateway.handle_coa(bench.now, &order).is_ok());
        bench.settle().remove(0)
    });
    updates
        .iter()
        .rev()
        .for_each(|update| drop(bench.answer(update, |request| request.answer(128))));
    assert_eq!(
        bench.installed.values().next().unwrap().service.uplink,
        Some(BitRate { kbit: 128 })
    );
}

#[test]
fn a_filter_that_l2tp_cannot_apply_is_never_ignored() {
    let config = Config::example(
        "radius = { auth = { address = '198.51.100.2:1812', secret = 's' }, unknown-filter = 'ignore' }\n\
         filters.garden.allow-destinations = '203.0.113.0/24'",
    );
    let check = |name: &str| {
        let mut name = Some(name.into());
        crate::access::Access::L2tp
            .check_filter(config.apn(ApnId(0)), &mut name)
            .map(|()| name)
            .map_err(|refusal| refusal.to_string())
    };
    assert_eq!(check("other"), Ok(None));
    assert!(check("garden").unwrap_err().contains("filter at the LNS"));
}
