//! An identifier has eight bits, so many requests to one server take several source ports.

use std::collections::VecDeque;

/// Source ports for each of the gateway's addresses.
pub const MAX_SOURCE_PORTS: u8 = 64;

/// Identifies a request among those to one server: a source port and a RADIUS Identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId {
    pub port_index: u8,
    pub identifier: u8,
}

/// The free request IDs toward one server. The least recently used comes first, so that a late
/// answer seldom matches a new request.
#[derive(Default)]
pub struct RequestIds {
    free: VecDeque<RequestId>,
    ports: u8,
}

impl RequestIds {
    pub fn take(&mut self) -> Option<RequestId> {
        if self.free.len() < 128 && self.ports < MAX_SOURCE_PORTS {
            for identifier in (0..=u8::MAX).rev() {
                self.free.push_front(RequestId { port_index: self.ports, identifier });
            }
            self.ports += 1;
        }
        self.free.pop_front()
    }

    pub fn release(&mut self, request_id: RequestId) {
        self.free.push_back(request_id);
    }
}
