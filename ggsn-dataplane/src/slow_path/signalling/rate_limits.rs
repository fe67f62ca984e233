//! Rate limits for each peer's signalling, and for the error messages about its G-PDUs.

use std::{
    collections::HashMap,
    net::IpAddr,
    num::NonZeroU32,
    time::{Duration, Instant},
};

use ggsn_core::limit::{Limiter, Rate};
use ggsn_wire::gtp::MessageType;

/// While this many limiters are active, all further addresses share one.
const MAX_LIMITS: usize = 65_536;
const SWEEP: Duration = Duration::from_secs(1);

const GATEWAY_REQUESTS: [MessageType; 13] = [
    MessageType::ECHO_REQUEST,
    MessageType::UPDATE_REQUEST,
    MessageType::DELETE_REQUEST,
    MessageType::DELETE_AA_REQUEST,
    MessageType::PDU_NOTIFICATION_REQUEST,
    MessageType::SEND_ROUTEING_INFORMATION_REQUEST,
    MessageType::FAILURE_REPORT_REQUEST,
    MessageType::MBMS_NOTIFICATION_REQUEST,
    MessageType::DELETE_MBMS_CONTEXT_REQUEST,
    MessageType::MBMS_DE_REGISTRATION_REQUEST,
    MessageType::MBMS_SESSION_START_REQUEST,
    MessageType::MBMS_SESSION_STOP_REQUEST,
    MessageType::MBMS_SESSION_UPDATE_REQUEST,
];

const ECHO_RATE: Rate = Rate { per_second: 10, burst: 20 };
const ERRORS_PER_PEER: Rate = Rate { per_second: 100, burst: 100 };
const ERRORS_IN_TOTAL: Rate = Rate { per_second: 1000, burst: 1000 };

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Signalling,
    /// Echo has its own limit, so that a busy peer does not conclude that the path is down.
    Echo,
    /// Responses to the gateway's requests have their own limit, so that the gateway does not
    /// conclude that either.
    Response,
    ErrorMessage,
}

#[derive(Default)]
pub struct PeerLimits {
    limits: HashMap<(IpAddr, Kind), Limiter>,
    shared: Limiter,
    errors: Limiter,
    swept: Option<Instant>,
}

fn is_response(message: MessageType) -> bool {
    GATEWAY_REQUESTS.iter().any(|request| request.response() == message)
}

impl PeerLimits {
    /// A second's worth of messages may come at once.
    pub fn admits_signalling(
        &mut self,
        now: Instant,
        peer: IpAddr,
        message: MessageType,
        per_second: NonZeroU32,
    ) -> bool {
        let rate = Rate { per_second: per_second.get(), burst: per_second.get() };
        let ample = if rate.per_second < ECHO_RATE.burst { ECHO_RATE } else { rate };
        let (kind, rate) = match message {
            MessageType::ECHO_REQUEST => (Kind::Echo, ample),
            _ if is_response(message) => (Kind::Response, ample),
            _ => (Kind::Signalling, rate),
        };
        self.admits(now, (peer, kind), rate)
    }

    pub fn admits_error(&mut self, now: Instant, peer: IpAddr) -> bool {
        self.admits(now, (peer, Kind::ErrorMessage), ERRORS_PER_PEER)
            && self.errors.admits(ERRORS_IN_TOTAL, now)
    }

    fn admits(&mut self, now: Instant, key: (IpAddr, Kind), rate: Rate) -> bool {
        if self.limits.len() >= MAX_LIMITS && self.swept.is_none_or(|swept| swept + SWEEP <= now) {
            self.limits.retain(|_, limiter| !limiter.is_at_rest(now));
            self.swept = Some(now);
        }
        let has_limiter = self.limits.len() < MAX_LIMITS || self.limits.contains_key(&key);
        if has_limiter { self.limits.entry(key).or_default() } else { &mut self.shared }
            .admits(rate, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_over_its_limit_may_still_answer_and_ask_for_an_echo() {
        let (mut peer_limits, now) = (PeerLimits::default(), Instant::now());
        let mut admits = |kind| {
            peer_limits.admits_signalling(
                now,
                [192, 0, 2, 2].into(),
                MessageType(kind),
                NonZeroU32::MIN,
            )
        };
        assert_eq!(
            [16, 16, 20, 1, 2, 19, 21].map(&mut admits),
            [true, false, false, true, true, true, true]
        );
    }

    #[test]
    fn echo_delete_and_responses_are_urgent() {
        let requests = [
            MessageType::ECHO_REQUEST,
            MessageType::DELETE_REQUEST,
            MessageType::DELETE_AA_REQUEST,
            MessageType::DELETE_MBMS_CONTEXT_REQUEST,
            MessageType::MBMS_DE_REGISTRATION_REQUEST,
            MessageType::MBMS_SESSION_STOP_REQUEST,
        ];
        for kind in (0..=u8::MAX).map(MessageType) {
            let is_urgent = requests.contains(&kind) || is_response(kind);
            assert_eq!(ggsn_common::overload::is_urgent(kind.0), is_urgent, "{kind:?}");
        }
    }

    #[test]
    fn a_flood_from_many_addresses_is_bounded_and_spares_a_known_peer() {
        let (mut peer_limits, now, rate) =
            (PeerLimits::default(), Instant::now(), NonZeroU32::new(10).unwrap());
        let mut admits = |n: u32, at| {
            peer_limits.admits_signalling(
                at,
                std::net::Ipv4Addr::from_bits(n).into(),
                MessageType::CREATE_REQUEST,
                rate,
            )
        };
        assert_eq!((0..200_000).filter(|&n| admits(n, now)).count(), MAX_LIMITS + 10);
        assert_eq!((0..100).filter(|_| admits(7, now)).count(), 9);
        assert!(admits(300_000, now + SWEEP));
        assert_eq!(peer_limits.limits.len(), 1);
    }
}
