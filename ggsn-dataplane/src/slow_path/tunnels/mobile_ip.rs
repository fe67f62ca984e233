//! The tunnels between the foreign agent and the home agents, for what XDP passes up.

use ggsn_common::{
    ids::Slot,
    ip::{IpPacket, decapsulated_tos},
    layout::Tables,
    octets::Span,
    outcome::Outcome,
    rules,
};

use crate::slow_path::{
    SlowPath,
    downlink::{HEADROOM, decrement_ttl},
};

impl SlowPath {
    /// Forwards a packet from a home agent. `Err` means that it is for no visitor, and has not been
    /// counted.
    pub(crate) fn to_visitor(&self, packet: &[u8], outer: &IpPacket) -> Result<(), Outcome> {
        let tables = self.tables.view();
        let head = rules::by_home_agent(&tables, packet, 0, outer).ok_or(Outcome::ForeignTunnel)?;
        let inner = &packet[outer.header_len.into()..];
        let ip = IpPacket::parse(inner, Span::of(inner)).and_then(|ip| {
            decrement_ttl(IpPacket { tos: decapsulated_tos(ip.tos, outer.tos)?, ..ip }, inner)
        });
        let mut buffer = [&[0; HEADROOM], inner].concat();
        self.send_all(
            &tables,
            self.admit(&tables, head, ip, &mut buffer).as_slice(),
            Outcome::Downlink,
        );
        Ok(())
    }

    /// Sends a visitor's packet into its reverse tunnel.
    pub(crate) fn to_home_agent(
        &self,
        tables: &impl Tables,
        slot: Slot,
        tos: u8,
        packet: &[u8],
    ) -> Result<(), Outcome> {
        let (sockets, home) =
            self.tunnel_sockets.get().zip(tables.home(slot)).ok_or(Outcome::SendFailed)?;
        let ends = home.ends().map(std::net::Ipv4Addr::from);
        sockets
            .send_in_ip((ends, self.gi_toward(ends[1].into())), tos, packet)
            .map_err(|error| self.failed(&ends[1], &error))
    }
}
