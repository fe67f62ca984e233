//! How much each peer may signal, and how much it may be told about its G-PDUs.

use std::{
    collections::HashMap,
    net::IpAddr,
    num::NonZeroU32,
    time::{Duration, Instant},
};

use crate::limit::{Limiter, Rate};

/// While there are this many limits that are not at rest, all further addresses share one.
const MAX_LIMITS: usize = 65_536;
const SWEEP: Duration = Duration::from_secs(1);

const ECHO_RATE: Rate = Rate { per_second: 10, burst: 20 };
const NOTICES_TO_EACH: Rate = Rate { per_second: 100, burst: 100 };
const NOTICES_TO_ALL: Rate = Rate { per_second: 1000, burst: 1000 };

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Signalling,
    /// Apart from the rest, so that a busy peer does not take its path for broken.
    Echo,
    Notice,
}

#[derive(Default)]
pub struct Admission {
    limits: HashMap<(IpAddr, Kind), Limiter>,
    shared: Limiter,
    notices: Limiter,
    swept: Option<Instant>,
}

impl Admission {
    /// A second's worth of messages may come at once.
    pub fn admits_signalling(
        &mut self,
        now: Instant,
        peer: IpAddr,
        is_echo: bool,
        per_second: NonZeroU32,
    ) -> bool {
        match is_echo {
            true => self.admits(now, (peer, Kind::Echo), ECHO_RATE),
            false => self.admits(
                now,
                (peer, Kind::Signalling),
                Rate { per_second: per_second.get(), burst: per_second.get() },
            ),
        }
    }

    pub fn admits_notice(&mut self, now: Instant, peer: IpAddr) -> bool {
        self.admits(now, (peer, Kind::Notice), NOTICES_TO_EACH)
            && self.notices.admits(NOTICES_TO_ALL, now)
    }

    fn admits(&mut self, now: Instant, key: (IpAddr, Kind), rate: Rate) -> bool {
        if self.limits.len() >= MAX_LIMITS && self.swept.is_none_or(|swept| swept + SWEEP <= now) {
            self.limits.retain(|_, limiter| !limiter.is_at_rest(now));
            self.swept = Some(now);
        }
        let has_own = self.limits.len() < MAX_LIMITS || self.limits.contains_key(&key);
        if has_own { self.limits.entry(key).or_default() } else { &mut self.shared }
            .admits(rate, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_from_many_addresses_is_bounded_and_spares_a_known_peer() {
        let (mut admission, now, rate) =
            (Admission::default(), Instant::now(), NonZeroU32::new(10).unwrap());
        let mut admits = |n: u32, at| {
            admission.admits_signalling(at, std::net::Ipv4Addr::from_bits(n).into(), false, rate)
        };
        assert_eq!((0..200_000).filter(|&n| admits(n, now)).count(), MAX_LIMITS + 10);
        assert_eq!((0..100).filter(|_| admits(7, now)).count(), 9);
        assert!(admits(300_000, now + SWEEP));
        assert_eq!(admission.limits.len(), 1);
    }
}
