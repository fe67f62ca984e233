//! The foreign agent.

use ggsn_tests::{gtp::octets, packet::ip};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::{
    aaa::{Authorization, CoaRequest, Command, SessionLimits, Target},
    access::Service,
};

const AGENT: &str = "foreign-agent.care-of-address = '198.51.100.1'\n";
/// For 10.99.0.5 with 198.51.100.2, for 100 s.
const REQUEST: &str = "01 00 0064 0a630005 c6336402 c6336401 0000000100000002 2004 00000100";
const REPLY: &str = "03 00 0064 0a630005 c6336402 0000000100000002 2004 00000100";

impl Bench {
    /// The code of any Reply that the last step has sent to a mobile.
    fn code(&mut self) -> Option<u8> {
        std::mem::take(&mut self.to_mobiles)
            .into_iter()
            .find(|(_, packet)| packet[9] == 17)
            .map(|(_, packet)| packet[29])
    }

    fn ask_agent(&mut self, context: &sgsn::Context, request: &str) -> Option<u8> {
        let packet = ip([0; 4], [255; 4]).ttl(255).udp_between(434, 434, &octets(request));
        self.gateway.handle_link_packet(self.now, self.slot_of(context), &packet);
        self.settle();
        self.code()
    }

    fn reply(&mut self, from: u8, reply: &str) -> Option<u8> {
        let (own, server) = (([198, 51, 100, 1], 434).into(), ([198, 51, 100, from], 434).into());
        self.hear(&ServerDatagram {
            service: Service::MobileIp,
            own,
            server,
            payload: octets(reply),
        });
        self.code()
    }

    fn registered(&self) -> Vec<Slot> {
        self.installed.values().filter(|own| own.ipv4.is_some()).map(|own| own.slot).collect()
    }
}

#[test]
fn each_fault_of_a_request_has_its_code() {
    for (more, from, to, code) in [
        ("", " 2004 00000100", "", Some(70)),
        ("", "2004", "2005", Some(70)),
        ("", "00000100", "00000100 8200", Some(70)),
        ("", "01 00 ", "01 08 ", Some(72)),
        ("", "01 00 ", "01 20 ", Some(77)),
        ("", "c6336402", "00000000", Some(98)),
        ("", "c6336402", "c6336401", Some(194)),
        ("", "0a630005", "0a2d0005", Some(65)),
        ("", "0a630005", "e0000005", Some(65)),
        ("external-prefixes = '10.99.0.0/24'", "", "", Some(65)),
        ("deny-destinations = '198.51.100.0/24'", "", "", Some(65)),
        ("foreign-agent.reverse-tunnel = 'refused'", "01 00 ", "01 02 ", Some(74)),
        ("foreign-agent.reverse-tunnel = 'required'", "", "", Some(75)),
        // An unknown extension that may not be skipped is met with silence.
        ("", " 00000100", " 00000100 7f00", None),
    ] {
        let mut bench = Bench::new(QUIET, &format!("{AGENT}{more}"));
        let (context, request) = (
            bench.create(1, 1, sgsn::IPV4),
            REQUEST.rsplit_once(from).map(|(a, b)| [a, to, b].concat()).unwrap(),
        );
        assert_eq!(
            (bench.ask_agent(&context, &request), bench.to_servers.len()),
            (code, 0),
            "{request}"
        );
        assert_eq!(bench.ask_agent(&context, &request), None, "a second denial at once");
    }
}

#[test]
fn a_filter_rules_out_a_home_agent_at_any_time() {
    let more = "radius.auth = { address = '198.51.100.9:1812', secret = 's' }\n\
        filters.garden.allow-destinations = '203.0.113.0/24'\n\
        filters.wide.allow-destinations = '198.51.100.0/24'";
    let start = |filter: &str| {
        let mut bench = Bench::new(QUIET, &format!("{AGENT}{more}"));
        let request = bench.sgsn.create_request(1, 1, sgsn::IPV4);
        bench.send(1, request.encode());
        let given = Authorization { filter: Some(filter.into()), ..Authorization::default() };
        let context = sgsn::Context::new(&request, bench.authorize(given).unwrap()).unwrap();
        (bench, context)
    };
    let set_filter = |bench: &mut Bench| {
        let target = Target { imsi: sgsn::imsi(1).parse().ok(), ..Target::default() };
        let (command, filter) = (Command::Change(SessionLimits::default()), Some("garden".into()));
        let order = CoaRequest { apns: vec![ApnId(0)], target, command, filter };
        assert!(bench.gateway.handle_coa(bench.now, &order).is_ok());
        bench.settle();
    };

    let (mut bench, context) = start("garden");
    bench.crash(bench.gateway.config().clone());
    assert_eq!((bench.ask_agent(&context, REQUEST), bench.to_servers.len()), (Some(65), 0));
    let (mut bench, context) = start("garden");
    assert_eq!((bench.ask_agent(&context, REQUEST), bench.to_servers.len()), (Some(65), 0));

    let (mut bench, context) = start("wide");
    bench.ask_agent(&context, REQUEST);
    set_filter(&mut bench);
    assert_eq!((bench.reply(2, REPLY), bench.registered()), (Some(65), vec![]));

    let (mut bench, context) = start("wide");
    bench.ask_agent(&context, REQUEST);
    assert_eq!((bench.reply(2, REPLY), bench.registered().len()), (Some(0), 1));
    set_filter(&mut bench);
    assert_eq!(bench.registered(), []);
}

#[test]
fn only_the_home_agents_sound_reply_counts_and_only_in_time() {
    let mut bench = Bench::new(QUIET, AGENT);
    let context = bench.create(1, 1, sgsn::IPV4);
    bench.ask_agent(&context, REQUEST);
    assert_eq!(
        [bench.reply(3, REPLY), bench.reply(2, &REPLY.replace("0002 ", "0003 "))],
        [None; 2]
    );
    assert_eq!(bench.reply(2, REPLY.trim_end_matches(" 2004 00000100")), Some(71));
    bench.ask_agent(&context, REQUEST);
    bench.pass(Duration::from_secs(7));
    assert_eq!((bench.code(), bench.reply(2, REPLY), bench.registered()), (Some(78), None, vec![]));
}

#[test]
fn a_reply_has_to_have_the_nai_and_the_relay_is_no_channel() {
    let mut bench = Bench::new(QUIET, AGENT);
    let (context, request) = (
        bench.create(1, 1, sgsn::IPV4),
        REQUEST.replace("0a630005", "00000000").replace("2004", "830161 2004"),
    );
    (0..50).for_each(|_| _ = bench.ask_agent(&context, &request));
    assert_eq!((bench.to_servers.len(), bench.reply(2, REPLY)), (5, Some(97)));
}

#[test]
fn a_binding_moves_to_the_newer_context_and_ends_on_time_through_a_restart() {
    let mut bench = Bench::new(QUIET, AGENT);
    for n in [1, 2] {
        let context = bench.create(1, n, sgsn::IPV4);
        bench.ask_agent(&context, REQUEST);
        // The home agent cannot give more than was asked.
        assert_eq!(
            (bench.reply(2, &REPLY.replace("0064", "ffff")), bench.registered()),
            (Some(0), vec![bench.slot_of(&context)])
        );
    }
    bench.pass(Duration::from_secs(60));
    bench.crash(bench.gateway.config().clone());
    bench.pass(Duration::from_secs(39));
    assert_eq!(bench.registered().len(), 1);
    bench.pass(Duration::from_secs(2));
    assert_eq!((bench.registered().len(), bench.installed.len()), (0, 2));
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn a_home_address_has_one_context_at_most(steps in vec((0..8u8, 0..2usize, 5..7u8, any::<bool>()), 0..40)) {
        let mut bench = Bench::new(&format!("max-contexts = 8\n{QUIET}"), AGENT);
        let mut contexts = [1, 2].map(|n| bench.create(1, n, sgsn::IPV4));
        for (step, who, host, flag) in steps {
            let own = |text: &str| text.replace("0a630005", &format!("0a63000{host}"));
            match step {
                0 | 1 => drop(bench.ask_agent(&contexts[who], &own(REQUEST).replace("01 00 ", if flag { "01 02 " } else { "01 00 " }))),
                2 | 3 => drop(bench.reply(2, &own(REPLY))),
                4 => drop(bench.reply(2, &own(REPLY).replace("0064", "0000"))),
                5 => contexts[who] = bench.create(1, who as u32 + 1, sgsn::IPV4),
                6 => drop(bench.crash(bench.gateway.config().clone())),
                _ => drop(bench.pass(Duration::from_secs(if flag { 60 } else { 4 }))),
            }
            let homes: std::collections::HashSet<_> = bench.installed.values().filter_map(|own| own.ipv4).collect();
            prop_assert_eq!([homes.len(), bench.reachable.len(), bench.gateway.access.agent().registered], [bench.registered().len(); 3]);
        }
    }
}
