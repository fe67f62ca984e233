//! What the packet paths are told of a session, and what they have counted for it.

use std::{
    collections::BTreeSet,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use ggsn_common::{
    groups::{STREAM_ROWS, StreamRow},
    ids::{ApnId, Dscp, Teid},
    police::BitRate,
};
use ggsn_wire::{
    gtp::mbms::{Service, ServiceType, SessionAttributes},
    pdp::ChargingId,
    qos::Direction,
};
use jiff::Timestamp;

use super::{Bearer, Ending, Key, Mbms, Node, NodeState, Session, account::Account, settings};
use crate::{
    GRACE,
    aaa::Volume,
    lifecycle::SessionManager,
    output::{Action, Meters},
    qos::Qos,
};

/// How often a session's counts are read.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// How often they are stored while they change, and how often a bearer is stored with the time.
const CHECKPOINT: Duration = Duration::from_secs(60);

/// How the BM-SC sends a session's packets (TS 29.061 17.7.18).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// As IP multicast, which the gateway joins on Gi.
    Multicast { source: IpAddr },
    /// Inside IP packets to one of these addresses of the gateway's.
    Unicast { local: Vec<IpAddr> },
}

impl Delivery {
    /// The source that the group is joined for, if it is joined.
    pub fn source(&self) -> Option<IpAddr> {
        if let &Self::Multicast { source } = self { Some(source) } else { None }
    }
}

/// What the packet paths need to forward a session's stream.
#[derive(Debug, PartialEq, Eq)]
pub struct StreamForwarding {
    pub row: StreamRow,
    /// If the row has the counts of another session, it starts anew from `counted`.
    pub id: ChargingId,
    pub counted: Volume,
    pub apn: ApnId,
    pub rate: Option<BitRate>,
    pub dscp: Option<Dscp>,
    pub delivery: Delivery,
    /// If there are any, a stream in unicast is taken only from these.
    pub senders: Vec<IpAddr>,
    pub tunnels: BTreeSet<(IpAddr, Teid)>,
}

/// A session's account. It is closed once the session's last packets have been counted.
#[derive(Debug)]
pub struct Stream {
    pub(super) service: Service,
    pub(super) kind: ServiceType,
    pub(super) attributes: SessionAttributes,
    pub(super) account: Account,
    pub(super) end: Option<(Ending, Timestamp)>,
    /// When its counts last changed, and when they were last stored.
    pub(super) heard: Instant,
    pub(super) saved: (Instant, Volume),
    pub(super) due: Option<Instant>,
}

impl Stream {
    pub fn charging_id(&self) -> ChargingId {
        self.account.id
    }
}

impl Session {
    /// The maximum bit rate of its QoS or, without one, the guaranteed bit rate.
    pub fn rate(&self) -> Option<BitRate> {
        let qos = Qos::from(self.attributes.qos.clone());
        qos.maximum(Direction::Downlink)
            .or(qos.guaranteed(Direction::Downlink).filter(|rate| rate.kbit > 0))
    }
}

impl Mbms {
    pub(super) fn free_row(&self) -> Option<StreamRow> {
        (0..STREAM_ROWS).map(StreamRow).find(|row| !self.streams.contains_key(row))
    }

    pub(super) fn open_stream(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        apn: ApnId,
        (service, kind): (&Service, ServiceType),
        attributes: &SessionAttributes,
    ) -> Option<StreamRow> {
        let (row, account) = (self.free_row()?, Account::open(sessions, apn, self.time(now)));
        let (service, attributes, saved) =
            (service.clone(), attributes.clone(), (now, Volume::default()));
        self.insert_stream(
            now,
            row,
            Stream { service, kind, attributes, account, end: None, heard: now, saved, due: None },
        );
        self.changed.insert(Key::Stream(row));
        Some(row)
    }

    pub(super) fn insert_stream(&mut self, now: Instant, row: StreamRow, mut stream: Stream) {
        self.timers.set(Key::Stream(row), &mut stream.due, Some(now + POLL_INTERVAL));
        self.streams.insert(row, stream);
    }

    /// Brings all that depends on a bearer up to date: the store, the packet paths, Echo and its timer.
    pub(super) fn publish(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        teid: Teid,
    ) -> Option<()> {
        let Bearer { service, nodes, session, paths, due, .. } = self.bearers.get_mut(&teid)?;
        self.changed.insert(Key::Bearer(teid));
        let used = nodes
            .values()
            .flat_map(|node| node.user_path().into_iter().chain([node.peer.path()]))
            .collect();
        let old = std::mem::replace(paths, used);
        paths.difference(&old).for_each(|&path| sessions.transport_mut().supervise(now, path));
        old.difference(paths).for_each(|&path| sessions.transport_mut().stop_supervising(path));
        let start =
            |node: &Node| if let NodeState::Waiting(at) = node.state { Some(at) } else { None };
        self.timers.set(
            Key::Bearer(teid),
            due,
            nodes.values().filter_map(start).chain([now + CHECKPOINT]).min(),
        );

        let (session, config) = (session.as_ref()?, sessions.config().clone());
        let ((apn, settings), stream) =
            (settings(&config, service).ok()?, self.streams.get_mut(&session.row)?);
        for node in nodes.values().filter(|node| node.tunnel().is_some()) {
            if !stream.account.sgsns.contains(&node.peer.address) {
                stream.account.note_sgsn(node.peer.address);
                self.changed.insert(Key::Stream(session.row));
            }
        }
        let class = Qos::from(session.attributes.qos.clone()).traffic_class();
        let forwarding = StreamForwarding {
            row: session.row,
            id: stream.account.id,
            counted: stream.account.volume,
            apn,
            rate: session.rate(),
            dscp: config.apn(apn).qos.dscp.of(class),
            delivery: session.delivery.clone(),
            senders: settings.senders.clone(),
            tunnels: nodes.values().filter_map(Node::tunnel).collect(),
        };
        sessions.out().push(Action::Stream(
            (session.domain, service.group).into(),
            Some(Arc::new(forwarding)),
        ));
        Some(())
    }

    pub(super) fn close_stream(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        (session, group): (&Session, IpAddr),
        why: Ending,
    ) {
        sessions.out().push(Action::Stream((session.domain, group).into(), None));
        self.end_stream(now, session.row, why);
    }

    pub(super) fn end_stream(&mut self, now: Instant, row: StreamRow, why: Ending) -> Option<()> {
        let (time, stream) = (self.time(now), self.streams.get_mut(&row)?);
        stream.end.get_or_insert((why, time));
        self.timers.set(Key::Stream(row), &mut stream.due, Some(now + GRACE));
        self.changed.insert(Key::Stream(row));
        Some(())
    }

    /// Reads every session's counts for the store, in case the maps do not last until the next run.
    pub(crate) fn save_counts(&mut self, now: Instant, meters: &impl Meters) {
        let time = self.time(now);
        self.changed.extend(self.bearers.keys().copied().map(Key::Bearer));
        for (&row, stream) in &mut self.streams {
            stream.account.read(time, meters.stream(row, stream.account.id));
            self.changed.insert(Key::Stream(row));
        }
    }

    pub(super) fn poll_stream(
        &mut self,
        now: Instant,
        sessions: &mut SessionManager,
        row: StreamRow,
        meters: &impl Meters,
    ) -> Option<()> {
        let (time, stream) = (self.time(now), self.streams.get_mut(&row)?);
        let (before, counted) = (stream.account.volume, meters.stream(row, stream.account.id));
        if let Some((why, end)) = stream.end {
            // If the host has gone down, the session is known to have lasted only until its last reading.
            let is_lost = why == Ending::Restarted && counted.is_none();
            stream.account.read(if is_lost { stream.account.read_at } else { end }, counted);
            self.record_stream(sessions, row, (why.name(), true));
            return self.streams.remove(&row).map(drop);
        }
        stream.account.read(time, counted);
        if stream.account.volume != before {
            stream.heard = now;
        }
        if stream.saved.0 + CHECKPOINT <= now && stream.saved.1 != stream.account.volume {
            stream.saved = (now, stream.account.volume);
            self.changed.insert(Key::Stream(row));
        }
        self.timers.set(Key::Stream(row), &mut stream.due, Some(now + POLL_INTERVAL));
        let (config, service, silence) =
            (sessions.config().clone(), stream.service.clone(), now - stream.heard);
        if let Some(cause) = stream.account.limit_reached(&config, &service) {
            self.record_stream(sessions, row, (cause, false));
        }

        // TS 29.061 17.5.12: the BM-SC may have failed before it could stop the session.
        let timeout = Some(settings(&config, &service).ok()?.1.idle_timeout)
            .filter(|timeout| !timeout.is_zero())?;
        let teid = *self.bearer_of.get(&service)?;
        let Bearer { kind, session, .. } = &self.bearers[&teid];
        if silence < timeout || time < session.as_ref()?.end()?.checked_add(timeout).ok()? {
            return None;
        }
        match kind {
            ServiceType::Broadcast => self.end_bearer(now, sessions, teid, Ending::IdleTimeout),
            ServiceType::Multicast => self.stop_session(now, sessions, teid, Ending::IdleTimeout),
        }
    }
}
