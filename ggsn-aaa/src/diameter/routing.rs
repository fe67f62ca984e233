//! Which peer a request goes to, and how it is addressed there (RFC 6733 6.1).

use ggsn_wire::diameter::{Application, Avps, Command, Message, code::*};

use super::{
    node::{ConnectionId, Node, Request},
    peer::Peer,
};

/// The application under which `peer` takes `message`, if any.
fn application_at(peer: &Peer, message: &Message) -> Option<Application> {
    let has = |application| peer.is_relay() || peer.applications.contains(&application);
    match message.application {
        wanted if has(wanted) => Some(wanted),
        // The coupled model of RFC 7155 3.9.
        Application::ACCOUNTING => {
            Some(Application::NASREQ).filter(|&application| has(application))
        }
        _ => None,
    }
}

impl<T> Node<T> {
    /// Whether any open peer may take requests of `applications`.
    pub fn serves(&self, applications: &[Application]) -> bool {
        let has_any = |peer: &Peer| {
            peer.is_relay()
                || applications.iter().any(|application| peer.applications.contains(application))
        };
        self.peers.iter().any(|peer| peer.is_open() && has_any(peer))
    }

    /// Prefers the Destination-Host, and then the relays and the servers of the realm in the order
    /// of the config. Only if there are none is a peer of another realm chosen, which may be a
    /// proxy.
    pub(super) fn choose(
        &self,
        request: &Request<T>,
        tried: &[ConnectionId],
    ) -> Option<(usize, Application)> {
        let (host, realm) = (request.message.avps.get(DESTINATION_HOST), &request.realm);
        let is_near = |peer: &Peer| match &peer.realm {
            Some(peer_realm) => {
                (peer.is_relay() || realm.is(peer_realm))
                    && application_at(peer, &request.message).is_some()
            }
            None => peer
                .settings
                .host
                .as_str()
                .split_once('.')
                .is_some_and(|(_, domain)| realm.is(domain)),
        };
        let has_near = self.peers.iter().any(is_near);
        let usable = self.peers.iter().enumerate().filter(|(_, peer)| {
            peer.is_open() && !tried.contains(&peer.connection) && (is_near(peer) || !has_near)
        });
        let usable = usable
            .filter_map(|(index, peer)| Some((index, application_at(peer, &request.message)?)));
        usable.min_by_key(|&(index, application)| {
            let is_destination = host.is_some_and(|host| self.peers[index].settings.host.is(host));
            (!is_destination, application != request.message.application)
        })
    }

    pub(super) fn compose<U>(
        &self,
        request: &Request<U>,
        is_for_any_host: bool,
        peer: &Peer,
        application: Application,
    ) -> Message {
        let (original, mut avps) = (&request.message, Avps::default());
        avps.put_some(SESSION_ID, original.avps.get(SESSION_ID));
        avps.put_integer(
            if original.command == Command::ACCOUNTING {
                ACCT_APPLICATION_ID
            } else {
                AUTH_APPLICATION_ID
            },
            application.0,
        );
        avps.append(&self.origin());
        avps.put(DESTINATION_REALM, request.realm.as_str());
        // A different server would reject the request because of its Destination-Host.
        let is_server =
            !peer.is_relay() && peer.realm.as_ref().is_some_and(|realm| request.realm.is(realm));
        let reaches = |host: &&[u8]| peer.settings.host.is(host) || !(is_server || is_for_any_host);
        avps.put_some(DESTINATION_HOST, original.avps.get(DESTINATION_HOST).filter(reaches));
        avps.put_integer(ORIGIN_STATE_ID, self.origin_state);
        for avp in
            original.avps.iter().filter(|avp| !matches!(avp.code, SESSION_ID | DESTINATION_HOST))
        {
            avps.put_avp(avp);
        }
        Message { application, avps, ..*original }
    }
}
