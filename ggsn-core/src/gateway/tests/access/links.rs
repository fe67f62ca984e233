//! PPP that ends in the gateway, frame by frame.

use ggsn_tests::gtp::octets;
use ggsn_wire::ppp::Packet;
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::aaa::AuthFailure;

const TERMINATE: &str = "charging = {}\nppp.mode = 'terminate'";
const RADIUS: &str = "radius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]";

struct Line {
    bench: Bench,
    slot: Slot,
    /// The gateway's latest Configure-Request or Challenge of each protocol.
    asked: HashMap<[u8; 2], Vec<u8>>,
}

impl Line {
    fn new(more: &str) -> Self {
        let mut bench = Bench::new(QUIET, &format!("{TERMINATE}\n{more}"));
        let context = bench.activate(&bench.sgsn.ppp_request(1, 1));
        let mut line = Self { slot: bench.slot_of(&context), bench, asked: HashMap::new() };
        line.pass(0);
        line
    }

    /// What has come down, in hexadecimal and without the address and control fields.
    fn frames(&mut self) -> Vec<String> {
        let frames = self.bench.frames.drain(..).map(|(_, frame)| frame[2..].to_vec());
        let note = |frame: &Vec<u8>| {
            self.asked.extend((frame[2] == 1).then(|| ([frame[0], frame[1]], frame.clone())))
        };
        frames.inspect(note).map(hex::encode).collect()
    }

    fn pass(&mut self, seconds: u64) -> Vec<String> {
        self.bench.pass(Duration::from_secs(seconds));
        self.frames()
    }

    fn send(&mut self, frame: &[u8]) -> Vec<String> {
        self.bench.gateway.handle_frame(self.bench.now, self.slot, &[&[0xff, 3], frame].concat());
        self.bench.settle();
        self.frames()
    }

    fn say(&mut self, frame: &str) -> Vec<String> {
        self.send(&octets(frame))
    }

    /// Gives the gateway's latest request back with another code.
    fn reply(&mut self, protocol: [u8; 2], code: u8) -> Vec<String> {
        let Some(mut frame) = self.asked.get(&protocol).cloned() else { return Vec::new() };
        frame[2] = code;
        self.send(&frame)
    }

    fn open_lcp(&mut self) {
        assert_eq!(self.say("c021 01010004").last().unwrap(), "c02102010004");
        self.reply([0xc0, 0x21], 2);
    }

    fn answer_challenge(&mut self, name: &[u8]) -> Vec<String> {
        let head = [0xc2, 0x23, 2, self.asked[&[0xc2, 0x23]][3], 0, 21 + name.len() as u8, 16];
        self.send(&[&head[..], &[7; 16], name].concat())
    }

    fn open_ipcp(&mut self) {
        assert_eq!(self.say("8021 0101000a 030600000000"), ["80210301000a03060a2d0001"]);
        assert_eq!(self.say("8021 0102000a 03060a2d0001"), ["80210202000a03060a2d0001"]);
        self.reply([0x80, 0x21], 2);
    }
}

#[test]
fn a_link_carries_nothing_until_its_ncp_is_open_and_ends_after_three_lost_echoes() {
    let mut line = Line::new("");
    // Callback and multilink are rejected before the MRU is argued about.
    assert_eq!(
        line.say("c021 0109000f 01040010 0d0306 110405dc").last().unwrap(),
        "c0210409000b0d0306110405dc"
    );
    assert_eq!(line.say("c021 010a0008 01040010"), ["c021030a000801040080"]);
    line.open_lcp();
    assert_eq!((line.bench.reachable.len(), line.bench.accounts.len()), (0, 1));
    line.open_ipcp();
    assert_eq!(line.bench.reachable.len(), 1);
    assert!(line.say("80fd 01010004")[0].ends_with("000a80fd01010004"));

    line.bench.crash(line.bench.gateway.config().clone());
    assert_eq!(line.bench.reachable.len(), 1);
    for _ in 0..5 {
        assert!(line.pass(60)[0].starts_with("c02109"));
        line.say("c021 0a010008 00000000");
    }
    let codes: Vec<_> = line.pass(241).iter().map(|frame| frame[..6].to_owned()).collect();
    assert_eq!(codes, ["c02109", "c02109", "c02109", "c02105"]);
    assert_eq!((line.bench.endings(), line.bench.reachable.len()), (vec!["ppp-silent"], 0));
}

#[test]
fn no_address_is_given_before_the_verdict_or_after_a_rejection() {
    let mut line = Line::new(RADIUS);
    line.open_lcp();
    assert_eq!(line.say("8021 0101000a 030600000000"), [""; 0]);
    line.answer_challenge(b"a");
    line.answer_challenge(b"a");
    let [auth_request] = &line.bench.auth_requests[..] else { panic!("not one question") };
    line.bench.gateway.handle_auth_result(
        line.bench.now,
        auth_request.attrs.charging_id,
        Err(AuthFailure::Rejected(None)),
    );
    line.bench.settle();
    let codes: Vec<_> = line.pass(1).iter().map(|frame| frame[..6].to_owned()).collect();
    assert_eq!(
        (codes, line.bench.endings()),
        (vec!["c22304".into(), "c02105".into()], vec!["ppp-failed"])
    );
    assert!(line.bench.books.reported.is_empty() && line.bench.reachable.is_empty());
}

#[test]
fn a_link_that_is_negotiated_anew_is_judged_by_its_newest_credentials() {
    let mut line = Line::new(RADIUS);
    for name in [b"a", b"b"] {
        line.open_lcp();
        line.answer_challenge(name);
    }
    for (name, is_open) in [(b"a", false), (b"b", true)] {
        let attrs = line.bench.auth_requests.pop().unwrap().attrs;
        line.bench.gateway.handle_auth_result(
            line.bench.now,
            attrs.charging_id,
            Ok(Box::default()),
        );
        line.bench.settle();
        assert_eq!(
            (&attrs.user_name[..], line.frames().iter().any(|frame| frame.starts_with("c22303"))),
            (&name[..], is_open)
        );
    }
}

#[test]
fn a_mobile_that_gives_no_name_or_never_gets_on_is_dropped() {
    let mut line = Line::new(&format!("ppp.authentication = 'chap'\n{RADIUS}"));
    line.open_lcp();
    assert!(
        line.answer_challenge(b"")[0].starts_with("c22304") && line.bench.auth_requests.is_empty()
    );

    let mut line = Line::new(RADIUS);
    for _ in 0..4 {
        line.say("c021 01010004");
        line.reply([0xc0, 0x21], 2);
        line.pass(10);
    }
    assert_eq!(line.bench.endings(), ["ppp-failed"]);
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn whatever_a_mobile_sends_only_a_verdict_opens_the_link_and_silence_ends_it(
        starts_well: bool,
        steps in vec((0..8u8, 0..5usize, 1..12u8, vec(0..7u8, 0..8)), 0..50),
    ) {
        let (mut line, mut is_accepted) = (Line::new(RADIUS), false);
        if starts_well {
            line.open_lcp();
        }
        for (step, protocol, code, data) in steps {
            let protocol = [[0xc0, 0x21], [0xc0, 0x23], [0xc2, 0x23], [0x80, 0x21], [0x80, 0x57]][protocol];
            match (step, line.bench.auth_requests.pop_if(|_| step == 3)) {
                (0, _) => drop(line.send(&[&protocol[..], &Packet { code, identifier: 1, data: &data }.encode()].concat())),
                (1, _) => drop(line.reply(protocol, code)),
                (2, _) => drop(line.reply(protocol, 2)),
                (3, Some(auth_request)) => {
                    line.bench.gateway.handle_auth_result(line.bench.now, auth_request.attrs.charging_id, Ok(Box::default()));
                    is_accepted = true;
                    line.bench.settle();
                }
                (4, _) => drop(line.pass(data.len() as u64)),
                (5, _) if code == 1 => drop(line.bench.crash(line.bench.gateway.config().clone())),
                _ => drop(line.send(&[&protocol[..], &[1, code, 0, 4]].concat())),
            }
            prop_assert!(is_accepted || line.bench.reachable.is_empty());
        }
        line.pass(400);
        prop_assert!(line.bench.stored.is_empty() && line.bench.reachable.is_empty() && line.bench.accounts.is_empty());
        prop_assert_eq!(line.bench.gateway.access.poll_timeout(), None);
    }
}
