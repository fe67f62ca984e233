//! The status as Prometheus metrics.

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::model::{Named, Status};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Label values are not escaped: they are fixed names, or APN names, which need none.
type Labels = Vec<(&'static str, String)>;

struct Metrics(Registry);

impl Metrics {
    fn counter(&mut self, name: &str, help: &str, rows: impl Iterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Counter>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).inc_by(value);
        }
        self.0.register(name, help, family);
    }

    fn gauge(&mut self, name: &str, help: &str, rows: impl IntoIterator<Item = (Labels, u64)>) {
        let family = Family::<Labels, Gauge>::default();
        for (labels, value) in rows {
            family.get_or_create(&labels).set(value.try_into().unwrap_or(i64::MAX));
        }
        self.0.register(name, help, family);
    }
}

pub fn render(status: &Status) -> String {
    let mut metrics = Metrics(Registry::with_prefix("ggsn"));
    let labels = vec![("version", status.version.clone()), ("datapath", status.datapath.clone())];
    metrics.gauge(
        "running",
        "Always 1, with the version and where packets are forwarded",
        [(labels, 1)],
    );

    let apns = status.apns.iter().map(|apn| (vec![("apn", apn.name.clone())], apn.contexts));
    metrics.gauge("contexts", "Active PDP contexts", apns);
    let pools = || {
        status.apns.iter().flat_map(|apn| {
            let labels = |family: &str| vec![("apn", apn.name.clone()), ("family", family.into())];
            [(labels("ipv4"), apn.ipv4_pool), (labels("ipv6"), apn.ipv6_pool)]
        })
    };
    metrics.gauge(
        "pool_size",
        "Addresses or /64s in the pools",
        pools().map(|(l, pool)| (l, pool.size)),
    );
    metrics.gauge("pool_used", "Addresses or /64s in use", pools().map(|(l, pool)| (l, pool.used)));

    let packets = status.packets.iter().map(|row| {
        let values = [&row.path, &row.action, &row.reason].map(String::clone);
        (["path", "action", "reason"].into_iter().zip(values).collect(), row.count)
    });
    metrics.counter("packets", "Packets by path and outcome", packets);
    let messages = status.messages.iter().map(|row| {
        let values = [row.gtp_version.to_string(), row.message.clone(), row.result.clone()];
        (["gtp_version", "message", "result"].into_iter().zip(values).collect(), row.count)
    });
    metrics.counter("messages", "Signalling messages received, by what became of them", messages);
    let named = |label, row: &Named| (vec![(label, row.name.clone())], row.count);
    let events = status.link_events.iter().map(|row| named("event", row));
    metrics.counter("link_events", "Events on the subscribers' links", events);
    let ended = status.contexts_ended.iter().map(|row| named("reason", row));
    metrics.counter("contexts_ended", "PDP contexts that have ended", ended);

    metrics.counter(
        "events",
        "What the gateway did of its own accord",
        status.events.iter().map(|row| named("event", row)),
    );
    metrics.gauge(
        "paths_down",
        "Paths in use on which Echo gets no answer",
        [(Vec::new(), status.paths_down)],
    );

    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &metrics.0);
    text
}
