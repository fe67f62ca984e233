//! Sessions under a PCRF.

use ggsn_common::police::BitRate;
use ggsn_wire::qos::Qci;
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::{
    DiameterSession,
    policy::{Cca, Decision, Failure, Flow, Grant, Install, Operation, RuleFailure, RuleReport},
};

const TOP: &str = "max-contexts = 8\ndiameter = { origin-host = 'g.x', origin-realm = 'x', peers = { address = '198.51.100.2:3868', host = 'p.x' } }\n[gn]\npaths.echo-interval = 0";

fn decision(decision: Decision) -> Cca {
    Ok(Decision { pcrf: Some("p.x".into()), ..decision }.into())
}

fn silence() -> Cca {
    Err(Failure::Unreachable(String::new()))
}

impl Bench {
    /// Answers the oldest CCR. Returns that, and the GTP that follows.
    fn rule(&mut self, cca: Cca) -> Option<(Ccr, Vec<Message>)> {
        let ccr = self.ccrs.pop_front()?;
        self.gateway.handle_cca(
            self.now,
            DiameterSession::first_charging_id(&ccr.attrs.diameter_session()?.id)?,
            cca,
        );
        Some((ccr, self.settle().iter().map(|sent| Message::decode(&sent.payload)).collect()))
    }

    /// With a session of that PDP type, which the PCRF has allowed.
    fn under_pcrf(pdp_type: u8) -> (Self, sgsn::Context) {
        let mut bench = Self::new(TOP, "diameter.gx = true");
        let request = bench.sgsn.create_request(1, 1, pdp_type);
        assert!(bench.send(1, request.encode()).is_none());
        bench.pass(Duration::from_secs(1));
        assert_eq!(bench.to_mobiles, []);
        let response = bench.rule(decision(Decision::default())).unwrap().1.remove(0);
        (bench, sgsn::Context::new(&request, response).unwrap())
    }

    fn begin_secondary(&mut self, first: &sgsn::Context, nsapi: u8) {
        self.send(
            1,
            self.sgsn
                .secondary_request(first, nsapi, &format!("21 00 {nsapi:02x} 02 3011"))
                .encode(),
        );
    }

    fn delete_one(&mut self, first: &sgsn::Context, nsapi: u8) {
        self.send(
            1,
            self.sgsn
                .delete_request(&sgsn::Context { nsapi, ..first.clone() })
                .without(gtp::ie::TEARDOWN)
                .encode(),
        );
    }
}

#[test]
fn the_first_advertisement_follows_the_response() {
    let (mut bench, _) = Bench::under_pcrf(sgsn::IPV6);
    bench.pass(Duration::ZERO);
    assert_eq!(bench.to_mobiles.len(), 1);
}

#[test]
fn a_context_that_waits_takes_no_packet_and_its_grant_is_no_others() {
    let (mut bench, first) = Bench::under_pcrf(sgsn::IPV4);
    bench.begin_secondary(&first, 6);
    assert!(
        bench.routes.values().all(|(head, filters)| filters
            .iter()
            .flatten()
            .all(|filter| filter.target.0 == head.0))
    );
    bench.delete_one(&first, 6);
    let grant =
        Grant { qci: Qci::new(1), maximum: [Some(BitRate { kbit: 64 }); 2], ..Grant::default() };
    assert_eq!(
        bench
            .rule(decision(Decision { grants: vec![(None, grant)], ..Decision::default() }))
            .unwrap()
            .1,
        []
    );
    assert_eq!(bench.installed[&bench.slot_of(&first)].service.uplink, None);
}

#[test]
fn what_no_pcrf_has_heard_is_told_again_and_a_failed_rule_once() {
    let (mut bench, first) = Bench::under_pcrf(sgsn::IPV4);
    bench.begin_secondary(&first, 6);
    bench.rule(decision(Decision::default()));
    bench.delete_one(&first, 6);
    bench.rule(silence());
    bench.pass(Duration::from_secs(30));
    let failing = || {
        let report = RuleReport {
            name: [1].into(),
            is_base_name: false,
            failure: RuleFailure::UnknownName,
            is_active: false,
        };
        decision(Decision { failures: vec![report], ..Decision::default() })
    };
    assert!(matches!(
        bench.rule(failing()).unwrap().0.operation,
        Some((_, Operation::Termination))
    ));
    assert_eq!(bench.rule(failing()).unwrap().0.reports.len(), 1);
    assert!(bench.ccrs.is_empty());
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn nothing_waits_for_ever_and_no_policer_is_lost(steps in vec((0..8u8, 0..4u8), 0..40)) {
        let (mut bench, first) = Bench::under_pcrf(sgsn::IPV4);
        let rows = bench.gateway.pcef.policers_left();
        for (step, n) in steps {
            let install = Install {
                name: [n].into(),
                flows: vec![Flow { ways: [true; 2], components: Default::default() }],
                qos: Some(Grant { maximum: [Some(BitRate { kbit: 8 }); 2], ..Grant::default() }),
                bearer: ggsn_wire::identity::Nsapi::decode(&[5 + n]).filter(|_| n > 1),
                ..Install::default()
            };
            match step {
                0 | 1 => bench.begin_secondary(&first, 5 + n),
                2 => bench.delete_one(&first, 5 + n),
                3 | 4 => drop(bench.rule(decision(Decision { installs: vec![install], removals: vec![[3 - n].into()], ..Decision::default() }))),
                5 => drop(bench.rule(if n == 0 { Err(Failure::Refused(String::new())) } else { silence() })),
                6 => drop(bench.crash(bench.gateway.config().clone())),
                _ => drop(bench.pass(Duration::from_secs(u64::from(n) * 20))),
            }
        }
        bench.pass(Duration::from_secs(30));
        while bench.rule(decision(Decision::default())).is_some() {}
        prop_assert!(bench.gateway.contexts().all(|(session, context)| !session.awaits_policy(context)));
        bench.gateway.wind_down(bench.now);
bench.pass(Duration::from_secs(60));
        prop_assert_eq!((bench.gateway.context_count(), bench.gateway.pcef.policers_left()), (0, rows));
    }
}
