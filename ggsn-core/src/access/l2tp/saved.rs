//! Tunnels and calls in the store.
//!
//! A control message leaves only once the store has the state that it implies, so after a restart
//! the numbers go on and the LNS notices nothing.

use std::time::Instant;

use ggsn_common::ids::ApnId;
use ggsn_config::PppMode;
use ggsn_wire::{
    identity::Imsi,
    l2tp::{CallId, Kind, Message, TunnelId},
    pdp::ChargingId,
};

use super::{
    Lac,
    call::{Call, Stage},
    channel::Channel,
    tunnel::{State, Tunnel},
};
use crate::journal::record::{self, Stored};

impl Lac {
    /// `None` is a tunnel that is not open.
    pub fn take_changes(&mut self) -> Vec<(TunnelId, Option<record::Tunnel>)> {
        let save = |id| {
            let &Tunnel { apn, lns, peer, local, ref channel, .. } =
                self.tunnels.get(&id).filter(|tunnel| tunnel.state == State::Open)?;
            Some(record::Tunnel {
                id: id.0,
                apn: self.config.apn(apn).name.as_str().into(),
                lns,
                peer,
                own: local,
                channel: channel.saved().save(),
            })
        };
        let changes = self.changed.iter().map(|&id| (id, save(id))).collect();
        self.changed.clear();
        changes
    }

    pub fn save_call(&self, id: ChargingId) -> Option<record::Call> {
        let &Call { tunnel, local, stage: Stage::Connected(remote), is_bare, .. } =
            self.calls.get(&id)?
        else {
            return None;
        };
        Some(record::Call { tunnel: tunnel.0, own: local.0, remote: remote.0, is_bare })
    }

    /// The tunnel is dropped if the config no longer has its local address.
    pub fn restore_tunnel(
        &mut self,
        now: Instant,
        record::Tunnel { id, apn, lns, peer, own: local, channel }: record::Tunnel,
    ) {
        let (id, channel) = (TunnelId(id), Channel::load(channel));
        self.changed.insert(id);
        let found = self
            .config
            .apn_named(&apn)
            .and_then(|(number, apn)| Some((number, apn.ppp_in(PppMode::L2tp)?)));
        let Some(apn) = found.filter(|(_, settings)| {
            settings.lns.iter().any(|listed| settings.local_toward(listed.address) == local)
        }) else {
            return;
        };
        let mut tunnel = Tunnel { peer, local, channel, ..Tunnel::new(now, apn, lns, State::Open) };
        // A Hello soon shows whether the LNS has dropped the tunnel meanwhile.
        tunnel.channel.enqueue(CallId(0), &Message::new(Kind::HELLO), None);
        self.tunnels.insert(id, tunnel);
        self.flush_tunnel(now, id);
    }

    /// Returns whether its tunnel is there.
    pub fn restore_call(
        &mut self,
        id: ChargingId,
        (apn, imsi): (ApnId, Imsi),
        record::Call { tunnel, own: local, remote, is_bare }: record::Call,
    ) -> bool {
        let (tunnel, local, remote) = (TunnelId(tunnel), CallId(local), CallId(remote));
        let Some(open) = self.tunnels.get_mut(&tunnel).filter(|open| open.apn == apn) else {
            return false;
        };
        open.calls.insert(local, id);
        open.deadline = None;
        self.calls.insert(
            id,
            Call { apn, imsi, tunnel, local, stage: Stage::Connected(remote), is_bare },
        );
        true
    }
}
