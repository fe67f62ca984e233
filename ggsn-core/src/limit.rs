//! Rate limits for the replies and log lines that a packet can trigger.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// So many events a second, after a first burst.
#[derive(Clone, Copy, Debug)]
pub struct Rate {
    pub per_second: u32,
    pub burst: u32,
}

/// The state of one limit: the time at which its bucket is full again.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Limiter(#[serde(with = "crate::time::optional_moment")] Option<Instant>);

impl Limiter {
    /// Whether it is as good as new.
    pub fn is_at_rest(&self, now: Instant) -> bool {
        self.0.is_none_or(|full_at| full_at <= now)
    }

    pub fn admits(&mut self, rate: Rate, now: Instant) -> bool {
        let cost = Duration::from_secs(1) / rate.per_second.max(1);
        let full_at = self.0.map_or(now, |full_at| full_at.max(now)) + cost;
        let admitted = full_at <= now + cost * rate.burst;
        if admitted {
            self.0 = Some(full_at);
        }
        admitted
    }
}

/// The limit of one kind of log line.
#[derive(Debug, Default)]
pub struct LogLimit {
    limiter: Limiter,
    suppressed: u64,
}

/// How many lines of a kind were left out before this one. Its field is logged if there were any.
pub type Suppressed = Option<u64>;

impl LogLimit {
    const RATE: Rate = Rate { per_second: 10, burst: 100 };

    /// Calls `log` unless too many lines of this kind were written lately.
    pub fn log(&mut self, now: Instant, log: impl FnOnce(Suppressed)) {
        if self.limiter.admits(Self::RATE, now) {
            log(Some(std::mem::take(&mut self.suppressed)).filter(|&count| count > 0));
        } else {
            self.suppressed += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn admits_the_burst_and_then_the_rate() {
        let (mut limiter, start) = (Limiter::default(), Instant::now());
        let rate = Rate { per_second: 10, burst: 5 };
        let mut admitted =
            |at: Duration| (0..100).filter(|_| limiter.admits(rate, start + at)).count();
        assert_eq!(admitted(Duration::ZERO), 5);
        assert_eq!(admitted(Duration::from_millis(200)), 2);
        assert_eq!(admitted(Duration::from_secs(60)), 5);
    }

    #[test]
    fn the_next_line_says_how_many_were_left_out() {
        let (mut limit, start) = (LogLimit::default(), Instant::now());
        let mut lines = Vec::new();
        (0..130).for_each(|_| limit.log(start, |suppressed| lines.push(suppressed)));
        assert_eq!(lines, [None; 100]);
        limit.log(start + Duration::from_secs(1), |suppressed| lines.push(suppressed));
        assert_eq!(lines.last(), Some(&Some(30)));
    }
}
