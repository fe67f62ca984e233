//! Answers Echo Requests when the signalling core is delayed, for example by its disk or a long
//! queue. An SGSN that gets no answer would end all its contexts.

use std::{
    collections::{HashMap, VecDeque},
    net::SocketAddr,
    sync::{Arc, Mutex, OnceLock},
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_core::{sync::lock, transport::Datagram};
use ggsn_wire::gtp::{Header, Message, MessageType, Port, Response, RestartCounter};
use tokio::sync::Notify;

use crate::slow_path::SlowPath;

/// How long the core has to answer. Normally the core answers, so that the response follows those
/// to earlier requests.
const CORE_TIMEOUT: Duration = Duration::from_millis(15);
/// A core that has not handled an Echo for this long is stuck. Answers then stop, so that peers
/// notice.
const STUCK: Duration = Duration::from_secs(10);
/// Requests beyond this number are left to the core.
const MAX_PENDING: usize = 1024;

type Key = (Port, SocketAddr, u16);

#[derive(Default)]
struct Pending {
    /// The requests that the core has not handled yet: when each arrived, and whether it has been
    /// answered here.
    all: HashMap<Key, (Instant, bool)>,
    /// Oldest first.
    due: VecDeque<(Instant, Key, Header)>,
}

#[derive(Default)]
pub struct Echoes {
    restart_counter: OnceLock<RestartCounter>,
    pending: Mutex<Pending>,
    has_request: Notify,
}

fn identify(datagram: &Datagram, kind: MessageType) -> Option<(Key, Header)> {
    datagram.payload.get(1).filter(|&&octet| octet == kind.0)?;
    let header = Message::decode(&datagram.payload, datagram.port.version()).ok()?.header;
    Some(((datagram.port, datagram.peer, header.sequence), header))
}

impl Echoes {
    /// Starts watching `request` if it is an Echo Request. It must be certain to reach the core.
    pub fn watch(&self, request: &Datagram) {
        let Some((key, header)) = identify(request, MessageType::ECHO_REQUEST) else { return };
        let (mut pending, now) = (lock(&self.pending), Instant::now());
        if pending.all.len().max(pending.due.len()) < MAX_PENDING && !pending.all.contains_key(&key)
        {
            pending.all.insert(key, (now, false));
            pending.due.push_back((now + CORE_TIMEOUT, key, header));
            self.has_request.notify_one();
        }
    }

    /// Whether a message from the core is to be sent. It is not if it is an Echo Response that has
    /// already been sent from here.
    pub fn should_send(&self, response: &Datagram) -> bool {
        let Some((key, _)) = identify(response, MessageType::ECHO_REQUEST.response()) else {
            return true;
        };
        lock(&self.pending).all.remove(&key).is_none_or(|(_, is_answered)| !is_answered)
    }

    /// The response to the oldest request, which is due, unless the core has sent it.
    fn take_due(&self) -> Option<Datagram> {
        let mut pending = lock(&self.pending);
        let (_, key @ (port, peer, _), header) = pending.due.pop_front()?;
        pending.all.get(&key)?;
        pending.all.values().all(|(since, _)| since.elapsed() < STUCK).then_some(())?;
        let payload = Response::echo(header, port, *self.restart_counter.get()?);
        pending.all.get_mut(&key)?.1 = true;
        Some(Datagram { port, peer, payload })
    }
}

impl SlowPath {
    pub fn start_answering_echoes(&self, restart_counter: RestartCounter) {
        let _ = self.echoes.restart_counter.set(restart_counter);
    }

    /// Never ends.
    pub(crate) async fn answer_echoes(self: Arc<Self>) -> Result<()> {
        loop {
            let next = lock(&self.echoes.pending).due.front().map(|&(at, ..)| at);
            match next {
                None => self.echoes.has_request.notified().await,
                Some(at) => {
                    tokio::time::sleep_until(at.into()).await;
                    self.echoes
                        .take_due()
                        .iter()
                        .for_each(|response| self.send_signalling(response));
                }
            }
        }
    }
}
