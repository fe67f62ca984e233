//! DHCP in both modes, against a server that does as each test says.

use ggsn_tests::{gtp::ie, sgsn::IPV4};
use ggsn_wire::{
    dhcp::{
        Times,
        v4::{self, Kind, option},
        v6,
    },
    udp,
};
use ipnet::Ipv6Net;
use proptest::{collection::vec, prelude::*};

use super::*;

const ADDRESS: [u8; 4] = [10, 67, 0, 9];

fn bench(mode: &str) -> Bench {
    let apn = format!(
        "[[apn]]\nname = 'leased'\nexternal-prefixes = '10.67.0.0/24'\ngateway-address = '10.67.0.1'
        charging = {{}}\ndhcp = {{ mode = '{mode}', servers = '198.51.100.2' }}"
    );
    Bench::new(QUIET, &apn)
}

fn read(datagram: &ServerDatagram) -> v4::Message {
    v4::Message::decode(&datagram.payload).unwrap()
}

impl Bench {
    fn leased_request(&self, n: u32) -> Message {
        self.sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn("leased"))
    }

    /// Answers `asked` with a lease of 100 seconds.
    fn serve(&mut self, asked: &ServerDatagram, kind: Kind, address: [u8; 4]) -> Vec<Message> {
        let mut answer = v4::Message { is_reply: true, yours: address.into(), ..read(asked) };
        answer.options.0 = vec![(option::MESSAGE_TYPE, vec![kind.0])];
        answer.options.put(option::SERVER_ID, [198, 51, 100, 2]);
        answer.options.put(option::LEASE_TIME, 100u32.to_be_bytes());
        self.hear(&ServerDatagram { payload: answer.encode(), ..asked.clone() })
    }

    fn serve_latest(&mut self, kind: Kind, address: [u8; 4]) -> Vec<Message> {
        let asked = self.to_servers.pop().expect("nothing was asked");
        self.serve(&asked, kind, address)
    }

    /// The cause of the response.
    fn lease(&mut self, n: u32, last_word: Kind, address: [u8; 4]) -> u8 {
        assert_eq!(self.send(1, self.leased_request(n).encode()), None);
        self.serve_latest(Kind::OFFER, address);
        self.serve_latest(last_word, address)[0].cause()
    }

    fn released(&self) -> Vec<[u8; 4]> {
        let releases = self.to_servers.iter().map(read).filter(|sent| sent.kind() == Kind::RELEASE);
        releases.map(|sent| sent.client.octets()).collect()
    }

    /// From the mobile's own client, which says that it has `own`.
    fn say(&mut self, context: &sgsn::Context, kind: Kind, own: [u8; 4]) {
        self.say_with(context, kind, own, &[]);
    }

    fn say_with(
        &mut self,
        context: &sgsn::Context,
        kind: Kind,
        own: [u8; 4],
        options: &[(u8, [u8; 4])],
    ) {
        let mut message =
            v4::Message { client: own.into(), ..v4::Message::request(kind, 7, [2; 6].into()) };
        options.iter().for_each(|&(code, value)| message.options.put(code, value));
        self.send_up(context, ((own, 68).into(), ([255; 4], 67).into()), &message.encode());
    }

    fn say_v6(
        &mut self,
        context: &sgsn::Context,
        kind: v6::Kind,
        associations: &[v6::Association],
    ) {
        let mut message = v6::Message { kind, xid: 7, options: Default::default() };
        associations.iter().for_each(|association| message.put(association));
        let ends = ("[fe80::9]:546".parse().unwrap(), "[ff02::1:2]:547".parse().unwrap());
        self.send_up(context, ends, &message.encode());
    }

    /// Returns the IAID that the server has seen.
    fn delegate(&mut self, prefix: Ipv6Net) -> u32 {
        let asked = self.to_servers.pop().unwrap();
        let mut relayed = v6::Relayed::decode(&asked.payload).unwrap();
        let id = relayed.message.associations().unwrap()[0].id;
        (relayed.kind, relayed.message.kind) = (v6::Kind::RELAY_REPLY, v6::Kind::REPLY);
        relayed.message.options.remove(v6::option::IA_PD);
        relayed.message.options.put(v6::option::SERVER_ID, [1]);
        let leases = vec![(prefix, Times { valid: 100, renew: 0, rebind: 0 })];
        relayed.message.put(&v6::Association { leases, ..v6::Association::new(true, id, None) });
        self.hear(&ServerDatagram { payload: relayed.encode(), ..asked });
        id
    }

    fn send_up(
        &mut self,
        context: &sgsn::Context,
        (from, to): (SocketAddr, SocketAddr),
        payload: &[u8],
    ) {
        let packet = udp::Datagram { from, to, payload }.encode();
        self.gateway.handle_link_packet(self.now, self.slot_of(context), &packet);
        self.settle();
    }
}

#[test]
fn a_lease_is_renewed_at_half_time_and_its_end_is_the_contexts() {
    for (answer, release_reason, released) in [
        (None, "lease-expired", vec![]),
        (Some((Kind::NAK, [0; 4])), "lease-refused", vec![]),
        (Some((Kind::ACK, [10, 67, 0, 10])), "lease-changed", vec![[10, 67, 0, 10], ADDRESS]),
    ] {
        let mut bench = bench("client");
        assert_eq!(bench.lease(1, Kind::ACK, ADDRESS), 128);
        bench.pass(Duration::from_millis(49_900));
        assert_eq!(bench.to_servers, []);
        bench.pass(Duration::from_millis(200));
        bench.serve_latest(Kind::ACK, ADDRESS);

        bench.crash(bench.gateway.config().clone());
        bench.pass(Duration::from_secs(99));
        assert_eq!(
            (bench.installed.len(), read(&bench.to_servers[0]).client.octets()),
            (1, ADDRESS)
        );
        answer.map(|(kind, address)| bench.serve_latest(kind, address));
        bench.pass(Duration::from_secs(2));
        assert_eq!((bench.endings(), bench.released()), (vec![release_reason], released));
        assert_eq!(bench.requests[0].payload[1], gtp::DELETE);
        assert_eq!(bench.lease(2, Kind::ACK, ADDRESS), 128);
    }
}

#[test]
fn what_a_server_may_not_give_is_refused_and_given_back() {
    let mut bench = bench("client");
    assert_eq!(bench.lease(1, Kind::NAK, ADDRESS), 211);
    assert_eq!(bench.lease(1, Kind::ACK, [10, 67, 0, 1]), 220);
    let declined = read(bench.to_servers.last().unwrap());
    assert_eq!(
        (declined.kind(), declined.address(option::REQUESTED_ADDRESS)),
        (Kind::DECLINE, Some([10, 67, 0, 1].into()))
    );
    bench.send(1, bench.leased_request(1).encode());
    assert_eq!(bench.serve_latest(Kind::OFFER, [10, 45, 0, 9])[0].cause(), 220);

    // The acknowledgement is lost.
    bench.to_servers.clear();
    bench.send(1, bench.leased_request(1).encode());
    bench.serve_latest(Kind::OFFER, ADDRESS);
    assert_eq!(Message::decode(&bench.pass(Duration::from_secs(7))[0].payload).cause(), 199);
    assert_eq!((bench.released(), bench.installed.len()), (vec![ADDRESS], 0));
}

#[test]
fn a_relayed_mobile_gets_its_address_by_an_update_and_gives_up_only_its_own() {
    let mut bench = bench("relay");
    let [owner, other] = [1, 2].map(|n| bench.activate(&bench.leased_request(n)));
    assert_eq!((owner.v4().octets(), bench.reachable.len(), bench.accounts.len()), ([0; 4], 0, 0));
    bench.say(&owner, Kind::REQUEST, [0; 4]);
    let update = &bench.serve_latest(Kind::ACK, ADDRESS)[0];
    assert_eq!(
        (update.kind, &update.get(ie::END_USER_ADDRESS).unwrap()[2..]),
        (gtp::UPDATE, &ADDRESS[..])
    );
    assert_eq!((bench.reachable.len(), bench.accounts.len()), (1, 1));

    bench.crash(bench.gateway.config().clone());
    [Kind::RELEASE, Kind::REQUEST, Kind::DECLINE]
        .into_iter()
        .for_each(|kind| bench.say(&other, kind, ADDRESS));
    assert_eq!(bench.to_servers, []);
    bench.say(&owner, Kind::RELEASE, ADDRESS);
    assert_eq!(
        (bench.endings(), bench.released(), bench.reachable.len()),
        (vec!["lease-released"], vec![ADDRESS], 0)
    );
}

#[test]
fn only_the_chosen_server_has_a_say_and_the_update_is_sent_until_it_is_answered() {
    let mut bench = bench("relay");
    let owner = bench.activate(&bench.leased_request(1));
    for (chosen, reachable) in [(3, 0), (2, 1)] {
        let options =
            [(option::SERVER_ID, [198, 51, 100, chosen]), (option::REQUESTED_ADDRESS, ADDRESS)];
        bench.pass(Duration::from_secs(10));
        bench.say_with(&owner, Kind::REQUEST, [0; 4], &options);
        bench.serve_latest(Kind::ACK, ADDRESS);
        assert_eq!((bench.reachable.len(), bench.released()), (reachable, vec![ADDRESS]));
    }
    for updates in [1, 0] {
        bench.requests.clear();
        bench.crash(bench.gateway.config().clone());
        let sent = bench.pass(Duration::from_secs(1));
        assert_eq!(sent.len(), updates);
        for update in sent {
            let cause = |request: Message| {
                Message {
                    kind: gtp::UPDATE + 1,
                    label: owner.ggsn_control,
                    elements: Vec::new(),
                    ..request
                }
                .with(ie::CAUSE, [128])
            };
            bench.answer(&update, cause);
        }
    }
    bench.say_with(&owner, Kind::DECLINE, ADDRESS, &[(option::REQUESTED_ADDRESS, [10, 67, 0, 10])]);
    assert_eq!((bench.reachable.len(), bench.to_servers.len()), (1, 1));
}

#[test]
fn a_router_has_one_association_at_the_server_and_gives_up_only_its_own_prefix() {
    let apn = "[[apn]]\nname = 'leased'\nipv6-pool = '2001:db8:66::/48'\nexternal-prefixes = '2001:db8:67::/48'
        charging = {}\ndhcp = { mode = 'relay', servers = '2001:db8:100::2', stateful = false, relay-address = '2001:db8:100::1' }";
    let mut bench = Bench::new(QUIET, apn);
    let [owner, other] = [1, 2].map(|n| {
        bench.activate(
            &bench.sgsn.create_request(1, n, sgsn::IPV6).with(ie::APN, gtp::apn("leased")),
        )
    });
    let prefix: Ipv6Net = "2001:db8:67:10::/60".parse().unwrap();
    bench.say_v6(&owner, v6::Kind::REQUEST, &[v6::Association::new(true, 77, None)]);
    assert_eq!((bench.delegate(prefix), bench.networks.len()), (1, 1));
    let told = udp::Datagram::decode(&bench.to_mobiles.last().unwrap().1).unwrap();
    assert_eq!(v6::Message::decode(told.payload).unwrap().associations().unwrap()[0].id, 77);

    let held = [v6::Association::new(true, 77, Some(prefix))];
    bench.say_v6(&other, v6::Kind::RELEASE, &[]);
    bench.say_v6(&other, v6::Kind::RELEASE, &held);
    assert_eq!(bench.networks.len(), 1);
    bench.say_v6(&owner, v6::Kind::RELEASE, &held);
    assert_eq!((bench.networks.len(), bench.installed.len()), (0, 2));
    assert!(bench.books.last_record.contains(r#""delegated_prefix":"2001:db8:67:10::/60""#));
}

#[test]
fn a_lease_keeps_its_server_and_its_subnet_through_a_reload() {
    let apn = |prefixes: &str, server: u8| {
        format!("[[apn]]\nname = 'leased'\nexternal-prefixes = [{prefixes}'10.67.0.0/24']
        dhcp = {{ mode = 'client', servers = '198.51.100.{server}', relay-address = '198.51.100.1' }}")
    };
    let mut bench = Bench::new(QUIET, &apn("", 2));
    assert_eq!(bench.lease(1, Kind::ACK, ADDRESS), 128);
    bench
        .gateway
        .reconfigure(bench.now, Config::example_with(QUIET, &apn("'10.68.0.0/24', ", 3)).into());
    bench.pass(Duration::from_secs(51));
    let agent = read(&bench.to_servers[0]).options.get(option::AGENT).unwrap().to_vec();
    assert!(agent.array_windows().any(|part| *part == [5, 4, 10, 67, 0, 0]));
    bench.serve_latest(Kind::ACK, ADDRESS);
    bench.pass(Duration::from_secs(90));
    assert_eq!(bench.installed.len(), 1);
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    /// The bench checks that no two sessions have one address.
    #[test]
    fn no_order_of_answers_leaves_anything_behind(
        is_relay: bool,
        steps in vec((0..8u8, 0..3u32, 0..4u8), 0..60),
    ) {
        let (mut bench, mut contexts) = (bench(if is_relay { "relay" } else { "client" }), Vec::new());
        for (step, n, last) in steps {
            let asked = bench.to_servers.iter().rev().nth(n as usize).cloned();
            match (step, asked, contexts.iter().rev().nth(n as usize)) {
                (0, ..) if is_relay => contexts.push(bench.activate(&bench.leased_request(n))),
                (0, ..) => drop(bench.send(1, bench.leased_request(n).encode())),
                (1..=3, Some(asked), _) => drop(bench.serve(&asked, [Kind::OFFER, Kind::ACK, Kind::NAK][usize::from(step) - 1], [10, 67, 0, last])),
                (4, ..) => drop(bench.pass(Duration::from_secs(u64::from(last).pow(4)))),
                (5, ..) if last == 0 => drop(bench.crash(bench.gateway.config().clone())),
                (6, _, Some(context)) => bench.say(context, Kind::REQUEST, [0; 4]),
                (7, _, Some(context)) => bench.say(context, Kind::RELEASE, [10, 67, 0, last]),
                _ => {}
            }
        }
        bench.pass(Duration::from_secs(200));
        prop_assert!(bench.reachable.is_empty() && bench.accounts.is_empty());
        prop_assert!(is_relay || bench.stored.is_empty());
        prop_assert_eq!(crate::access::Machine::poll_timeout(bench.gateway.access.dhcp()), None);
    }
}
