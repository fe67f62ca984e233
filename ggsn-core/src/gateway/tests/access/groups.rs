//! Multicast.

use ggsn_tests::{gtp::octets, packet::ip};
use ggsn_wire::membership::Query;
use proptest::{collection::vec, prelude::*};

use super::*;

const GROUPS: &str = "multicast = { groups = ['239.0.0.0/8', '232.1.1.1'], max-groups = 3 }";

impl Bench {
    /// One record of IGMPv3. The sources are hosts of 203.0.113.0/24.
    fn report(&mut self, context: &sgsn::Context, kind: u8, group: [u8; 4], sources: &[u8]) {
        let mut message =
            [&octets("22000000 00000001")[..], &[kind, 0, 0, sources.len() as u8], &group].concat();
        message.extend(sources.iter().flat_map(|&host| [203, 0, 113, host]));
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&message).ones_complement();
        message[2..4].copy_from_slice(&sum.to_ne_bytes());
        self.gateway.handle_link_packet(
            self.now,
            self.slot_of(context),
            &ip(context.v4(), [224, 0, 0, 22]).raw(2, &message),
        );
        self.settle();
    }
}

#[test]
fn queries_come_in_time_and_a_membership_outlasts_one_lost_answer() {
    let mut bench = Bench::new(QUIET, GROUPS);
    let (context, start) = (bench.create(1, 1, sgsn::IPV4), bench.now);
    bench.report(&context, 4, [239, 1, 1, 1], &[]);
    bench.pass(Duration::from_secs(259));
    assert_eq!(bench.members.len(), 1);
    assert_eq!(
        bench.to_mobiles.iter().map(|(at, _)| (*at - start).as_secs()).collect::<Vec<_>>(),
        [0, 31, 156]
    );
    bench.pass(Duration::from_secs(1));
    assert!(bench.members.is_empty() && bench.upstream.values().all(SourceFilter::is_empty));
}

#[test]
fn what_may_not_be_joined_is_not() {
    let mut bench = Bench::new(QUIET, GROUPS);
    let context = bench.create(1, 1, sgsn::IPV4);
    bench.report(&context, 4, [232, 1, 1, 1], &[]);
    bench.report(&context, 4, [224, 0, 0, 251], &[]);
    bench.report(&context, 5, [239, 1, 1, 1], &(1..=65).collect::<Vec<_>>());
    assert_eq!(
        (
            bench.members.len(),
            bench.gateway.counters().link[&crate::access::LinkEvent::MulticastRefused]
        ),
        (0, 2)
    );
}

#[test]
fn a_mobile_that_joins_and_leaves_without_pause_is_slowed() {
    let mut bench = Bench::new(QUIET, GROUPS);
    let context = bench.create(1, 1, sgsn::IPV4);
    (0..1000).for_each(|n| bench.report(&context, 4 - n as u8 % 2, [239, 1, 1, 1], &[]));
    assert_eq!((bench.to_mobiles.len(), bench.members.len()), (256, 0));
}

#[test]
fn a_long_interval_is_written_as_a_float() {
    for (seconds, code) in [(127, 0x7f), (128, 0x80), (260, 0x90), (1000, 0xaf), (31_744, 0xff)] {
        let query = Query {
            group: None,
            response_interval: Duration::ZERO,
            query_interval: Duration::from_secs(seconds),
        };
        assert_eq!(query.encode([0; 4].into())[24 + 9], code, "{seconds}");
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn the_copies_and_the_joins_follow_the_links(steps in vec((0..10u8, 0..2usize, 0..5u8, vec(1..4u8, 0..3)), 0..40)) {
        let mut bench = Bench::new(&format!("max-contexts = 8\n{QUIET}"), GROUPS);
        let mut contexts = [1, 2].map(|n| bench.create(1, n, sgsn::IPV4));
        for (step, who, group, sources) in steps {
            match step {
                1..=6 => bench.report(&contexts[who], step, [239, 0, 0, group], &sources),
                7 => contexts[who] = bench.create(1, who as u32 + 1, sgsn::IPV4),
                8 => drop(bench.crash(bench.gateway.config().clone())),
                _ => {}
            }
            bench.pass(Duration::from_secs(if step == 9 { 100 } else { 0 }));
            let querier = bench.gateway.access.querier();
            let wishes: Vec<_> = bench.gateway.contexts().flat_map(|(session, context)| {
                querier.groups(session.first_charging_id).map(|((_, group), filter)| ((session.first_charging_id, group), context.slot, filter))
            }).collect();
            prop_assert_eq!(&bench.members, &wishes.iter().map(|&(key, slot, _)| (key, slot)).collect());
            prop_assert!(wishes.len() <= 6 && wishes.iter().all(|((_, group), ..)| bench.upstream.contains_key(group)));
            for ((group, upstream), source) in bench.upstream.iter().zip([1, 2, 3].map(|host| IpAddr::from([203, 0, 113, host])).into_iter().cycle()) {
                prop_assert_eq!(upstream.wants(source), wishes.iter().any(|((_, own), _, filter)| own == group && filter.wants(source)));
            }
        }
    }
}
