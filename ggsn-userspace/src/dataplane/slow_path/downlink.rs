//! From the TUN devices and the core into the tunnels.

use std::{io::IoSlice, net::SocketAddr, time::Instant};

use ggsn_common::{
    gpdu,
    ids::Slot,
    ip::{IpPacket, Scope},
    layout::Tables,
    octets::Span,
    outcome::Outcome,
    rules::{self, ToMobile},
    tally::Way,
};

use super::{Handled, SlowPath, UserEvent, lock};
use crate::{limit::Rate, wire::gtp::Port};

const HOLDING_RATE: Rate = Rate { per_second: 2000, burst: 500 };

impl SlowPath {
    pub(super) fn downlink(&self, packet: &mut [u8]) -> Handled {
        let ip = IpPacket::parse(packet, Span::of(packet))?;
        if Scope::of(ip.family, ip.destination) != Scope::Routable {
            // The kernel's own multicast, such as MLD.
            return Err(Outcome::OtherTraffic);
        }
        let tables = self.tables.view();
        let head =
            rules::by_address(&tables, ip.family, ip.destination).ok_or(Outcome::NoContext)?;
        let to = ToMobile::choose(&tables, head, packet, 0, &ip)?;
        self.deliver(&tables, &to, &ip, &mut packet[..ip.len.into()])?;
        Ok(Outcome::Downlink)
    }

    /// Gives the core a packet that has come to `outcome`, if its subscriber can be called.
    pub(super) fn hold(&self, outcome: Outcome, packet: &[u8]) -> Handled {
        let ip = IpPacket::parse(packet, Span::of(packet))?;
        if outcome != Outcome::NoContext || !self.callable.contains(&(ip.family, ip.destination)) {
            return Err(outcome);
        }
        if !lock(&self.holding).admits(HOLDING_RATE, Instant::now()) {
            return Err(Outcome::QueueFull);
        }
        let [_, destination] = ip.addresses(packet, 0)?;
        self.tell(UserEvent::Held(destination.to_ip(ip.family), packet.into()))?;
        Err(Outcome::Held)
    }

    /// Forwards a packet that the core has held.
    pub fn send_held(&self, mut packet: Vec<u8>) {
        self.note(self.downlink(&mut packet));
    }

    /// Polices a user's packet, sends it down a tunnel, and counts it.
    pub(super) fn deliver(
        &self,
        tables: &impl Tables,
        to: &ToMobile,
        ip: &IpPacket,
        packet: &mut [u8],
    ) -> Result<(), Outcome> {
        to.entry.police(tables, ip.len)?;
        ip.rewrite(packet, 0, to.entry.identity.mtu());
        self.encapsulate(to, ip.tos, packet)?;
        to.entry.meter.count(ip.len);
        self.tally(tables, (to.slot, Way::Downlink), ip, packet);
        Ok(())
    }

    fn encapsulate(&self, to: &ToMobile, tos: u8, packet: &[u8]) -> Result<(), Outcome> {
        let mut header = [0; gpdu::V0_HEADER_LEN];
        to.write_header(&mut header[..], 0, packet.len() as u16).ok_or(Outcome::SendFailed)?;
        let (port, peer) = (
            Port::user_plane(to.state.version()),
            to.peer.address().to_ip(self.config.gn.family()),
        );
        let parts = [IoSlice::new(&header[..to.header_len()]), IoSlice::new(packet)];
        self.send(port, SocketAddr::new(peer, port.number()), to.state.outer_tos(tos), &parts)
    }

    /// Sends a packet of the gateway's own on a mobile's link. The subscriber is not charged for it.
    pub fn send_to_mobile(&self, slot: Slot, packet: &[u8]) {
        let tables = self.tables.view();
        let to = tables.downlink(slot).and_then(|entry| ToMobile::new(&tables, (slot, entry)));
        if let Err(outcome) =
            to.ok_or(Outcome::NoContext).and_then(|to| self.encapsulate(&to, 0, packet))
        {
            self.note(Err(outcome));
        }
    }
}
