//! Sends a packet from an address of an APN's pool along the subscribers' way, and says what became of it.

mod diagnosis;
mod probe;

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::http::StatusCode;
use ggsn_common::{
    ids::{ApnId, Family},
    rules,
};
use ggsn_config::{Config, is_routable};
use ggsn_core::{refusal::Refusal, resources::Loan};
use ggsn_dataplane::{
    Interfaces,
    inject::Sniffer,
    recorder::{TraceItem, TraceRecord},
};
use tokio::{
    sync::mpsc::Receiver,
    time::{Instant, sleep, timeout_at},
};

use self::{diagnosis::ProbeTrace, probe::Probe};
use super::{
    api::{Answer, Api, Failure},
    commands::apn_named,
    model::{Ping, PingRequest, Place},
    trace::{self, Event},
};

const TRIES: usize = 3;
const REPLY_TIMEOUT: Duration = Duration::from_millis(700);
/// No packet is still on its way through the slot after this.
const GRACE: Duration = Duration::from_millis(100);

pub async fn ping(api: Arc<Api>, request: PingRequest) -> Answer<Ping> {
    if !is_routable(request.address.into()) {
        return Err(Failure::invalid(format!(
            "{} is not an address that a router forwards to",
            request.address
        )));
    }
    // A separate task, so that the address is returned even if the client disconnects.
    let guard = api.pinging.clone().lock_owned().await;
    let pinged = tokio::spawn(async move {
        let events = trace::listen(&api, Loan::imsi(), false).await?;
        let (config, loan) = borrow(&api, &request).await?;
        let result = exchange(&api, (&config, loan), &request, events).await;
        give_back(&api, (&config, loan)).await?;
        drop(guard);
        result.map_err(Failure::internal)
    });
    pinged.await.map_err(Failure::stopping)?
}

/// Only the core writes the contexts' rows.
async fn borrow(api: &Api, request: &PingRequest) -> Answer<(Arc<Config>, Loan)> {
    let (name, address, tables) =
        (request.apn.clone(), request.address, api.dataplane.tables.clone());
    let lent = api.inspect(move |gateway, _| {
        let apn = apn_named(gateway, &name)?;
        let (config, family) = (gateway.config().clone(), Family::of(address));
        let conflict = |why| Failure(StatusCode::CONFLICT, why);
        let packet = Probe::new([address; 2], false).packet();
        if rules::by_destination(&tables.view(), (config.domain(apn), family), &packet[..], 0).is_some() {
            return Err(conflict(format!("{address} is a subscriber's, who would be billed for the ping; name another address")));
        }
        let loan = gateway.lend(apn, family).map_err(|why| match why {
            Refusal::PoolEmpty(_) => conflict(format!(
                "APN \"{name}\" has no free address of that IP version in a pool of its own; add a pool, or trace a subscriber instead"
            )),
            why => conflict(why.to_string()),
        })?;
        Ok((config, loan))
    });
    let (config, loan) = lent.await??;
    // The last subscriber's bindings of NAT would lead other packets here.
    api.dataplane.conntrack.claim([loan.prefix()].into_iter(), Loan::imsi()).await;
    let tables = api.dataplane.tables.clone();
    api.inspect(move |_, _| tables.install_ping(&loan.forwarding)).await?;
    Ok((config, loan))
}

async fn give_back(api: &Api, (config, loan): (&Config, Loan)) -> Answer<()> {
    let (tables, context) = (api.dataplane.tables.clone(), loan.forwarding);
    api.inspect(move |_, _| {
        tables.unroute(&context);
        tables.withdraw(&context);
    })
    .await?;
    sleep(GRACE).await;
    if config.apn(context.apn).owns_conntrack_entries() {
        api.dataplane.conntrack.release(loan.prefix(), None).await;
    }
    api.dataplane.tables.close_ping(context.slot);
    api.inspect(move |gateway, _| gateway.take_back(loan)).await
}

async fn exchange(
    api: &Api,
    (config, loan): (&Config, Loan),
    &PingRequest { address, dns, .. }: &PingRequest,
    mut events: Receiver<Event>,
) -> anyhow::Result<Ping> {
    let (dataplane, probe) = (&api.dataplane, Probe::new([loan.address, address], dns));
    let interfaces = Interfaces::read(config, &dataplane.host).await?;
    let (sniffer, mut tries) = (Sniffer::open(Family::of(address), probe.token)?, 1..);
    loop {
        let mut probe_trace = ProbeTrace::new(&probe, &interfaces);
        let (sent_by, deadline) = (
            dataplane.inject(&interfaces, loan.forwarding.teid, &probe.packet())?,
            Instant::now() + REPLY_TIMEOUT,
        );
        while !probe_trace.has_ended()
            && let Ok(Some(event)) = timeout_at(deadline, events.recv()).await
        {
            if let Event::Seen(TraceRecord { time, item: TraceItem::Packet(packet), .. }) = event {
                probe_trace.add_packet(time, &packet);
            }
        }
        probe_trace.add_sniffed(sent_by, &sniffer.take()?, |device| dataplane.owns(device));
        probe_trace.silent_hop =
            silent_hop(api, (config, &interfaces), loan.forwarding.apn, probe.ends).await;
        let ping = probe_trace.diagnose();
        if ping.lost.as_ref().is_none_or(|loss| loss.place == Place::Uplink)
            || tries.next() >= Some(TRIES)
        {
            return Ok(ping);
        }
    }
}

/// The next hop of the packet and its interface, if the kernel has no link address for that.
async fn silent_hop(
    api: &Api,
    (config, interfaces): (&Config, &Interfaces),
    apn: ApnId,
    [from, to]: [IpAddr; 2],
) -> Option<(IpAddr, String)> {
    let (host, device) = (&api.dataplane.host, interfaces.device_of(config, config.apn(apn))?);
    let route = host.route_to(to, Some((from, device.index))).await.ok()?;
    let (hop, link) = (route.router.unwrap_or(to), interfaces.get(route.interface)?);
    let neighbours = host.neighbours().await.ok()?;
    let known = neighbours.iter().find(|one| (one.interface, one.address) == (link.index, hop))?;
    known.mac.is_none().then(|| (hop, link.name.clone()))
}
