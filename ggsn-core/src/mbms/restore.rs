//! Saves the tables of MBMS in the store, and takes them back after a restart.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::Instant,
};

use ggsn_common::{
    groups::StreamRow,
    ids::{Domain, Teid, Version},
};
use ggsn_wire::{
    apn::Apn,
    gtp::{
        RestartCounter,
        mbms::{
            Coverage, EnhancedNsapi, RouteingArea, Service, ServiceArea, ServiceType,
            SessionAttributes, SessionDuration, Tmgi, TraceInfo,
        },
    },
    qos::QosProfile,
};
use jiff::Timestamp;

use super::{
    Bearer, Delivery, Ending, Join, JoinState, Key, Mbms, Node, NodeState, Session, Stream,
    UeContext,
    account::Account,
    gmb::{GmbSession, Location},
    gtp::endpoint,
    record::{self, Body, Row},
    settings,
};
use crate::{
    aaa::Volume,
    charging,
    journal::record::{Stored, Time, stored_as, stored_fields},
    lifecycle::SessionManager,
    session::MobileIdentity,
    transport::ControlEndpoint,
};

/// The part of a commit that is MBMS's.
#[derive(Debug, Default)]
pub struct Changes {
    /// Encoded [`Row`]s by their keys. `None` has ended.
    pub rows: Vec<(i64, Option<Vec<u8>>)>,
    pub records: Vec<charging::Record>,
}

stored_as! {
    GmbSession => record::GmbSession:
        |GmbSession { id, realm, host }| record::GmbSession { id: id.to_string(), realm: realm.to_string(), host: host.as_deref().map(Into::into) },
        |record::GmbSession { id, realm, host }| Self { id: id.into(), realm: realm.into(), host: host.map(Into::into) };
    Volume => [u64; 2]: |volume| [volume.packets, volume.octets], |[packets, octets]| Self { packets, octets };
}
stored_fields!(Account => record::Account { id, is_recorded, number, opened, opened_volume, read_at, volume, sgsns });

fn save_peer(peer: ControlEndpoint, counter: Option<RestartCounter>) -> record::Peer {
    record::Peer {
        address: peer.address,
        teid: peer.tunnel_id,
        restart_counter: counter.map(|counter| counter.0),
    }
}

fn save_attributes(attributes: &SessionAttributes) -> record::Attributes {
    let &SessionAttributes {
        is_counted, identity, repetition_number, time_to_data_transfer, ..
    } = attributes;
    record::Attributes {
        tmgi: attributes.tmgi.0,
        qos: attributes.qos.encode(Version::V1).to_vec().save(),
        service_area: attributes.service_area.0.clone(),
        duration: attributes.duration.0,
        coverage: attributes.coverage as u8,
        is_counted,
        identity,
        repetition_number,
        time_to_data_transfer,
    }
}

fn load_attributes(saved: record::Attributes) -> Option<SessionAttributes> {
    let record::Attributes {
        is_counted, identity, repetition_number, time_to_data_transfer, ..
    } = saved;
    Some(SessionAttributes {
        tmgi: Tmgi(saved.tmgi),
        qos: QosProfile::decode(&saved.qos.0, Version::V1)?,
        service_area: ServiceArea(saved.service_area),
        duration: SessionDuration(saved.duration),
        coverage: Coverage::new(saved.coverage.into())?,
        is_counted,
        identity,
        repetition_number,
        time_to_data_transfer,
    })
}

fn service_type(is_broadcast: bool) -> ServiceType {
    if is_broadcast { ServiceType::Broadcast } else { ServiceType::Multicast }
}

/// `None` for a join that is not authorized.
fn save_join(join: &Join) -> Option<record::Join> {
    Some(record::Join {
        imsi: join.imsi.save(),
        session: join.session.save(),
        nsapi: join.nsapi.save(),
        has_fallen_back: join.state == JoinState::FallenBack,
        gmb: join.gmb.as_ref()?.save(),
        filter: join.filter.save(),
        alternative_apn: join.alternative_apn.as_ref().map(Apn::to_string),
        is_answered: join.is_answered,
    })
}

fn save_context(context: &UeContext) -> record::Context {
    record::Context {
        imsi: context.identity.imsi.save(),
        msisdn: context.identity.msisdn.save(),
        imei: context.identity.imei.save(),
        nsapi: context.nsapi.0,
        peer: save_peer(context.peer, context.restart_counter),
        bearer: context.bearer.0,
        tmgi: context.tmgi.0,
        gmb: context.gmb.save(),
        routeing_area: context.location.routeing_area.map(|area| area.0),
        access_network: context.location.access_network.save(),
        trace: context.trace.as_ref().map(|(gmb, info)| (gmb.save(), info.0.save())),
        account: context.account.save(),
        ending: context.ending.map(|(why, _)| why.name().into()),
    }
}

/// `None` for a bearer that is not registered yet.
fn save_bearer(bearer: &Bearer, time: Timestamp) -> Option<record::Bearer> {
    let node = |(&key, node): (_, &Node)| record::Node {
        key,
        own: node.own.0,
        peer: save_peer(node.peer, node.restart_counter),
        tunnel: node.tunnel().map(|(address, teid)| (address, teid.0)),
        is_outdated: matches!(node.state, NodeState::Active { is_outdated: true, .. }),
        has_declined: node.state == NodeState::Declined,
    };
    let session = |session: &Session| {
        let (source, local) = match &session.delivery {
            Delivery::Multicast { source } => (Some(*source), Vec::new()),
            Delivery::Unicast { local } => (None, local.clone()),
        };
        let attributes = save_attributes(&session.attributes);
        record::Session {
            row: session.row.0,
            attributes,
            source,
            local,
            announced: Time(session.announced),
        }
    };
    Some(record::Bearer {
        is_broadcast: bearer.kind == ServiceType::Broadcast,
        gmb: bearer.gmb.save(),
        tmgi: bearer.tmgi?.0,
        capabilities: bearer.capabilities.save(),
        nodes: bearer.nodes.iter().map(node).collect(),
        session: bearer.session.as_ref().map(session),
        stored: Time(time),
    })
}

fn save_stream(stream: &Stream) -> record::Stream {
    record::Stream {
        is_broadcast: stream.kind == ServiceType::Broadcast,
        attributes: save_attributes(&stream.attributes),
        account: stream.account.save(),
        end: stream.end.map(|(why, time)| (why.name().into(), Time(time))),
    }
}

fn load_bearer(now: Instant, domain: Domain, service: Service, saved: record::Bearer) -> Bearer {
    let session =
        saved.session.and_then(|record::Session { row, attributes, source, local, announced }| {
            Some(Session {
                row: StreamRow(row),
                domain,
                attributes: load_attributes(attributes)?,
                delivery: source
                    .map_or(Delivery::Unicast { local }, |source| Delivery::Multicast { source }),
                announced: announced.0,
                updates: 0,
            })
        });
    let node = |record::Node { key, own, peer, tunnel, is_outdated, has_declined }| {
        let state = match tunnel {
            _ if session.is_none() => NodeState::Standby,
            Some((address, teid)) => {
                NodeState::Active { tunnel: (address, Teid(teid)), since: now, is_outdated }
            }
            None if has_declined => NodeState::Declined,
            None => NodeState::Waiting(now),
        };
        let restart_counter = peer.restart_counter.map(RestartCounter);
        (
            key,
            Node {
                own: Teid(own),
                peer: endpoint(peer.address, Teid(peer.teid)),
                restart_counter,
                state,
            },
        )
    };
    Bearer {
        tmgi: Some(Tmgi(saved.tmgi)),
        capabilities: Stored::load(saved.capabilities),
        nodes: saved.nodes.into_iter().map(node).collect(),
        session,
        ..Bearer::new(service, service_type(saved.is_broadcast), Stored::load(saved.gmb))
    }
}

fn load_context(service: Service, saved: record::Context) -> UeContext {
    UeContext {
        identity: MobileIdentity {
            imsi: Stored::load(saved.imsi),
            is_anonymous: false,
            msisdn: Stored::load(saved.msisdn),
            imei: Stored::load(saved.imei),
        },
        nsapi: EnhancedNsapi(saved.nsapi),
        service,
        peer: endpoint(saved.peer.address, Teid(saved.peer.teid)),
        restart_counter: saved.peer.restart_counter.map(RestartCounter),
        bearer: Teid(saved.bearer),
        tmgi: Tmgi(saved.tmgi),
        gmb: Stored::load(saved.gmb),
        location: Location {
            routeing_area: saved.routeing_area.map(RouteingArea),
            access_network: Stored::load(saved.access_network),
        },
        trace: saved.trace.map(|(gmb, info)| (Stored::load(gmb), TraceInfo(info.0.into()))),
        account: Stored::load(saved.account),
        ending: None,
        due: None,
    }
}

impl Key {
    fn in_store(self) -> (i64, u32) {
        let (table, id) = match self {
            Self::Join(Teid(id)) => (0, id),
            Self::Context(Teid(id)) => (1, id),
            Self::Bearer(Teid(id)) => (2, id),
            Self::Stream(StreamRow(id)) => (3, id),
        };
        (table << 32 | i64::from(id), id)
    }
}

impl Mbms {
    /// All that has changed since the last call. `time` is `now` by the wall clock.
    pub(crate) fn take_changes(&mut self, now: Instant, time: Timestamp) -> Changes {
        self.clock = Some((now, time));
        let rows = std::mem::take(&mut self.changed)
            .into_iter()
            .map(|key| (key.in_store().0, self.save(key, time).map(|row| row.encode())));
        Changes { rows: rows.collect(), records: std::mem::take(&mut self.records) }
    }

    fn save(&self, key: Key, time: Timestamp) -> Option<Row> {
        let (service, body) = match key {
            Key::Join(teid) => self
                .joins
                .get(&teid)
                .and_then(|join| Some((&join.service, Body::Join(save_join(join)?)))),
            Key::Context(teid) => {
                self.contexts.get(&teid).map(|own| (&own.service, Body::Context(save_context(own))))
            }
            Key::Bearer(teid) => self
                .bearers
                .get(&teid)
                .and_then(|own| Some((&own.service, Body::Bearer(save_bearer(own, time)?)))),
            Key::Stream(row) => {
                self.streams.get(&row).map(|own| (&own.service, Body::Stream(save_stream(own))))
            }
        }?;
        let (apn, group) = (service.apn.to_string(), service.group);
        Some(Row {
            restart_counter: self.restart_counter.0,
            id: key.in_store().1,
            apn,
            group,
            body,
        })
    }

    /// For after the sessions are restored. What a cold start or the config has ended is closed and billed.
    pub(crate) fn restore(
        &mut self,
        (now, time): (Instant, Timestamp),
        sessions: &mut SessionManager,
        rows: Vec<Row>,
    ) {
        self.clock = Some((now, time));
        let (mut lost, mut deactivated, mut counters) =
            (BTreeSet::new(), Vec::new(), BTreeMap::new());
        let mut stored = BTreeMap::new();
        for Row { restart_counter, id, apn, group, body } in rows {
            let (service, teid) =
                (Service { apn: apn.parse().unwrap_or_default(), group }, Teid(id));
            let mut peers = Vec::new();
            let key = match body {
                Body::Join(saved) => self.restore_join(teid, service, saved),
                Body::Context(saved) => {
                    deactivated.extend(
                        saved.ending.as_ref().and_then(|why| Some((teid, why.parse().ok()?))),
                    );
                    peers.push(saved.peer.clone());
                    self.insert_context(now, sessions, teid, load_context(service, saved));
                    Key::Context(teid)
                }
                Body::Bearer(saved) => {
                    stored.insert(teid, saved.stored.0);
                    peers.extend(saved.nodes.iter().map(|node| node.peer.clone()));
                    let config = sessions.config();
                    let domain = settings(config, &service)
                        .map_or(Domain::SHARED, |(apn, _)| config.domain(apn));
                    self.insert_bearer(teid, load_bearer(now, domain, service, saved));
                    Key::Bearer(teid)
                }
                Body::Stream(saved) => self.restore_stream(now, StreamRow(id), service, saved),
            };
            match restart_counter == self.restart_counter.0 {
                true => counters.extend(
                    peers.iter().filter_map(|peer| Some((peer.address, peer.restart_counter?))),
                ),
                false => _ = lost.insert(key),
            }
        }
        for context in self.contexts.values_mut() {
            let known = stored.get(&context.bearer).map(|&time| time.max(context.account.read_at));
            known.into_iter().for_each(|time| context.account.read(time, None));
        }
        self.mend(now, sessions, &lost);
        self.check_peers(now, sessions, counters);
        for (teid, why) in deactivated {
            self.deactivate_context(now, sessions, teid, why);
        }
        self.reconfigure(now, sessions);
        for teid in Vec::from_iter(self.bearers.keys().copied()) {
            self.poll_bearer(now, sessions, teid);
        }
        let is_unanswered = |join: &Join| join.state == JoinState::Notified && !join.is_answered;
        let unanswered = self
            .joins
            .iter()
            .filter(|&(&teid, join)| is_unanswered(join) && !lost.contains(&Key::Join(teid)));
        for teid in Vec::from_iter(unanswered.map(|(&teid, _)| teid)) {
            self.notify(now, sessions, teid);
        }
    }

    fn restore_join(&mut self, teid: Teid, service: Service, saved: record::Join) -> Key {
        let join = Join {
            imsi: Stored::load(saved.imsi),
            session: Stored::load(saved.session),
            nsapi: Stored::load(saved.nsapi),
            service,
            alternative_apn: saved.alternative_apn.as_deref().and_then(Apn::with_operator),
            is_answered: saved.is_answered,
            state: if saved.has_fallen_back { JoinState::FallenBack } else { JoinState::Notified },
            gmb: Some(Stored::load(saved.gmb)),
            filter: Stored::load(saved.filter),
            due: None,
        };
        self.insert_join(teid, join);
        Key::Join(teid)
    }

    fn restore_stream(
        &mut self,
        now: Instant,
        row: StreamRow,
        service: Service,
        saved: record::Stream,
    ) -> Key {
        let (account, kind) = (Account::load(saved.account), service_type(saved.is_broadcast));
        let end =
            saved.end.map(|(why, Time(time))| (why.parse().unwrap_or(Ending::Restarted), time));
        match load_attributes(saved.attributes) {
            Some(attributes) => {
                let saved = (now, account.volume);
                self.insert_stream(
                    now,
                    row,
                    Stream {
                        service,
                        kind,
                        attributes,
                        account,
                        end,
                        heard: now,
                        saved,
                        due: None,
                    },
                )
            }
            None => _ = self.changed.insert(Key::Stream(row)),
        }
        Key::Stream(row)
    }

    /// Links the rows to each other, and ends at once those that are `lost` and those that have lost their link.
    fn mend(&mut self, now: Instant, sessions: &mut SessionManager, lost: &BTreeSet<Key>) {
        let mut running = BTreeSet::new();
        for bearer in self.bearers.values_mut() {
            if bearer.session.take_if(|session| !self.streams.contains_key(&session.row)).is_some()
            {
                bearer.nodes.values_mut().for_each(|node| node.state = NodeState::Standby);
            }
            running.extend(bearer.session.as_ref().map(|session| session.row));
        }
        let mut orphans = Vec::new();
        for (&teid, context) in &self.contexts {
            match self.bearers.get_mut(&context.bearer) {
                Some(bearer) => bearer.users += 1,
                None if lost.contains(&Key::Context(teid)) => {}
                None => orphans.push(Key::Context(teid)),
            }
        }
        self.end_later(now, orphans, Ending::DeRegistered);
        for row in Vec::from_iter(self.streams.keys().copied().filter(|row| !running.contains(row)))
        {
            self.end_stream(now, row, Ending::Restarted);
        }
        // The bearers go at once, so that nothing is forwarded for them. Their contexts follow in batches.
        for &key in lost {
            match key {
                Key::Bearer(teid) => _ = self.end_bearer(now, sessions, teid, Ending::Restarted),
                _ => self.end_later(now, vec![key], Ending::Restarted),
            }
        }
    }

    /// Takes the SGSNs' restart counters, unless the PDP sessions have brought later ones.
    fn check_peers(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        counters: BTreeMap<IpAddr, u8>,
    ) {
        for (peer, counter) in counters {
            match sessions.transport().peers().restart_counter(peer) {
                None => {
                    _ = sessions.transport_mut().peers_mut().recovery(
                        peer,
                        RestartCounter(counter),
                        true,
                    )
                }
                Some(known) if known.0 != counter => self.peer_has_restarted(now, sessions, peer),
                Some(_) => {}
            }
        }
    }
}
