//! Tunnels and calls in the store. A change to these types is a change of its format.
//!
//! A control message leaves only once the store has the state that it implies, so after a restart
//! the numbers go on and the LNS notices nothing.

use std::{net::SocketAddr, time::Instant};

use ggsn_common::ids::ApnId;
use ggsn_config::PppMode;
use ggsn_wire::{
    gtp::ChargingId,
    identity::Imsi,
    l2tp::{CallId, Kind, Message, TunnelId},
};
use serde::{Deserialize, Serialize};

use super::{
    Lac,
    call::{Call, Stage},
    channel::Channel,
    tunnel::{State, Tunnel},
};

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedTunnel {
    id: TunnelId,
    apn: Box<str>,
    lns: SocketAddr,
    peer: SocketAddr,
    own: SocketAddr,
    channel: Channel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SavedCall {
    tunnel: TunnelId,
    own: CallId,
    remote: CallId,
    is_bare: bool,
}

impl Lac {
    /// `None` is a tunnel that is not open.
    pub fn take_changes(&mut self) -> Vec<(TunnelId, Option<SavedTunnel>)> {
        let save = |id| {
            let &Tunnel { apn, lns, peer, own, ref channel, .. } =
                self.tunnels.get(&id).filter(|tunnel| tunnel.state == State::Open)?;
            Some(SavedTunnel {
                id,
                apn: self.config.apn(apn).name.as_str().into(),
                lns,
                peer,
                own,
                channel: channel.saved(),
            })
        };
        let changes = self.changed.iter().map(|&id| (id, save(id))).collect();
        self.changed.clear();
        changes
    }

    pub fn save_call(&self, id: ChargingId) -> Option<SavedCall> {
        let &Call { tunnel, own, stage: Stage::Connected(remote), is_bare, .. } =
            self.calls.get(&id)?
        else {
            return None;
        };
        Some(SavedCall { tunnel, own, remote, is_bare })
    }

    /// It is dropped if the config has no socket for it now.
    pub fn restore_tunnel(
        &mut self,
        now: Instant,
        SavedTunnel { id, apn, lns, peer, own, channel }: SavedTunnel,
    ) {
        self.changed.insert(id);
        let found = self
            .config
            .apn_named(&apn)
            .and_then(|(number, apn)| Some((number, apn.ppp_in(PppMode::L2tp)?)));
        let Some(apn) = found.filter(|(_, settings)| {
            settings.lns.iter().any(|listed| settings.local_toward(listed.address) == own)
        }) else {
            return;
        };
        let mut tunnel = Tunnel { peer, own, channel, ..Tunnel::new(now, apn, lns, State::Open) };
        // So it is soon known if the LNS has given the tunnel up meanwhile.
        tunnel.channel.post(CallId(0), &Message::new(Kind::HELLO), None);
        self.tunnels.insert(id, tunnel);
        self.settle(now, id);
    }

    /// Returns whether its tunnel is there.
    pub fn restore_call(
        &mut self,
        id: ChargingId,
        (apn, imsi): (ApnId, Imsi),
        SavedCall { tunnel, own, remote, is_bare }: SavedCall,
    ) -> bool {
        let Some(open) = self.tunnels.get_mut(&tunnel).filter(|open| open.apn == apn) else {
            return false;
        };
        open.calls.insert(own, id);
        open.deadline = None;
        self.calls
            .insert(id, Call { apn, imsi, tunnel, own, stage: Stage::Connected(remote), is_bare });
        true
    }
}
