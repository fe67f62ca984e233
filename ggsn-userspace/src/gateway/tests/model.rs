//! Random requests, some of them damaged, with the invariants checked after each.

use std::collections::HashSet;

use ggsn_tests::{
    gtp::ie,
    sgsn::{IPV4, IPV4V6, IPV6},
};
use proptest::{collection::vec, prelude::*};

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Create { version: u8, n: u32, pdp_type: u8, restart_counter: u8 },
    Update { context: usize, label: u32 },
    Delete { context: usize },
    Repeat,
    Damage { offset: usize, value: u8 },
    Pass { milliseconds: u64 },
}

fn step() -> impl Strategy<Value = (Step, u8)> {
    let pdp_type = prop_oneof![Just(IPV4), Just(IPV6), Just(IPV4V6)];
    let restart_counter = prop_oneof![15 => Just(1), 1 => Just(2)];
    let step = prop_oneof![
        4 => (0..2u8, 0..12u32, pdp_type, restart_counter)
            .prop_map(|(version, n, pdp_type, restart_counter)| Step::Create { version, n, pdp_type, restart_counter }),
        2 => (any::<usize>(), 1..1000u32).prop_map(|(context, label)| Step::Update { context, label }),
        2 => any::<usize>().prop_map(|context| Step::Delete { context }),
        1 => Just(Step::Repeat),
        3 => any::<(usize, u8)>().prop_map(|(offset, value)| Step::Damage { offset, value }),
        1 => (0..3000u64).prop_map(|milliseconds| Step::Pass { milliseconds }),
    ];
    (step, 0..3u8)
}

/// The maps say what the contexts say, and nothing is used twice or leaked.
fn check(bench: &Bench) {
    let gateway = &bench.gateway;
    assert_eq!(gateway.sessions.contexts(), bench.installed.len());
    assert!(bench.installed.len() <= 8);
    for (&slot, installed) in &bench.installed {
        let (session, context) = gateway.context(slot).unwrap();
        assert_eq!(session.forwarding(context), *installed);
        assert_eq!(bench.paths[&installed.far_end.path], context.user_address);
    }
    let distinct = |values: Vec<u64>| {
        assert_eq!(values.iter().collect::<HashSet<_>>().len(), values.len());
        values.len() as u64
    };
    let installed = || bench.installed.values();
    distinct(installed().map(|context| context.teid.0.into()).collect());
    distinct(installed().map(|context| context.tid.0).collect());
    let ipv4 =
        distinct(installed().filter_map(|context| Some(context.ipv4?.to_bits().into())).collect());
    let ipv6 = distinct(installed().filter_map(|context| context.prefix).collect());
    let pools = [ApnId(0), ApnId(1)].map(|apn| gateway.apn_use(apn));
    assert_eq!(
        (pools[0].ipv4.0 + pools[1].ipv4.0, pools[0].ipv6.0 + pools[1].ipv6.0),
        (ipv4, ipv6)
    );
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn nothing_is_used_twice_or_leaked(steps in vec(step(), 0..80)) {
        let small = "[[apn]]\nname = 'small'\nipv4-pool = '10.4.0.0/29'\nipv6-pool = '2001:db8:4::/62'";
        let mut bench = Bench::new("max-contexts = 8", small);
        let sgsns = [2, 3, 4].map(|host| Requests::new([192, 0, 2, host]));
        let (mut contexts, mut last) = (Vec::<sgsn::Context>::new(), None::<(Message, Message)>);
        for (step, from) in steps {
            let sgsn = &sgsns[usize::from(from)];
            let pick = |index: usize| contexts.get(index % contexts.len().max(1));
            let request = match (step, last.take()) {
                (Step::Create { version, n, pdp_type, restart_counter }, _) => {
                    let request = sgsn.create_request(version, n, pdp_type).with(ie::RECOVERY, [restart_counter]);
                    Some(request.with(ie::APN, ggsn_tests::gtp::apn("small")))
                }
                (Step::Update { context, label }, _) => pick(context).map(|c| sgsn.update_request(c, label)),
                (Step::Delete { context }, _) => pick(context).map(|context| sgsn.delete_request(context)),
                (Step::Repeat, Some((request, response))) => {
                    prop_assert_eq!(bench.request(&request), response);
                    None
                }
                (Step::Damage { offset, value }, Some((request, _))) => {
                    let mut octets = request.encode();
                    let offset = offset % octets.len();
                    octets[offset] = value;
                    bench.send(request.version, octets);
                    None
                }
                (Step::Pass { milliseconds }, _) => {
                    bench.pass(Duration::from_millis(milliseconds));
                    None
                }
                _ => None,
            };
            if let Some(request) = request {
                let response = bench.request(&request);
                if request.kind == ggsn_tests::gtp::CREATE {
                    contexts.extend(sgsn::Context::new(&request, response.clone()));
                }
                last = Some((request, response));
            }
            check(&bench);
        }

        for slot in bench.installed.keys().copied().collect::<Vec<_>>() {
            let id = bench.gateway.sessions.in_slot(slot);
            id.map(|id| bench.gateway.end_session(bench.now, id, Ending::Deleted));
        }
        bench.settle();
        bench.pass(Duration::from_hours(1));
        check(&bench);
        prop_assert!(bench.resting.is_empty() && bench.gateway.poll_timeout().is_none());
    }
}
