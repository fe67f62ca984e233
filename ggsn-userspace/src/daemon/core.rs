//! The task that owns the signalling core: it feeds it events and carries out its actions.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use tokio::{sync::mpsc::Receiver, task::coop, time::sleep_until};
use tracing::info;

use crate::{
    config::Config,
    dataplane::{Dataplane, UserEvent},
    gateway::{Action, Closed, Datagram, Gateway},
    limit::LogLimit,
    manage::server::Inspection,
};

pub struct Core {
    config: Arc<Config>,
    gateway: Gateway,
    dataplane: Arc<Dataplane>,
    closings: LogLimit,
}

impl Core {
    pub fn new(config: Arc<Config>, gateway: Gateway, dataplane: Arc<Dataplane>) -> Self {
        Self { config, gateway, dataplane, closings: LogLimit::default() }
    }

    pub async fn run(
        mut self,
        mut datagrams: Receiver<Datagram>,
        mut user_events: Receiver<UserEvent>,
        mut inspections: Receiver<Inspection>,
    ) -> Result<()> {
        loop {
            let deadline = self.gateway.poll_timeout();
            // The choice among ready branches is random, so no source starves another.
            tokio::select! {
                Some(datagram) = datagrams.recv() => {
                    self.gateway.handle_datagram(Instant::now(), &datagram);
                }
                Some(event) = user_events.recv() => self.handle_user_event(event),
                Some(inspection) = inspections.recv() => inspection(&mut self.gateway),
                Some(()) = wait(deadline) => {
                    self.gateway.handle_timeout(Instant::now(), &*self.dataplane.tables);
                }
                else => return Ok(()),
            }
            while let Some(action) = self.gateway.poll_action() {
                self.perform(action);
            }
        }
    }

    fn handle_user_event(&mut self, event: UserEvent) {
        let (gateway, now) = (&mut self.gateway, Instant::now());
        match event {
            UserEvent::Link(slot, packet) => gateway.handle_link_packet(now, slot, &packet),
            UserEvent::Held(destination, packet) => gateway.handle_held(now, destination, packet),
            UserEvent::Spoofed { slot, source, destination } => {
                gateway.handle_spoofing(now, slot, source, destination)
            }
        }
    }

    fn perform(&mut self, action: Action) {
        let Dataplane { tables, slow_path, .. } = &*self.dataplane;
        match action {
            Action::Send(datagram) => slow_path.send_signalling(&datagram),
            Action::ToMobile(slot, packet) => slow_path.send_to_mobile(slot, &packet),
            Action::SetPath(path, address) => tables.set_path(path, address),
            Action::Install(context) => tables.install(&context),
            Action::Change(context) => tables.publish(&context),
            Action::Route { head, filters, is_new } => {
                tables.route(&head, filters.as_deref(), is_new)
            }
            Action::Unroute(head) => tables.unroute(&head),
            Action::Downlink(packet) => slow_path.send_held(packet),
            Action::Withdraw(context) => tables.withdraw(&context),
            Action::Closed(closed) => {
                slow_path.forget(closed.slot);
                self.log_closed(&closed);
            }
        }
    }

    fn log_closed(&mut self, closed: &Closed) {
        self.closings.log(Instant::now(), |suppressed| {
            let (uplink, downlink) = self.dataplane.tables.volumes(closed.slot);
            info!(
                imsi = %closed.imsi,
                nsapi = closed.nsapi.value(),
                apn = %self.config.apn(closed.apn).name,
                reason = %closed.ending.name(),
                seconds = closed.duration.as_secs(),
                uplink_packets = uplink.packets,
                uplink_octets = uplink.octets,
                downlink_packets = downlink.packets,
                downlink_octets = downlink.octets,
                suppressed,
                "context ended"
            );
        });
    }
}

/// Waits for a deadline, if there is one. Work that is due does not wait for the timer's next tick.
async fn wait(deadline: Option<Instant>) -> Option<()> {
    match deadline? {
        due if due <= Instant::now() => coop::consume_budget().await,
        later => sleep_until(later.into()).await,
    }
    Some(())
}
