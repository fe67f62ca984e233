//! Random requests, some of them damaged or repeated, late verdicts, lost answers and crashes, with
//! the invariants checked after each.

use std::collections::HashSet;

use ggsn_common::layout::FarEnd;
use ggsn_tests::{
    gtp::{CREATE, ie, octets, packed},
    sgsn::{IPV4, IPV4V6, IPV6},
};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::AuthFailure;

#[derive(Clone, Debug)]
enum Step {
    Create {
        version: u8,
        n: u32,
        pdp_type: u8,
        restart_counter: u8,
    },
    Update {
        context: usize,
        label: u32,
    },
    Secondary {
        context: usize,
        nsapi: u8,
        tft: String,
    },
    Template {
        context: usize,
        tft: String,
    },
    /// To the other GTP version.
    Move {
        context: usize,
    },
    Disconnect {
        n: u32,
    },
    Delete {
        context: usize,
        teardown: bool,
    },
    Repeat,
    /// A server answers one of the open questions, late and out of order.
    AuthResult {
        auth_request: usize,
        accepts: bool,
    },
    Crash,
    /// The next request has its effect in a daemon that is killed before its commit, and comes again.
    CrashInRequest,
    /// The SGSN answers one of the gateway's requests. The others are lost.
    Answer {
        request: usize,
        cause: u8,
    },
    Damage {
        offset: usize,
        value: u8,
    },
    Pass {
        milliseconds: u64,
    },
}

fn tft() -> impl Strategy<Value = String> {
    prop_oneof![4 => "(21|21|61|81) 0[0-2] 0[0-3] 02 3011", 1 => "40|a1 0[0-2]|"]
}

fn step() -> impl Strategy<Value = (Step, u8)> {
    let pdp_type = prop_oneof![Just(IPV4), Just(IPV6), Just(IPV4V6)];
    let restart_counter = prop_oneof![15 => Just(1), 1 => Just(2)];
    let step = prop_oneof![
        4 => (0..2u8, 0..12u32, pdp_type, restart_counter)
            .prop_map(|(version, n, pdp_type, restart_counter)| Step::Create { version, n, pdp_type, restart_counter }),
        2 => (any::<usize>(), 1..1000u32).prop_map(|(context, label)| Step::Update { context, label }),
        4 => (any::<usize>(), 4..8u8, tft()).prop_map(|(context, nsapi, tft)| Step::Secondary { context, nsapi, tft }),
        3 => (any::<usize>(), tft()).prop_map(|(context, tft)| Step::Template { context, tft }),
        1 => any::<usize>().prop_map(|context| Step::Move { context }),
        1 => (0..12u32).prop_map(|n| Step::Disconnect { n }),
        2 => any::<(usize, bool)>().prop_map(|(context, teardown)| Step::Delete { context, teardown }),
        2 => Just(Step::Repeat),
        4 => (any::<usize>(), prop::bool::weighted(0.8)).prop_map(|(auth_request, accepts)| Step::AuthResult { auth_request, accepts }),
        2 => Just(Step::Crash),
        2 => Just(Step::CrashInRequest),
        2 => (any::<usize>(), prop_oneof![Just(128), Just(192), Just(1)]).prop_map(|(request, cause)| Step::Answer { request, cause }),
        3 => any::<(usize, u8)>().prop_map(|(offset, value)| Step::Damage { offset, value }),
        2 => prop_oneof![0..3000u64, 0..70_000u64].prop_map(|milliseconds| Step::Pass { milliseconds }),
    ];
    (step, 0..3u8)
}

/// The maps say what the contexts say, and nothing is used twice or leaked.
fn check(bench: &Bench) {
    let distinct = |values: Vec<u64>| {
        assert_eq!(values.iter().collect::<HashSet<_>>().len(), values.len());
        values.len() as u64
    };
    let gateway = &bench.gateway;
    assert_eq!(gateway.context_count(), bench.installed.len());
    assert!(bench.installed.len() <= 8);
    let live = gateway.contexts().map(|(_, context)| (context.slot, context.charging_id));
    assert_eq!(bench.accounts, live.collect());
    let unstopped = bench.books.reported.values().filter(|&&is_stopped| !is_stopped).count();
    assert!(unstopped <= bench.installed.len() + bench.resting.len());
    assert!(bench.accounts.values().all(|id| bench.books.reported.get(id) != Some(&true)));
    for (&slot, installed) in &bench.installed {
        let (session, context) = gateway.context(slot).unwrap();
        assert_eq!(session.forwarding(context, gateway.config()), *installed);
        let route = (
            session.bearers.default_bearer().slot,
            session.downlink_filters(gateway.config().apn(session.apn)),
        );
        assert_eq!(bench.routes[&(installed.ipv4, installed.prefix)], route);
        assert!(session.bearers.iter().filter(|context| context.filters.is_empty()).count() <= 1);
        distinct(
            session
                .bearers
                .iter()
                .flat_map(|context| &context.filters)
                .map(|f| f.precedence.into())
                .collect(),
        );
        assert_eq!(bench.paths[&installed.far_end.path], context.peer.address);
    }
    let installed = || bench.installed.values();
    distinct(installed().map(|context| context.teid.0.into()).collect());
    distinct(installed().map(|context| context.tid.0).collect());
    let ipv4 = distinct(
        bench.routes.keys().filter_map(|(ipv4, _)| Some((*ipv4)?.to_bits().into())).collect(),
    );
    let ipv6 = distinct(bench.routes.keys().filter_map(|(_, prefix)| *prefix).collect());
    let pools = [ApnId(0), ApnId(1)].map(|apn| gateway.apn_use(apn));
    assert_eq!(
        (pools[0].ipv4.0 + pools[1].ipv4.0, pools[0].ipv6.0 + pools[1].ipv6.0),
        (ipv4, ipv6)
    );
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn nothing_is_used_twice_or_leaked(steps in vec(step(), 0..80), authenticates: bool) {
        let small = "[[apn]]\nname = 'small'\nipv4-pool = '10.4.0.0/29'\nipv6-pool = '2001:db8:4::/62'";
        let radius = "\nradius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]".repeat(authenticates.into());
        let mut bench = Bench::new("max-contexts = 8\ncharging = {}", &format!("{small}{radius}\nradius.accounting = [{{ address = '198.51.100.2:1813', secret = 's' }}]"));
        let (mut asked, mut is_doomed) = (Vec::new(), false);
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
                (Step::Secondary { context, nsapi, tft }, _) => {
                    let linked = pick(context).filter(|linked| linked.version == 1);
                    linked.map(|linked| sgsn.secondary_request(linked, nsapi, &tft))
                }
                (Step::Template { context, tft }, _) => pick(context).map(|c| sgsn.update_request(c, 7).and(ie::TFT, octets(&tft))),
                (Step::Move { context }, _) => pick(context).map(|context| {
                    let moved = sgsn::Context { version: 1 - context.version, ggsn_control: 0, ..context.clone() };
                    sgsn.update_request(&moved, 7).and(ie::IMSI, packed(&context.imsi, 8))
                }),
                (Step::Disconnect { n }, _) => {
                    bench.gateway.disconnect(bench.now, sgsn::imsi(n).parse().unwrap(), None);
                    bench.settle();
                    None
                }
                (Step::Delete { context, teardown }, _) => pick(context).map(|context| {
                    let request = sgsn.delete_request(context);
                    if teardown { request } else { request.without(ie::TEARDOWN) }
                }),
                (Step::Repeat, Some((request, response))) => {
                    prop_assert_eq!(bench.request(&request), response);
                    None
                }
                (Step::AuthResult { auth_request, accepts }, _) if !bench.auth_requests.is_empty() => {
                    let id = bench.auth_requests.remove(auth_request % bench.auth_requests.len()).attrs.charging_id;
                    bench.gateway.handle_auth_result(bench.now, id, accepts.then(Box::default).ok_or(AuthFailure::Timeout));
                    if let Some(sent) = bench.settle().pop() {
                        let response = Message::decode(&sent.payload);
                        let request = asked.iter().find(|(from, request): &&(IpAddr, Message)| (*from, request.sequence) == (sent.peer.ip(), response.sequence));
                        contexts.extend(request.and_then(|(_, request)| sgsn::Context::new(request, response).ok()));
                    }
                    None
                }
                (Step::Crash, answered) => {
                    // The numbers of paths are the run's own.
                    let state = |bench: &Bench| {
                        let one = |context: &Forwarding| {
                            let far_end = FarEnd { path: PathId(0), ..context.far_end };
                            (context.slot, (Forwarding { far_end, ..*context }, bench.paths[&context.far_end.path]))
                        };
                        (bench.installed.values().map(one).collect::<HashMap<_, _>>(), bench.routes.clone(), bench.accounts.clone())
                    };
                    let before = state(&bench);
                    bench.crash(bench.gateway.config().clone());
                    prop_assert_eq!(state(&bench), before);
                    last = answered.filter(|(_, response)| response.cause() < 192 && response.types().len() > 1);
                    None
                }
                (Step::CrashInRequest, _) => {
                    is_doomed = true;
                    None
                }
                (Step::Answer { request, cause }, _) if !bench.requests.is_empty() => {
                    let request = bench.requests.remove(request % bench.requests.len());
                    bench.answer(&request, |request| request.answer(cause));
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
            asked.extend(request.clone().map(|request| (sgsn.address, request)));
            bench.sgsn = Requests::new(if request.is_some() { sgsn.address } else { bench.sgsn.address });
            if let Some(request) = &request && std::mem::take(&mut is_doomed) {
                bench.deliver(request.version, request.encode());
                bench.crash(bench.gateway.config().clone());
                check(&bench);
            }
            if let Some(request) = request && let Some(response) = bench.send(request.version, request.encode())
                && (response.kind, response.sequence) == (request.kind + 1, request.sequence)
            {
                let linked = contexts.iter().find(|linked| linked.version == 1 && linked.ggsn_control == request.label);
                let created = match linked {
                    Some(linked) => linked.secondary(&request, response.clone()),
                    None => sgsn::Context::new(&request, response.clone()),
                };
                contexts.extend(created.ok().filter(|_| request.kind == CREATE));
                last = Some((request, response));
            }
            check(&bench);
        }

        for slot in bench.installed.keys().copied().collect::<Vec<_>>() {
            if let Some(id) = bench.gateway.context(slot).map(|(session, _)| session.id) {
                bench.gateway.sessions.release(bench.now, id, ReleaseReason::Deleted);
                bench.gateway.settle(bench.now);
            }
        }
        bench.settle();
        bench.pass(Duration::from_hours(1));
        check(&bench);
        prop_assert!(bench.books.reported.values().all(|&is_stopped| is_stopped));
        prop_assert!(bench.resting.is_empty() && bench.routes.is_empty() && bench.stored.is_empty() && bench.gateway.poll_timeout().is_none());
    }
}
