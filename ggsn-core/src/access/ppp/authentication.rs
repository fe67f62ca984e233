//! The authentication phase: PAP (RFC 1334) and CHAP with MD5 (RFC 1994).

use std::time::Instant;

use ggsn_config::Authentication;
use ggsn_wire::{
    credentials::{Credentials, Proof, split_field},
    ppp::{Packet, Protocol, chap, pap},
    radius::Secret,
};
use rand::RngExt;

use super::{Io, Output};
use crate::{aaa::ChallengeState, access::LinkEvent};

/// How many times a server may answer with a challenge.
const MAX_ROUNDS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Waiting for the mobile's credentials.
    Waiting,
    /// Waiting for the auth result.
    Verifying,
    Accepted,
}

#[derive(Debug)]
pub struct Authenticator {
    method: Authentication,
    state: State,
    /// The identifier of the challenge, or of the mobile's request.
    identifier: u8,
    challenge: Vec<u8>,
    /// What the server has asked to get back.
    server_state: Option<ChallengeState>,
    rounds: u8,
    pub due: Option<Instant>,
}

impl Authenticator {
    /// For a link that an earlier run has opened.
    pub fn passed() -> Self {
        let (method, state) = (Authentication::None, State::Accepted);
        Self {
            method,
            state,
            identifier: 0,
            challenge: Vec::new(),
            server_state: None,
            rounds: 0,
            due: None,
        }
    }

    pub fn start(io: &mut Io, method: Authentication) -> Self {
        let mut this = Self { method, state: State::Waiting, ..Self::passed() };
        match method {
            Authentication::Chap => this.challenge_with(io, None),
            Authentication::Pap => {}
            Authentication::None => this.request_auth(io, None),
        }
        this
    }

    pub fn is_verifying(&self) -> bool {
        self.state == State::Verifying
    }

    pub fn is_accepted(&self) -> bool {
        self.state == State::Accepted
    }

    fn request_auth(&mut self, io: &mut Io, credentials: Option<Credentials>) {
        (self.state, self.due) = (State::Verifying, None);
        io.put(Output::Authenticate(io.id, credentials, self.server_state.take()));
    }

    fn challenge_with(&mut self, io: &mut Io, value: Option<Vec<u8>>) {
        self.challenge = value
            .filter(|value| !value.is_empty())
            .unwrap_or_else(|| io.rng.random::<[u8; 16]>().into());
        (self.state, self.identifier) = (State::Waiting, io.identifier());
        self.send_challenge(io);
    }

    fn send_challenge(&mut self, io: &mut Io) {
        let data =
            [&[self.challenge.len() as u8], &self.challenge[..], io.settings.host_name.as_bytes()]
                .concat();
        io.send(Protocol::CHAP, chap::CHALLENGE, self.identifier, &data);
        self.due = Some(io.now + io.settings.timeout());
    }

    /// Passes a server's challenge to the mobile (TS 29.061 16.3.2). Returns whether that is
    /// possible.
    pub fn challenge_again(
        &mut self,
        io: &mut Io,
        state: ChallengeState,
        value: Option<Vec<u8>>,
    ) -> bool {
        let may = self.method == Authentication::Chap && self.rounds < MAX_ROUNDS;
        if may {
            (self.rounds, self.server_state) = (self.rounds + 1, Some(state));
            self.challenge_with(io, value);
            io.note(LinkEvent::PppChallenged);
        }
        may
    }

    pub fn handle_timeout(&mut self, io: &mut Io) {
        if self.due.is_some_and(|due| due <= io.now) {
            self.send_challenge(io);
        }
    }

    pub fn handle(&mut self, io: &mut Io, protocol: Protocol, packet: &Packet) {
        let (first, rest) = split_field(packet.data);
        let (user_name, proof) = match (self.method, protocol, packet.code, first.try_into()) {
            (Authentication::Pap, Protocol::PAP, pap::REQUEST, _) => {
                (first, Proof::Password(Secret::new(split_field(rest).0)))
            }
            (Authentication::Chap, Protocol::CHAP, chap::RESPONSE, Ok(response))
                if packet.identifier == self.identifier =>
            {
                (
                    rest,
                    Proof::Chap {
                        identifier: self.identifier,
                        challenge: self.challenge.clone(),
                        response,
                    },
                )
            }
            _ => return io.note(LinkEvent::Invalid),
        };
        self.identifier = packet.identifier;
        match self.state {
            State::Waiting => {
                self.request_auth(io, Some(Credentials { user_name: user_name.into(), proof }))
            }
            State::Verifying => {}
            // The first answer was lost.
            State::Accepted => self.send_result(io, true),
        }
    }

    pub fn send_result(&mut self, io: &mut Io, is_accepted: bool) {
        match (self.method, is_accepted) {
            (Authentication::Chap, true) => {
                io.send(Protocol::CHAP, chap::SUCCESS, self.identifier, &[])
            }
            (Authentication::Chap, false) => {
                io.send(Protocol::CHAP, chap::FAILURE, self.identifier, &[])
            }
            (Authentication::Pap, true) => io.send(Protocol::PAP, pap::ACK, self.identifier, &[0]),
            (Authentication::Pap, false) => io.send(Protocol::PAP, pap::NAK, self.identifier, &[0]),
            (Authentication::None, _) => {}
        }
        if is_accepted {
            self.state = State::Accepted;
        }
    }
}
