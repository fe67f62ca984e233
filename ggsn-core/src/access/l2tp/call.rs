//! A session's incoming call (RFC 2661 5.2.1, 5.6), at the first LNS that takes it.

use std::time::Instant;

use ggsn_common::ids::ApnId;
use ggsn_config::PppMode;
use ggsn_wire::{
    identity::{Imsi, Msisdn},
    l2tp::{CallId, Kind, Message, TunnelId, avp},
    pdp::ChargingId,
};
use rand::RngExt;

use super::{
    Lac, Output, Problem, Timer,
    tunnel::{State, setup_timeout},
};

/// Beyond this, another tunnel is opened.
const MAX_CALLS_IN_TUNNEL: usize = 16_384;
/// The limit on the calls that are being set up, and on the queued messages of one tunnel.
const MAX_WAITING: usize = 8192;
/// Told to the LNS if the context has no maximum bit rate.
const NOMINAL_KBIT: u32 = 384;

/// The Result Codes of CDN.
const CARRIER_LOST: [u8; 4] = [0, 1, 0, 0];
const UNKNOWN_MANDATORY: [u8; 4] = [0, 2, 0, 8];
const NEVER_AVAILABLE: [u8; 4] = [0, 5, 0, 0];

pub struct Call {
    pub apn: ApnId,
    pub imsi: Imsi,
    pub tunnel: TunnelId,
    pub local: CallId,
    pub stage: Stage,
    pub is_bare: bool,
}

pub enum Stage {
    Connecting(Box<CallSetup>),
    /// Holds the session ID that the LNS assigned.
    Connected(CallId),
}

pub struct CallSetup {
    pub msisdn: Option<Msisdn>,
    /// The maximum downlink bit rate.
    pub kbit: Option<u32>,
    /// A bit for each LNS that has been tried.
    tried: u8,
    due: Option<Instant>,
}

fn cdn(local: CallId, result: [u8; 4]) -> Message {
    Message::new(Kind::CDN)
        .with(avp::RESULT_CODE, result)
        .with(avp::ASSIGNED_CALL, local.0.to_be_bytes())
}

impl Lac {
    /// One [`Output::Answered`] follows, unless [`Self::end`] comes first.
    pub fn call(
        &mut self,
        now: Instant,
        id: ChargingId,
        (apn, imsi): (ApnId, Imsi),
        (msisdn, kbit): (Option<Msisdn>, Option<u32>),
    ) -> Result<(), Problem> {
        let stage = Stage::Connecting(Box::new(CallSetup { msisdn, kbit, tried: 0, due: None }));
        self.calls.insert(
            id,
            Call { apn, imsi, tunnel: TunnelId(0), local: CallId(0), stage, is_bare: false },
        );
        self.pending_calls += 1;
        if self.pending_calls > MAX_WAITING || self.try_next_lns(now, id).is_none() {
            self.forget(now, id);
            return Err(Problem::Busy);
        }
        Ok(())
    }

    /// Tries the next LNS. One that is down is passed over, unless all are.
    fn try_next_lns(&mut self, now: Instant, id: ChargingId) -> Option<()> {
        let (config, &Call { apn, stage: Stage::Connecting(ref setup), .. }) =
            (self.config.clone(), self.calls.get(&id)?)
        else {
            return None;
        };
        let (settings, tried) = (config.apn(apn).ppp_in(PppMode::L2tp)?, setup.tried);
        let mut untried =
            settings.lns.iter().enumerate().filter(|(index, _)| tried >> index & 1 == 0);
        let is_up = |address| self.dead.get(&(apn, address)).is_none_or(|&until| until <= now);
        let (index, lns) = untried
            .clone()
            .find(|(_, lns)| is_up(lns.address))
            .or(untried.next().filter(|_| tried == 0))?;
        let existing = self.tunnels.iter().find(|(_, tunnel)| {
            let is_match = (tunnel.apn, tunnel.lns, tunnel.local)
                == (apn, lns.address, settings.local_toward(lns.address));
            is_match && tunnel.state != State::Closed && tunnel.calls.len() < MAX_CALLS_IN_TUNNEL
        });
        let number = existing
            .map(|(&number, _)| number)
            .or_else(|| self.open_tunnel(now, (apn, settings), lns))?;
        let tunnel =
            self.tunnels.get_mut(&number).filter(|tunnel| tunnel.channel.queued() < MAX_WAITING)?;
        let local = std::iter::repeat_with(|| CallId(self.rng.random_range(1..=u16::MAX)))
            .find(|local| !tunnel.calls.contains_key(local))?;
        tunnel.calls.insert(local, id);
        let call = self.calls.get_mut(&id)?;
        (call.tunnel, call.local) = (number, local);
        if let Stage::Connecting(setup) = &mut call.stage {
            setup.tried |= 1 << index;
            // The time for the tunnel to open, and as much again for a place in its window.
            self.timers.set(
                Timer::Call(id),
                &mut setup.due,
                Some(now + 2 * setup_timeout(settings)),
            );
        }
        tunnel.awaiting_icrq.push_back(id);
        self.flush_tunnel(now, number);
        Some(())
    }

    /// Queues the ICRQ.
    pub(super) fn send_icrq(&mut self, now: Instant, id: ChargingId) {
        let Some(Call { apn, imsi, tunnel, local, stage: Stage::Connecting(setup), .. }) =
            self.calls.get_mut(&id)
        else {
            return;
        };
        let Some(tunnel) = self.tunnels.get_mut(tunnel) else { return };
        const DIGITAL: u32 = 1;
        let request = Message::new(Kind::ICRQ)
            .with(avp::ASSIGNED_CALL, local.0.to_be_bytes())
            .with(avp::CALL_SERIAL_NUMBER, id.0.to_be_bytes())
            .with(avp::BEARER_TYPE, DIGITAL.to_be_bytes())
            .with(avp::CALLED_NUMBER, self.config.apn(*apn).name.as_str())
            .with(
                avp::CALLING_NUMBER,
                setup.msisdn.map_or_else(|| imsi.to_string(), |msisdn| msisdn.to_string()),
            );
        tunnel.channel.enqueue(CallId(0), &request, Some(*imsi));
        self.timers.set(
            Timer::Call(id),
            &mut setup.due,
            Some(now + setup_timeout(&tunnel.settings)),
        );
    }

    fn leave_tunnel(&mut self, now: Instant, id: ChargingId) {
        let Some(&Call { tunnel, local, .. }) = self.calls.get(&id) else { return };
        let Some(open) = self.tunnels.get_mut(&tunnel) else { return };
        if open.calls.remove(&local).is_some() {
            open.awaiting_icrq.retain(|&other| other != id);
            self.flush_tunnel(now, tunnel);
        }
    }

    fn forget(&mut self, now: Instant, id: ChargingId) {
        self.leave_tunnel(now, id);
        if let Some(Call { stage: Stage::Connecting(mut setup), .. }) = self.calls.remove(&id) {
            self.timers.set(Timer::Call(id), &mut setup.due, None);
            self.pending_calls -= 1;
        }
    }

    /// Handles the failure of a call at its LNS. A call that is still being set up moves to the
    /// next LNS.
    pub(super) fn fail(&mut self, now: Instant, id: ChargingId, problem: Problem) {
        self.leave_tunnel(now, id);
        let output = match self.calls.get(&id).map(|call| matches!(call.stage, Stage::Connected(_)))
        {
            Some(true) => Output::Ended(id, problem),
            Some(false) if self.try_next_lns(now, id).is_none() => {
                Output::Answered(id, Err(problem))
            }
            _ => return,
        };
        self.forget(now, id);
        self.outputs.push_back(output);
    }

    pub(super) fn call_timeout(&mut self, now: Instant, id: ChargingId) {
        if let Some(tunnel) = self.calls.get(&id).and_then(|call| self.tunnels.get(&call.tunnel)) {
            let awaits_icrq = tunnel.awaiting_icrq.contains(&id)
                && now < tunnel.last_heard + setup_timeout(&tunnel.settings);
            self.fail(
                now,
                id,
                if awaits_icrq { Problem::Busy } else { Problem::Timeout(tunnel.lns) },
            );
        }
    }

    /// A call that the LNS has not answered yet is cleared when it does.
    pub(super) fn hang_up(&mut self, now: Instant, id: ChargingId) {
        if let Some(&Call { imsi, tunnel, local, stage: Stage::Connected(remote), .. }) =
            self.calls.get(&id)
            && let Some(tunnel) = self.tunnels.get_mut(&tunnel)
        {
            tunnel.channel.enqueue(remote, &cdn(local, CARRIER_LOST), Some(imsi));
        }
        self.forget(now, id);
    }

    /// Handles a call's message in an open tunnel. The caller must then flush the tunnel.
    pub(super) fn handle_call_message(
        &mut self,
        now: Instant,
        (number, local): (TunnelId, CallId),
        message: &Message,
    ) {
        let Some(tunnel) = self.tunnels.get_mut(&number) else { return };
        let (lns, named) = (tunnel.lns, message.number(avp::ASSIGNED_CALL).map(CallId));
        let is_named = |id: &&ChargingId| matches!(self.calls.get(id), Some(&Call { stage: Stage::Connected(remote), .. }) if Some(remote) == named);
        let id = match (local, message.kind) {
            (CallId(0), Kind::CDN) => tunnel.calls.values().find(is_named),
            _ => tunnel.calls.get(&local),
        };
        let Some((id, call)) = id.and_then(|&id| Some((id, self.calls.get_mut(&id)?))) else {
            if let (Kind::ICRP | Kind::ICRQ | Kind::OCRQ, Some(remote)) = (message.kind, named) {
                let result =
                    if message.kind == Kind::ICRP { CARRIER_LOST } else { NEVER_AVAILABLE };
                // Bound the queue, in case an LNS keeps sending requests and acknowledges nothing.
                if tunnel.channel.queued() < MAX_WAITING + MAX_CALLS_IN_TUNNEL {
                    tunnel.channel.enqueue(remote, &cdn(local, result), None);
                }
            }
            return;
        };
        match (message.kind, &mut call.stage, named) {
            (Kind::CDN, ..) => self.fail(now, id, Problem::Disconnected(lns, message.result())),
            (_, &mut Stage::Connected(remote), _) | (_, _, Some(remote))
                if message.has_unknown_mandatory_avp =>
            {
                tunnel.channel.enqueue(remote, &cdn(local, UNKNOWN_MANDATORY), Some(call.imsi));
                self.fail(now, id, Problem::Unintelligible(lns));
            }
            (Kind::ICRP, Stage::Connecting(_), None) => {
                self.fail(now, id, Problem::Unintelligible(lns))
            }
            (Kind::ICRP, Stage::Connecting(setup), Some(remote)) => {
                const SYNCHRONOUS: u32 = 1;
                let speed = setup.kbit.unwrap_or(NOMINAL_KBIT).saturating_mul(1000);
                let connected = Message::new(Kind::ICCN)
                    .with(avp::TX_SPEED, speed.to_be_bytes())
                    .with(avp::FRAMING_TYPE, SYNCHRONOUS.to_be_bytes());
                tunnel.channel.enqueue(remote, &connected, Some(call.imsi));
                self.timers.set(Timer::Call(id), &mut setup.due, None);
                (call.stage, self.pending_calls) =
                    (Stage::Connected(remote), self.pending_calls - 1);
                self.outputs.push_back(Output::Answered(id, Ok(())));
            }
            _ => {}
        }
    }
}
