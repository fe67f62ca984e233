//! An identifier has eight bits, so many requests to one server take several source ports.

use std::collections::VecDeque;

/// Source ports for each of the gateway's addresses.
pub const MAX_LANES: u8 = 64;

/// Identifies a request among those to one server: a source port and a RADIUS Identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket {
    pub lane: u8,
    pub identifier: u8,
}

/// The free request IDs toward one server. The least recently used comes first, so that a late
/// answer seldom matches a new request.
#[derive(Default)]
pub struct Tickets {
    free: VecDeque<Ticket>,
    lanes: u8,
}

impl Tickets {
    pub fn take(&mut self) -> Option<Ticket> {
        if self.free.len() < 128 && self.lanes < MAX_LANES {
            for identifier in (0..=u8::MAX).rev() {
                self.free.push_front(Ticket { lane: self.lanes, identifier });
            }
            self.lanes += 1;
        }
        self.free.pop_front()
    }

    pub fn release(&mut self, ticket: Ticket) {
        self.free.push_back(ticket);
    }
}
