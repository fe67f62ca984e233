//! Random configs under random sessions.

use ggsn_common::ids::Family;
use ggsn_config::overlap;
use ggsn_tests::{gtp::ie, sgsn::IPV4};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::Authorization;

const PREFIXES: [&str; 4] = ["10.1.0.0/28", "10.1.0.0/29", "10.1.0.8/29", "10.1.0.16/29"];
const KEYS: [&str; 3] = ["ipv4-pool", "external-prefixes", "named-pools.gold"];

#[derive(Clone, Debug)]
enum Step {
    /// The server may give an address, a network of four addresses, or the named pool.
    Create {
        n: u32,
        apn: usize,
        address: Option<u8>,
        network: Option<u8>,
        is_gold: bool,
    },
    Disconnect(u32),
    /// For each prefix: its APN and its key, if it is listed.
    Reload(Vec<Option<(usize, usize)>>),
    Pass,
}

fn step() -> impl Strategy<Value = Step> {
    let some = |range| prop::option::weighted(0.3, range);
    prop_oneof![
        6 => (0..10u32, 0..2usize, some(0..24u8), some(0..7u8), any::<bool>())
            .prop_map(|(n, apn, address, network, is_gold)| Step::Create { n, apn, address, network, is_gold }),
        2 => (0..10u32).prop_map(Step::Disconnect),
        4 => vec(prop::option::weighted(0.5, (0..2usize, 0..3usize)), 4).prop_map(Step::Reload),
        1 => Just(Step::Pass),
    ]
}

/// `None` if it is no valid config.
fn file(places: &[Option<(usize, usize)>]) -> Option<Config> {
    let mut text = "gn = { interface = 'a', address = '192.0.2.1', paths.echo-interval = 0 }\ngi.interface = 'b'\n".to_owned();
    for apn in (0..2).filter(|&apn| places.iter().flatten().any(|place| place.0 == apn)) {
        text += &format!(
            "[[apn]]\nname = 'apn{apn}'\nradius.auth = {{ address = '198.51.100.2:1812', secret = 's' }}\n"
        );
        for (kind, key) in KEYS.iter().enumerate() {
            let own = PREFIXES.iter().zip(places).filter(|(_, place)| **place == Some((apn, kind)));
            text += &format!("{key} = {:?}\n", own.map(|(prefix, _)| prefix).collect::<Vec<_>>());
        }
    }
    Config::parse(&text, "".as_ref()).ok()
}

impl Bench {
    fn reload(&mut self, file: &Config) -> Result<(), String> {
        let next = self
            .gateway
            .config()
            .merged_with(file, &Usage(&self.gateway, |_| false))
            .map_err(|all| all.join("\n"))?;
        self.gateway.reconfigure(self.now, next.into());
        Ok(())
    }
}

/// No two sessions hold the same, each address leads to its own APN, and the pools count right.
fn check(Bench { gateway, .. }: &Bench) {
    let config = gateway.config();
    let held = |session: &Session| {
        session.assigned.prefixes().chain(session.networks().iter().copied()).collect::<Vec<_>>()
    };
    for session in sessions(gateway) {
        for own in held(session) {
            let mut others =
                sessions(gateway).filter(|other| other.id != session.id).flat_map(held);
            assert!(!others.any(|other| overlap(own, other)), "{own}");
            let mut owners = config
                .numbered_apns()
                .filter(|(_, apn)| apn.prefixes().any(|prefix| overlap(prefix, own)));
            assert!(owners.all(|(id, _)| id == session.apn), "{own}");
        }
        assert!(config.apn_of(session.assigned.ipv4.unwrap().into()).is_some());
    }
    for (id, apn) in config.numbered_apns() {
        let is_dynamic = |address: IpAddr| {
            apn.pools().any(|pool| {
                pool.contains(&address) && ![pool.network(), pool.broadcast()].contains(&address)
            })
        };
        let used = sessions(gateway)
            .filter(|session| is_dynamic(session.assigned.ipv4.unwrap().into()))
            .count();
        assert_eq!(gateway.pool_use(id, None, Family::V4).map_or(0, |(used, _)| used), used as u64);
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn no_reload_ends_a_session_or_gives_an_address_twice(steps in vec(step(), 0..80)) {
        let mut current = file(&[None, Some((0, 0)), Some((1, 1)), None]).unwrap();
        let mut bench = Bench::with(current.clone().into(), &StoredSessions::default(), ChargingId(0));
        for step in steps {
            match step {
                Step::Create { n, apn, address, network, is_gold } => {
                    let request = bench.sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(&format!("apn{apn}")));
                    bench.send(1, request.encode());
                    let Some(auth_request) = bench.auth_requests.pop() else { continue };
                    let given = Authorization {
                        ipv4: address.map(|n| [10, 1, 0, n].into()),
                        networks: network.iter().map(|n| IpNet::new_assert([10, 1, 0, 4 * n].into(), 30)).collect(),
                        ipv4_pool: is_gold.then(|| "gold".into()),
                        ..Authorization::default()
                    };
                    bench.gateway.handle_auth_result(bench.now, auth_request.attrs.charging_id, Ok(given.into()));
                    if let Ok(context) = sgsn::Context::new(&request, Message::decode(&bench.settle().pop().unwrap().payload)) {
                        let owner = current.apn_of(context.v4().into()).map(|(_, apn)| apn.name.to_string());
                        prop_assert_eq!(owner, Some(format!("apn{apn}")));
                    }
                }
                Step::Disconnect(n) => _ = bench.gateway.disconnect(bench.now, sgsn::imsi(n).parse().unwrap(), None),
                Step::Reload(places) => {
                    if let Some(new) = file(&places).filter(|new| bench.reload(new).is_ok()) {
                        current = new;
                    }
                    prop_assert!(bench.gateway.take_actions().is_empty());
                }
                Step::Pass => {
                    bench.pass(Duration::from_secs(1));
                    prop_assert_eq!(bench.reload(&current), Ok(()));
                }
            }
            bench.settle();
            check(&bench);
        }

        bench.gateway.wind_down(bench.now);
        bench.pass(Duration::from_secs(60));
        bench.reload(&current).unwrap();
        prop_assert!(!bench.gateway.config().has_retiring());
        prop_assert!(bench.gateway.config().numbered_apns().all(|(apn, _)| !bench.gateway.sessions.resources().addresses(apn).uses(IpNet::default(), &[])));
    }
}

#[test]
fn a_server_cannot_be_added_behind_a_mobile() {
    let apn = |server| format!("radius.auth = {{ address = '{server}:1812', secret = 's' }}");
    let mut bench = Bench::new("", &apn("198.51.100.2"));
    bench.send(1, bench.sgsn.create_request(1, 1, IPV4).encode());
    let given = Authorization {
        networks: vec!["192.168.50.0/24".parse().unwrap()],
        ..Authorization::default()
    };
    bench.gateway.handle_auth_result(
        bench.now,
        bench.auth_requests[0].attrs.charging_id,
        Ok(given.into()),
    );
    let refusal = bench.reload(&Config::example(&apn("192.168.50.2"))).unwrap_err();
    assert!(refusal.starts_with("192.168.50.2/32 overlaps 192.168.50.0/24"), "{refusal}");
}

#[test]
fn a_disconnection_that_is_called_off_does_not_go_on_with_the_next_drain() {
    let mut bench = Bench::new(QUIET, "");
    (0..10).for_each(|n| _ = bench.create(1, n, IPV4));
    let drained = std::collections::BTreeSet::from(["internet".to_owned()]);
    bench.gateway.set_drained(drained.clone());
    bench.gateway.disconnect_apns(bench.now, vec![ApnId(0)], 1.try_into().unwrap());
    bench.pass(Duration::from_millis(1500));
    bench.gateway.set_drained(Default::default());
    bench.gateway.set_drained(drained);
    bench.pass(Duration::from_secs(20));
    assert_eq!(bench.gateway.context_count(), 8);
}

#[test]
fn a_restart_is_a_risk_to_the_contexts_of_a_peer_that_is_shut_out() {
    let mut bench = Bench::new("", "");
    bench.create(1, 1, IPV4);
    let risk = |peers: &str| {
        let mut file = Config::clone(bench.gateway.config());
        file.gn.peers = vec![peers.parse().unwrap()];
        bench.gateway.config().risk_of_restart(&file, ApnId(0), &Usage(&bench.gateway, |_| false))
    };
    assert_eq!(risk("192.0.2.2/32"), None);
    assert!(risk("192.0.2.3/32").unwrap().starts_with("192.0.2.2 has contexts, and is in neither"));
}

fn sessions(gateway: &Gateway) -> impl Iterator<Item = &Session> {
    let table = gateway.sessions.table();
    table.map(|session| session.id).filter_map(|id| table.get(id))
}
