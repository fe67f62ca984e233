//! Hands what the recorder has seen to those who follow a subscriber.

use std::{convert::Infallible, sync::Arc, time::Duration};

use anyhow::Result;
use axum::{
    Extension,
    body::Body,
    extract::{Query, State, rejection::QueryRejection},
    http::{StatusCode, header},
    response::IntoResponse,
};
use futures_util::stream;
use ggsn_dataplane::recorder::{Packet, Recorder, TraceItem, TraceRecord};
use ggsn_wire::identity::Imsi;
use tokio::sync::{mpsc, oneshot};
use tracing::info;

use super::{
    api::{Answer, Api, Failure},
    describe,
    model::TraceRequest,
    routes::query,
    server::Connection,
};

pub const CONTENT_TYPE: &str = "application/x-ndjson";
const MAX_TRACES: usize = 8;
/// The capacity of one reader's queue. The last quarter is reserved for events other than user
/// packets.
const QUEUE: usize = 4096;
const TICK: Duration = Duration::from_millis(10);
/// Events are delayed by this many nanoseconds, so that those recorded late can be sorted into
/// order.
const LAG: u64 = 5_000_000;

pub enum Event {
    Seen(TraceRecord),
    Lost(u64),
}

pub struct Listener {
    imsi: Imsi,
    signalling_only: bool,
    events: mpsc::Sender<Event>,
    /// Receives whether the trace was admitted.
    admitted: Option<oneshot::Sender<bool>>,
    /// How many events were lost since the last report of a loss.
    lost: u64,
}

impl Listener {
    fn offer(&mut self, record: &TraceRecord) {
        let is_users = matches!(record.item, TraceItem::Packet(Packet { result: Some(_), .. }));
        if record.imsi == self.imsi && !(is_users && self.signalling_only) {
            let has_room = !is_users || self.events.capacity() > QUEUE / 4;
            self.lost +=
                u64::from(!has_room || self.events.try_send(Event::Seen(record.clone())).is_err());
        }
    }

    fn report_lost(&mut self) {
        if self.lost > 0
            && self.events.capacity() > QUEUE / 4
            && self.events.try_send(Event::Lost(self.lost)).is_ok()
        {
            self.lost = 0;
        }
    }
}

/// The trace lasts until the receiver is dropped.
pub async fn listen(api: &Api, imsi: Imsi, signalling_only: bool) -> Answer<mpsc::Receiver<Event>> {
    api.loaded_in_time().await?;
    let ((events, receiver), (admitted, admission)) = (mpsc::channel(QUEUE), oneshot::channel());
    let listener = Listener { imsi, signalling_only, events, admitted: Some(admitted), lost: 0 };
    api.tracer.send(listener).await.map_err(Failure::stopping)?;
    if !admission.await.map_err(Failure::stopping)? {
        return Err(Failure(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_TRACES} traces are running; end one of them"),
        ));
    }
    Ok(receiver)
}

pub async fn follow(
    State(api): State<Arc<Api>>,
    Extension(connection): Extension<Connection>,
    asked: Result<Query<TraceRequest>, QueryRejection>,
) -> Answer<impl IntoResponse> {
    let TraceRequest { imsi, signalling_only } = query(asked)?;
    let imsi = imsi.parse().map_err(Failure::invalid)?;
    let receiver = listen(&api, imsi, signalling_only).await?;
    connection.remove_time_limit();
    // Events are put into words only as fast as they are read.
    let lines = stream::unfold(receiver, async |mut receiver| {
        let (mut events, mut lines) = (Vec::new(), Vec::new());
        receiver.recv_many(&mut events, 64).await;
        for event in events {
            serde_json::to_writer(&mut lines, &describe::event(event)).ok()?;
            lines.push(b'\n');
        }
        (!lines.is_empty()).then_some((Ok::<_, Infallible>(lines), receiver))
    });
    Ok(([(header::CONTENT_TYPE, CONTENT_TYPE)], Body::from_stream(lines)))
}

/// Never ends.
pub async fn run(api: Arc<Api>, mut new_listeners: mpsc::Receiver<Listener>) -> Result<()> {
    let (mut listeners, mut early) = (Vec::<Listener>::new(), Vec::new());
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let mut new_listener = tokio::select! {
            new_listener = new_listeners.recv() => new_listener,
            _ = ticks.tick(), if !listeners.is_empty() => None,
        };
        dispatch(&api.dataplane.recorder, &mut early, &mut listeners);

        let ended: Vec<_> =
            listeners.extract_if(.., |listener| listener.events.is_closed()).collect();
        ended.iter().for_each(|listener| info!(imsi = %listener.imsi, "a trace has ended"));
        let admission = new_listener.as_mut().and_then(|listener| listener.admitted.take());
        let new_listener = new_listener.filter(|_| listeners.len() < MAX_TRACES);
        if new_listener.is_some() || !ended.is_empty() {
            let wanted = listeners
                .iter()
                .chain(&new_listener)
                .map(|listener| (listener.imsi, !listener.signalling_only));
            if set_traced_subscribers(
                &api,
                wanted.collect(),
                ended.iter().map(|listener| listener.imsi).collect(),
            )
            .await
            .is_err()
            {
                return std::future::pending().await;
            }
        }
        if let Some(admission) = admission {
            let _ = admission.send(new_listener.is_some());
        }
        if let Some(mut listener) = new_listener {
            let imsi = listener.imsi;
            info!(%imsi, "a trace has begun");
            let contexts =
                api.inspect(move |gateway, _| gateway.contexts_of(imsi, None).count()).await;
            let note = match contexts.unwrap_or(0) {
                0 => format!("tracing {imsi}, who has no context yet"),
                1 => format!("tracing {imsi}, who has 1 context"),
                more => format!("tracing {imsi}, who has {more} contexts"),
            };
            listener.offer(&TraceRecord {
                time: Recorder::now(),
                imsi,
                item: TraceItem::Note(note),
            });
            listeners.push(listener);
        }
        if listeners.is_empty() {
            early.clear();
            api.dataplane.recorder.collect();
        }
    }
}

fn dispatch(recorder: &Recorder, early: &mut Vec<TraceRecord>, listeners: &mut [Listener]) {
    let until = Recorder::now() - LAG;
    let (records, lost) = recorder.collect();
    early.extend(records);
    early.sort_by_key(|record| record.time);
    for record in early.drain(..early.partition_point(|record| record.time <= until)) {
        listeners.iter_mut().for_each(|listener| listener.offer(&record));
    }
    for listener in listeners {
        listener.lost += if listener.signalling_only { 0 } else { lost };
        listener.report_lost();
    }
}

/// Sets the traced subscribers. `wanted` says for each whether user packets are traced too. Only
/// the core writes the contexts' rows.
async fn set_traced_subscribers(
    api: &Api,
    wanted: Vec<(Imsi, bool)>,
    ended: Vec<Imsi>,
) -> Answer<()> {
    let dataplane = api.dataplane.clone();
    api.inspect(move |gateway, _| {
        let subscribers: Vec<_> = wanted.iter().map(|&(imsi, _)| imsi).collect();
        dataplane.recorder.set_subscribers(wanted);
        for &imsi in subscribers.iter().chain(&ended) {
            let is_traced = dataplane.recorder.wants_packets(imsi);
            gateway
                .contexts_of(imsi, None)
                .for_each(|(_, context)| dataplane.tables.set_traced(context.slot, is_traced));
        }
        gateway.set_traced(subscribers);
    })
    .await
}
