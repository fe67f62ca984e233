//! The relay of DHCPv6: an address, a delegated prefix and other settings (TS 29.061 13.2.1.2, 13.2.2).

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use ggsn_common::{ids::Family, ip::dhcp_server_port};
use ggsn_wire::{
    dhcp::v6::{self, Association, Kind, Message, Status, option},
    udp::Datagram,
};
use ipnet::IpNet;

use super::{
    ASSOCIATION, Loss, Output, Problem, Session, client::leases_in, messages::server_duid,
    relay::Relayed,
};
use crate::access::{LinkEvent, router};

impl Session<'_> {
    /// `assigned` is the session's IPv6 address, as in [`super::Mobile`].
    pub(super) fn relay_up_v6(
        &mut self,
        assigned: Ipv6Addr,
        Datagram { from, payload, .. }: Datagram,
    ) -> Result<(), LinkEvent> {
        let (Some(mut message), IpAddr::V6(peer)) = (Message::decode(payload).ok(), from.ip())
        else {
            return Err(LinkEvent::Invalid);
        };
        if matches!(message.kind.0, 2 | 7 | 10) || peer.is_unspecified() || peer.is_multicast() {
            return Err(LinkEvent::Invalid);
        }
        // A router that has its address from an advertisement often asks for one beside its prefix.
        if !assigned.is_unicast_link_local() && message.options.get(option::IA_PD).is_some() {
            message.options.remove(option::IA_NA);
        }
        let associations = message.associations().ok_or(LinkEvent::Invalid)?;
        let ends: (SocketAddr, SocketAddr) = (
            (router::link_local_address(assigned), dhcp_server_port(Family::V6)).into(),
            (peer, v6::CLIENT_PORT).into(),
        );
        if let Err(why) = self.admit(assigned, &message, &associations) {
            self.send_to_mobile(ends, &rejection(&message, why).encode());
            return Err(LinkEvent::DhcpRefused);
        }
        let kind = message.kind;
        let gives_up = matches!(kind, Kind::RELEASE | Kind::DECLINE);
        let given_up: Vec<IpNet> = associations
            .iter()
            .filter(|_| gives_up)
            .flat_map(|ia| &ia.leases)
            .map(|&(prefix, _)| prefix.into())
            .collect();
        // Address the release to the lease's server, or that would keep a lease that the gateway
        // forgets.
        if let Some(lease) =
            self.state().leases.iter().find(|lease| given_up.contains(&lease.prefix))
        {
            message.options.remove(option::SERVER_ID);
            message.options.put(option::SERVER_ID, &lease.server_id);
        }
        message.xid = self.follow(Relayed {
            xid: message.xid,
            kind: kind.0,
            client_id: message.options.get(option::CLIENT_ID).map(Vec::from),
            hardware: None,
            ends,
            about: None,
            associations,
            chosen: message.options.get(option::SERVER_ID).map(Vec::from),
            bound_by: None,
            is_answered: false,
            offers: Vec::new(),
        });
        // The servers cannot send a Reconfigure to the mobile.
        message.options.remove(option::RECONFIGURE_ACCEPT);
        self.send_v6(None, peer, message);
        given_up.into_iter().for_each(|prefix| self.lose(prefix, Loss::Released));
        Ok(())
    }

    /// `Err` is what the mobile is told.
    fn admit(
        &mut self,
        assigned: Ipv6Addr,
        message: &Message,
        associations: &[Association],
    ) -> Result<(), &'static str> {
        let count = |code| message.options.all(code).count();
        if count(option::IA_NA) > 1 || count(option::IA_PD) > 1 || count(option::IA_TA) > 0 {
            return Err("a context has one address and one prefix at most");
        }
        let is_retransmission = self.relayed().is_some_and(|known| {
            (known.xid, known.kind) == (message.xid, message.kind.0)
                && known.associations == associations
        });
        for association in associations {
            let held = self
                .state()
                .leases
                .iter()
                .find(|lease| lease.is_delegation() == association.is_delegation);
            let is_held =
                |&(prefix, _): &(_, _)| held.is_some_and(|lease| lease.prefix == IpNet::V6(prefix));
            let has_address =
                !association.is_delegation && (held.is_some() || !assigned.is_unicast_link_local());
            match message.kind {
                Kind::RELEASE | Kind::DECLINE if is_retransmission => {}
                Kind::RELEASE | Kind::DECLINE if !association.leases.iter().all(is_held) => {
                    return Err("that is not this context's");
                }
                Kind::CONFIRM => {}
                _ if held.is_some_and(|lease| lease.association != association.id) => {
                    return Err("the context has another association");
                }
                _ if has_address
                    && (held.is_none()
                        || (message.kind == Kind::REQUEST && !is_retransmission)) =>
                {
                    return Err("the context has an address");
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn relay_down_v6(&mut self, server: IpAddr, mut message: Message) -> Option<()> {
        let (now, mut given) = (self.now, Vec::new());
        let requested = &self.relayed()?.associations;
        message.renumber(|is_delegation| {
            requested
                .iter()
                .find(|ia| ia.is_delegation == is_delegation)
                .map_or(ASSOCIATION, |ia| ia.id)
        });
        for association in message
            .associations()
            .filter(|_| matches!(message.kind, Kind::ADVERTISE | Kind::REPLY))?
        {
            given.push((leases_in(now, server, &message, &association)?, association));
        }
        let relayed = self.relayed()?;
        let (asked, ends) = (Kind(relayed.kind), relayed.ends);
        let binds = message.kind == Kind::REPLY
            && matches!(asked, Kind::SOLICIT | Kind::REQUEST | Kind::RENEW | Kind::REBIND);
        if relayed.is_from_other_server(server, message.options.get(option::SERVER_ID)) {
            self.release_spare(given.into_iter().flat_map(|(leases, _)| leases).filter(|_| binds));
            return Some(());
        }
        if binds && given.iter().any(|(leases, _)| !leases.is_empty()) {
            relayed.bound_by = Some(server);
        }
        (relayed.is_answered, message.xid) = (true, relayed.xid);
        message.options.remove(option::CLIENT_ID);
        relayed
            .client_id
            .iter()
            .for_each(|id| message.options.0.insert(0, (option::CLIENT_ID, id.clone())));
        // All messages must pass through the relay.
        message.options.remove(option::UNICAST);
        let is_new = matches!(asked, Kind::SOLICIT | Kind::REQUEST);
        if is_new && given.iter().all(|(leases, _)| leases.is_empty()) {
            let failure =
                given.iter().find_map(|(_, ia)| ia.failure.clone()).or(message.options.failure());
            self.put(Output::NoLease(
                self.id,
                Problem::Refused(failure.map(|status| status.message)),
            ));
        }
        let mut refused = Vec::new();
        for (leases, Association { is_delegation, .. }) in given {
            match message.kind {
                Kind::ADVERTISE => self.note_offers(leases),
                _ if !binds => {}
                _ if leases.is_empty() => refused.push(is_delegation),
                _ => self.bind(is_delegation, leases),
            }
        }
        self.send_to_mobile(ends, &message.encode());
        refused.into_iter().for_each(|is_delegation| self.bind(is_delegation, Vec::new()));
        Some(())
    }
}

/// TS 29.061 13.2.1.2 has the status.
fn rejection(request: &Message, why: &str) -> Message {
    let kind = if request.kind == Kind::SOLICIT { Kind::ADVERTISE } else { Kind::REPLY };
    let (mut reply, duid) =
        (Message { kind, xid: request.xid, options: Default::default() }, server_duid());
    request
        .options
        .get(option::CLIENT_ID)
        .iter()
        .for_each(|id| reply.options.put(option::CLIENT_ID, id));
    reply.options.put(option::SERVER_ID, request.options.get(option::SERVER_ID).unwrap_or(&duid));
    let status = Status { code: Status::UNSPECIFIED_FAILURE, message: why.into() };
    reply.options.put(option::STATUS, status.encode());
    reply
}
