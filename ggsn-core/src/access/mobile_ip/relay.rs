//! Passes registrations between the mobiles and their home agents.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use ggsn_wire::{
    identity::Imsi,
    mip::{self, Extensions, Reply, Request, flag},
    pdp::ChargingId,
    udp::Datagram,
};

use super::{Agent, Binding, Denial, Output, validator};
use crate::{
    access::{LinkEvent, ServerDatagram, Service},
    limit::Rate,
};

/// RFC 5944 3.7.1.
const PENDING_TIMEOUT: Duration = Duration::from_secs(7);
const MAX_PENDING: usize = 8192;
const MAX_PENDING_EACH: usize = 5;
/// RFC 5944 3.7.2.
const DENIAL_RATE: Rate = Rate { per_second: 1, burst: 1 };
const RELAY_RATE: Rate = Rate { per_second: 1, burst: 5 };
/// The size limit of a Request or a Reply.
const MAX_LEN: usize = 1400;

/// The home agent, the low half of the identification, and the home address or else the NAI.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PendingKey(Ipv4Addr, u32, Ipv4Addr, Box<[u8]>);

impl PendingKey {
    fn new(
        home_agent: Ipv4Addr,
        identification: u64,
        home: Ipv4Addr,
        extensions: Option<Extensions>,
    ) -> Self {
        let nai =
            extensions.and_then(|extensions| extensions.nai).filter(|_| home.is_unspecified());
        Self(home_agent, identification as u32, home, nai.unwrap_or_default().into())
    }
}

pub struct Pending {
    pub key: PendingKey,
    /// The request as it was relayed.
    request: Vec<u8>,
    /// The mobile's source port.
    port: u16,
    since: Instant,
}

impl Pending {
    pub fn end(&self) -> Instant {
        self.since + PENDING_TIMEOUT
    }
}

impl Agent {
    /// `None` if the packet is not for the Mobile IP port.
    pub(super) fn handle_request(
        &mut self,
        now: Instant,
        id: ChargingId,
        packet: &[u8],
    ) -> Option<()> {
        let Datagram { from, payload, .. } = Datagram::decode(packet)
            .ok()
            .filter(|datagram| datagram.to.is_ipv4() && datagram.to.port() == mip::PORT)?;
        let visitor = self.visitors.get_mut(&id)?;
        let validator = validator(&self.config, &self.host, visitor)?;
        let care_of = validator.settings.care_of_address;
        let is_readable = |request: &Request| {
            payload.len() <= MAX_LEN
                && request.extensions.is_none_or(|extensions| {
                    !extensions.has_unknown || extensions.protected.is_empty()
                })
        };
        let Some(request) = Request::decode(payload).ok().filter(is_readable) else {
            self.outputs.push_back(Output::Note(LinkEvent::Invalid));
            return Some(());
        };
        let key = PendingKey::new(
            request.home_agent,
            request.identification,
            request.home_address,
            request.extensions,
        );
        let has_room = match self.pending.get(&key) {
            Some(&owner) => owner == id,
            None => self.pending.len() < MAX_PENDING && visitor.pending.len() < MAX_PENDING_EACH,
        };
        const TTL: usize = 8;
        if let Err(denial) =
            validator.request(&request, packet[TTL]).and(has_room.then_some(()).ok_or(Denial::Busy))
        {
            self.deny(now, (id, from.port()), &request, denial);
            return Some(());
        }
        // Without a rate limit, the relay would be a data channel that is not billed.
        if !visitor.relays.admits(RELAY_RATE, now) {
            self.outputs.push_back(Output::Note(LinkEvent::RateLimited));
            return Some(());
        }
        let (local, server) = ((care_of, mip::PORT).into(), (request.home_agent, mip::PORT).into());
        let datagram = ServerDatagram {
            service: Service::MobileIp,
            own: local,
            server,
            payload: request.encode(),
        };
        visitor.pending.retain(|pending| pending.key != key);
        visitor.pending.push(Pending {
            key: key.clone(),
            request: datagram.payload.clone(),
            port: from.port(),
            since: now,
        });
        self.pending.insert(key, id);
        self.outputs.extend([
            Output::Send((datagram, Some(visitor.imsi))),
            Output::Note(LinkEvent::MipRelayed),
        ]);
        self.schedule(id)
    }

    fn deny(
        &mut self,
        now: Instant,
        to @ (id, _): (ChargingId, u16),
        request: &Request,
        denial: Denial,
    ) -> Option<()> {
        self.outputs.push_back(Output::Note(LinkEvent::MipDenied));
        let visitor = self.visitors.get_mut(&id)?;
        let longest =
            self.config.apn(visitor.apn).foreign_agent.as_ref()?.max_lifetime.as_secs() as u16;
        visitor.denials.admits(DENIAL_RATE, now).then_some(())?;
        self.outputs.push_back(Output::Denied(id, denial));
        let &Request { home_address, home_agent, identification, .. } = request;
        let extensions = Some(Extensions {
            nai: request.extensions.and_then(|extensions| extensions.nai),
            ..Extensions::default()
        });
        let lifetime = if denial == Denial::Lifetime { longest } else { 0 };
        self.answer(
            to,
            &Reply {
                code: denial.code(),
                lifetime,
                home_address,
                home_agent,
                identification,
                extensions,
            },
        )
    }

    fn answer(&mut self, (id, port): (ChargingId, u16), reply: &Reply) -> Option<()> {
        let care_of =
            self.config.apn(self.visitors.get(&id)?.apn).foreign_agent.as_ref()?.care_of_address;
        let to = if reply.home_address.is_unspecified() {
            Ipv4Addr::BROADCAST
        } else {
            reply.home_address
        };
        let datagram = Datagram {
            from: (care_of, mip::PORT).into(),
            to: (to, port).into(),
            payload: &reply.encode(),
        };
        self.outputs.push_back(Output::ToMobile(id, datagram.encode()));
        Some(())
    }

    /// Returns the subscriber that the datagram is about.
    pub fn handle_datagram(&mut self, now: Instant, datagram: &ServerDatagram) -> Option<Imsi> {
        let subscriber = self.handle_reply(now, datagram);
        self.outputs.extend(subscriber.is_none().then_some(Output::Note(LinkEvent::MipUnexpected)));
        subscriber
    }

    fn handle_reply(
        &mut self,
        now: Instant,
        ServerDatagram { server, payload, .. }: &ServerDatagram,
    ) -> Option<Imsi> {
        let IpAddr::V4(home_agent) = server.ip() else { return None };
        let is_readable = |reply: &Reply| {
            payload.len() <= MAX_LEN
                && reply.extensions.is_none_or(|extensions| !extensions.has_unknown)
        };
        let reply = Reply::decode(payload).ok().filter(is_readable)?;
        let keys = [reply.home_address, Ipv4Addr::UNSPECIFIED]
            .map(|home| PendingKey::new(home_agent, reply.identification, home, reply.extensions));
        // A Reply that lacks the NAI sorts just before the Request that has it.
        let has_no_nai = keys[1].3.is_empty();
        let nameless = self.pending.range(&keys[1]..).next().map(|(key, _)| key.clone());
        let nameless = nameless
            .filter(|key| has_no_nai && (key.0, key.1, key.2) == (keys[1].0, keys[1].1, keys[1].2));
        let (key, id) =
            keys.iter().chain(&nameless).find_map(|key| self.pending.remove_entry(key))?;
        let visitor = self.visitors.get_mut(&id)?;
        let pending = visitor.pending.extract_if(.., |pending| pending.key == key).next()?;
        let (request, imsi, to) =
            (Request::decode(&pending.request).ok()?, visitor.imsi, (id, pending.port));
        let validator = validator(&self.config, &self.host, visitor)?;
        // A filter may have come since the request.
        if let Err(denial) = validator.home_agent(home_agent).and(validator.reply(&reply, &request))
        {
            self.deny(now, to, &request, denial);
            return Some(imsi);
        }
        let (lifetime, holder) = (
            request.lifetime.min(reply.lifetime),
            self.bound.get(&[home_agent, reply.home_address]).copied(),
        );
        if !reply.is_accepted() {
            self.outputs.extend([
                Output::Note(LinkEvent::MipDenied),
                Output::Denied(id, Denial::ByHomeAgent(reply.code)),
            ]);
        } else if lifetime > 0 {
            // The home agent has authenticated the mobile, so the binding moves here from its older
            // context.
            holder
                .filter(|&other| other != id)
                .into_iter()
                .for_each(|other| self.unbind(other, LinkEvent::MipMoved));
            let binding = Binding {
                home: reply.home_address,
                home_agent,
                is_reversed: request.flags & flag::REVERSE_TUNNEL != 0,
            };
            self.set_binding(
                id,
                Some((binding, pending.since + Duration::from_secs(lifetime.into()))),
            );
            self.outputs
                .extend([Output::Bound(id, Some(binding)), Output::Note(LinkEvent::MipRegistered)]);
        } else if let Some(holder) = holder
            && let Some(settings) = &self.config.apn(self.visitors.get(&holder)?.apn).foreign_agent
            // Otherwise the mobile has deregistered a binding at another agent.
            && [settings.care_of_address, request.home_address].contains(&request.care_of_address)
        {
            self.unbind(holder, LinkEvent::MipDeregistered);
        }
        self.answer(to, &reply);
        self.schedule(id).map(|()| imsi)
    }

    pub(super) fn give_up_overdue(&mut self, now: Instant, id: ChargingId) -> Option<()> {
        let overdue: Vec<_> = self
            .visitors
            .get_mut(&id)?
            .pending
            .extract_if(.., |pending| pending.end() <= now)
            .collect();
        for Pending { key, request, port, .. } in overdue {
            self.pending.remove(&key);
            Request::decode(&request)
                .ok()
                .and_then(|request| self.deny(now, (id, port), &request, Denial::Timeout(key.0)));
        }
        Some(())
    }
}
