//! L2TP, against an LNS behind a path that loses and repeats.

use std::collections::{BTreeSet, VecDeque};

use ggsn_wire::{
    l2tp::{self, CallId, Header, Kind, avp},
    radius::Secret,
};
use proptest::{collection::vec, prelude::*};

use super::*;

const L2TP: &str =
    "ppp = { mode = 'l2tp', lns = { address = '198.51.100.2:1701' }, attempts = 32 }";

/// It has one tunnel, with a window of 2, and gives each call the gateway's number for it.
#[derive(Default)]
struct Lns {
    tunnel: TunnelId,
    expected: u16,
    /// The number of the first in `unacknowledged`.
    first: u16,
    unacknowledged: VecDeque<(CallId, l2tp::Message)>,
    heard: Vec<Kind>,
    connected: BTreeSet<CallId>,
    /// The gateway's latest.
    path: Option<ServerDatagram>,
}

impl Lns {
    fn post(&mut self, call: CallId, message: l2tp::Message) {
        self.unacknowledged.push_back((call, message));
    }

    fn take(&mut self, datagram: ServerDatagram) {
        let (Header { call, sequence: Some([number, next]), .. }, body) =
            Header::decode(&datagram.payload).unwrap()
        else {
            panic!("no numbers")
        };
        assert!(number <= self.expected + 2, "beyond the window");
        while self.first < next {
            self.unacknowledged.pop_front().expect("acknowledged, and never sent");
            self.first += 1;
        }
        if let Some(message) =
            l2tp::Message::decode(body, &Secret::default()).ok().filter(|_| number == self.expected)
        {
            self.expected += 1;
            self.heard.push(message.kind);
            match (
                message.kind,
                message.number(avp::ASSIGNED_CALL).or(message.number(avp::ASSIGNED_TUNNEL)),
            ) {
                (Kind::SCCRQ, Some(tunnel)) => {
                    self.tunnel = TunnelId(tunnel);
                    self.post(
                        CallId(0),
                        l2tp::Message::new(Kind::SCCRP)
                            .with(avp::ASSIGNED_TUNNEL, [0, 9])
                            .with(avp::RECEIVE_WINDOW, [0, 2]),
                    );
                }
                (Kind::ICRQ, Some(own)) => self.post(
                    CallId(own),
                    l2tp::Message::new(Kind::ICRP).with(avp::ASSIGNED_CALL, own.to_be_bytes()),
                ),
                (Kind::ICCN, _) => assert!(self.connected.insert(call)),
                (Kind::CDN, _) => drop(self.connected.remove(&call)),
                _ => {}
            }
        }
        self.path = Some(datagram);
    }

    /// Takes what the gateway has sent, and sends all that is not acknowledged. `copies` is how
    /// many of a datagram arrive. Returns the gateway's GTP.
    fn exchange(&mut self, bench: &mut Bench, mut copies: impl FnMut() -> usize) -> Vec<Message> {
        bench
            .to_servers
            .drain(..)
            .flat_map(|sent| vec![sent; copies()])
            .for_each(|sent| self.take(sent));
        let letters = self.unacknowledged.iter().map(|(call, message)| (*call, message.encode()));
        let mut sent = Vec::new();
        for (number, (call, body)) in (self.first..).zip(letters.chain([(CallId(0), Vec::new())])) {
            let header = Header {
                is_control: true,
                tunnel: self.tunnel,
                call,
                sequence: Some([number, self.expected]),
            };
            for path in self.path.iter().cycle().take(copies()) {
                sent.extend(
                    bench
                        .hear(&ServerDatagram { payload: header.encode(&[&body]), ..path.clone() }),
                );
            }
        }
        sent
    }

    fn converse(&mut self, bench: &mut Bench) -> Vec<Message> {
        (0..40).flat_map(|_| self.exchange(bench, || 1)).collect()
    }

    fn connect(&mut self, bench: &mut Bench, n: u32) -> sgsn::Context {
        let request = bench.sgsn.ppp_request(1, n);
        assert_eq!(bench.send(1, request.encode()), None);
        sgsn::Context::new(&request, self.converse(bench).remove(0)).unwrap()
    }
}

#[test]
fn a_tunnel_is_kept_alive_and_is_closed_a_minute_after_its_last_call() {
    let (mut bench, mut lns) = (Bench::new(QUIET, L2TP), Lns::default());
    let context = lns.connect(&mut bench, 1);
    bench.pass(Duration::from_secs(60));
    lns.converse(&mut bench);
    bench.request(&bench.sgsn.delete_request(&context));
    for seconds in [0, 60] {
        bench.pass(Duration::from_secs(seconds));
        lns.converse(&mut bench);
    }
    assert_eq!(
        lns.heard,
        [Kind::SCCRQ, Kind::SCCCN, Kind::ICRQ, Kind::ICCN, Kind::HELLO, Kind::CDN, Kind::STOP_CCN]
    );
    assert!(bench.tunnels.is_empty() && lns.connected.is_empty());
}

#[test]
fn a_mandatory_avp_that_is_unknown_ends_its_call_or_its_tunnel() {
    let (mut bench, mut lns) = (Bench::new(QUIET, L2TP), Lns::default());
    (1..=3).for_each(|n| drop(lns.connect(&mut bench, n)));
    const SET_LINK_INFO: Kind = Kind(16);
    for (call, kind, left) in
        [(*lns.connected.first().unwrap(), SET_LINK_INFO, 2), (CallId(0), Kind::HELLO, 0)]
    {
        lns.post(call, l2tp::Message::new(kind).with(999, []));
        lns.converse(&mut bench);
        assert_eq!(bench.installed.len(), left);
    }
    assert!(lns.heard.ends_with(&[Kind::CDN, Kind::STOP_CCN]));
    assert_eq!(bench.endings(), ["call-lost"]);
}

#[test]
fn a_restart_remembers_that_a_mobile_has_no_address_and_control_fields() {
    let (mut bench, mut lns) = (Bench::new(QUIET, L2TP), Lns::default());
    let context = lns.connect(&mut bench, 1);
    let slot = bench.slot_of(&context);
    bench.gateway.handle_frame(bench.now, slot, &[0xc0, 0x21, 1, 1, 0, 4]);
    bench.settle();
    bench.crash(bench.gateway.config().clone());
    assert!(bench.circuits[&slot].is_bare);
}

#[test]
fn what_waits_for_the_window_outlasts_a_restart_and_a_burst_is_refused_as_busy() {
    let (mut bench, mut lns) = (Bench::new(QUIET, L2TP), Lns::default());
    let contexts: Vec<_> = (1..=5).map(|n| lns.connect(&mut bench, n)).collect();
    contexts.iter().for_each(|context| drop(bench.request(&bench.sgsn.delete_request(context))));
    bench.crash(bench.gateway.config().clone());
    lns.converse(&mut bench);
    assert_eq!(lns.connected.len(), 0);

    (1..=100).for_each(|n| drop(bench.send(1, bench.sgsn.ppp_request(1, n).encode())));
    for _ in 0..12 {
        lns.exchange(&mut bench, || 1);
        bench.pass(Duration::from_millis(900));
    }
    lns.converse(&mut bench);
    assert_eq!(
        (bench.counted("lns-silent"), bench.counted("lns-busy") as usize + lns.connected.len()),
        (0, 100)
    );
}

#[test]
fn an_lns_that_refuses_each_tunnel_does_not_fill_the_table() {
    let mut bench = Bench::new(QUIET, L2TP);
    for n in 0..50 {
        let mut lns = Lns::default();
        bench.send(1, bench.sgsn.ppp_request(1, n).encode());
        lns.take(bench.to_servers.pop().unwrap());
        lns.unacknowledged = [(CallId(0), l2tp::Message::new(Kind::STOP_CCN))].into();
        bench.to_servers.clear();
        lns.exchange(&mut bench, || 1);
    }
    assert_eq!(
        (bench.counted("lns-refused"), bench.gateway.access.l2tp().sockets().count()),
        (50, 8)
    );
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn both_ends_agree_on_the_calls_whatever_is_lost_or_repeated(
        steps in vec((0..7u8, 0..4u32, vec(0..3usize, 1..6)), 0..40),
    ) {
        let (mut bench, mut lns) = (Bench::new(QUIET, L2TP), Lns::default());
        lns.connect(&mut bench, 99);
        for (step, n, copies) in steps {
            let mut copies = copies.into_iter().cycle();
            match (step, lns.connected.iter().nth(n as usize + 1)) {
                (0 | 1, _) => drop(bench.send(1, bench.sgsn.ppp_request(1, n).encode())),
                (2, Some(&call)) => {
                    lns.connected.remove(&call);
                    lns.post(call, l2tp::Message::new(Kind::CDN));
                }
                (3, _) => drop(bench.pass(Duration::from_secs(n.into()))),
                (4, _) if n == 0 => drop(bench.crash(bench.gateway.config().clone())),
                _ => drop(lns.exchange(&mut bench, || copies.next().unwrap())),
            }
        }
        for _ in 0..3 {
            bench.pass(Duration::from_secs(9));
            lns.converse(&mut bench);
        }
        let relayed: BTreeSet<_> = bench.circuits.values().map(|circuit| circuit.remote.1).collect();
        prop_assert_eq!((relayed.len(), relayed), (bench.installed.len(), lns.connected));
    }
}
