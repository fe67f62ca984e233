//! The node in virtual time.

use std::time::Duration;

use ggsn_wire::diameter::{Application, Avps, Command, code::*};
use proptest::{collection::vec, prelude::*};

use super::{node::Output, peer::State, *};

struct Bench {
    node: Node<u32>,
    now: Instant,
    /// Each peer's realm and application; `None` takes no connection.
    peers: [Option<(&'static str, Application)>; 2],
    /// The requests of the applications, each with its peer.
    sent: Vec<(usize, Message)>,
    done: Vec<(u32, Option<u32>)>,
    answers_watchdogs: bool,
}

const NASREQ: Option<(&str, Application)> = Some(("x", Application::NASREQ));

impl Bench {
    fn new(peers: [Option<(&'static str, Application)>; 2]) -> Self {
        let listed = "[{ address = '198.51.100.2:3868', host = 'p0.x' }, { address = '198.51.100.3:3868', host = 'p1.x' }]";
        let config = Config::example_with(
            &format!("diameter = {{ origin-host = 'g.x', origin-realm = 'x', peers = {listed} }}"),
            "",
        );
        let now = Instant::now();
        let node = Node::new(now, config.diameter.as_ref().unwrap(), 1, [1; 32]);
        let mut bench =
            Self { node, now, peers, sent: Vec::new(), done: Vec::new(), answers_watchdogs: true };
        bench.pass(0);
        bench
    }

    fn answer(&mut self, (peer, request): &(usize, Message), result: u32) {
        let (realm, application) = self.peers[*peer].unwrap();
        let avps = Avps::of(SESSION_ID, "s")
            .with(ORIGIN_HOST, format!("p{peer}.x"))
            .with(ORIGIN_REALM, realm);
        let avps =
            avps.with_integer(RESULT_CODE, result).with_integer(AUTH_APPLICATION_ID, application.0);
        self.node.handle_message(
            self.now,
            self.node.peers[*peer].connection,
            Message { flags: 0, avps, ..*request },
        );
        self.handle_record_outcome();
    }

    fn handle_record_outcome(&mut self) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Connect(id, _) => {
                    match self.node.peer_on(id).and_then(|peer| self.peers[peer]) {
                        Some(_) => {
                            self.node.handle_connected(self.now, id, [198, 51, 100, 1].into())
                        }
                        None => self.node.handle_closed(self.now, id, "refused".into()),
                    }
                }
                Output::Send(id, octets, _) => {
                    let sent = (self.node.peer_on(id).unwrap(), Message::decode(&octets).unwrap());
                    match sent.1.command {
                        Command::WATCHDOG if !self.answers_watchdogs => {}
                        Command::CAPABILITIES | Command::WATCHDOG => self.answer(&sent, 2001),
                        _ => self.sent.push(sent),
                    }
                }
                Output::Close(_) => {}
                Output::Late(_) => {}
                Output::Done(tag, outcome, _) => {
                    self.done.push((tag, outcome.ok().and_then(|answer| Some(answer.result()?.0))))
                }
            }
        }
    }

    fn pass(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        while let Some(due) = self.node.poll_timeout().filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.node.handle_timeout(self.now);
            self.handle_record_outcome();
        }
        self.now = end;
    }

    fn cut(&mut self, peer: usize) {
        self.node.handle_closed(self.now, self.node.peers[peer].connection, "cut".into());
        self.handle_record_outcome();
    }

    fn send_auth_request(&mut self, tag: u32, command: Command, application: Application) {
        let message = |command| Message::request(command, application, Avps::of(SESSION_ID, "s"));
        let request = Request::new(tag, None, &"x".parse().unwrap(), message(command));
        self.node.request(
            self.now,
            Request {
                undo: (command == Command::AA).then(|| message(Command::TERMINATION)),
                ..request
            },
        );
        self.handle_record_outcome();
    }

    fn went_to(&self) -> Vec<usize> {
        self.sent.iter().map(|&(peer, _)| peer).collect()
    }
}

#[test]
fn a_password_never_goes_to_the_server_of_another_realm() {
    let mut bench = Bench::new([None, Some(("y", Application::NASREQ))]);
    bench.send_auth_request(1, Command::AA, Application::NASREQ);
    assert_eq!((bench.went_to(), &bench.done[..]), (vec![], &[(1, None)][..]));
    // With no server of its own realm, it may be a proxy.
    let mut bench = Bench::new([Some(("x", Application::GX)), Some(("y", Application::NASREQ))]);
    bench.send_auth_request(1, Command::AA, Application::NASREQ);
    assert_eq!(bench.went_to(), [1]);
}

#[test]
fn an_acr_goes_to_the_accounting_server_and_then_to_any_that_takes_it() {
    let mut bench = Bench::new([NASREQ, Some(("x", Application::ACCOUNTING))]);
    bench.send_auth_request(1, Command::ACCOUNTING, Application::ACCOUNTING);
    bench.answer(&bench.sent[0].clone(), 5002);
    bench.answer(&bench.sent[1].clone(), 2001);
    assert_eq!((bench.went_to(), &bench.done[..]), (vec![1, 0], &[(1, Some(2001))][..]));
}

#[test]
fn only_the_server_whose_answer_is_late_has_its_session_ended() {
    let mut bench = Bench::new([NASREQ; 2]);
    bench.send_auth_request(1, Command::AA, Application::NASREQ);
    bench.pass(3000);
    for index in [1, 1, 0, 0] {
        bench.answer(&bench.sent[index].clone(), 2001);
    }
    assert_eq!((bench.went_to(), bench.sent[2].1.command), (vec![0, 1, 0], Command::TERMINATION));
}

#[test]
fn a_silent_peer_has_to_prove_itself_and_a_busy_one_is_forgiven() {
    let mut bench = Bench::new([NASREQ, None]);
    bench.answers_watchdogs = false;
    bench.pass(65_000);
    assert_eq!(bench.node.peers[0].state, State::Suspect);
    bench.pass(300_000);
    assert!(!bench.node.peers[0].is_open());
    bench.answers_watchdogs = true;
    bench.pass(31_000);
    for tag in 0..40 {
        bench.send_auth_request(tag, Command::AA, Application::NASREQ);
        let request = bench.sent.pop().unwrap();
        bench.answer(&request, 2001);
        bench.pass(1000);
    }
    bench.cut(0);
    bench.pass(250);
    assert!(bench.node.peers[0].is_open());
}

#[test]
fn no_more_than_the_limit_are_in_flight() {
    let mut bench = Bench::new([NASREQ, None]);
    (0..=MAX_IN_FLIGHT as u32)
        .for_each(|tag| bench.send_auth_request(tag, Command::AA, Application::NASREQ));
    assert_eq!((bench.sent.len(), bench.done.len()), (MAX_IN_FLIGHT, 1));
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn every_request_is_done_once(steps in vec((0..6u8, any::<u8>()), 0..80)) {
        let (mut bench, mut asked) = (Bench::new([NASREQ, Some(("z", Application::RELAY))]), 0);
        for (step, n) in steps {
            match step {
                0 | 1 => {
                    bench.send_auth_request(asked, [Command::AA, Command::ACCOUNTING][usize::from(step)], Application::NASREQ);
                    asked += 1;
                }
                2 if !bench.sent.is_empty() => {
                    let request = bench.sent[usize::from(n) % bench.sent.len()].clone();
                    bench.answer(&request, [2001, 3002, 3004, 5012][usize::from(n >> 6)]);
                }
                3 => bench.cut(usize::from(n & 1)),
                4 => bench.answers_watchdogs = n & 1 == 0,
                _ => bench.pass(u64::from(n) * u64::from(n)),
            }
        }
        bench.pass(600_000);
        bench.done.sort();
        prop_assert!(bench.done.iter().map(|&(tag, _)| tag).eq(0..asked));
    }
}
