//! Copies the stream of an MBMS session to its SGSNs.

use std::{
    io::IoSlice,
    net::{IpAddr, SocketAddr},
};

use ggsn_common::{gpdu, groups::Target, ids::Mtu, ip::IpPacket, octets::Octets, outcome::Outcome};
use ggsn_core::mbms::Delivery;
use ggsn_wire::gtp::Port;

use super::Original;
use crate::{slow_path::SlowPath, tables};

impl SlowPath {
    /// Polices a packet, sends each SGSN its copy, and counts it once. `is_it` says whether the packet has come as the
    /// stream does, given that and the senders that it is limited to. Returns whether the packet is of a session.
    pub(super) fn copy_to_tunnels(
        &self,
        original: &Original,
        is_it: impl FnOnce(&Delivery, &[IpAddr]) -> bool,
    ) -> bool {
        let stream = self.tables.with_group(&original.group, |group| group.stream.clone());
        let Some(stream) =
            stream.filter(|own| !own.tunnels.is_empty() && is_it(&own.delivery, &own.senders))
        else {
            return false;
        };
        let (entry, ip) = (self.tables.stream_entry(stream.row), &original.ip);
        if let Err(outcome) = entry.police(tables::now, ip.len) {
            self.count_outcome(Err(outcome));
            return true;
        }
        let (mut packet, mut has_left) = (original.octets.clone(), false);
        ip.rewrite(&mut packet[..], 0, Mtu(u16::MAX));
        for &tunnel in &stream.tunnels {
            has_left |= self.send_to_tunnel(&Target::tunnel(tunnel, stream.dscp), ip, &packet);
        }
        if has_left {
            entry.meter.count(ip.len);
        }
        true
    }

    /// Returns whether the copy has left.
    pub(super) fn send_to_tunnel(&self, target: &Target, ip: &IpPacket, packet: &[u8]) -> bool {
        let mut header = [0; gpdu::V1_HEADER_LEN];
        header[..]
            .at_mut(0)
            .into_iter()
            .for_each(|header| gpdu::write_v1(header, ip.len, target.teid()));
        let peer = SocketAddr::new(target.peer.to_ip(target.family()), Port::User.number());
        let parts = [IoSlice::new(&header), IoSlice::new(&packet[..ip.len.into()])];
        let sent = self.send(Port::User, (peer, target.outer_tos(ip.tos)), &parts);
        self.count_outcome(sent.map(|()| Outcome::Mbms));
        sent.is_ok()
    }
}
