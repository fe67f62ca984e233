//! Numbers the peers' user-plane addresses, so that a context can name one in two octets.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    time::Instant,
};

use ggsn_common::{ids::PathId, layout::MAX_PATHS};

use super::{Action, GRACE, refusal::Refusal};

struct Path {
    id: PathId,
    contexts: u32,
}

#[derive(Default)]
pub struct Paths {
    in_use: HashMap<IpAddr, Path>,
    /// Released numbers, oldest first, with the end of their grace.
    resting: VecDeque<(Instant, PathId)>,
}

impl Paths {
    /// Counts one more context on the path to `address`.
    pub fn acquire(
        &mut self,
        now: Instant,
        address: IpAddr,
        actions: &mut VecDeque<Action>,
    ) -> Result<PathId, Refusal> {
        if let Some(path) = self.in_use.get_mut(&address) {
            path.contexts += 1;
            return Ok(path.id);
        }
        let numbered = self.in_use.len() + self.resting.len();
        let id = match self.resting.pop_front_if(|(rested, _)| *rested <= now) {
            Some((_, id)) => id,
            None if numbered < MAX_PATHS as usize => PathId(numbered as u16),
            None => return Err(Refusal::TooManyPeers),
        };
        self.in_use.insert(address, Path { id, contexts: 1 });
        actions.push_back(Action::SetPath(id, address));
        Ok(id)
    }

    pub fn release(&mut self, now: Instant, address: IpAddr) {
        let Some(path) = self.in_use.get_mut(&address) else { return };
        path.contexts -= 1;
        if path.contexts == 0 {
            self.resting.push_back((now + GRACE, path.id));
            self.in_use.remove(&address);
        }
    }
}
